"""The instructions that `NAME_advance` can take at a pace, by the static bound, and those that the budget allows."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from certmpc import ecu
from certmpc.advance import Pace, advance_sources
from certmpc.budgets import Budgets
from certmpc.checker.sources import Checker
from certmpc.codegen.sources import compilable, needs_libm
from certmpc.controller import controller_sources
from certmpc.ecu.bound.search import Analysis
from certmpc.model.problem import Problem
from certmpc.pacing.observer_cost import observer_bound
from certmpc.pacing.settings import ADVANCE
from certmpc.policy import policies, policy_of, ranked_policies
from certmpc.policy.cost import CostModel
from certmpc.policy.protocol import Examples
from certmpc.policy.structure import Structure

_SURELY_ENOUGH = 10  # interior-point iterations, by their estimate: no controller's cheapest pace takes so long
_FEW_POINTS = 2000  # from which the cheapest policy is told


@dataclass(frozen=True)
class TimeBudget:
    """A share of `dt` on a target, for the controller and its observer together."""

    target: ecu.Target
    dt: float
    share: float

    @property
    def instructions(self) -> int:
        return int(self.share * self.dt / self.target.estimated_seconds(1))

    def shortfall(self, least: int) -> str:
        """Why nothing fits, where the cheapest controller takes so many instructions."""
        seconds, target = self.target.estimated_seconds(least), self.target
        return (
            f"no controller fits into {self.share * self.dt * 1e6:,.4g} us on the {target.name}, which are "
            f"{self.instructions:,} instructions at {target.cycles_per_instruction:g} cycles each. With no network and "
            f"the fewest iterations it takes up to {least:,}, or an estimated {seconds / self.dt:.3g} of dt. "
            "Shorten the horizon or the control horizon, lengthen dt, or choose a faster target; "
            "`budgets.time_share: null` in params.yaml builds it all the same"
        )


def time_budget(problem: Problem, target: ecu.Target, entry: str, budgets: Budgets) -> TimeBudget | None:
    """None unless a project has one, and calls `NAME_advance`."""
    has_one = entry == ADVANCE and budgets.time_share is not None
    return TimeBudget(target, problem.dt, budgets.time_share or 0.0) if has_one else None


class PaceCosts:
    """The static bound at any pace, with the observer's. `networks` are the files of the compiled networks."""

    def __init__(self, checker: Checker, structure: Structure, networks: Mapping[str, str], target: ecu.Target) -> None:
        sources = paced_sources(checker, structure) | dict(networks)
        toolchain = ecu.find_toolchain(target, needs_libm(sources))
        self._bounds: dict[Pace, int] = {}
        self._analysis: Analysis | None = None
        with ecu.image_builder(toolchain, ["-DCERTMPC_PACE_IN_ROM"]) as builder, compilable(sources) as files:
            analysis = Analysis(builder.link(files, f"{checker.problem.name}_advance"))
            with suppress(ecu.UnboundedError):
                self._observer = observer_bound(checker.problem, sources, toolchain).instructions
                analysis.bound()  # it reads the loops' comments now, while the files are there
                self._analysis = analysis

    def __call__(self, pace: Pace) -> int | None:
        """None if the code has no static bound."""
        if self._analysis and pace not in self._bounds:
            with suppress(ecu.UnboundedError):
                self._bounds[pace] = self._analysis.bound(**pace.variables).instructions + self._observer
        return self._bounds.get(pace)


def paced_sources(checker: Checker, structure: Structure) -> dict[str, str]:
    """A controller whose pace is in `Pace.variables`. It lacks the networks, and has the simplest backup."""
    return controller_sources(checker, structure, pace=Pace(1)) | advance_sources(checker, structure, None)


def why_nothing_fits(examples: Examples, budget: TimeBudget, plan: str = "auto", dual: str = "auto") -> str | None:
    """If even the cheapest policy is over the budget at its cheapest pace, which needs no training."""
    problem, model, interior = examples.problem, CostModel(), policies()["interior"]
    few = Examples(problem, examples.points[:_FEW_POINTS], examples.solutions[:_FEW_POINTS])
    if budget.instructions > _SURELY_ENOUGH * interior.refinement_cost(problem, interior.structure(few, "auto"), model):
        return None
    policy = ranked_policies(few, plan, dual, model)[0]
    structure = policy.structure(few, dual)
    if policy.starts_from_network:
        structure = replace(structure, priced_rows=(), price_scales=())
    cost_of = PaceCosts(Checker(problem), structure, _empty_networks(problem, structure), budget.target)
    least = cost_of(Pace(fewest_iterations(problem, structure), "memory"))
    return budget.shortfall(least) if least and least > budget.instructions else None


def fewest_iterations(problem: Problem, structure: Structure) -> int:
    """For `polish` a pass over each input, and otherwise one."""
    policy = policy_of(structure)
    return 1 if policy.starts_from_network else max(1, policy.refinement_range(problem, structure, {policy.name: 1})[0])


def _empty_networks(problem: Problem, structure: Structure) -> dict[str, str]:
    """So that a policy links whose networks are not trained yet. This image is bounded, and never run."""
    calls = "".join(
        f"void {problem.name}_{role}_network(const float *in, float *out) {{ out[0] = in[0]; }}\n"
        for role in structure.networks(problem)
    )
    return {"empty-networks.c": calls} if calls else {}
