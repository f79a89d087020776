"""What the rest of certmpc asks of a kind of policy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from certmpc.arrays import Array
from certmpc.checker.sources import Checker
from certmpc.ctext.syntax import literal
from certmpc.exact.solver import Solutions
from certmpc.model.problem import Problem
from certmpc.policy.cost import CostModel, PolicyCost
from certmpc.policy.structure import Structure

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Examples:
    """Feasible training points, with their exact solutions."""

    problem: Problem
    points: Array
    solutions: Solutions


@dataclass(frozen=True)
class Tuning:
    """A `tunable` policy reads its knobs from variables of the probe, and tells it how many refinements it used.

    One that `resumes` defines `NAME_resume` too, if it can.
    """

    checker: Checker
    structure: Structure
    tunable: bool = False
    resumes: bool = False

    @property
    def refinements(self) -> str:
        return "certmpc_probe_refinements" if self.tunable else str(self.structure.refinements)

    @property
    def centring(self) -> str:
        return "certmpc_probe_centring" if self.tunable else literal(self.structure.centring)

    @property
    def inward(self) -> Array:
        """(m,): how far each row's limits are moved inward in the C's own tables."""
        return self.checker.inward(0.0 if self.tunable else self.structure.tightening) * (not self.tunable)


class Loss(Protocol):
    """The firmware's network is shift + scale * outputs."""

    scale: Array
    shift: Array

    def __call__(self, outputs: "Tensor", batch: "Tensor") -> tuple["Tensor", "Tensor"]:
        """(batch, n_outputs) -> the suboptimality and the misfit, (batch,) each."""


@dataclass(frozen=True)
class Unrolling:
    """`misses` (N, iterations) is at most 1 where the checker would certify after that many. It is the gap in
    allowances, plus the hard rows' violations in the room that they have. The others are derivatives, by point.
    """

    misses: Array
    by_outputs: Array | None
    by_table: Array | None


@dataclass(frozen=True)
class Guide:
    """For the `points` with these numbers, the network's `outputs` that would start a solver at the exact solution."""

    points: Array
    outputs: Array


class UnrolledSolver(Protocol):
    """A policy's iterations, as a differentiable function of its network and its table."""

    most_iterations: int
    first_table: Array
    lowest: Array  # that each entry may be
    highest: Array
    guide: Guide  # on the examples that it was made for

    def __call__(
        self, points: Array, allowances: Array, outputs: Array | None, table: Array, terms: Array, derives: bool
    ) -> Unrolling:
        """`terms` (iterations, 2, 2) has two weights, each with a knee, and the
        derivatives are of the sum of weight x log(knee + miss). A miss is 0 where its first weight is.
        """

    def units(self, table: Array) -> Array:
        """For each entry, a change that matters about as much as a change of 1 in any other."""

    def finished(self, table: Array, iterations: int) -> Array:
        """The table with safe entries for the iterations after the trained ones."""


@runtime_checkable
class LearnsItsSolver(Protocol):
    """A policy whose iteration has a table of constants, which are trained with its network."""

    def learned(self, examples: Examples, structure: Structure) -> Structure:
        """The structure with such a table, untrained."""

    def unrolled(self, checker: Checker, structure: Structure, examples: Examples) -> UnrolledSolver: ...


@runtime_checkable
class Resumes(Protocol):
    """A policy whose solver can go on from an earlier answer. `NAME_advance` calls any other as `NAME_step` does."""

    # What it needs of that answer: "moves", "multipliers", or the "working set", which is the multipliers a step on.
    carried: tuple[str, ...]


class Policy(Protocol):
    """Its folder exports it as `POLICY`."""

    name: str  # of its folder; also `plan` in conf/policy and in structures, and its key in conf/sweep
    counted: bool  # whether the networks' outputs are the answer, as the a priori guarantee needs
    tightens: bool  # whether it reads `Structure.tightening`
    starts_from_network: bool  # whether a network only saves refinements, which would get there without it

    def objection(self, problem: Problem, dual: str) -> str | None:
        """Why it cannot control this problem with that choice of `dual`, if so."""

    def estimate(self, examples: Examples, model: CostModel) -> PolicyCost:
        """For `plan: auto`. Infinite where it should not be chosen."""

    def structure(self, examples: Examples, dual: str) -> Structure:
        """`dual` is the user's choice, or "auto"."""

    def inputs(self, problem: Problem, structure: Structure) -> tuple[int, int]:
        """How often a step calls each network, and with how many features."""

    def variants(self, structure: Structure) -> list[Structure]:
        """Settings of its own knobs, of which the sweep takes the one that needs the fewest refinements."""

    def outputs(self, problem: Problem, structure: Structure) -> dict[str, int]:
        """Of the "primal" and the "dual" network."""

    def refinement_range(self, problem: Problem, structure: Structure, most: Mapping[str, int]) -> tuple[int, int]:
        """The fewest and the most to try. `most` is the key `refinements` of conf/sweep."""

    def refinement_cost(self, problem: Problem, structure: Structure, model: CostModel) -> float:
        """In instructions."""

    def losses(self, examples: Examples, structure: Structure, features: Array) -> dict[str, Loss]:
        """By network, for the features that the C gave it. This may import Torch."""

    def ideal_outputs(self, examples: Examples, structure: Structure) -> dict[str, Array]:
        """What perfect networks would answer, by network."""

    def sources(self, tuning: Tuning) -> dict[str, str]:
        """The files that define `NAME_propose`."""
