"""Checks that a well-formed problem also has a meaning: defined everywhere, and strictly convex or bounded."""

from dataclasses import replace

import numpy as np

from certmpc.algebra.coefficients import Coefficients
from certmpc.algebra.enclosure import Enclosure, enclose, just_inside
from certmpc.arrays import Array
from certmpc.errors import ExpressionError
from certmpc.io.document import Entry
from certmpc.model.convexity import is_definite
from certmpc.model.flat import flat_inputs, is_boxed
from certmpc.model.memory import augmented, remembered
from certmpc.model.problem import Problem, Signal

_SAMPLES = 8  # of the scheduling, besides the ends and the middle of its ranges
_RANK = 1e-11  # a pivot this small beside the sum of its terms' sizes is rounding noise


def check_defined(coefficients: Coefficients, scheduling: tuple[Signal, ...], entry: Entry) -> Enclosure:
    try:
        return enclose(coefficients, np.array([s.low for s in scheduling]), np.array([s.high for s in scheduling]))
    except ExpressionError as error:
        raise entry.error(f"within the range {_ranges(scheduling)}, the model {error}; narrow the range") from None


def check_not_negative(weight: Coefficients, scheduling: tuple[Signal, ...], entry: Entry) -> None:
    """A weight that reaches 0 at an end of a range may lose the last float32 there: see `scheduling_domain`."""
    least = check_defined(weight, scheduling, entry).low.min()
    ranges = np.array([(s.low, s.high) for s in scheduling]).reshape(-1, 2).T
    if least < 0 and enclose(weight, *just_inside(ranges)).low.min() < 0:
        raise entry.error(
            f"the cost is not convex: within the range {_ranges(scheduling)}, a weight may be as low as {least:.3g}; "
            "if it only touches 0, write it as max(..., 0)"
        )


def with_flat_inputs(problem: Problem, entry: Entry, stored: bool) -> Problem:
    """Every move must have a curvature of its own, whatever the later moves do, or else bounds.

    A `stored` problem that has neither is not refused.
    """
    low, high = problem.ranges
    points = np.vstack([low, high, (low + high) / 2, np.random.default_rng(0).uniform(low, high, (_SAMPLES, len(low)))])
    coefficients, nu = problem.coefficients.at(problem.split(points).scheduling), problem.n_inputs
    weights = problem.effort.weight.at(coefficients[:, 0])
    if problem.derived and problem.effort.weight.scheduled:  # the step's index may make it vanish later
        weights = np.concatenate([weights, problem.effort.weight.at(coefficients[2])])
    if all(is_definite(weight[:nu, :nu] + weight[nu:, nu:]) for weight in weights):
        return problem
    with np.errstate(all="ignore"):
        curved = all(_is_curved(problem, steps) for steps in coefficients[: None if problem.hessian_scheduled else 1])
    if curved:
        return problem
    parts = (problem.tracking, problem.terminal_tracking, problem.effort)
    has_cost = any(part.weight.pattern.any() for part in parts) or problem.linear_cost.pattern.any()
    has_cost = has_cost or problem.rows.soft.any()
    flat = flat_inputs(problem, weights) if has_cost else ()
    if flat or stored:
        return replace(problem, flat_inputs=flat)
    if not has_cost:
        raise entry.error("the cost is not strictly convex: all plans cost the same; make R or R_rate positive")
    own = problem.inputs[: nu - problem.n_slacks]
    unboxed = ", ".join(u.name for i, u in enumerate(own) if not is_boxed(problem, i))
    raise entry.error(
        f"the cost is not strictly convex, so an input needs both bounds at every step, or its own weight; give "
        f"{unboxed} such bounds, or make R or R_rate positive"
    )


def _is_curved(problem: Problem, coefficients: Array) -> bool:
    """Riccati's recursion on the state and the inputs in memory, which no growth of the plant upsets."""
    size = problem.n_states + len(remembered(problem))
    value, columns = np.zeros((size, size)), size + problem.n_inputs
    for k in reversed(range(problem.horizon)):
        free, here = k in problem.first_steps, coefficients[k : k + 1]
        step = augmented(problem, here[0], holding=not free)
        terms = [(step.following[:, :columns], value)]
        for squares in (problem.tracking_at(k), problem.effort):
            terms.append((squares.errors.at(here)[0] @ step.stack[:, :columns], squares.weight.at(here)[0]))
        total = np.sum([slope.T @ weight @ slope for slope, weight in terms], axis=0)
        sizes = np.diag(sum(np.abs(slope.T) @ np.abs(weight) @ np.abs(slope) for slope, weight in terms))
        for i in reversed(range(size, columns) if free else ()):
            if not total[i, i] > _RANK * sizes[i]:
                return False
            total = total - np.outer(total[i], total[i]) / total[i, i]
        seen = (np.diag(total) > 1e-3 * _RANK * sizes)[:size]  # what is left of the others is rounding noise
        value = total[:size, :size] * np.outer(seen, seen)
    return True


def _ranges(scheduling: tuple[Signal, ...]) -> str:
    return ", ".join(f"{s.name} in [{s.low:g}, {s.high:g}]" for s in scheduling)
