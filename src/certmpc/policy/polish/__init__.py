"""A network's plan, clipped to the limits and then polished one input at a time. For short, mild problems."""

import math
from collections.abc import Mapping

import numpy as np

from certmpc.arrays import Array
from certmpc.ctext.render import render
from certmpc.model.problem import Problem
from certmpc.model.qp import condense, input_hessian
from certmpc.policy.cost import CostModel, PolicyCost
from certmpc.policy.dense import DensePolicy
from certmpc.policy.features import PROBE_POINTS, condensed_structure, ideal_dual
from certmpc.policy.polish.view import polish_view
from certmpc.policy.protocol import Examples, Tuning
from certmpc.policy.structure import Structure
from certmpc.solvers.condensing import condensing_sources

_LONGEST_HORIZON = 4  # a polishing pass grows with the horizon's third power
_STIFFEST = 8.0  # median of the Hessian's largest eigenvalue, relative to the diagonal of R


class Polish(DensePolicy):
    """A refinement is one pass over one input, which shifts each run of its steps to its best place."""

    name = "polish"
    counted = False
    tightens = False
    starts_from_network = False
    carried = ("moves",)

    def objection(self, problem: Problem, dual: str) -> str | None:
        if problem.flat_inputs:
            return "the policy polish needs a strictly convex cost"
        bounded = all(math.isfinite(entry.upper - entry.lower) and entry.steps is None for entry in problem.inputs)
        even = all(entry.down == -entry.up for entry in problem.inputs) and not problem.varying_limits
        simple = not (problem.constraints or problem.variables) and problem.n_moves == problem.horizon
        if bounded and even and simple and len(problem.rated) in (0, problem.n_inputs):
            return None
        return (
            "the policy polish needs a full control horizon, and a problem whose only constraints "
            "are two constant bounds on every input, and one constant rate on all of them or none"
        )

    def estimate(self, examples: Examples, model: CostModel) -> PolicyCost:
        """Nothing is cheaper where a short plan's cost is nearly R's alone, so that its inputs hardly interact."""
        problem, nu = examples.problem, examples.problem.n_inputs
        weight = problem.effort.weight
        curvature = np.diag(input_hessian(problem, weight.constant))
        plain = curvature.all() and not weight[nu:].pattern.any() and not problem.origin.any()
        if problem.horizon > _LONGEST_HORIZON or not plain:
            return PolicyCost(math.inf)
        relative = condense(problem, examples.points[:PROBE_POINTS]).hessian / np.sqrt(np.outer(curvature, curvature))
        return PolicyCost(0.0 if np.median(np.linalg.eigvalsh(relative)[:, -1]) <= _STIFFEST else math.inf)

    def structure(self, examples: Examples, dual: str) -> Structure:
        return condensed_structure(examples, self.name, "recovered" if dual == "auto" else dual)

    def outputs(self, problem: Problem, structure: Structure) -> dict[str, int]:
        return {"primal": problem.n_free, "dual": len(structure.priced_rows) * (structure.dual == "network")}

    def refinement_range(self, problem: Problem, structure: Structure, most: Mapping[str, int]) -> tuple[int, int]:
        return problem.n_inputs, most[self.name] * problem.n_inputs

    def refinement_cost(self, problem: Problem, structure: Structure, model: CostModel) -> float:
        runs = problem.horizon * ((problem.horizon + 1) / 2 if problem.rated else 1)
        return problem.horizon * problem.n_free * model.multiply_add + runs * model.shift

    def ideal_outputs(self, examples: Examples, structure: Structure) -> dict[str, Array]:
        problem, plan = examples.problem, examples.solutions.plan
        earlier = np.hstack([problem.split(examples.points).previous, plan[:, : -problem.n_inputs]])
        outputs = {"primal": plan - earlier if problem.rated else plan, "dual": ideal_dual(examples, structure)}
        return {role: outputs[role] for role in structure.networks(problem)}

    def sources(self, tuning: Tuning) -> dict[str, str]:
        problem = tuning.checker.problem
        policy = render("policy/polish/policy.c", problem.name, polish=polish_view(tuning))
        return {f"{problem.name}_policy.c": policy} | condensing_sources(problem)


POLICY = Polish()
