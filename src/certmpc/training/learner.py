"""What the sweep asks of a way of fitting networks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from torch import nn

from certmpc.arrays import Array
from certmpc.errors import CertmpcError
from certmpc.exact.solver import Solutions
from certmpc.model.problem import Problem
from certmpc.policy.protocol import UnrolledSolver
from certmpc.policy.structure import Structure

Networks: TypeAlias = Mapping[str, nn.Module]  # by role, "primal" and "dual", from raw features


class DivergedError(CertmpcError):
    """The loss stopped being finite."""


@dataclass(frozen=True)
class Lesson:
    """Feasible training points at which the controller asks its networks, with what it asks them.

    `gaps` runs the controller's C with some networks on these points. `report` takes the networks and the loss
    after each epoch.
    """

    problem: Problem
    structure: Structure
    points: Array
    solutions: Solutions
    features: Array
    gaps: Callable[[Networks], Array]
    report: Callable[[Networks, float], None]


@dataclass(frozen=True)
class LearnedSolver:
    """A structure's `table` and the networks that go with it, trained to be done after so many `iterations`."""

    networks: Networks
    table: tuple[float, ...]
    iterations: int


@dataclass(frozen=True)
class SolverLesson:
    """The same for a policy that learns its solver too. `allowances` has the gap that each point may have.

    `features_of` and `is_hopeless` run the controller's C on any points. The features are NaN where no network is
    asked. A point is hopeless if the checker refuses even a converged solver there.
    """

    problem: Problem
    structure: Structure
    points: Array
    allowances: Array
    features: Array
    solver: UnrolledSolver
    features_of: Callable[[Array], Array]
    is_hopeless: Callable[[Array], Array]
    report: Callable[[LearnedSolver, float], None]


class SolverLearner(Protocol):
    """A `Learner` that can train such a policy. With any other, the policy keeps a solver that is not learned."""

    def fit_solver(self, lesson: SolverLesson, width: int, depth: int, seed: int) -> LearnedSolver:
        """A width of 0 asks for the table alone."""


class Learner(Protocol):
    """The protocol of a trainer. Name your class as `_target_` in a file of conf/trainer.

    Example:
        >>> from torch import nn
        >>> class Untrained:
        ...     def fit(self, lesson, width, depth, seed):
        ...         outputs = lesson.structure.networks(lesson.problem)
        ...         features = lesson.features.shape[1]
        ...         return {role: nn.Sequential(nn.Linear(features, count)) for role, count in outputs.items()}
    """

    def fit(self, lesson: Lesson, width: int, depth: int, seed: int) -> Networks:
        """Torch modules by role, "primal" and "dual", which take the raw features.

        Args:
            lesson: The `problem` and the `structure`, and the training `points` with their `solutions` and `features`.
                Its `gaps(networks)` runs the C on them, and `report(networks, loss)` logs an epoch.
            width: The neurons in a hidden layer.
            depth: The hidden layers.
            seed: For all that is random.
        """
