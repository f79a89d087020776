"""What the real checker makes of exact solutions. No policy can do better."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.sources import Checker
from certmpc.exact.solver import Solutions, solve
from certmpc.guarantee.judge import judge
from certmpc.guarantee.referee import Referee
from certmpc.model.problem import Problem
from certmpc.model.rollout import roll_out

_TIGHTENINGS = (1.0, 2.0, 4.0, 0.5, 16.0)  # in the order of trying; the sweep tries these too
_BY_CHANCE = 0.02  # so unlikely must a count of misses be, at the allowed share, to stop a user


@dataclass(frozen=True)
class BestCase:
    """At feasible points: the gap of the exact solution (N,), infinite where it is not proved feasible, and
    whether it is `missed`. Its constraints were tightened by the `tightening` that served best."""

    checker: Checker
    points: Array
    solutions: Solutions
    gaps: Array
    missed: Array
    tightening: float

    @property
    def problem(self) -> Problem:
        return self.checker.problem

    @cached_property
    def misses(self) -> int:
        return int(self.missed.sum())

    @property
    def share(self) -> float:
        """That is certified."""
        return 1.0 - self.misses / len(self.missed)

    def rules_out(self, allowed: float) -> bool:
        """Whether it misses so often that a share of `allowed` is out of reach."""
        return is_over(self.misses, len(self.missed), allowed)


def is_over(count: int, total: int, share: float) -> bool:
    """Whether `count` of `total` points are too many to be chance, if the true share were `share`."""
    from scipy.special import bdtrc

    return count > 0 and bool(bdtrc(count - 1, total, share) < _BY_CHANCE)


def best_case(problem: Problem, points: Array, solutions: Solutions) -> BestCase:
    """Raises UncertifiableError if no checker can be made."""
    checker = Checker(problem)
    referee, rows = Referee(problem, checker.sources()), problem.rows
    with np.errstate(all="ignore"):
        values = roll_out(problem, points, solutions.plan).values
        slack = np.minimum(rows.upper - values, values - rows.lower)
    cases: list[BestCase] = []
    for tightening in _TIGHTENINGS if checker.typical_margins.any() else _TIGHTENINGS[:1]:
        inward, plans, multipliers = checker.inward(tightening), solutions.plan.copy(), solutions.multipliers.copy()
        near = np.flatnonzero(((inward != 0) & ((slack < inward) | (multipliers != 0))).any(axis=1))
        aimed = solve(problem, points[near], inward=inward)
        found = near[aimed.feasible]
        plans[found], multipliers[found] = aimed.plan[aimed.feasible], aimed.multipliers[aimed.feasible]
        steps = referee(points, plans, multipliers, clip=True)
        missed = judge(problem, points, solutions.cost, steps).backup
        cases.append(BestCase(checker, points, solutions, steps.gap.astype(np.float64), missed, tightening))
        gains = all(cases[-1].misses < earlier.misses for earlier in cases[:-1])
        if np.isfinite(steps.gap).all() and not (gains and missed.any()):
            break
    return min(cases, key=lambda case: (case.misses, case.gaps.max()))
