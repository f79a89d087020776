"""The paper's policy: the networks' outputs are the plan and the multipliers, as they are."""

import math
from collections.abc import Mapping

from certmpc.arrays import Array
from certmpc.ctext.render import render
from certmpc.model.problem import Problem
from certmpc.policy.cost import CostModel, PolicyCost
from certmpc.policy.dense import DensePolicy
from certmpc.policy.features import features_view, raw_structure
from certmpc.policy.protocol import Examples, Tuning
from certmpc.policy.structure import Structure


class Paper(DensePolicy):
    name = "paper"
    counted = True
    tightens = False
    starts_from_network = False

    def objection(self, problem: Problem, dual: str) -> str | None:
        if problem.flat_inputs:
            return "the paper's policies need a strictly convex cost"
        if dual == "recovered":
            return "the paper's policy has no recovered dual"
        if problem.n_moves < problem.horizon or problem.varying_limits:
            return "the paper's policies are for a full control horizon and constant limits on the inputs"
        return None

    def estimate(self, examples: Examples, model: CostModel) -> PolicyCost:
        return PolicyCost(math.inf)  # its plans are not feasible by construction

    def structure(self, examples: Examples, dual: str) -> Structure:
        return raw_structure(examples, self.name, "network", examples.problem.rows.limited)

    def outputs(self, problem: Problem, structure: Structure) -> dict[str, int]:
        return {"primal": problem.n_free, "dual": len(structure.priced_rows)}

    def refinement_range(self, problem: Problem, structure: Structure, most: Mapping[str, int]) -> tuple[int, int]:
        return 0, 0

    def refinement_cost(self, problem: Problem, structure: Structure, model: CostModel) -> float:
        return 0.0

    def ideal_outputs(self, examples: Examples, structure: Structure) -> dict[str, Array]:
        solutions = examples.solutions
        return {"primal": solutions.plan, "dual": solutions.multipliers[:, list(structure.priced_rows)]}

    def sources(self, tuning: Tuning) -> dict[str, str]:
        problem = tuning.checker.problem
        features = features_view(problem, tuning.structure, scaled=False)
        return {f"{problem.name}_policy.c": render("policy/paper/policy.c", problem.name, features=features)}


POLICY = Paper()
