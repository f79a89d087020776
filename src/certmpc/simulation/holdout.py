"""The guarantee about episodes: how often a frozen controller needs its backup, or fails where exact MPC does not."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.console import progress
from certmpc.data.scenarios import Scenario
from certmpc.exact.solver import UnsolvableError, solve
from certmpc.model.problem import Problem
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.figures import (
    diverged,
    extremes,
    input_distances,
    loop_cost,
    range_exits,
    violations,
    worst_breaches,
)
from certmpc.simulation.loop import LoopTrace, Policy, exact_mpc, simulate_all, state_sizes

_COMPARED = 0.05  # the share of the episodes whose cost and inputs are compared with exact MPC's
_FEWEST_COMPARED, _MOST_COMPARED = 10, 200
_NEAR = 10.0  # times a state's range


@dataclass(frozen=True)
class ExactOutcome:
    """Of exact MPC in one episode. It `gets_through` if it always has a plan, breaks no limit and does not diverge."""

    gets_through: bool
    diverges: bool
    cost: float


@dataclass(frozen=True)
class _Pair:
    """A loop, and exact MPC's cost. It is among the `first` episodes, or was `singled` out for what happened in it."""

    trace: LoopTrace
    exact_cost: float
    first: bool
    singled: bool


class EpisodeSet:
    """So many episodes, on which any number of controllers can be tried. Exact MPC runs each at most once."""

    def __init__(self, episodes: Episodes, count: int, seed: tuple[int, ...], compared: int | None = None) -> None:
        self.episodes = episodes
        self.problem = episodes.problem
        self.count = count
        self.seed = seed
        self.compared = min(count, compared or int(np.clip(_COMPARED * count, _FEWEST_COMPARED, _MOST_COMPARED)))
        self._exact: dict[int, ExactOutcome] = {}

    def run(self, policy: Policy, beta: float, distances: bool = True) -> dict[str, Any]:
        """An episode has `failed` if it has a violation or diverges, while exact MPC gets through. It is `unfinished`
        too if the controller had by then missed a certificate where there was a plan, which more iterations might mend.

        Exact MPC runs only where that is in question, on the first few episodes, and on as many of those with the most
        uncertified steps: a rare one of them can make most of the excess cost.
        """
        problem, counts = self.problem, Counter[str]()
        pairs: list[_Pair] = []
        broken: dict[bool, list[dict[str, Any]]] = {True: [], False: []}  # by whether exact MPC gets through
        done, visited = 0, problem.ranges[::-1]
        n_batches = math.ceil(self.count / self.episodes.batch_size)
        for batch in progress(self.episodes.batches(self.count, self.seed), "episodes", n_batches):
            traces = simulate_all(problem, batch, policy)
            violated = np.array([violations(problem, trace).any() for trace in traces])
            runaway = np.array([diverged(problem, trace) for trace in traces])
            bad, first = violated | runaway, done + np.arange(len(batch)) < self.compared
            calls = np.array([np.count_nonzero(~trace.steps.certified) for trace in traces])
            singled = bad | _largest(np.where(bad, 0, calls), math.ceil(self.compared * len(batch) / self.count))
            asked = np.flatnonzero(singled | first)
            for i, theirs in zip(asked, self._exact_outcomes(batch, asked, done), strict=True):
                counts["diverged_exact"] += bool(first[i] and theirs.diverges)
                counts["got_through"] += bool(first[i] and theirs.gets_through)
                if theirs.gets_through and bad[i]:
                    counts["failed"] += 1
                    counts["unfinished"] += _was_unfinished(problem, traces[i])
                if violated[i] and not runaway[i]:
                    broken[theirs.gets_through] += worst_breaches(problem, [traces[i]])
                if theirs.gets_through and not runaway[i]:
                    pairs.append(_Pair(traces[i], theirs.cost, bool(first[i]), bool(singled[i])))
            found = {"backup": calls > 0, "calls": calls, "violated": violated, "diverged": runaway}
            found |= {"ordinary": ~singled, "sampled": first & ~singled}
            counts.update({key: int(values.sum()) for key, values in found.items()})
            counts["steps"] += sum(len(trace.points) for trace in traces)
            counts["missed"] += _missed(problem, traces)
            counts["certified"] += sum(int((t.steps.certified & _is_near(problem, t)).sum()) for t in traces)
            seen = extremes(problem, [trace for trace, own in zip(traces, bad, strict=True) if not own])
            done, visited = (
                done + len(batch),
                np.array([np.minimum(visited[0], seen[0]), np.maximum(visited[1], seen[1])]),
            )
        return {
            "count": self.count,
            "length": self.episodes.steps,
            "scenario_share": self.episodes.scenario_share,
            "kicked": self.episodes.kicked,
            "distribution": self.episodes.description,
            "beta": beta,
            "with_backup": _share(counts["backup"], self.count, beta / 2),
            "failed": _share(counts["failed"], self.count, beta / 2),
            "unfinished": counts["unfinished"],
            "with_violation": counts["violated"],
            "broken": _worst(broken[True]),
            "broken_like_exact": _worst(broken[False]),
            "diverged": counts["diverged"],
            "exact": {
                "episodes": self.compared,
                "diverged": counts["diverged_exact"],
                "got_through": counts["got_through"],
            },
            "backup_rate": counts["calls"] / counts["steps"],
            "certified_share": counts["certified"] / max(counts["certified"] + counts["missed"], 1),
            **_comparison(problem, pairs, counts["ordinary"] / max(counts["sampled"], 1), distances),
            "range_exits": range_exits(problem, visited),
        }

    def _exact_outcomes(self, batch: Sequence[Scenario], asked: Array, done: int) -> list[ExactOutcome]:
        """`asked` numbers episodes of the batch, before which so many are `done`."""
        problem, new = self.problem, [i for i in asked if done + i not in self._exact]
        traces = simulate_all(problem, [batch[i] for i in new], exact_mpc(problem), until_uncertified=True)
        for i, trace in zip(new, traces, strict=True):
            planned, lost = bool(trace.steps.certified.all()), diverged(problem, trace)
            gets_through = planned and not lost and not violations(problem, trace).any()
            cost = loop_cost(problem, trace) if gets_through else math.nan
            self._exact[done + i] = ExactOutcome(gets_through, planned and lost, cost)
        return [self._exact[done + i] for i in asked]


