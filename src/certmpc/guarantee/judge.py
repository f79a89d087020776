"""A controller's answers against the exact solutions, in float64."""

from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Steps
from certmpc.guarantee.noise import cost_noise
from certmpc.model.problem import Problem
from certmpc.model.rollout import roll_out

_FLOAT64_NOISE = 1e-9  # relative to the cost: the most that J* may be off, unless its terms cancel
_JUST_BELOW = 1 - 1e-6


@dataclass(frozen=True)
class Judgement:
    """By point, (N,) each.

    primal   the plan's cost minus J*; infinite where the checker finds the plan infeasible
    dual     J* minus the checker's lower bound, which is gap - primal; 0 where `primal` is infinite
    false    the checker's claim is wrong: it certified a plan, or bounded its cost, and should not have
    scale    t_max over the point's allowance, which is 1 without `t_rel`. The first three are multiplied by it,
             so that a point is certified if they are within t_max.
    """

    primal: Array
    dual: Array
    gap: Array
    backup: Array
    false: Array
    scale: Array


def allowance(problem: Problem, optimal: Array) -> Array:
    """The most that a certified gap can be. Where J* is not known, that is only limited without `t_rel`."""
    if not problem.t_rel:
        return np.full(len(optimal), problem.t_max)
    relative = problem.t_rel * np.maximum(np.where(np.isnan(optimal), np.inf, optimal), 0.0)
    return np.asarray(np.minimum(problem.t_max + relative, problem.t_cap))


def judge(problem: Problem, points: Array, optimal: Array, steps: Steps) -> Judgement:
    """`optimal` is J*: NaN where no plan is feasible, and infinite where no solver could tell."""
    with np.errstate(all="ignore"):
        rollout, gaps, certified = roll_out(problem, points, steps.plan), steps.gap.astype(np.float64), steps.certified
        if problem.rows.tolerance.any():  # a plan may then be good where the stated bounds allow none
            optimal = np.where(np.isnan(optimal), np.inf, optimal)
        excess, bounded, allowed = rollout.cost - optimal, np.isfinite(gaps), allowance(problem, optimal)
        room = gaps + _FLOAT64_NOISE * np.abs(optimal) - excess
        if len(short := np.flatnonzero(bounded & (room < 0))):  # J* has as much noise as the plan's cost
            room[short] += 2 * np.nan_to_num(cost_noise(problem, points[short], steps.plan[short]), posinf=0.0)
        true = (rollout.violation == 0) & (room >= 0)
        false = ((bounded | certified) & ~true) | (gaps < 0) | (certified & ~(gaps <= allowed))

        # The checker proves a little less of J* than there is. Where that made it refuse, its allowance counts.
        allowed = np.where(certified, allowed, np.fmin(allowed, np.fmax(_JUST_BELOW * gaps, problem.t_max)))
        scale = problem.t_max / np.where(np.isfinite(allowed), allowed, problem.t_max)
        primal = np.where(bounded, np.maximum(excess, 0.0), np.inf)
        dual = np.where(bounded, gaps - primal, 0.0)
        return Judgement(scale * primal, scale * dual, scale * gaps, ~certified, false, scale)
