"""Why the checker misses exact solutions, and the settings with which it does not. Each setting is tried."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from certmpc.advice.reach import BestCase, best_case
from certmpc.arrays import Array
from certmpc.checker.accuracy import sensitivities
from certmpc.checker.metric import UncertifiableError
from certmpc.data.sampling import uniform_points
from certmpc.errors import FileError
from certmpc.exact.solver import solve
from certmpc.io.table import point_text
from certmpc.model.problem import Input, Problem, Signal

# A policy works in float32, and meets a hundred times more points than are tried here.
HEADROOM = 10.0
_SMALLEST_T_REL = 1e-5  # a policy's own rounding grows with J*, also where the checker's does not
LARGEST_T_REL = 0.05
MARGINS_OF_TOLERANCE = 8.0  # the plan sits one margin outside, and a margin at the point may be several typical ones
_FAST_GROWTH = 100.0  # of an error over the horizon, from which on the horizon is the cause
_ROW_SHARE = 0.2  # of the gap, from which on a row is the cause
_TRIAL_POINTS = 500  # for a horizon


def rounded_up(value: float) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.1g}")


def least_t_max(case: BestCase, allowed: float) -> float | None:
    """That leaves the headroom, at the problem's t_rel. None if too many plans are not proved feasible."""
    relative = case.problem.t_rel * np.maximum(case.solutions.cost, 0.0)
    needed = _tail(HEADROOM * case.gaps - relative, allowed)
    return rounded_up(max(needed, 1e-25)) if math.isfinite(needed) else None


def least_t_rel(case: BestCase, t_max: float, allowed: float) -> float | None:
    """That leaves the headroom beside `t_max`. None if it would be no small share."""
    with np.errstate(all="ignore"):
        shares = (HEADROOM * case.gaps - t_max) / np.maximum(case.solutions.cost, 1e-300)
    needed = _tail(shares, allowed)
    return rounded_up(max(needed, _SMALLEST_T_REL)) if case.problem.t_rel < needed <= LARGEST_T_REL else None


def diagnosis(case: BestCase, allowed: float) -> str:
    """Some lines: the cause of the misses, and then each setting that ends them."""
    problem, growth, labels = case.problem, growth_of(case.problem), _guilty_rows(case)
    settings = []
    if growth >= _FAST_GROWTH and (horizon := longest_horizon(problem, allowed)):
        settings.append(f"horizon: {horizon}")
    if mended := _tolerances(case, labels, allowed):
        settings.append(mended)
    if _tail(case.gaps, allowed) > problem.t_cap / HEADROOM:
        settings += filter(None, [_accuracy(case, allowed)])
    else:
        if problem.t_max < problem.t_cap and (t_rel := least_t_rel(case, problem.t_max, allowed)):
            settings.append(f"t_rel: {t_rel:g}")
        if t_max := least_t_max(case, allowed):
            settings.append(f"t_max: {t_max:g}")
    worst = case.points[np.argmax(np.where(case.missed, case.gaps, -1.0))]
    lines = [f"The cause is {_cause(case)}. The worst point is", point_text(problem.columns, worst)]
    if not settings:
        return "\n".join([*lines, "No one setting was found to work: narrow the ranges, or make the constraints soft."])
    return "\n".join([*lines, "Any one of these works:", *(f"  - {setting}" for setting in settings)])


def cause_of_floor(case: BestCase, allowed: float) -> str:
    """Why no tighter allowance is within reach. The misses of `case` are those of a tighter one."""
    if not case.misses:
        return "The cause is the ranges: at most points in them, the plan hardly changes the cost"
    problem = case.problem
    wanted = replace(problem, t_max=HEADROOM * problem.t_max, t_rel=HEADROOM * problem.t_rel)
    horizon = longest_horizon(wanted, allowed) if growth_of(problem) >= _FAST_GROWTH else None
    return f"The cause is {_cause(case)}" + (f"; horizon: {horizon} works" if horizon else "")


