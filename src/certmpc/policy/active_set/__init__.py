"""A network guesses the multipliers, a few dual active-set steps refine them, and the plan follows from them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from certmpc.algebra.enclosure import UNIT_ROUNDOFF
from certmpc.arrays import Array
from certmpc.ctext.render import render
from certmpc.model.problem import Problem
from certmpc.policy.active_set.view import active_set_view, coupling_of, solver_rows
from certmpc.policy.cost import CostModel, PolicyCost
from certmpc.policy.dense import DensePolicy
from certmpc.policy.features import PROBE_POINTS, condensed_structure, ideal_dual, raw_structure
from certmpc.policy.protocol import Examples, Tuning
from certmpc.policy.screening import never_binding
from certmpc.policy.structure import Structure
from certmpc.solvers.condensing import condensing_sources

_USUAL_WIDTH = 24  # of the network
_LARGE_TABLE = 32_000  # bytes
_CODE_BYTES = 10_000
_ROUNDING_SHARE = 0.1  # of the allowance
_WORST_POINTS = 0.9  # the quantile that decides


class ActiveSet(DensePolicy):
    """A refinement adds one row to the working set, or drops one."""

    name = "active_set"
    counted = False
    tightens = True
    starts_from_network = True
    usual_share = 0.6  # of `refinement_cost`, which is for a full working set: the slowest steps seen take about that
    carried = ("working set",)

    def objection(self, problem: Problem, dual: str) -> str | None:
        if problem.flat_inputs:
            return "the policy active_set needs a strictly convex cost"
        return "the policy active_set has no recovered dual" if dual == "recovered" else None

    def estimate(self, examples: Examples, model: CostModel) -> PolicyCost:
        """With a network, a step costs about as much as adding each row of a full working set."""
        problem, structure = examples.problem, self._sized(examples)
        n, rows, held = problem.n_free, len(solver_rows(problem, structure)), structure.working_rows
        instructions = held * self.refinement_cost(problem, structure, model)
        tables, variables = rows * rows, held * held
        if problem.scheduled:
            passes = problem.horizon * np.count_nonzero(problem.dynamics.pattern)
            constraints = rows - problem.n_input_rows
            instructions += model.multiply_add * n * (2 * passes + n * n + (n + held) * constraints + 2 * rows)
            tables, variables = 0, variables + rows * rows + n * (n + constraints)
        tables += _USUAL_WIDTH * (structure.n_features(problem) + len(structure.priced_rows))
        return PolicyCost(instructions, _CODE_BYTES + 4 * tables, 4 * variables)

    def structure(self, examples: Examples, dual: str) -> Structure:
        return replace(self._sized(examples), corrects_rounding=_rounds_badly(examples))

    def _sized(self, examples: Examples) -> Structure:
        """The networks see the unconstrained plan, or the parameters if those are fewer."""
        raw, condensed = (choose(examples, self.name, "network") for choose in (raw_structure, condensed_structure))
        fewer = raw.n_features(examples.problem) <= condensed.n_features(examples.problem)
        return replace(raw if examples.problem.affine and fewer else condensed, left_out=_left_out(examples))

    def outputs(self, problem: Problem, structure: Structure) -> dict[str, int]:
        return {"dual": len(structure.priced_rows)}

    def refinement_range(self, problem: Problem, structure: Structure, most: Mapping[str, int]) -> tuple[int, int]:
        return 0, most[self.name] * max(problem.n_free, structure.working_rows)

    def refinement_cost(self, problem: Problem, structure: Structure, model: CostModel) -> float:
        held, rows = structure.working_rows, len(solver_rows(problem, structure))
        return (held * rows + 3 * held**2) * model.multiply_add + rows * model.row

    def ideal_outputs(self, examples: Examples, structure: Structure) -> dict[str, Array]:
        return {"dual": ideal_dual(examples, structure)}

    def sources(self, tuning: Tuning) -> dict[str, str]:
        problem = tuning.checker.problem
        policy = render("policy/active_set/policy.c", problem.name, method=active_set_view(tuning))
        return {f"{problem.name}_policy.c": policy} | ({} if problem.affine else condensing_sources(problem))


def _left_out(examples: Examples) -> tuple[int, ...]:
    """Where the coupling is a large table, it lacks the constraints that never bind."""
    problem = examples.problem
    if problem.scheduled or 4 * len(problem.rows) ** 2 <= _LARGE_TABLE:
        return ()
    return tuple(first for first in never_binding(examples) if first >= problem.n_input_rows)


def _rounds_badly(examples: Examples) -> bool:
    """Whether multiplier x the rounding of its row's value can add up to a large part of the allowance."""
    problem, solutions = examples.problem, examples.solutions[:PROBE_POINTS]
    sizes = np.abs(solutions.multipliers)
    loss = UNIT_ROUNDOFF * np.sum((sizes @ np.abs(coupling_of(problem))) * sizes, axis=1)
    allowed = np.minimum(problem.t_max + problem.t_rel * np.maximum(solutions.cost, 0.0), problem.t_cap)
    return bool(np.quantile(loss / allowed, _WORST_POINTS) > _ROUNDING_SHARE)


POLICY = ActiveSet()
