"""How good an entrant's plans are, in float64, and how good a peer's have to be."""

from dataclasses import dataclass

import numpy as np
from omegaconf import OmegaConf

from benchmarks.peers.workload import Points
from benchmarks.projects import ROOT
from certmpc import Bundle
from certmpc.codegen.host import Steps
from certmpc.guarantee.judge import allowance
from certmpc.model.rollout import roll_out
from certmpc.problem import Problem

_OVERSHOOT = 1e-3  # of a hard bound's size: a peer's tolerance may carry a state this far beyond it


@dataclass(frozen=True)
class Accuracy:
    """`mean` and `worst` are of |cost - J*| over the answered points, times t_max over the point's allowance.

    A point is missed if there is no answer, or it is beyond the allowance from J*, or it breaks a hard constraint.
    """

    mean: float
    worst: float
    missed_share: float

    def meets(self, demand: "Accuracy") -> bool:
        return self.mean <= demand.mean and self.missed_share <= demand.missed_share

    def eased_to(self, other: "Accuracy") -> "Accuracy":
        return Accuracy(max(self.mean, other.mean), self.worst, max(self.missed_share, other.missed_share))


def accuracy(problem: Problem, data: Points, steps: Steps) -> Accuracy:
    rows, answered = problem.rows, steps.certified & np.isfinite(steps.plan).all(axis=1)
    rollout = roll_out(problem, data.points[answered], steps.plan[answered])
    optimal = data.optimal[answered]
    error = np.abs(rollout.cost - optimal) * problem.t_max / allowance(problem, optimal)
    size = np.abs(np.nan_to_num([rows.lower, rows.upper], posinf=0.0, neginf=0.0)).max(axis=0)
    excess = np.maximum(rollout.values - rows.upper, rows.lower - rollout.values)
    beyond = excess > np.maximum(_OVERSHOOT * size, rows.tolerance)
    good = (error <= problem.t_max) & ~beyond[:, ~rows.soft].any(axis=1)
    mean, worst = error.sum() / max(len(error), 1), error.max(initial=0.0)
    return Accuracy(float(mean), float(worst), float((len(data) - good.sum()) / len(data)))


def demand_of(bundle: Bundle, data: Points) -> Accuracy:
    """What `NAME_step` achieves, or what the pipeline asks of it, whichever is easier for a peer."""
    problem, goals = bundle.problem, OmegaConf.load(ROOT / "conf" / "sweep" / "default.yaml").goals
    epsilon = bundle.manifest["certificate"]["epsilon"]
    asked = Accuracy(goals.suboptimality_share * problem.t_max, problem.t_max, epsilon)
    return asked.eased_to(accuracy(problem, data, bundle(data.points)))
