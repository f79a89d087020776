"""The paper's two learning problems: make the worst suboptimality over the training points as small as possible.

Both have one form, a `Program`, which is convex in the network's outputs at each point.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import CertmpcError
from certmpc.exact.solver import Solutions
from certmpc.model.problem import Problem
from certmpc.model.qp import apply, condense
from certmpc.model.rollout import roll_out
from certmpc.policy.structure import Structure
from certmpc.training.learner import Networks

T = TypeVar("T", bound=Any)  # NumPy's arrays or Torch's tensors


class NoSolutionError(CertmpcError):
    """A learning problem has no feasible solution, or its solver did not reach the optimum."""


@dataclass(frozen=True)
class Sample:
    """Feasible points with their solutions."""

    points: Array
    solutions: Solutions

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Array | slice) -> "Sample":
        return Sample(self.points[index], self.solutions[index])

    def __add__(self, other: "Sample") -> "Sample":
        fields = zip(vars(self.solutions).values(), vars(other.solutions).values(), strict=True)
        return Sample(np.concatenate([self.points, other.points]), Solutions(*map(np.concatenate, fields)))


@dataclass(frozen=True)
class MinMaxProgram(Generic[T]):
    """At each of N points, outputs y (m,) must meet lower <= normals y <= upper, and are suboptimal by

        |factor y + residual|^2 / 2 + slope'y + kink'|y| + constant

    times t_max. factor (N, n, m), residual (N, n), slope and kink (N, m), constant (N,), normals (N, r, m) with
    rows of length 1 or 0, lower and upper (N, r).
    """

    factor: T
    residual: T
    slope: T
    kink: T
    constant: T
    normals: T
    lower: T
    upper: T

    def map(self, function: Callable[[T], Any]) -> "MinMaxProgram[Any]":
        return MinMaxProgram(*map(function, vars(self).values()))

    def __getitem__(self, index: Any) -> "MinMaxProgram[T]":
        return self.map(lambda array: array[index])

    def suboptimality(self, outputs: T) -> Any:
        """(N, m) -> (N,)"""
        squares = (((self.factor * outputs[:, None]).sum(2) + self.residual) ** 2).sum(1)
        return 0.5 * squares + (self.slope * outputs + self.kink * abs(outputs)).sum(1) + self.constant

    def excess(self, outputs: T) -> tuple[Any, Any]:
        """(N, m) -> how far each row is below its lower and above its upper limit, (N, r) each."""
        values = (self.normals * outputs[:, None]).sum(2)
        return self.lower - values, values - self.upper


@dataclass(frozen=True)
class Scan:
    """The controller's C on training points: the largest suboptimalities, and the points that are not good enough."""

    t_p: float
    t_d: float
    offenders: Sample


