"""The gate's rules about the closed loop. They run the scenarios again, and fresh episodes."""

from collections.abc import Iterator, Mapping
from typing import Any

from certmpc.budgets import Budgets
from certmpc.codegen.sources import read_sources
from certmpc.pacing.settings import ADVANCE
from certmpc.release.bundle import EVIDENCE_FOLDER, Bundle
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.failures import describe_failures, exact_failures
from certmpc.simulation.figures import figures
from certmpc.simulation.findings import describe_breaches, describe_exits
from certmpc.simulation.holdout import hold_out_episodes, upper_bound
from certmpc.simulation.loop import exact_mpc, simulate_all
from certmpc.simulation.sensing import Firmware
from certmpc.simulation.settings import EpisodeSettings
from certmpc.simulation.suite import default_scenarios, own_scenarios

IMPLAUSIBLE = 1e-7  # the chance of refusing a true guarantee
_SEED = 0x100B  # with the bundle's digest
_FRESH_EPISODES = 200
_UNFINISHED_SHARE = 0.2  # of the budget for failed episodes
_MUCH_FARTHER = 3.0  # than exact MPC goes over a limit: a small breach of its own excuses no large one


def loop_refusals(bundle: Bundle, budgets: Budgets) -> list[str]:
    own_budgets = budgets.backup_calls, budgets.violations, budgets.failed_episodes, budgets.loop_cost
    if all(budget is None for budget in (*own_budgets, budgets.exact_failures)):
        return []
    problem, advances = bundle.problem, bundle.entry == ADVANCE
    firmware = Firmware(bundle.controller, read_sources(bundle.folder), advances)
    own = own_scenarios(problem, bundle.folder / EVIDENCE_FOLDER)
    scenarios = own or default_scenarios(problem)
    ours, exact = (simulate_all(problem, scenarios, policy) for policy in (firmware, exact_mpc(problem)))
    loops = {trace.scenario.name: figures(problem, trace, theirs) for trace, theirs in zip(ours, exact, strict=True)}

    usual, claim = EpisodeSettings(), bundle.manifest.get("episodes") or {}
    drawn = claim.get("length", usual.steps), claim.get("scenario_share", usual.scenario_share)
    count, seed = min(_FRESH_EPISODES, claim.get("count", usual.held_out)), (_SEED, int(bundle.code_digest, 16))
    episodes = Episodes(problem, exact if own else [], *drawn, kicked=advances)
    fresh = hold_out_episodes(episodes, firmware, count, 0.5, seed)

    found = [*_scenarios(loops, budgets, problem.t_max), *_episodes(claim, fresh, budgets, problem.t_max)]
    found += _unfinished(bundle, claim, budgets) if advances and claim else []
    if found:
        exits = describe_exits(entry for loop in (*loops.values(), fresh) for entry in loop["range_exits"])
        advice = (
            []
            if advances or bundle.manifest["backup"].get("kind") == "auto"
            else ["backup: auto keeps the limits on states"]
        )
        found[-1] = "\n    ".join([found[-1], *exits, *(advice if problem.constraints else [])])
    if budgets.exact_failures is not None:
        failures = exact_failures(episodes, fresh, *([claim] if "exact" in claim else []))
        if words := describe_failures(failures, budgets.exact_failures):
            found.insert(0, f"budgets.exact_failures: {words}")
    return found


def _unfinished(bundle: Bundle, claim: Mapping[str, Any], budgets: Budgets) -> Iterator[str]:
    """The iterations were chosen to leave none in half as many episodes, which a rare one can slip through."""
    budget = budgets.failed_episodes
    if budget is not None and claim["unfinished"] > _UNFINISHED_SHARE * budget * claim["count"]:
        yield f"budgets.failed_episodes: {describe_unfinished(bundle.manifest)}"


def describe_unfinished(manifest: Mapping[str, Any]) -> str:
    """Nothing, if no held-out episode is."""
    claim = manifest["episodes"]
    if not claim.get("unfinished") or manifest.get("entry") != ADVANCE:
        return ""
    return (
        f"in {claim['unfinished']:,} of {claim['count']:,} episodes it runs out of iterations, and then breaks a hard "
        "limit or diverges where exact MPC does not. Set advance.iterations in params.yaml to more than "
        f"{manifest[ADVANCE]['iterations']}"
    )


def _scenarios(loops: Mapping[str, Any], budgets: Budgets, t_max: float) -> Iterator[str]:
    calls = sum(loop["backup_calls"] for loop in loops.values())
    if budgets.backup_calls is not None and calls > budgets.backup_calls:
        yield f"budgets.backup_calls: {calls:,} in closed loop, over the budget of {budgets.backup_calls:,}"
    faults = [f"in {name} it {fault}" for name, loop in loops.items() if (fault := _fault(loop))]
    if budgets.violations is not None and len(faults) > budgets.violations:
        yield f"budgets.violations: {'; '.join(faults)}"
    for name, loop in loops.items():
        if not (loop["diverged"] or loop["diverged_exact"] or loop["no_plan_exact"]):
            yield from _cost(name, loop, budgets, t_max)


def _fault(loop: Mapping[str, Any]) -> str | None:
    if loop["diverged_exact"]:
        return None
    if loop["diverged"]:
        return "diverges, and exact MPC does not"
    for broken in loop["broken"]:
        if broken["by"] > _MUCH_FARTHER * broken["by_exact"]:
            theirs = f"by {broken['by_exact']:.3g}" if broken["by_exact"] else "does not"
            return f"breaks {broken['limit']} by {broken['by']:.3g}, and exact MPC {theirs}"
    return None


def _episodes(claim: Mapping[str, Any], fresh: Mapping[str, Any], budgets: Budgets, t_max: float) -> Iterator[str]:
    """The fresh episodes are few. They count where they contradict the held-out ones, or the budget, beyond doubt."""
    count = fresh["count"]
    least = {
        key: 1 - upper_bound(count - fresh[key]["episodes"], count, IMPLAUSIBLE) for key in ("failed", "with_backup")
    }
    for key, share in least.items():
        if claim and share > claim[key]["at_most"]:
            stated, found = claim[key]["at_most"], fresh[key]["episodes"]
            yield f"manifest: it claims episodes.{key} of at most {stated:.2%}, and here it is {found} of {count}"
    if (budget := budgets.failed_episodes) is not None:
        over = fresh if least["failed"] > budget else claim if claim and claim["failed"]["share"] > budget else None
        if over:
            yield (
                f"budgets.failed_episodes: in {over['failed']['episodes']:,} of {over['count']:,} episodes it breaks a "
                f"hard limit or diverges where exact MPC does not, over the budget of {budget:.2%}"
                + describe_breaches(over.get("broken", []))
            )
    yield from [*_cost("the episodes", claim, budgets, t_max), *_cost("the episodes", fresh, budgets, t_max)][:1]


def _cost(where: str, loop: Mapping[str, Any], budgets: Budgets, t_max: float) -> Iterator[str]:
    """A difference within t_max is one that the problem file allows in a single step."""
    cost, exact = loop.get("cost"), loop.get("cost_exact")
    if budgets.loop_cost is None or cost is None or exact is None:
        return
    if cost - exact > (budgets.loop_cost - 1) * abs(exact) + t_max:
        yield (
            f"budgets.loop_cost: in {where} it costs {cost:.6g}, and exact MPC {exact:.6g}: over the budget of "
            f"{budgets.loop_cost:g} times that. A smaller t_max brings the two closer"
        )
