"""The Hydra sweep over width and depth."""

import io
import os
import shutil
import sys
from typing import Any

import hydra
from hydra.core.override_parser.types import Quote, QuotedString

from certmpc.console import say
from certmpc.data.workers import connect_to_ray
from certmpc.files import copy_folder, read_json, staged_folder, write_json, write_text
from certmpc.io.table import write_table
from certmpc.project import Project
from certmpc.sweep import runs
from certmpc.sweep.candidate import FORMAT, RESULT, candidate_folder, describe, finished, run_candidate
from certmpc.sweep.key import stored_sweep
from certmpc.sweep.methods import assessor, successor
from certmpc.tracking import connect
from hydra_plugins.certmpc_sweeper import needed, rank


def search(project: Project) -> None:
    """Train candidates until the winner is known, and store it."""
    sweep = runs.describe_sweep(project)
    if _keep(project, sweep["key"]):
        return
    judge = assessor(project, sweep["key"])
    ladder = judge.ladder()
    say(judge.headline)
    judge.require_hope()
    with connect(project.root, project.problem.name) as tracker, runs.sweep_run(tracker, sweep) as parent:
        records, winner = _tried(project, ladder, parent, judge.passed_over)
        while not winner["result"]["certified"]:
            if not (following := successor(project, sweep["key"], judge)):
                raise judge.refusal(winner, describe(winner))
            say(f"no candidate of {judge.structure.plan} certifies, so the sweep goes on: {following.headline}")
            judge = following
            records, winner = _tried(project, judge.ladder(), parent, judge.passed_over)
        runs.mark_winner(tracker, parent, winner)
        _store(project, sweep, records, winner)
    say(f"winner: {describe(winner)}")
    if not winner["width"] and len(records) > 1:
        say("no network that was tried saves as much as it costs, so the controller has none")


def _tried(
    project: Project, ladder: list[tuple[float, int, int]], parent: str, passed_over: tuple[str, ...]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The records of one kind of policy, and the best of them."""
    _launch(project, ladder, parent, passed_over)
    # Parallel jobs may have gone past the stop; the winner must not depend on that.
    floors = [floor for floor, _, _ in ladder]
    records: list[dict[str, Any]] = []
    while len(records) < needed(floors, [record["result"] for record in records], project.config.sweep.patience):
        records.append(read_json(candidate_folder(project, *ladder[len(records)][1:]) / RESULT))
    return records, min(records, key=lambda record: (rank(record["result"]), record["result"].get("backup_rate", 2.0)))


def _keep(project: Project, key: str) -> bool:
    """Store a finished sweep of this key again, if all its candidates are whole."""
    stored = stored_sweep(project)
    if not stored or stored["key"] != key:
        return False
    records = stored.pop("candidates")
    if not all(finished(candidate_folder(project, r["width"], r["depth"]), r["key"]) == r for r in records):
        return False
    winner = records[stored.pop("winner")]
    _store(project, stored, records, winner)
    say(f"kept the stored sweep; winner: {describe(winner)}")
    return True


def _launch(project: Project, ladder: list[tuple[float, int, int]], parent: str, passed_over: tuple[str, ...]) -> None:
    candidates = ",".join(f"{{floor:{floor},job:{{width:{w},depth:{d}}}}}" for floor, w, d in ladder)
    overrides = [
        *project.choices,
        f"job.project={_quoted(str(project.root))}",
        f"job.parent_run={_quoted(parent)}",
        f"+job.passed_over=[{','.join(passed_over)}]",
        "hydra/sweeper=cheapest_first",
        f"hydra.sweeper.candidates=[{candidates}]",
        f"hydra.sweeper.patience={project.config.sweep.patience}",
    ]
    if project.params.workers.ray:
        ray = connect_to_ray(project.params.workers.ray)
        overrides += [
            "hydra/launcher=ray",
            f"hydra.sweeper.batch={int(ray.cluster_resources().get('CPU', 1))}",
        ]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises a job's error, and does not print it
    arguments, sys.argv = sys.argv, ["sweep", "--multirun", *overrides]
    try:
        hydra.main(str(project.root / "conf"), "config", version_base="1.3")(run_candidate)()
    finally:
        sys.argv = arguments


def _quoted(text: str) -> str:
    return QuotedString(text.replace("${", "\\${"), Quote.single).with_quotes()


def _store(project: Project, sweep: dict[str, Any], records: list[dict[str, Any]], winner: dict[str, Any]) -> None:
    kept = [candidate_folder(project, record["width"], record["depth"]) for record in records]
    for stale in set(kept[0].parent.iterdir()) - set(kept):
        shutil.rmtree(stale)
    write_json(
        project.models / runs.SWEEP,
        {"format": FORMAT, **sweep, "candidates": records, "winner": records.index(winner)},
    )
    with staged_folder(project.winner) as folder:
        copy_folder(kept[records.index(winner)], folder)
    table = io.StringIO()
    rows = ([epoch, *row.values()] for epoch, row in enumerate(winner["history"], 1))
    write_table(table, ["epoch", *winner["history"][0]], rows)
    write_text(project.reports / "training.csv", table.getvalue())