def uncertifiable(problem: Problem, error: UncertifiableError, file: object, allowed: float) -> FileError:
    """With a horizon that works, if growth is the cause."""
    horizon = longest_horizon(problem, allowed) if growth_of(problem) > 1e3 else None
    return FileError(file, str(error) + (f"; horizon: {horizon} works" if horizon else ""))


def least_accuracies(case: BestCase, allowed: float) -> dict[str, float]:
    """That leave the headroom, by the name of each input whose own does not."""
    gap = 1.1 * HEADROOM * _tail(case.gaps, allowed)  # what an accuracy allows is rounded down to two digits
    if math.isinf(gap) or math.isinf(case.problem.t_cap):
        return {}
    least = sensitivities(case.problem, case.checker.metric) * math.sqrt(gap)
    return {u.name: rounded_up(size) for u, size in zip(case.problem.inputs, least, strict=True) if u.accuracy < size}


def growth_of(problem: Problem) -> float:
    """Of the fastest mode over the horizon, at the ends and the middle of the scheduling ranges."""
    low, high = problem.ranges
    scheduling = problem.split(np.array([low, high, (low + high) / 2])).scheduling[:, 0]
    matrices = problem.dynamics[:, problem.stack["x"]].at(problem.coefficients.at(scheduling))
    with np.errstate(over="ignore"):
        return float(np.abs(np.linalg.eigvals(matrices)).max() ** problem.horizon)


