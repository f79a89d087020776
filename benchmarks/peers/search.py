"""Choosing a peer's settings on the host: the fewest iterations that meet the demand."""

import ctypes
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.peers.accuracy import Accuracy, accuracy
from benchmarks.peers.workload import Points
from certmpc.codegen.host import Controller, Steps

Knobs = tuple[float, ...]  # what a peer's `peer_tune` takes: the tolerance, then its other settings
Grid = Mapping[int, Sequence[float]]  # values for some of the knobs, by their places
_BATCHES = 10  # after each, a trial that cannot win is given up
_FINALISTS = 3


@dataclass(frozen=True)
class Task:
    """Settings are compared on the first `searched` points, and must then meet the demand on all of `data`.

    `loop` is a random sample of the episodes' steps, and `loop_demand` the demand there.
    """

    data: Points
    searched: int
    demand: Accuracy
    loop: Points
    loop_demand: Accuracy


@dataclass(frozen=True)
class Trial:
    knobs: Knobs
    accuracy: Accuracy
    cost: float
    unanswered_share: float


@dataclass(frozen=True)
class Search:
    """`tolerances` start with the loosest. `cost` is of a step with so many iterations, and at most `hopeless`."""

    controller: Controller
    task: Task
    tolerances: Sequence[float]
    hopeless: float = math.inf
    cost: Callable[[Knobs, float], float] = lambda _, iterations: iterations

    def best(self, others: Knobs = (), grids: Sequence[Grid] = ({},), repair: Grid | None = None) -> Trial | None:
        """Each grid is tried around the best so far, each of its settings at the loosest tolerance that suffices.

        If the best then fail on all points, the grid `repair` is tried on those too. If nothing meets the demand,
        the result is what comes nearest, or None if all is hopeless.
        """
        few, trials = self.task.data[: self.task.searched], []
        for grid in grids:
            start = self.tolerances[0], *(trials[0].knobs[1:] if trials else others)
            tried = {trial.knobs[1:] for trial in trials}
            trials = self._tightened((knobs for knobs in _around(start, grid) if knobs[1:] not in tried), few, trials)
        starts: dict[Knobs, Knobs] = {}
        for trial in trials:
            starts.setdefault(trial.knobs[1:], trial.knobs)
        finals = self._tightened(list(starts.values())[:_FINALISTS], self.task.data, [])
        if repair and finals and not finals[0].accuracy.meets(self.task.demand):
            finals = self._tightened(_around(finals[0].knobs, repair), self.task.data, finals)
        return next(iter(finals or trials), None)

    def _tightened(self, starts: Iterable[Knobs], data: Points, earlier: list[Trial]) -> list[Trial]:
        """All trials, the best first. A start is tightened until it suffices, cannot win, or finds no answer."""
        trials, demand = list(earlier), self.task.demand
        for loosest, *others in starts:
            for tolerance in self.tolerances[self.tolerances.index(loosest) :]:
                most = min((t.cost for t in trials if t.accuracy.meets(demand)), default=self.hopeless)
                misses = max(demand.missed_share, min((t.accuracy.missed_share for t in trials), default=1.0))
                if (trial := self._trial((tolerance, *others), data, most, misses)) is None:
                    break
                trials.append(trial)
                if trial.accuracy.meets(demand) or trial.unanswered_share > demand.missed_share:
                    break
        return sorted(trials, key=lambda trial: rank(trial.accuracy, demand, trial.cost))

    def _trial(self, knobs: Knobs, data: Points, most_cost: float, most_misses: float) -> Trial | None:
        self.controller.library.peer_tune((ctypes.c_float * len(knobs))(*knobs))
        batches, iterations, unanswered = [], 0.0, 0
        for points in np.array_split(data.points, min(_BATCHES, len(data))):
            batches.append(self.controller(points))
            iterations += float(batches[-1].gap.sum()) / len(data)
            unanswered += np.count_nonzero(~batches[-1].certified)
            if self.cost(knobs, iterations) > most_cost or unanswered / len(data) > most_misses:
                return None
        steps = Steps(*map(np.concatenate, zip(*(vars(batch).values() for batch in batches), strict=True)))
        found = accuracy(self.controller.problem, data, steps)
        return Trial(knobs, found, self.cost(knobs, iterations), unanswered / len(data))


def rank(found: Accuracy, demand: Accuracy, cost: float) -> tuple[float, int, float]:
    """Whatever meets the demand comes first, then the fewest misses and the least error within a factor of 2.
    Among equals, the cheapest."""
    excess = math.ceil(math.log2(max(found.mean / demand.mean, 1.0)))
    return max(found.missed_share - demand.missed_share, 0.0), excess, cost


def _around(knobs: Knobs, grid: Grid) -> Iterable[Knobs]:
    return itertools.product(*(grid.get(place, [value]) for place, value in enumerate(knobs)))
