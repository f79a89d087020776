"""A network proposes a start, and a few interior-point iterations finish it, at a cost linear in the horizon."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.sources import Checker
from certmpc.ctext.render import render
from certmpc.model.problem import Problem
from certmpc.policy.cost import CostModel, PolicyCost
from certmpc.policy.interior.sight import Sight, learned_structure
from certmpc.policy.interior.start import stage_rows, start_view
from certmpc.policy.interior.unrolled.solver import UnrolledInterior
from certmpc.policy.interior.view import policy_views
from certmpc.policy.protocol import Examples, Loss, Tuning, UnrolledSolver
from certmpc.policy.structure import Structure
from certmpc.solvers.interior.learned import TableLayout
from certmpc.solvers.interior.looped import BYTES_A_PAIR, BYTES_A_PRODUCT, MOST_STRAIGHT_BYTES
from certmpc.solvers.interior.view import iteration_size

_MOST_ITERATIONS = 40  # unless conf/sweep says otherwise
_USUAL_ITERATIONS = 10  # at worst, with the start and the checker counted in
_PAIR = 66  # instructions an iteration for one slack and its multiplier
# The first slack x multiplier, as the root of its ratio to the unaided one. A network's start is nearer.
_CENTRINGS = {True: (0.15, 0.22, 0.33, 0.5), False: (0.7, 1.0, 2.0, 4.0)}


class Interior:
    """A refinement is one iteration of Mehrotra's predictor and corrector."""

    name = "interior"
    counted = False
    tightens = True
    starts_from_network = True
    carried = ("moves", "multipliers")

    def objection(self, problem: Problem, dual: str) -> str | None:
        return "the policy interior has no recovered dual" if dual == "recovered" else None

    def estimate(self, examples: Examples, model: CostModel) -> PolicyCost:
        problem = examples.problem
        products, pairs, floats = iteration_size(problem)
        instructions = _USUAL_ITERATIONS * self.refinement_cost(problem, self.structure(examples, "auto"), model)
        code = min(BYTES_A_PRODUCT * products + BYTES_A_PAIR * pairs, MOST_STRAIGHT_BYTES)  # beyond that it has loops
        return PolicyCost(instructions, code, 4 * floats * problem.horizon)

    def structure(self, examples: Examples, dual: str) -> Structure:
        """The network starts each kind of row that ever binds."""
        binds = np.count_nonzero(examples.solutions.multipliers, axis=0)
        started = tuple(i for i, row in enumerate(stage_rows(examples.problem)) if binds[row.numbers].any())
        return Structure(self.name, "network", False, (), (), started, (), 0)

    def learned(self, examples: Examples, structure: Structure) -> Structure:
        return learned_structure(examples, structure)

    def unrolled(self, checker: Checker, structure: Structure, examples: Examples) -> UnrolledSolver:
        return UnrolledInterior(checker, structure, examples)

    def inputs(self, problem: Problem, structure: Structure) -> tuple[int, int]:
        if structure.table:
            return 1, Sight(structure.columns, structure.seen_slots).n_features
        return problem.horizon, start_view(problem, structure).n_features

    def outputs(self, problem: Problem, structure: Structure) -> dict[str, int]:
        if structure.table and structure.priced_rows:
            return {"dual": TableLayout(problem, structure.left_out).n_outputs}
        return {"dual": len(structure.priced_rows)}

    def variants(self, structure: Structure) -> list[Structure]:
        if structure.table:
            return [structure]
        return [replace(structure, centring=centring) for centring in _CENTRINGS[bool(structure.priced_rows)]]

    def refinement_range(self, problem: Problem, structure: Structure, most: Mapping[str, int]) -> tuple[int, int]:
        return 1 if structure.table else 2, max(2, most.get(self.name, _MOST_ITERATIONS))

    def refinement_cost(self, problem: Problem, structure: Structure, model: CostModel) -> float:
        products, pairs, _ = iteration_size(problem, structure.left_out)
        return problem.horizon * (products * model.multiply_add + pairs * _PAIR)

    def losses(self, examples: Examples, structure: Structure, features: Array) -> dict[str, Loss]:
        from certmpc.policy.interior.loss import StartGap
        from certmpc.policy.interior.start import distances

        return {"dual": StartGap(distances(examples, structure, features))}

    def ideal_outputs(self, examples: Examples, structure: Structure) -> dict[str, Array]:
        """With all its iterations it gets as far from any start."""
        problem = examples.problem
        size = self.inputs(problem, structure)[0] * self.outputs(problem, structure)["dual"]
        return {"dual": np.zeros((len(examples.points), size), dtype=np.float32)}

    def sources(self, tuning: Tuning) -> dict[str, str]:
        name = tuning.checker.problem.name
        views = policy_views(tuning)
        return {f"{name}_{part}.c": render("policy/interior/policy.c", name, policy=views[part]) for part in views}


POLICY = Interior()