@dataclass(frozen=True)
class Task:
    """What a learner is given. The networks' features are the points themselves.

    metric    W, (n, n): the checker's gap is sum(multiplier * slack) + |W r|^2 / 2
    spare     points that are independent of the training points; all scaling comes from them
    training  the first so many of a role's training points, or all of them
    scan      runs some networks on all training points, and keeps at most so many offenders
    report    takes the networks and the loss after each round
    """

    problem: Problem
    structure: Structure
    metric: Array
    spare: Sample
    training: Callable[[str, int | None], Sample]
    scan: Callable[[Networks, int], Scan]
    report: Callable[[Networks, float], None]

    def units(self, role: str) -> Array:
        """(m,): a program's outputs are the network's divided by these."""
        if role == "dual":
            return np.array(self.structure.price_scales)
        inputs = self.spare.solutions.plan.reshape(-1, self.problem.n_inputs).astype(np.float64)
        size = np.sqrt(np.mean(inputs**2, axis=0))
        return np.tile(np.where(size > 0, size, 1.0), self.problem.horizon)

    def exact(self, role: str, sample: Sample) -> Array:
        """(N, m): the outputs that give the exact solutions, in those units."""
        solutions, priced = sample.solutions, list(self.structure.priced_rows)
        return np.asarray((solutions.plan if role == "primal" else solutions.multipliers[:, priced]) / self.units(role))

    def primal_program(self, sample: Sample, margin: float) -> MinMaxProgram[Array]:
        """p(U) - J*, expanded about the exact plan. The rows are tightened by `margin`."""
        problem, units, count = self.problem, self.units("primal"), len(sample)
        qp, rows = condense(problem, sample.points), problem.rows
        exact = self.exact("primal", sample)
        factor = np.linalg.cholesky(qp.hessian / problem.t_max, upper=True) * units
        slope = -apply(qp.normals.swapaxes(1, 2), sample.solutions.multipliers) * units / problem.t_max
        length = np.linalg.norm(qp.normals * units, axis=2)
        margins, length = margin * (length > 0), np.where(length > 0, length, 1.0)
        return MinMaxProgram(
            _per_point(factor, count),
            -apply(factor, exact),
            slope,
            np.zeros_like(slope),
            -np.sum(slope * exact, axis=1),
            _per_point(qp.normals * units / length[:, :, None], count),
            (rows.lower - qp.offset) / length + margins,
            (rows.upper - qp.offset) / length - margins,
        )

    def dual_program(self, sample: Sample, plans: Array, margin: float) -> MinMaxProgram[Array]:
        """J* - d, where d is the cost of the given plans minus the checker's gap.

        A row with two sides has a signed multiplier and no constraint; one with one side keeps its sign by `margin`.
        """
        problem, units, count = self.problem, self.units("dual"), len(sample)
        qp, priced = condense(problem, sample.points), list(self.structure.priced_rows)
        rollout, metric = roll_out(problem, sample.points, plans), self.metric / np.sqrt(problem.t_max)
        lower, upper, values = problem.rows.lower[priced], problem.rows.upper[priced], rollout.values[:, priced]
        above = np.maximum(upper - values, 0.0) * units / problem.t_max
        below = np.minimum(lower - values, 0.0) * units / problem.t_max
        above, below = np.where(np.isfinite(upper), above, below), np.where(np.isfinite(lower), below, above)
        return MinMaxProgram(
            _per_point(metric @ qp.normals[:, priced].swapaxes(1, 2) * units, count),
            (apply(qp.hessian, plans) + qp.gradient) @ metric.T,
            (above + below) / 2,
            (above - below) / 2,
            (sample.solutions.cost - rollout.cost) / problem.t_max,
            _per_point(np.eye(len(priced))[None], count),
            _per_point(np.where(np.isfinite(lower), -np.inf, margin)[None], count),
            _per_point(np.where(np.isfinite(upper), np.inf, -margin)[None], count),
        )


@dataclass(frozen=True)
class MinMaxFit:
    """`optima` has the optimal t of each role whose learning problem was solved to its optimum."""

    networks: Networks
    optima: Mapping[str, float] = field(default_factory=dict)


class MinMaxLearner(Protocol):
    """The protocol of a trainer for the paper's a priori guarantee.

    Attributes:
        family: Of the networks that it makes: "rbf" or "relu".

    Example:
        >>> def fit_small(learner: certmpc.MinMaxLearner, task):
        ...     return learner.fit(task, width=5, depth=2, seed=0).networks
    """

    @property
    def family(self) -> str:
        """Of the networks that it makes: "rbf" or "relu"."""

    def fit(self, task: Task, width: int, depth: int, seed: int) -> MinMaxFit:
        """The `networks` by role, and the `optima` of the learning problems that were solved to their optimum.

        Args:
            task: The problem, the training points, and the means to run the C on them.
            width: The centres, or the neurons in a hidden layer.
            depth: The hidden layers.
            seed: For all that is random.
        """


def _per_point(array: Array, count: int) -> Array:
    return np.broadcast_to(array, (count, *array.shape[1:]))
