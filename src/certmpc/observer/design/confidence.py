"""`observer.confidence`: chance constraints, by backing each hard limit off by what the sensors' noise does to it."""

import math
from dataclasses import replace

import numpy as np

from certmpc.algebra.real import Real
from certmpc.arrays import Array
from certmpc.io.document import Entry
from certmpc.model.discrete.region import Region
from certmpc.model.problem import Constraint, Problem
from certmpc.observer.design.numbers import FilterModel

_SAMPLES = 24  # of the scheduling, corners first
_ROUND = 50  # steps, at least, between two looks at whether the covariance has settled
_MOST_STEPS = 20_000
_SETTLED = 1e-6
_FIRST_GUESS = 1e-4  # the variance with which the time-varying filter starts


def with_confidence(problem: Problem, model: FilterModel, confidence: float, entry: Entry) -> Problem:
    """The amount is the same at every step, and the worst over samples of the scheduling."""
    if not 0.5 <= confidence < 1:
        raise entry.error(f"it is a probability, at least 0.5 and below 1, such as 0.99; found {confidence:g}")
    scheduling = Region.of(problem.all_scheduling).samples()[: _SAMPLES if problem.all_scheduling else 1]
    coefficients = problem.coefficients.at(scheduling)
    rows = problem.constraint_map.at(coefficients)
    slopes = rows + rows[:, :, problem.stack["next"]] @ problem.dynamics.at(coefficients)
    deviations = _deviations(model, scheduling, slopes[:, :, model.places] * model.spread)

    constraints = list(problem.constraints)
    amounts: dict[str, float] = {}
    for i, (own, deviation) in enumerate(zip(problem.constraints, deviations.tolist(), strict=True)):
        if deviation > 0 and not (own.soft or own.shared):
            amounts[own.label] = amount = _backoff(own, deviation, confidence, entry)
            constraints[i] = own.backed_off(Real.of(amount))
    if amounts:
        listed = ", ".join(f"{label} by {amount:.3g}" for label, amount in list(amounts.items())[:6])
        problem.remarks.notes.append(f"{entry.key}: limits are tightened: {listed}" + ", and more" * (len(amounts) > 6))
    else:
        problem.remarks.warnings.append(f"{entry.key}: no hard limit depends on an estimate, so it changes nothing")
    return replace(problem, constraints=tuple(constraints))


def _backoff(constraint: Constraint, deviation: float, confidence: float, entry: Entry) -> float:
    """A plan that rides one side may also break the other. It is rounded up to 3 digits, the same on every machine."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    width = (constraint.upper - constraint.lower) / deviation

    def too_often(z: float) -> float:
        return float(ndtr(-z) + ndtr(z - width) - (1 - confidence))

    most = min(width / 2, 40.0)
    if too_often(0.99 * most) >= 0:
        raise entry.error(
            f"the sensors' noise moves {constraint.label} by a standard deviation of {deviation:.3g}, which leaves "
            "it no room at this confidence; widen it, ask for less, or lower 'process_noise' and 'drift' to filter more"
        )
    amount = deviation * max(brentq(too_often, -1.0, 0.99 * most), 1e-9)
    digit = 10.0 ** (math.floor(math.log10(amount)) - 2)
    return float(f"{math.ceil(amount / digit) * digit:.3g}")


def _deviations(model: FilterModel, scheduling: Array, slopes: Array) -> Array:
    """(rows,): of slopes (N or 1, rows, estimates) times the estimate's error, once the filter has settled.

    The gains are Kalman's, for all of the noise. The error is what the sensors' noise alone leaves with those gains.
    """
    a, c = model.augmented(scheduling)
    first = len(model.late)
    unit = np.eye(a.shape[1])
    process = np.diag(np.append(np.zeros(first), model.process_variances))
    every = np.array([sensor.every for sensor in model.measurements])
    slopes = np.pad(slopes, ((0, 0), (0, 0), (first, 0)))
    covariance = np.tile(process + _FIRST_GUESS * unit, (len(a), 1, 1))
    error = np.zeros_like(covariance)
    period = min(math.lcm(*every.tolist()), _MOST_STEPS)
    length = period * math.ceil(_ROUND / period)
    worst = np.zeros(slopes.shape[1])
    for start in range(0, _MOST_STEPS, length):
        before = worst
        worst = np.zeros_like(before)
        for k in range(start, start + length):
            seen = c * (k % every == 0)[:, None]
            gain = np.linalg.solve(seen @ covariance @ seen.mT + np.eye(len(every)), seen @ covariance).mT
            kept = unit - gain @ seen
            error = kept @ error @ kept.mT + gain @ gain.mT
            worst = np.maximum(worst, np.sum(slopes @ error * slopes, axis=2).max(axis=0))
            covariance = a @ (kept @ covariance @ kept.mT + gain @ gain.mT) @ a.mT + process
            error = a @ error @ a.mT
        if np.allclose(worst, before, rtol=_SETTLED, atol=0.0):
            break
    return np.sqrt(worst)
