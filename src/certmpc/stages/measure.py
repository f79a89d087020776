"""Cross-compile and emulate the C, compare it with the host's, and choose the bundle's test vectors."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Controller, Status, Steps
from certmpc.codegen.results import disagreements, save_points, save_steps
from certmpc.codegen.sources import read_sources
from certmpc.console import say
from certmpc.data.shards import DataSet
from certmpc.errors import CertmpcError
from certmpc.exact.solver import solve
from certmpc.files import staged_folder, write_json
from certmpc.guarantee.hostile import hostile_points
from certmpc.guarantee.judge import judge
from certmpc.io.table import point_text
from certmpc.model.problem import Problem
from certmpc.project import Project
from certmpc.release.bundle import EXPECTED, RUNS, RUNS_EXPECTED, VECTORS
from certmpc.release.measurement import TargetBuild, target_build
from certmpc.release.runs import Runs
from certmpc.release.worst_runs import measure_advance
from certmpc.simulation.episodes import episodes_of
from certmpc.simulation.loop import simulate_all
from certmpc.simulation.sensing import Firmware
from certmpc.sweep.runs import winner_run

_WORK, _FEWEST_POINTS, _MOST_POINTS = 2e8, 120, 1000  # of the typical points that are emulated
_MOST_DIFFERENT = 0.02  # the share of typical points at which other rounding may lead to another answer
_MOST_DIFFERENT_WITHOUT_PLAN = 0.5  # the same among those that have no plan
_TYPICAL_VECTORS, _VECTORS_PER_KIND = 40, 4
_LOOPS = 8  # episodes in which NAME_advance is emulated


def run(project: Project) -> None:
    problem, sources = project.problem, read_sources(project.firmware)
    controller = Controller(problem, sources)
    sampled = next(iter(DataSet(project.data, "test")))[0]
    count = problem.affordable_points(_WORK, _FEWEST_POINTS, _MOST_POINTS)
    with target_build(problem, sources, project.build("target")) as build, staged_folder(project.measured) as folder:
        figures = _step(build, controller, sampled, count, folder)
        if controller.advances:
            loops = _loops(project, Firmware(controller, sources, advances=True), count)
            figures["advance"] = _advance(build, controller, loops, sampled, count, folder)
        write_json(folder / "ecu.json", figures)
    write_json(project.reports / "ecu.json", figures)
    entries = {"step": figures} | ({"advance": figures["advance"]} if controller.advances else {})
    with winner_run(project) as (tracker, winner):
        tracker.log(winner, [{"ecu": figures | {"note": figures["note"] or ""}}])
    for entry, own in entries.items():
        say(
            f"{problem.name}_{entry} on the {own['target']} ({own['evidence']}): {own['instructions_mean']:,.0f} "
            f"instructions on average, {own['instructions_max']:,} at worst; ROM {own['rom_bytes']:,} B, "
            f"stack {own['stack_bytes']:,} B"
        )
    if figures["note"]:
        say(figures["note"])


def _step(build: TargetBuild, controller: Controller, sampled: Array, count: int, folder: Path) -> dict[str, Any]:
    """Returns the figures, and writes the test vectors."""
    problem = build.problem
    typical, refused = sampled[:count], sampled[~controller(sampled).certified][: count // 20]
    points = np.vstack([typical, refused, hostile_points(problem, count // 5, np.random.default_rng(0))])
    measurement = build.step(points, len(typical))
    host, target = controller(points), measurement.steps
    different = disagreements(problem, host, target)
    _require_agreement(problem, points, host, target, different, len(typical))
    chosen = _test_vectors(problem, host, target, measurement.instructions, len(typical))
    save_points(folder / VECTORS, problem.columns, points[chosen])
    save_steps(folder / EXPECTED, problem, host[chosen])
    return measurement.figures | {"different_from_host": int(different.sum())}


def _loops(project: Project, firmware: Firmware, count: int) -> list[Array]:
    """The points of a few episodes, about `count` in all."""
    settings = replace(project.params.episodes, steps=min(project.params.episodes.steps, count // _LOOPS))
    episodes = episodes_of(project.problem, project.context, settings, kicked=True)
    drawn = [episode for batch in episodes.batches(_LOOPS, (0,)) for episode in batch]
    return [trace.points for trace in simulate_all(project.problem, drawn, firmware)]


def _advance(
    build: TargetBuild, controller: Controller, loops: list[Array], sampled: Array, count: int, folder: Path
) -> dict[str, Any]:
    """The same. The test vectors are the first calls of some loops, and the slowest runs."""
    problem, typical = build.problem, sum(map(len, loops))
    missed = sampled[~controller.advance(controller.start(len(sampled)), sampled).certified]
    runs, measurement = measure_advance(build, loops, missed[: count // 10], count)
    host, target = runs.on_host(controller), measurement.steps
    different = runs.disagreements(problem, host, target)
    _require_agreement(problem, runs.points, host, target, different, typical)

    by_run = runs.split(np.arange(len(runs.points)))
    slowest = sorted(by_run, key=lambda calls: -measurement.instructions[calls].max())[:_VECTORS_PER_KIND]
    wanted = [calls[: _TYPICAL_VECTORS // _LOOPS] for calls in by_run[: len(loops)]] + slowest
    kept = [runs.points[calls][: np.argmax([*different[calls], True])] for calls in wanted]
    while True:
        vectors = Runs.of(run for run in kept if len(run))
        expected, emulated = vectors.on_host(controller), build.emulated(vectors)
        wrong = vectors.disagreements(problem, expected, Steps.unpack(problem, emulated.status, emulated.results))
        if not wrong.any():
            break
        kept = [
            run[: np.argmax([*own, True])]
            for run, own in zip(*map(vectors.split, (vectors.points, wrong)), strict=True)
        ]
    vectors.write(folder / RUNS, problem)
    save_steps(folder / RUNS_EXPECTED, problem, expected)
    return measurement.figures | {"different_from_host": int(different.sum())}


def _require_agreement(
    problem: Problem, points: Array, host: Steps, target: Steps, different: Array, typical: int
) -> None:
    certified = points[target.certified]
    false = judge(problem, certified, solve(problem, certified).cost, target[target.certified]).false
    # Two certified answers may differ by what rounding does to an iteration. The judge has ruled on the target's.
    unexplained = different & ~(host.certified & target.certified)
    # Where neither has a feasible plan, the penalties can hide an input's cost from float32, and rounding picks it.
    without_plan = np.isinf(host.gap) & np.isinf(target.gap)
    differs_there = unexplained[:typical][without_plan[:typical]]
    if differs_there.sum() <= _MOST_DIFFERENT_WITHOUT_PLAN * len(differs_there):
        unexplained &= ~without_plan
    if false.any() or unexplained[:typical].mean() > _MOST_DIFFERENT:
        point = certified[false][0] if false.any() else points[unexplained][0]
        raise CertmpcError(
            f"the emulated target gives {false.sum()} false certificates, and differs from the host at "
            f"{unexplained.sum()} of {len(points)} points; check the compiler and its flags. One is\n"
            f"{point_text(problem.columns, point)}"
        )


def _test_vectors(problem: Problem, host: Steps, target: Steps, instructions: Array, typical: int) -> Array:
    """Typical points, some of each status and the slowest, leaving out those whose answer hangs on rounding."""
    steady = np.flatnonzero((host.gap < problem.t_max / 2) | (host.gap > 2 * problem.t_max))
    groups = [
        steady[steady < typical][:_TYPICAL_VECTORS],
        steady[np.argsort(-instructions[steady], kind="stable")[:_VECTORS_PER_KIND]],
    ]
    groups += [steady[host.status[steady] == status][:_VECTORS_PER_KIND] for status in Status]
    chosen = np.unique(np.concatenate(groups))
    while (different := disagreements(problem, host[chosen], target[chosen])).any():
        chosen = chosen[~different]
    return chosen
