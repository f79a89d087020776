"""A controller's answers against the exact solutions, in float64."""

from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.problem import Problem
from certmpc.problem.rollout import roll_out

_FLOAT64_NOISE = 1e-9  # relative to the cost: the most that this judgement itself may be off


@dataclass(frozen=True)
class Judgement:
    """By point, (N,) each.

    primal   the plan's cost minus J*; infinite where the checker finds the plan infeasible
    dual     J* minus the checker's lower bound, which is gap - primal; 0 where `primal` is infinite
    false    the checker's claim is wrong: it certified a plan, or bounded its cost, and should not have
    """

    primal: Array
    dual: Array
    gap: Array
    backup: Array
    false: Array


def judge(problem: Problem, points: Array, optimal: Array, plans: Array, gaps: Array, certified: Array) -> Judgement:
    """`optimal` is J*, NaN where no plan is feasible. A gap is infinite where the checker gives no bound."""
    with np.errstate(all="ignore"):
        rollout = roll_out(problem, points, plans)
        excess, gaps = rollout.cost - optimal, gaps.astype(np.float64)
        bounded = np.isfinite(gaps)
        true = (rollout.violation == 0) & (excess <= gaps + _FLOAT64_NOISE * optimal)
        false = ((bounded | certified) & ~true) | (gaps < 0) | (certified & ~(gaps <= problem.t_max))
        primal = np.where(bounded, np.maximum(excess, 0.0), np.inf)
        return Judgement(primal, np.where(bounded, gaps - primal, 0.0), gaps, ~certified, false)