def longest_horizon(problem: Problem, allowed: float) -> int | None:
    """A shorter one at which exact solutions are certified with headroom, by bisection."""
    works, fails = 0, problem.horizon
    while fails - works > max(1, works // 8):
        horizon = (works + fails) // 2
        steps = np.bincount(problem.move_of[:horizon])
        shorter = replace(problem, horizon=horizon, blocks=tuple(steps.tolist()))
        points = uniform_points(shorter, _TRIAL_POINTS, np.random.default_rng(0))
        solutions = solve(shorter, points)
        try:
            case = best_case(shorter, points[solutions.feasible], solutions[solutions.feasible])
            reached = solutions.feasible.any() and (least_t_max(case, allowed) or math.inf) <= problem.t_max
        except UncertifiableError:
            reached = False
        works, fails = (horizon, fails) if reached else (works, horizon)
    return works or None


def _tail(values: Array, allowed: float) -> float:
    """The largest, apart from half as many as may miss."""
    return float(np.sort(values)[-1 - int(allowed * len(values) / 2)])


def _accuracy(case: BestCase, allowed: float) -> str | None:
    sizes = least_accuracies(case, allowed)
    text = " and ".join(f"accuracy: {size:g} on {name}" for name, size in sizes.items())
    return f"{text}, with t_max: {least_t_max(case, allowed):g}" if sizes else None


def _cause(case: BestCase) -> str:
    problem, growth = case.problem, growth_of(case.problem)
    if growth >= _FAST_GROWTH:
        return f"the horizon: over {problem.horizon} steps the plant multiplies a rounding error by {growth:.1g}"
    labels = _guilty_rows(case)
    return _row_cause(case, labels[0]) if labels else _noise_cause(case)


def _prices(case: BestCase) -> Array:
    """(misses, m): what a unit of each row's margin adds to the gap. Where a band is too narrow to aim inside it, that
    is its linear penalty."""
    rows, multipliers = case.problem.rows, np.abs(case.solutions.multipliers[case.missed])
    is_narrow = rows.upper - rows.lower < 4 * case.checker.row_margins
    return np.where(is_narrow & (multipliers > 0), np.maximum(multipliers, rows.linear), multipliers)


def _guilty_rows(case: BestCase) -> list[str]:
    """The constraints whose margins explain misses, the worst first."""
    problem, missed = case.problem, case.missed
    labels = np.array(problem.rows.labels)
    costs = _prices(case) * (case.checker.row_margins + case.tightening * case.checker.typical_margins)
    counts = {}
    for label in dict.fromkeys(constraint.label for constraint in problem.constraints):
        own = costs[:, labels == label].sum(axis=1)
        infeasible = np.isinf(case.gaps[missed]) & (own > 0) & ~problem.rows.soft[labels == label].any()
        counts[label] = int(np.count_nonzero(infeasible | (own >= _ROW_SHARE * case.gaps[missed])))
    guilty = sorted((label for label, count in counts.items() if count), key=lambda label: -counts[label])
    hard = [constraint.label for constraint in problem.constraints if not (constraint.soft or constraint.shared)]
    return guilty or (list(dict.fromkeys(hard)) if np.isinf(case.gaps).any() else [])


def _tolerances(case: BestCase, labels: list[str], allowed: float) -> str | None:
    """On the hard ones among the guilty rows if that is enough, and else on all hard rows that ever bind."""
    problem, rows = case.problem, np.array(case.problem.rows.labels)
    hard = {constraint.label for constraint in problem.constraints if not (constraint.soft or constraint.shared)}
    binding = [label for label in sorted(hard) if case.solutions.multipliers[:, rows == label].any() or label in labels]
    for chosen in (
        dict.fromkeys((tuple(label for label in labels if label in hard), tuple(binding))) if hard & {*labels} else ()
    ):
        sizes = {
            label: rounded_up(MARGINS_OF_TOLERANCE * case.checker.row_margins[rows == label].max()) for label in chosen
        }
        constraints = [replace(c, tolerance=max(c.tolerance, sizes.get(c.label, 0.0))) for c in problem.constraints]
        mended = best_case(replace(problem, constraints=tuple(constraints)), case.points, case.solutions)
        text = " and ".join(f"tolerance: {size:g} on {label}" for label, size in sizes.items())
        if (least_t_max(mended, allowed) or math.inf) <= problem.t_max:
            return text
        if chosen == tuple(binding) and (t_rel := least_t_rel(mended, problem.t_max, allowed)):
            return f"{text}, with t_rel: {t_rel:g}"
        if chosen == tuple(binding) and least_t_max(case, allowed) is None and (t_max := least_t_max(mended, allowed)):
            return f"{text}, with t_max: {t_max:g}"
    return None


def _row_cause(case: BestCase, label: str) -> str:
    own = np.array(case.problem.rows.labels) == label
    multiplier, margin = (
        _prices(case)[:, own].max(),
        case.checker.row_margins[own].max(),
    )
    edge = "" if case.problem.rows.soft[own].any() else " near the edge of the feasible set"
    sizes = f"its rounding margin is about {margin:.1g}, and its multiplier reaches {multiplier:.1g}"
    return f"the row '{label}': {sizes}{edge}"


def _noise_cause(case: BestCase) -> str:
    """The checker bounds rounding by the size of what it meets: name the signal that weighs most."""
    problem, weights = case.problem, case.checker.margins.tilt or case.checker.margins.noise
    parts, shares = problem.split(case.points[case.missed]), {}
    inputs = case.solutions.plan[case.missed].reshape(case.misses, problem.horizon, -1)
    groups: tuple[tuple[str, Sequence[Signal | Input], Array], ...] = (
        ("next", problem.states, parts.state[:, None]),
        ("u", problem.inputs, inputs),
        ("w", problem.disturbances, parts.disturbance),
        ("ref", problem.references, parts.reference),
    )
    for part, signals, values in groups:
        for i, signal in enumerate(signals):
            size = float(np.abs(values[..., i] - problem.origin[problem.stack[part]][i]).mean())
            shares[signal.name, float(np.abs(values[..., i]).mean())] = weights.get((part, i), 0.0) * size
    name, size = max(shares, key=shares.__getitem__)
    metric = (
        ""
        if case.checker.metric.complete or problem.flat_inputs
        else "; with scheduled dynamics only R and R_rate count as curvature"
    )
    cost = np.median(case.solutions.cost[case.missed])
    return f"float32's rounding at this operating point: {name} is about {size:.3g}, and J* about {cost:.2g}{metric}"