def hold_out_episodes(
    episodes: Episodes, policy: Policy, count: int, beta: float, seed: tuple[int, ...]
) -> dict[str, Any]:
    """The figures of `EpisodeSet.run`, on fresh episodes."""
    return EpisodeSet(episodes, count, seed).run(policy, beta)


def _largest(values: Array, count: int) -> Array:
    """Marks so many of the largest, but none that is 0."""
    marks = np.zeros(len(values), dtype=bool)
    marks[np.argsort(-values, kind="stable")[:count]] = True
    return np.asarray(marks & (values > 0))


def _worst(broken: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """One entry for each limit."""
    return list({entry["limit"]: entry for entry in sorted(broken, key=lambda entry: entry["by"])}.values())


def _is_near(problem: Problem, trace: LoopTrace) -> Array:
    """(N,): the steps before a loop has run away. Those after it say nothing of the controller."""
    sizes = np.abs(trace.points[:, : problem.n_states]) / state_sizes(problem)
    return np.asarray((sizes < _NEAR).all(axis=1))


def _missed(problem: Problem, traces: Sequence[LoopTrace]) -> int:
    """The steps that have a plan, and no certificate."""
    return _count_feasible(
        problem, np.concatenate([t.points[~t.steps.certified & _is_near(problem, t)] for t in traces])
    )


def _was_unfinished(problem: Problem, trace: LoopTrace) -> bool:
    """Whether there is such a step up to the first violation, however far out."""
    is_before = np.cumsum(np.append(False, violations(problem, trace)[:-1])) == 0
    return _count_feasible(problem, trace.points[is_before & ~trace.steps.certified]) > 0


def _count_feasible(problem: Problem, points: Array) -> int:
    try:
        return int(solve(problem, points).feasible.sum())
    except UnsolvableError:  # the model is undefined at some of them
        return len(points)


def upper_bound(events: int, count: int, beta: float) -> float:
    """Clopper and Pearson's: a larger chance gives so few events with a probability of less than beta."""
    from scipy.special import betainccinv

    return 1.0 if events == count else float(betainccinv(events + 1, count - events, beta))


def _share(events: int, count: int, beta: float) -> dict[str, Any]:
    return {"episodes": events, "share": events / count, "at_most": upper_bound(events, count, beta)}


def _comparison(problem: Problem, pairs: list[_Pair], weight: float, distances: bool) -> dict[str, Any]:
    """The mean costs of the episodes that exact MPC gets through, by stratified sampling.

    One that was singled out stands for itself, and any other for `weight` episodes.
    """
    if not pairs:
        return {"compared": 0, "cost": None, "cost_exact": None, "input_distance": []}
    costs = [(loop_cost(problem, pair.trace), pair.exact_cost) for pair in pairs]
    cost, cost_exact = np.average(costs, axis=0, weights=[1.0 if pair.singled else weight for pair in pairs]).tolist()
    found = []
    if distances and (traces := [pair.trace for pair in pairs if pair.first]):
        points = np.concatenate([trace.points for trace in traces])
        u = np.concatenate([trace.steps.u for trace in traces])
        found = input_distances(problem, u, solve(problem, points).plan)
    return {"compared": len(pairs), "cost": cost, "cost_exact": cost_exact, "input_distance": found}
