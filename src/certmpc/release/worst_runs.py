"""Measuring `NAME_advance` on its target: episodes for the mean, and a search for its slowest call."""

import numpy as np

from certmpc.arrays import Array
from certmpc.guarantee.hostile import hostile_points
from certmpc.release.measurement import EcuMeasurement, TargetBuild
from certmpc.release.runs import Runs

_LENGTH = 3  # of a hard run: the learned start, and then twice from the last answer
_LONG = 10  # calls in which a solver with few iterations fills its working set
_PROLONGED = 12  # of the slowest hard runs get so many
_ROUNDS, _PARENTS = 10, 4  # of the search, and the slowest runs that each round varies


def measure_advance(build: TargetBuild, loops: list[Array], hard: Array, count: int) -> tuple[Runs, EcuMeasurement]:
    """`loops` are the points of some episodes, and `hard` any points, such as those with no plan.

    About `count` calls are affordable. It returns the loops, the hard runs, and the slowest that it bred from those.
    """
    problem, random = build.problem, np.random.default_rng(0)
    starts = np.vstack([hard, hostile_points(problem, count // _LENGTH, random)])
    runs = list(np.repeat(starts[:, None], _LENGTH, axis=1))
    slowest = _slowest_calls(build, runs)
    prolonged = [np.repeat(runs[i][:1], _LONG, axis=0) for i in np.argsort(slowest)[-_PROLONGED:]]
    runs += prolonged
    slowest += _slowest_calls(build, prolonged)
    for _ in range(_ROUNDS):
        parents = [runs[i] for i in np.argsort(slowest, kind="stable")[-_PARENTS:]]
        n_children = max(count // 20 * _LENGTH // len(parents[-1]), _PARENTS)
        children = [_varied(parents[i % len(parents)], starts, random) for i in range(n_children)]
        runs += children
        slowest += _slowest_calls(build, children)
    kept = [*runs[: len(starts)], *(runs[i] for i in np.argsort(slowest)[-_PARENTS:])]
    chosen = Runs.of([*loops, *kept])
    return chosen, build.advance(chosen, sum(map(len, loops)))


def _slowest_calls(build: TargetBuild, runs: list[Array]) -> list[int]:
    joined = Runs.of(runs)
    return [int(own.max()) for own in joined.split(build.emulated(joined).instructions)]


def _varied(run: Array, others: Array, random: np.random.Generator) -> Array:
    """Some values are scaled, and a few taken from another point: in all its calls alike, or in each its own way."""
    shape = run.shape if random.random() < 0.5 else run.shape[1:]
    factors = 1.0 + (random.random(shape) < 0.5) * random.normal(0.0, random.choice([0.03, 0.2, 0.7]), shape)
    with np.errstate(all="ignore"):
        return np.where(random.random(shape) < 0.05, random.choice(others), run * factors).astype(np.float32)
