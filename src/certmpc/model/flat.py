"""A cost that is convex but not strictly so. Its *flat* inputs are certified through their bounds, not by curvature."""

import numpy as np

from certmpc.arrays import Array
from certmpc.model.convexity import is_definite
from certmpc.model.problem import Problem
from certmpc.model.rollout import input_limits

_OUTWARD = 2.0**-20  # of an end: far more than rounding has moved it
_LEAST_WIDTH = 1e-20  # beside which a subnormal end that is flushed to 0 does not matter


def is_boxed(problem: Problem, index: int) -> bool:
    """Whether an input is between two bounds at every move. A variable is, if it is at the first."""
    entry = problem.inputs[index]
    return entry.has("lower") and entry.has("upper") and (entry.is_variable or problem.bounded_moves(index) is None)


def linear_slacks(problem: Problem) -> list[int]:
    """The shared slacks without a quadratic weight. They are flat, and need no upper bound: the dual function is
    finite as long as the multipliers of their rows add up to no more than the linear weight."""
    weight = problem.effort.weight
    slacks = range(problem.n_inputs - problem.n_slacks, problem.n_inputs)
    return [i for i in slacks if not (weight.pattern[i, i] or weight.doubt[i, i])]


def rows_of_slack(problem: Problem, index: int) -> list[int]:
    """Among the constraints."""
    return np.flatnonzero(problem.constraint_map.pattern[:, problem.stack["u"].start + index]).tolist()


def flat_inputs(problem: Problem, weights: Array) -> tuple[int, ...]:
    """Boxed ones, such that R + R_rate is definite on the others and joins none of those to them. Empty if there are
    no such. `weights` (N, 2 nu, 2 nu) are the effort's at some values of the scheduling."""
    nu, stated = problem.n_inputs, problem.effort.weight
    sums = weights[:, :nu, :nu] + weights[:, nu:, nu:]
    present = stated.pattern | (stated.doubt > 0)
    joined = present[:nu, :nu] | present[nu:, nu:]
    targets = problem.effort.errors[:nu, problem.stack["u"]]  # one with a variable in it joins its input to that
    joined |= (targets.pattern | (targets.doubt > 0)) | (targets.pattern | (targets.doubt > 0)).T
    boxed = np.array([is_boxed(problem, i) or i in linear_slacks(problem) for i in range(nu)])
    unweighted = (np.diagonal(sums, axis1=1, axis2=2) <= 0).any(axis=0)
    for flat in (boxed & unweighted, boxed):
        others = np.ix_(~flat, ~flat)
        if not joined[np.ix_(flat, ~flat)].any() and all(is_definite(weight[others]) for weight in sums):
            return tuple(np.flatnonzero(flat).tolist())
    return ()


def flat_widths(problem: Problem) -> Array:
    """(nu,): at least the distance between each flat input's bounds, and 0 for the other inputs.

    Where a bound varies this is only a usual distance, and the checker compares it with the true one as it runs.
    A linear slack has the span of its rows, which only gives solvers a scale.
    """
    low, high = problem.ranges
    with np.errstate(all="ignore"):
        lower, upper = input_limits(problem, problem.split(np.array([low, high, (low + high) / 2])))[:2]
    widths = np.zeros(problem.n_inputs)
    for i in problem.flat_inputs:
        least, most = lower[..., i], upper[..., i]
        least = least.min(where=np.isfinite(least), initial=np.inf)
        most = most.max(where=np.isfinite(most), initial=-np.inf)
        width = most - least + _OUTWARD * (abs(most) + abs(least)) if most > least else 0.0
        is_unknown = not width and {"lower", "upper"} & {*problem.inputs[i].varying}
        widths[i] = 1.0 if is_unknown else max(width, _OUTWARD * abs(most), _LEAST_WIDTH)
    for i in linear_slacks(problem):
        widths[i] = _row_spans(problem)[rows_of_slack(problem, i)].max(initial=0.0) or 1.0
    return widths


def _row_spans(problem: Problem) -> Array:
    """Of each constraint's value, over the ranges."""
    x, w = ([s.high - s.low for s in group] for group in (problem.states, problem.disturbances + problem.references))
    u = [min([entry.upper - entry.lower, *(s.high - s.low for s in entry.past)]) for entry in problem.inputs]
    spans = np.nan_to_num([*problem.stack.held(np.array(x), np.array(u)), *w, 0.0], posinf=0.0)
    coefficients = problem.coefficients.at(problem.scheduling_at(problem.ranges.mean(axis=0)[None])[:, 0])
    return np.asarray(np.abs(problem.constraint_map.at(coefficients)[0]) @ spans)
