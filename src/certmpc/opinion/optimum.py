"""J*, as the value of the dual function at multipliers that maximise it. So it is never above the true one.

An active-set method finds those twice: in float64, which is quick and only a guess, and from there in full precision.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from flint import arb

from certmpc.arrays import Array
from certmpc.opinion.arithmetic import ZERO, may_be_zero, precise, to_array, to_matrix
from certmpc.opinion.program import Program

INFEASIBLE = 1e25  # an optimum above this comes from the give of hard sides
_FAR = 1e3
_NO_CAP = 1e200
_SINGULAR = 1e-13  # an eigenvalue of the Hessian, with its diagonal scaled to 1
_ROUGH_BEND, _PRECISE_BEND = 1e-7, 1e-25  # of the cost's size, for each move


@dataclass(frozen=True)
class _Numbers:
    """An arithmetic. `give` is a hard side's compliance over its own curvature: it makes the dual strictly concave.

    The search ends when no multiplier can gain more than `settled` of the dual's size.
    """

    plain: Callable[[Array], Array]
    product: Callable[[Array, Array], Array]
    solved: Callable[[Array, Array], Array]
    give: float
    settled: float


_FLOAT64 = _Numbers(lambda array: array.astype(float), np.matmul, np.linalg.solve, give=1e-11, settled=1e-15)
_PRECISE = _Numbers(
    # A ball about 0 is 0. As a tiny number, in a row that no input reaches, it would pass for a real limit.
    plain=np.frompyfunc(lambda x: ZERO if may_be_zero(arb(x)) else arb(x).mid(), 1, 1),
    product=lambda a, b: to_array(to_matrix(a) * to_matrix(b)),
    solved=lambda a, b: to_array(to_matrix(a).solve(to_matrix(b), algorithm="approx")),
    give=1e-50,
    settled=1e-80,
)


def optimum(program: Program) -> arb:
    return solution(program)[0]


@precise()
def solution(program: Program) -> tuple[arb, Array]:
    """J* and the best moves. Raises ArithmeticError if the method does not settle.

    A penalty a v + b v^2 is the most of m v + n v - n^2 / 4b, over 0 <= m <= a and 0 <= n. So a side has up to two
    multipliers, each with a cap and a compliance.
    """
    parts = []
    for i, (_, firmness) in enumerate(program.sides):
        if not firmness.soft:
            parts.append((i, arb(_NO_CAP), ZERO))
        if firmness.linear > 0:
            parts.append((i, firmness.linear, ZERO))
        if firmness.quadratic > 0:
            parts.append((i, arb(_NO_CAP), 1 / (2 * firmness.quadratic)))
    rows, caps, compliance = np.array(parts, dtype=object).reshape(-1, 3).T
    form = to_array(program.form)
    excesses = to_array(program.excesses)[rows.astype(int)]
    caps = _PRECISE.plain(caps)

    guess = np.zeros(len(rows))
    rough = _FLOAT64.plain
    bend = _bend(program, rough(form), rough(excesses), rough(caps))
    with suppress(ArithmeticError, np.linalg.LinAlgError), np.errstate(all="raise", under="ignore"):
        guess = _dual(
            _FLOAT64, rough(form) + _ROUGH_BEND * bend, rough(excesses), rough(caps), rough(compliance), guess
        )[1]
    start = np.where(guess < rough(caps), _PRECISE.plain(guess), caps)
    if bend.any():
        form = form + _PRECISE.plain(bend) * _PRECISE_BEND
    return _dual(_PRECISE, form, excesses, caps, compliance, start)[::2]


def _bend(program: Program, form: Array, excesses: Array, caps: Array) -> Array:
    """What gives a singular form curvature, and is 0 for any other.

    It is a multiple of (u - lower)(u - upper) for each move between two hard bounds. That is never positive where a
    plan is feasible, so with it the optimum is still a lower bound.
    """
    bend, hessian = np.zeros_like(form), form[:-1, :-1]
    scale = np.sqrt(np.abs(np.diag(hessian)))
    if scale.all() and np.linalg.eigvalsh(hessian / np.outer(scale, scale))[0] > _SINGULAR:
        return bend
    rows = to_array(program.excesses)[[not side.firmness.soft for side in program.sides]].astype(float)
    alone = rows[np.count_nonzero(rows[:, :-1], axis=1) == 1]
    ends = np.zeros((len(hessian), 2))
    for i, column in enumerate(alone[:, :-1].T):
        if (column > 0).any() and (column < 0).any():
            lower = np.max(-alone[column < 0, -1] / column[column < 0])
            upper = np.min(-alone[column > 0, -1] / column[column > 0])
            ends[i] = sorted([lower, upper])  # where they cross, no plan is feasible
            ends[i] += np.array([-1, 1]) * (1e-4 * (abs(lower) + abs(upper)) or 1.0)  # for the rounding here
        elif (column < 0).any() and not hessian[i].any():  # a slack, which no solution takes far beyond its rows' sizes
            own = rows[rows[:, i] != 0]
            ends[i, 1] = _FAR * (1 + np.abs(own).sum(axis=1).max())
    widths = ends[:, 1] - ends[:, 0]
    slopes = np.abs(form[-1, :-1]) + np.abs(hessian) @ widths + (caps * (caps < _NO_CAP / 2)) @ np.abs(excesses[:, :-1])
    size = slopes @ widths or 1.0
    for i in np.flatnonzero(widths).tolist():
        lower, upper = ends[i]
        middle = (lower + upper) / 2
        bend[np.ix_([i, -1], [i, -1])] += size / widths[i] ** 2 * np.array([[1, -middle], [-middle, lower * upper]])
    return bend


def _dual(
    numbers: _Numbers, form: Array, excesses: Array, caps: Array, compliance: Array, multipliers: Array
) -> tuple[arb, Array, Array]:
    """The dual's greatest value, its multipliers and their moves. A row joins the search once a plan has broken it."""
    multipliers = multipliers.copy()
    rows = np.flatnonzero(multipliers > 0)
    while True:
        chosen = numbers.plain(excesses[rows])
        normals = chosen[:, :-1]
        responses = numbers.solved(2 * form[:-1, :-1], np.column_stack([2 * form[:-1, -1], normals.T]))
        free_plan = -responses[:, 0]
        responses = responses[:, 1:]
        slope = numbers.plain(normals @ free_plan + chosen[:, -1])
        curvature = numbers.plain(numbers.product(normals, responses))
        own = np.diag(curvature)
        curvature[np.diag_indices(len(rows))] += compliance[rows] + numbers.give * np.where(own > 0, own, 1)

        found = multipliers[rows] = _maximiser(numbers, curvature, slope, caps[rows], multipliers[rows])
        plan = np.append(free_plan - responses @ found, 1)
        broken = np.setdiff1d(np.flatnonzero(numbers.product(excesses, plan[:, None])[:, 0] > 0), rows)
        if not len(broken):
            unconstrained = form[-1, -1] + form[-1, :-1] @ free_plan
            return unconstrained + slope @ found - found @ curvature @ found / 2, multipliers, plan[:-1]
        rows = np.append(rows, broken)


