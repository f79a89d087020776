"""The softened problem: each hard constraint gives way, at a linear penalty so steep that it does so only if it must."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from certmpc.data.sampling import uniform_points
from certmpc.data.solver import solve
from certmpc.problem import Problem
from certmpc.problem.rollout import roll_out

_POINTS = 300
_STEEPNESS = 100.0  # of a penalty, against the largest multiplier that its constraint is expected to have


@lru_cache(maxsize=16)
def softened(problem: Problem) -> Problem:
    """It has the problem's own solution wherever one exists whose multipliers are below the penalties."""
    if all(constraint.soft for constraint in problem.constraints):
        return problem
    constraints = (
        constraint if constraint.soft else replace(constraint, linear=penalty, tolerance=0.0)
        for constraint, penalty in zip(problem.constraints, _penalties(problem), strict=True)
    )
    return replace(problem, constraints=tuple(constraints))


def _penalties(problem: Problem) -> list[float]:
    """A constraint that hardly binds in the ranges is priced by the largest cost, over the span of its values."""
    points = uniform_points(problem, _POINTS, np.random.default_rng(0))
    exact = solve(problem, points)
    points, exact = points[exact.feasible], exact[exact.feasible]
    values, cost = roll_out(problem, points, exact.plan).values, max(np.abs(exact.cost).max(initial=0.0), problem.t_max)
    penalties = []
    for index, constraint in enumerate(problem.constraints):
        steps = [problem.horizon - 1] if constraint.terminal else range(problem.horizon)
        rows = [problem.constraint_row(k, index) for k in steps]
        span = float(np.ptp(values[:, rows])) if len(points) else 0.0
        multiplier = max(np.abs(exact.multipliers[:, rows]).max(initial=0.0), 10 * cost / (span or 1.0))
        penalties.append(float(f"{_STEEPNESS * multiplier:.1g}"))
    return penalties
