"""Solve every sampled point exactly, and have CVXPY audit some of each set."""

import time
from functools import partial
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.console import say
from certmpc.data import shards
from certmpc.errors import CertmpcError, InputError
from certmpc.exact.native import widest_precision
from certmpc.files import fingerprint, sha256, write_json
from certmpc.io.table import point_text
from certmpc.model.problem import Problem
from certmpc.project import Project
from certmpc.stamps.keys import code_keys

_AUDITED, _AUDITED_INFEASIBLE = 8, 2  # points of each set
_UNSOLVED = 0.1  # of epsilon: the share of a set that may stay unsolved, and so outside the guarantee


def run(project: Project) -> None:
    problem, samples, folder = project.problem, project.data / "samples", project.data / "solutions"
    sets = [shards.DataSet(project.data, name) for name in shards.read_index(samples)["sets"]]
    origins = [(problem.digest, code) for code in code_keys(project, "solve")]

    def arguments(shard: str) -> tuple[Problem, Array]:
        return problem, shards.read_shard(samples / shard)["points"]

    def job(shard: str) -> shards.Job:
        points = sha256(samples / shard)
        key, *earlier = (fingerprint(origin, points) for origin in origins)
        return shards.Job(key, partial(arguments, shard), tuple(earlier))

    names = [shard for data_set in sets for shard in data_set.shards]
    for shard in names:
        shards.read_shard(samples / shard)  # a damaged one is found before any work
    jobs = {shard: job(shard) for shard in names}
    start = time.perf_counter()
    made = shards.make_shards(folder, shards.solution_shard, jobs, project.params.workers)
    seconds = time.perf_counter() - start

    figures = {data_set.name: _count_and_audit(problem, data_set, project.params.epsilon) for data_set in sets}
    hashes = {
        d.name: fingerprint([sha256(f / s) for f in (samples, folder) for s in d.shards], length=64) for d in sets
    }
    index = {
        name: {key: row[key] for key in ("points", "infeasible", "unsolved")} | {"sha256": hashes[name]}
        for name, row in figures.items()
    }
    write_json(folder / "index.json", {"format": shards.FORMAT, "sets": index})
    sizes = {s: size for name, row in figures.items() for s, size in shards.shard_sizes(name, row["points"]).items()}
    solved = sum(sizes[shard] for shard in made)
    write_json(project.reports / "solve.json", {"points_per_second": round(solved / seconds), **figures})
    unsolved = sum(row["unsolved"] for row in figures.values())
    say(
        f"solved {solved:,} points at {solved / seconds:,.0f} a second, and kept {len(jobs) - len(made)} shards; "
        f"{sum(row['infeasible'] for row in figures.values()):,} are infeasible"
        f"{f' and {unsolved:,} unsolved' if unsolved else ''}; CVXPY agrees within "
        f"{max(row.get('audit_difference', 0.0) for row in figures.values()):.1g}"
    )


def _count_and_audit(problem: Problem, data_set: shards.DataSet, epsilon: float) -> dict[str, Any]:
    from certmpc.exact.audit import audit

    total = infeasible = unsolved = 0
    difference, example = None, np.empty(0)
    for points, solutions in data_set:
        feasible, others = np.flatnonzero(solutions.feasible), np.flatnonzero(np.isnan(solutions.cost))
        total, infeasible = total + len(points), infeasible + len(others)
        if solutions.unsolved.any():
            unsolved, example = unsolved + int(solutions.unsolved.sum()), points[solutions.unsolved][0]
        if difference is None and data_set.name != shards.VISITED:  # the first points are a random sample
            chosen = np.append(feasible[:_AUDITED], others[:_AUDITED_INFEASIBLE])
            difference = audit(problem, points[chosen], solutions.cost[chosen])
    if data_set.name == shards.VISITED:  # no guarantee rests on it
        return {"points": total, "infeasible": infeasible, "unsolved": unsolved}
    if unsolved > _UNSOLVED * epsilon * total:
        raise CertmpcError(
            f"samples.{data_set.name}: {unsolved:,} of {total:,} points are unsolved, over a tenth of epsilon. "
            f"No method could prove a plan optimal there, or that there is none, in {widest_precision()}. "
            f"If the states grow by many decades over the horizon, shorten it or narrow the ranges. One is\n"
            f"{point_text(problem.columns, example)}"
        )
    if infeasible + unsolved == total:
        raise InputError(f"params.yaml: samples.{data_set.name}: none of these {total:,} points is feasible")
    return {"points": total, "infeasible": infeasible, "unsolved": unsolved, "audit_difference": difference}