def _maximiser(numbers: _Numbers, curvature: Array, slope: Array, caps: Array, multipliers: Array) -> Array:
    """Of slope' m - m' curvature m / 2 over 0 <= m <= caps, from a start."""
    free = np.flatnonzero((multipliers > 0) & (multipliers < caps)).tolist()

    def gradient() -> Array:
        used = np.flatnonzero(multipliers > 0)
        return numbers.plain(slope - curvature[:, used] @ multipliers[used])

    for _ in range(20 * len(slope) + 1):
        while free:
            step = numbers.plain(numbers.solved(curvature[np.ix_(free, free)], gradient()[free, None])[:, 0])
            ends = np.where(step > 0, caps[free], 0 * caps[free])
            stopped = np.flatnonzero(np.abs(step) > np.abs(ends - multipliers[free]))
            if not len(stopped):
                multipliers[free] = numbers.plain(multipliers[free] + step)
                break
            lengths = numbers.plain((ends - multipliers[free])[stopped] / step[stopped])
            first = stopped[np.argmin(lengths)]
            multipliers[free] = numbers.plain(multipliers[free] + lengths.min() * step)
            multipliers[free.pop(first)] = ends[first]
        rise = gradient()
        movable = np.where(rise > 0, multipliers < caps, multipliers > 0)
        movable[free] = False
        gains = numbers.plain(np.where(movable, rise * rise / np.diag(curvature), 0))
        if not np.any(gains > numbers.settled * abs(slope @ multipliers)):
            return multipliers
        free.append(int(np.argmax(gains)))
    raise ArithmeticError("the search for the optimum did not settle")
