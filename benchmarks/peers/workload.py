"""What every entrant is given: the same episodes, and the same uniform points."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from certmpc import Bundle
from certmpc.arrays import Array
from certmpc.data.sampling import Shares, load_distribution
from certmpc.errors import CertmpcError
from certmpc.exact.solver import solve
from certmpc.model.rollout import roll_out
from certmpc.problem import Problem
from certmpc.release.bundle import EVIDENCE_FOLDER
from certmpc.release.runs import Runs
from certmpc.simulation.episodes import episodes_of
from certmpc.simulation.figures import diverged
from certmpc.simulation.loop import exact_mpc, simulate_all
from certmpc.simulation.settings import EpisodeSettings

_SEED = 0xBE7C  # no data set has it, and no episodes of the pipeline
_DRAWS = 100  # of as many uniform points as are wanted


@dataclass(frozen=True)
class Points:
    """points (N, n_columns), all with a feasible plan, and their optimal costs (N,)."""

    points: Array
    optimal: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Array | slice) -> "Points":
        return Points(self.points[index], self.optimal[index])


@dataclass(frozen=True)
class Workload:
    """Steps in the order of their calls. `optimal` (N,) is each one's optimal cost.

    It is NaN where a step is left out: no plan is feasible, or exact MPC diverges in that episode.
    """

    runs: Runs
    optimal: Array

    def __len__(self) -> int:
        return len(self.optimal)

    @cached_property
    def counted(self) -> Array:
        """The numbers of the steps that are not left out."""
        return np.flatnonzero(np.isfinite(self.optimal))

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.runs.points.tobytes() + self.runs.resets.tobytes()).hexdigest()

    def at(self, steps: Array) -> Points:
        return Points(self.runs.points[steps], self.optimal[steps])


def uniform_points(problem: Problem, count: int) -> Workload:
    """All have a plan, and each comes after a reset."""
    distribution = load_distribution(problem, Shares())
    points = np.empty((0, len(problem.columns)), np.float32)
    optimal = np.empty(0)
    for number in range(_DRAWS):
        drawn = distribution.draw(count, (_SEED, 0, number)).astype(np.float32)
        solutions = solve(problem, drawn)
        points = np.vstack([points, drawn[solutions.feasible]])
        optimal = np.append(optimal, solutions.cost[solutions.feasible])
        if len(points) >= count:
            return Workload(Runs(points[:count], np.ones(count, dtype=bool)), optimal[:count])
    raise CertmpcError(f"only {len(points):,} of {_DRAWS * count:,} uniform points have a feasible plan")


def episodes(bundle: Bundle, count: int) -> Workload:
    """The points that exact MPC meets in fresh episodes with kicks, so that they depend on no entrant."""
    problem = bundle.problem
    kind = episodes_of(problem, bundle.folder / EVIDENCE_FOLDER, EpisodeSettings(), kicked=True)
    drawn = [episode for batch in kind.batches(count, (_SEED, 1)) for episode in batch]
    traces = simulate_all(problem, drawn, exact_mpc(problem))
    runs = Runs.of(trace.points for trace in traces)
    plans = np.concatenate([trace.steps.plan for trace in traces])
    counted = np.concatenate([trace.steps.certified & (not diverged(problem, trace)) for trace in traces])
    if not counted.any():
        raise CertmpcError(f"exact MPC diverges or has no plan in all {count} episodes")
    optimal = np.full(len(plans), np.nan)
    optimal[counted] = roll_out(problem, runs.points[counted], plans[counted]).cost
    return Workload(runs, optimal)
