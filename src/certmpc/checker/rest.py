"""An exact test for a plant that rests on a hard bound, at a step that no input can reach.

There the row's value is known to lie on its bound, and no margin could pass. But the value is a sum of
parameters times factors of known sign. It is within its bound if one parameter whose factor is exactly 1 or -1
is within it, and each other term points inward. Those are comparisons, which round nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from certmpc.algebra.enclosure import UNDERFLOW
from certmpc.algebra.real import Real
from certmpc.arrays import Array
from certmpc.checker.domain import Domain
from certmpc.model.problem import Constraint, Problem
from certmpc.model.stage import LinearMap

_STEPS = 4  # beyond the longest delay; a row that no input has reached by then is left to the margin


class Comparison(NamedTuple):
    """sign * the parameter in `column` <= sign * threshold"""

    column: int
    sign: int
    threshold: float


@dataclass(frozen=True)
class _Paths:
    """How many paths lead from each source to each row: with a positive and a negative product, and with a
    factor other than 1 or -1. Counts stop at 2. The sources are the parameters, then 1, then any input."""

    positive: Array
    negative: Array
    inexact: Array

    def after(self, matrix: LinearMap, domain: Domain) -> "_Paths":
        positive = 1 * (domain.most(matrix) + matrix.doubt > 0)
        negative = 1 * (domain.least(matrix) - matrix.doubt < 0)
        inexact = 1 * ((matrix.pattern & (np.abs(matrix.constant) != 1)) | (matrix.doubt > 0))
        counts = (
            positive @ self.positive + negative @ self.negative,
            positive @ self.negative + negative @ self.positive,
            inexact @ (self.positive + self.negative) + (positive + negative) @ self.inexact,
        )
        return _Paths(*np.minimum(counts, 2))


def tests_at_rest(problem: Problem, domain: Domain) -> dict[tuple[int, int], dict[int, list[Comparison]]]:
    """By constraint and side (1 for the upper bound, -1 for the lower), then by step: what proves the row."""
    stack, layout, width = problem.stack, problem.layout, len(problem.columns) + 2
    tests: dict[tuple[int, int], dict[int, list[Comparison]]] = {}
    counts = np.zeros((3, len(stack), width), dtype=int)
    counts[0, stack["next"], : problem.n_states] = np.eye(problem.n_states, dtype=int)
    for k in range(min(problem.horizon, _STEPS + max(delay for _, delay in problem.taps))):
        counts[:, stack["x"]], counts[:, stack["next"].start :] = counts[:, stack["next"]].copy(), 0
        delayed = [layout.past[delay - 1 - k, i] if k < delay else -1 for i, delay in problem.taps]
        sources = [*[-1] * (2 * problem.n_inputs), *delayed, *layout.disturbance[k], *layout.reference[k], -2]
        counts[0, np.arange(stack["u"].start, len(stack)), sources] = 1
        counts[:, stack["next"]] = list(vars(_Paths(*counts).after(problem.dynamics, domain)).values())
        rows = _Paths(*counts).after(problem.constraint_map, domain)
        for j, constraint in enumerate(problem.constraints_at(k)):
            for side in (1, -1) if not (constraint.soft or constraint.tolerance) else ():
                outward, inward = (rows.positive[j], rows.negative[j])[::side]
                if comparisons := _comparisons(problem, constraint, side, _Paths(outward, inward, rows.inexact[j])):
                    tests.setdefault((j, side), {})[k] = comparisons + _within_domain(problem, domain, k)
    return tests


def _within_domain(problem: Problem, domain: Domain, k: int) -> list[Comparison]:
    """The factors' signs hold on the domain. If that ends at 0, an FPU that flushes lets a subnormal beyond it in."""
    maps = (problem.dynamics, problem.constraint_map)
    slots = [int(slot) for matrix in maps for slot in matrix.slots.flat if slot >= 0]
    return [
        Comparison(int(column), sign, float(end))
        for i in problem.coefficients.variables(slots)
        for sign, end in zip((-1, 1), domain.ends[:, i], strict=True)
        if abs(end) < UNDERFLOW
        for column in np.unique(problem.scheduling_columns[: k + 1, i])
        if column >= 0
    ]


def _comparisons(problem: Problem, constraint: Constraint, side: int, paths: _Paths) -> list[Comparison]:
    """For side * value <= side * bound, with the paths to side * value. Empty if there is no such test."""
    bound, origin = constraint.upper if side > 0 else constraint.lower, problem.operating_point
    moved = paths.positive[-1] or paths.negative[-1]
    if moved or paths.positive[-2] or not np.isfinite(bound):
        return []
    comparisons = [
        Comparison(int(column), sign, 0.0)
        for sign, counts in ((1, paths.positive), (-1, paths.negative))
        for column in np.flatnonzero(counts[:-2])
    ]
    exact = (paths.positive + paths.negative == 1) & (paths.inexact == 0)
    pivots = sorted(comparison for comparison in comparisons if exact[comparison.column])[:1]
    others = [comparison for comparison in comparisons if comparison not in pivots]
    if any(origin[comparison.column] for comparison in others):
        return []  # their origins went into the row's constant, and are not compared
    shift = Real.of(constraint.shift)
    room = side * (Real.of(bound) - shift)
    if not pivots:
        return others if room.is_zero else []
    column, sign, _ = pivots[0]
    if origin[column] and not (shift - side * sign * float(origin[column])).is_zero:
        return []
    threshold = sign * room + float(origin[column])
    return [Comparison(column, sign, threshold.beside_float32(side=-sign)), *others] if threshold.is_faithful else []
