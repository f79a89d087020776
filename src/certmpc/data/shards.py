"""Data sets on disk: SET/00000.npz and so on, and an index.json that is written last.

A shard holds the key of what it was made from, so an interrupted run goes on where it stopped.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.console import progress
from certmpc.data.solver import Solutions, solve
from certmpc.data.workers import Workers
from certmpc.errors import InputError
from certmpc.files import check_format, read_arrays, read_json, write_arrays
from certmpc.problem import Problem

FORMAT = 1
SHARD_POINTS = 10_000
SETS = ("train", "validation", "certification", "test")  # a set's place here is part of its seed
_ADVICE = "`dvc repro` makes it again"


@dataclass(frozen=True)
class Job:
    """`arguments` is called only if the shard has to be made."""

    key: str
    arguments: Callable[[], tuple[Any, ...]]


def shard_sizes(name: str, points: int) -> dict[str, int]:
    starts = range(0, points, SHARD_POINTS)
    return {f"{name}/{start // SHARD_POINTS:05}.npz": min(SHARD_POINTS, points - start) for start in starts}


def make_shards(
    folder: Path, make: Callable[..., dict[str, Array]], jobs: Mapping[str, Job], workers: Workers
) -> list[str]:
    """Bring the folder to exactly these shards. Returns those that had to be made."""
    for path in [path for path in folder.rglob("*") if path.is_file()]:
        if path.relative_to(folder).as_posix() not in jobs:
            path.unlink()
    missing = [name for name, job in jobs.items() if not _is_current(folder / name, job.key)]
    results = workers.map(make, (jobs[name].arguments() for name in missing))
    for name, arrays in zip(missing, progress(results, folder.name, len(missing)), strict=True):
        write_arrays(folder / name, format=FORMAT, key=jobs[name].key, **arrays)
    return missing


def solution_shard(problem: Problem, points: Array) -> dict[str, Array]:
    """J* in float64, as `Solutions` has it; the plan and the multipliers, which only guide training, in float32."""
    solutions = solve(problem, points)
    largest = np.finfo(np.float32).max  # the multipliers of a plant that runs away can be larger
    plan, multipliers = (
        np.clip(a, -largest, largest).astype(np.float32) for a in (solutions.plan, solutions.multipliers)
    )
    return {"cost": solutions.cost, "plan": plan, "multipliers": multipliers}


def read_shard(path: Path) -> dict[str, Array]:
    arrays = read_arrays(path, _ADVICE)
    check_format(path, arrays.get("format"), FORMAT)
    return arrays


def read_index(folder: Path) -> dict[str, Any]:
    index: dict[str, Any] = read_json(folder / "index.json")
    check_format(folder / "index.json", index.get("format"), FORMAT)
    return index


@dataclass(frozen=True)
class DataSet:
    """One set in a `data` folder, with its `samples` and `solutions`."""

    folder: Path
    name: str

    @property
    def shards(self) -> list[str]:
        return list(shard_sizes(self.name, read_index(self.folder / "samples")["sets"][self.name]["points"]))

    def __iter__(self) -> Iterator[tuple[Array, Solutions]]:
        """The points and solutions of each shard, infeasible and unsolved ones included."""
        for shard in self.shards:
            points = read_shard(self.folder / "samples" / shard)["points"]
            arrays = read_shard(self.folder / "solutions" / shard)
            yield (
                points,
                Solutions(np.isfinite(arrays["cost"]), arrays["cost"], arrays["plan"], arrays["multipliers"]),
            )

    def feasible(self, most: int | None = None) -> Iterator[tuple[Array, Solutions]]:
        """The first `most` feasible points, shard by shard."""
        for points, solutions in self:
            kept = np.flatnonzero(solutions.feasible)[:most]
            yield points[kept], solutions[kept]
            most = None if most is None else most - len(kept)
            if most == 0:
                return

    def load(self, most: int | None = None) -> tuple[Array, Solutions]:
        """The same in one piece."""
        points, solutions = zip(*self.feasible(most), strict=True)
        fields = zip(*(vars(part).values() for part in solutions), strict=True)
        return np.concatenate(points), Solutions(*map(np.concatenate, fields))


def _is_current(path: Path, key: str) -> bool:
    try:
        return str(read_shard(path).get("key")) == key
    except InputError:
        return False
