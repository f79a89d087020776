"""What the gate would refuse whatever is trained, found in small before any training."""

from dataclasses import replace

from certmpc import ecu
from certmpc.advance import Pace
from certmpc.advice.reach import is_over
from certmpc.advice.remedies import growth_of
from certmpc.advice.sample import sample_size
from certmpc.backup import Backup
from certmpc.budgets import Budgets
from certmpc.checker.sources import Checker
from certmpc.controller import controller_sources
from certmpc.data.sampling import Shares, load_distribution
from certmpc.model.problem import Problem
from certmpc.pacing.settings import ADVANCE
from certmpc.policy.cost import CostModel
from certmpc.policy.protocol import Examples, Policy
from certmpc.release.measurement import target_build
from certmpc.release.runs import Runs
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.failures import describe_failures, exact_failures
from certmpc.simulation.findings import largest_pole

_FEWEST_EPISODES, _MOST_EPISODES = 3, 20
_SLOW_GROWTH = 1.001  # of an error over the horizon, as an integrator's
_ESTIMATE_OFF = 3.0  # the factor by which a policy's estimate may be below the whole controller's bytes
_TRAINING_SAVES = 0.2  # of the bytes, at most: a trained policy may lack some limits


def why_exact_mpc_fails(problem: Problem, steps: int, scenario_share: float, budget: float | None) -> str | None:
    """If it fails in so many of a few random episodes that `budget` is broken whatever the scenarios add."""
    count = sample_size(load_distribution(problem, Shares()), _MOST_EPISODES * steps) // steps
    if budget is None or budget >= 1 - scenario_share or count < _FEWEST_EPISODES or _cannot_fail(problem):
        return None
    failures = exact_failures(Episodes(problem, [], steps, 0.0), count=min(count, _MOST_EPISODES))
    if failures and is_over(failures["failed"], failures["episodes"], budget / (1 - scenario_share)):
        return f"budgets.exact_failures: {describe_failures(failures, budget)}"
    return None


def why_too_large(
    examples: Examples, policy: Policy, backup: Backup, entry: str, target: ecu.Target, budgets: Budgets
) -> str | None:
    """If the policy's controller is well over the budget of ROM or RAM even without a network."""
    problem, estimate = examples.problem, policy.estimate(examples, CostModel())
    limits = {"rom_bytes": budgets.rom_bytes or float("inf"), "ram_bytes": budgets.ram_bytes or float("inf")}
    is_far = _ESTIMATE_OFF * estimate.rom < limits["rom_bytes"] and _ESTIMATE_OFF * estimate.ram < limits["ram_bytes"]
    if is_far or not policy.starts_from_network:
        return None
    bare = replace(policy.structure(examples, "auto"), priced_rows=(), price_scales=(), refinements=2)
    sources = controller_sources(Checker(problem), bare, backup, pace=Pace(2, "memory"))
    points = examples.points[:1]
    with target_build(problem, sources, target) as build:
        figures = (build.advance(Runs.of([points]), 1) if entry == ADVANCE else build.step(points, 1)).figures
    stack = figures["stack_bound"] or figures["stack_bytes"]
    for key, least in {"rom_bytes": figures["rom_bytes"], "ram_bytes": figures["ram_bytes"] + stack}.items():
        if (1 - _TRAINING_SAVES) * least > limits[key]:
            return (
                f"budgets.{key}: even without a network the policy {policy.name} takes {least:,} bytes on the "
                f"{target.name}, over the budget of {limits[key]:,}. Shorten the horizon, or raise that in params.yaml"
            )
    return None


def _cannot_fail(problem: Problem) -> bool:
    """With no hard limit to break, a stable plant under a stable loop does not."""
    is_limited = not all(constraint.soft for constraint in problem.constraints)
    return not is_limited and growth_of(problem) < _SLOW_GROWTH and largest_pole(problem) < 1.0
