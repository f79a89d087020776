"""Whether exact MPC itself fails so often that "no worse than exact MPC" says nothing."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from certmpc import limits
from certmpc.arrays import Array
from certmpc.data.scenarios import Scenario
from certmpc.exact.solver import solve
from certmpc.model.problem import Constraint, Parameters, Problem, Signal
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.figures import breaches, diverged
from certmpc.simulation.loop import LoopTrace, exact_mpc, simulate_all
from certmpc.simulation.sensing import Episode

TOO_MANY = 0.1  # of the episodes
_SUSPECT = 0.95  # if exact MPC gets through this share of the episodes with surprises, it needs no run without
_EPISODES = 200
_SAMPLING = 1.5  # times the share of steps that a confidence allows: a limit that breaks less often has not failed
_SEED = 0xCA13
_EXPLAINED = 30  # failures, whose most common cause is named


def exact_failures(episodes: Episodes, *held_out: Mapping[str, Any], count: int = _EPISODES) -> dict[str, Any] | None:
    """Exact MPC in episodes that start with a plan and have no surprise, so that a failure is the problem file's own.

    None if each of the figures `held_out` shows that such failures are rare.
    """
    exact = [own["exact"] for own in held_out]
    if exact and all(own.get("got_through", 0) >= _SUSPECT * own["episodes"] for own in exact):
        return None
    problem = episodes.problem
    traces: list[LoopTrace] = []
    for batch in episodes.batches(count, (_SEED,)):
        calm = [_without_surprises(problem, episode) for episode in batch]
        traces += [trace for trace in simulate_all(problem, calm, exact_mpc(problem)) if trace.steps.certified[0]]
    lost = np.array([diverged(problem, trace) for trace in traces], dtype=bool)
    broken = [np.nan_to_num(breaches(problem, trace), posinf=0.0) for trace in traces]
    rates = np.mean(np.concatenate(broken) > 0, axis=0) if traces else np.zeros(problem.n_path_constraints)
    confidence = problem.observer.confidence if problem.observer else 0.0
    allowed = _SAMPLING * (1 - confidence) if confidence else 0.0
    amounts = [own.max(axis=0) * (rates > allowed) for own in broken]
    broke = np.array([own.any() for own in amounts], dtype=bool)
    kept = [own for own, is_lost in zip(amounts, lost, strict=True) if not is_lost]
    worst = np.reshape(kept, (len(kept), problem.n_path_constraints))
    named = [
        {"limit": constraint.label, "episodes": int(np.count_nonzero(own)), "by": float(own.max())}
        for constraint, own in zip(problem.constraints, worst.T, strict=False)
        if own.any()
    ]
    failed = [(traces[i], bool(lost[i])) for i in np.flatnonzero(lost | broke)]
    causes = Counter(_cause(problem, trace, is_lost) for trace, is_lost in failed[:_EXPLAINED])
    return {
        "episodes": len(traces),
        "failed": int(np.count_nonzero(lost | broke)),
        "diverged": int(np.count_nonzero(lost)),
        "limits": sorted(named, key=lambda entry: -entry["episodes"]),
        "step_share": float(rates.max(initial=0.0)),
        "cause": causes.most_common(1)[0][0] if causes else "",
    }


_REMEDIES = {
    "ranges": "In most of those, no inputs at all could keep the limits. Narrow the `range` of the states or of the "
    "disturbances, make the limit `soft`, or accept that with `budgets.exact_failures: null` in params.yaml",
    "tuning": "The plan does not look far enough ahead. Set `terminal: invariant`, or give a terminal cost in "
    "`cost.Q_terminal`",
    "estimate": "Plans ride the limit, and the estimate is noisy. Set `observer.confidence`",
    "surprise": "That is more often than `observer.confidence` allows for the sensors' noise, so the estimate is "
    "off for another cause, such as a disturbance that it has yet to find. Raise that confidence",
    "plant": "Plans ride the limit, and the plant or its sensors differ from the model. Give the states an "
    "`uncertainty`, with `terminal: invariant`",
}


def describe_failures(failures: Mapping[str, Any] | None, most: float = TOO_MANY) -> str:
    """Nothing, unless exact MPC fails in more than that share of the episodes."""
    if not failures or failures["failed"] <= most * failures["episodes"]:
        return ""
    ways = [f"breaks {own['limit']} by up to {own['by']:.3g} in {own['episodes']:,}" for own in failures["limits"][:3]]
    if failures["diverged"]:
        ways.insert(0, f"diverges in {failures['diverged']:,}")
    return (
        f"exact MPC itself fails in {failures['failed']:,} of {failures['episodes']:,} episodes, so the guarantee "
        f"about episodes says little: it {', and '.join(ways)}. {_REMEDIES[failures['cause']]}"
    )


def _without_surprises(problem: Problem, episode: Episode) -> Episode:
    """No kicks, and in a random episode what the controller takes as held stays so. References still jump."""

    def foreseen(signals: Sequence[Signal], values: Array) -> Array:
        return np.where(np.array([signal.preview for signal in signals], dtype=bool), values, values[0])

    if episode.name != "episode":
        return replace(episode, kicks=None)
    scheduling = foreseen(problem.scheduling, episode.scheduling)
    disturbance = foreseen(problem.disturbances, episode.disturbance)
    return replace(episode, kicks=None, scheduling=scheduling, disturbance=disturbance)


def _cause(problem: Problem, trace: LoopTrace, is_lost: bool) -> str:
    """A key of `_REMEDIES`. If the limit broke while there was still a plan, the plan was wrong about the plant."""
    broken = np.flatnonzero(breaches(problem, trace).any(axis=1))
    if is_lost or not trace.steps.certified[: broken[0] + 1].all():
        return "ranges" if _is_hopeless(problem, trace.scenario) else "tuning"
    if trace.scenario.plant or not problem.observer:
        return "plant"
    return "surprise" if problem.observer.confidence else "estimate"


def _is_hopeless(problem: Problem, scenario: Scenario) -> bool:
    """Whether no plan over the whole episode keeps the limits that hold at each call. It knows the model alone."""
    if scenario.plant or problem.variables or problem.derived:
        return False
    steps = min(scenario.steps, limits.PLAN // problem.n_inputs)
    whole = replace(
        problem,
        horizon=steps,
        blocks=(1,) * steps,
        inputs=tuple(replace(entry, steps=None) for entry in problem.inputs),
        constraints=tuple(map(_in_a_loop, problem.constraints)),
    )
    signals = scenario.scheduling[:steps], scenario.disturbance[:steps], scenario.reference[1 : steps + 1]
    past = np.tile(scenario.previous, (problem.memory, 1))
    solutions = solve(whole, whole.join(Parameters(*(part[None] for part in (scenario.state, *signals, past)))))
    return not (solutions.feasible[0] or solutions.unsolved[0])


def _in_a_loop(constraint: Constraint) -> Constraint:
    """A loop keeps a limit at all times if each plan does at its first step, and else at none."""
    is_kept = constraint.holds_at(0) and not constraint.terminal
    return replace(constraint, steps=None if is_kept else frozenset())
