"""Exact solutions at sampled points, and the size of the costs that they show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from certmpc.arrays import Array
from certmpc.data.sampling import Distribution
from certmpc.data.softened import soften
from certmpc.errors import FileError
from certmpc.exact.solver import Solutions, solve
from certmpc.io.table import point_text
from certmpc.model.problem import Problem
from certmpc.model.rollout import roll_out, row_limits

_MOST_POINTS = 16_000
_FEWEST_POINTS = 100
_WORK = 6e6  # a few seconds, where a point takes horizon x (states + 2 inputs + constraints)^2 / 4
_WITHOUT_ACTIVE_SET = 4  # times as long, where only the interior-point method can solve a point
_NOTHING = 1e-12  # of a large cost: a smaller one is 0 but for rounding
_SOFTENED_POINTS = 50


@dataclass(frozen=True)
class Sample:
    """`points` are the feasible ones among those `drawn`. At the `unsolved` ones the exact solver proved nothing."""

    problem: Problem
    drawn: Array
    points: Array
    solutions: Solutions
    unsolved: Array

    @cached_property
    def holding(self) -> Array:
        """(N,): what keeping the previous input loses against J*. It is infinite where that is not feasible."""
        problem = self.problem
        lower, upper = (side[:, : problem.n_free] for side in row_limits(problem, self.points))
        held = np.clip(np.tile(problem.split(self.points).previous, problem.n_moves), lower, upper)
        with np.errstate(all="ignore"):
            rollout = roll_out(problem, self.points, problem.plan_of(held))
        return np.where(rollout.violation > 0, np.inf, rollout.cost - self.solutions.cost)

    def cost_at(self, share: float) -> float:
        """The quantile of |J*|, over the points where that is not 0. Infinite if there are none."""
        return _quantile(np.abs(self.solutions.cost), share)

    def loss_at(self, share: float) -> float:
        """The same of what holding the input loses."""
        return _quantile(self.holding, share)

    def stake_at(self, share: float) -> float:
        """What a controller can win: no more than holding loses, since the rest of J* is there whatever it does."""
        return min(self.loss_at(share), self.cost_at(share))

    def require_feasible(self, file: object) -> None:
        if not len(self.points) and not len(self.unsolved):
            raise FileError(
                file,
                f"constraints: nothing is feasible: none of {len(self.drawn):,} points in the ranges has a plan that "
                f"meets {self._nearest_miss()}",
            )
        if not len(self.points):
            raise FileError(file, self.describe_unsolved())

    def describe_unsolved(self) -> str:
        return (
            f"{len(self.unsolved):,} of {len(self.drawn):,} points are unsolved. The exact solver could prove neither "
            "a plan optimal there, nor that there is none. If the states grow by many decades over the horizon, "
            f"shorten it or narrow the ranges. One is\n{point_text(self.problem.columns, self.unsolved[0])}"
        )

    def _nearest_miss(self) -> str:
        problem, rows = self.problem, self.problem.rows
        advice = "narrow the ranges, widen the bounds or make them soft"
        points = self.drawn[:_SOFTENED_POINTS]
        softened = solve(soften(problem).problem, points)
        if not softened.feasible.any():
            return f"the inputs' own bounds and rates; {advice}. One is\n{point_text(problem.columns, points[0])}"
        points = points[softened.feasible]
        values = roll_out(problem, points, softened.plan[softened.feasible]).values
        excess = np.where(rows.soft, 0.0, np.maximum(values - rows.upper, rows.lower - values))
        nearest = int(np.argmin(excess.max(axis=1)))
        row = int(np.argmax(excess[nearest]))
        return (
            f"the hard limits; {advice}. At this point the plan that breaks them least breaks {rows.labels[row]} by "
            f"{excess[nearest, row]:.3g}:\n{point_text(problem.columns, points[nearest])}"
        )


def sample_size(distribution: Distribution, most: float) -> int:
    """As many points as a few seconds allow, up to `most`."""
    problem = distribution.problem
    size = problem.horizon * (problem.n_states + 2 * problem.n_inputs + problem.n_path_constraints) ** 2 / 4
    size *= _WITHOUT_ACTIVE_SET if problem.flat_inputs else 1
    return int(np.clip(min(_WORK / size / distribution.solves, most), _FEWEST_POINTS, _MOST_POINTS))


def solved_sample(distribution: Distribution, count: int, seed: int) -> Sample:
    drawn = distribution.draw(count, (seed,))
    solutions = solve(distribution.problem, drawn)
    feasible = solutions.feasible
    return Sample(distribution.problem, drawn, drawn[feasible], solutions[feasible], drawn[solutions.unsolved])


def _quantile(values: Array, share: float) -> float:
    finite = values[np.isfinite(values)]
    typical = np.quantile(finite, 0.9) if len(finite) else 0.0
    counted = finite[finite > max(_NOTHING * typical, 0.0)]
    return float(np.quantile(counted, share)) if len(counted) else np.inf
