"""A few interior-point iterations by Riccati's recursion, whose cost is linear in the horizon."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from certmpc.arrays import Array
from certmpc.codegen.render import render
from certmpc.policy.cost import CostModel
from certmpc.policy.interior.view import interior_view
from certmpc.policy.protocol import Examples, Tuning
from certmpc.policy.structure import Structure
from certmpc.problem import Problem

if TYPE_CHECKING:
    from certmpc.policy.losses import Loss


class Interior:
    """A refinement is one iteration of Mehrotra's predictor and corrector."""

    name = "interior"
    counted = False
    tightens = True
    starts_from_network = True

    def objection(self, problem: Problem, dual: str) -> str | None:
        return "an interior-point method has no recovered dual" if dual == "recovered" else None

    def estimate(self, examples: Examples) -> float:
        return math.inf

    def structure(self, examples: Examples, dual: str) -> Structure:
        return Structure(self.name, "network", False, (), (), (), (), 0)

    def outputs(self, problem: Problem, structure: Structure) -> dict[str, int]:
        return {}

    def refinement_range(self, problem: Problem, structure: Structure, most: Mapping[str, int]) -> tuple[int, int]:
        return 1, most.get(self.name, 40)

    def refinement_cost(self, problem: Problem, structure: Structure, model: CostModel) -> float:
        return 1.0

    def losses(self, examples: Examples, structure: Structure) -> dict[str, "Loss"]:
        return {}

    def ideal_outputs(self, examples: Examples, structure: Structure) -> dict[str, Array]:
        return {}

    def sources(self, tuning: Tuning) -> dict[str, str]:
        problem = tuning.checker.problem
        return {f"{problem.name}_policy.c": render("policy/interior/policy.c", problem.name, method=interior_view(tuning))}


POLICY = Interior()
