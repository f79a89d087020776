"""Gather the C, the problem and the evidence into the bundle that goes before the gate."""

import shutil

from certmpc.advice.choice import choice_sample
from certmpc.advice.meaning import input_accuracy
from certmpc.advice.offset import steady_offset
from certmpc.advice.region import region_of
from certmpc.codegen.sources import read_sources
from certmpc.data.sampling import LOG
from certmpc.data.scenario_files import LOGS, SCENARIOS
from certmpc.export.cmake import CMAKE_LISTS, cmake_lists
from certmpc.files import copy_folder, read_json, staged_folder, write_text
from certmpc.project import Project
from certmpc.provenance import tool_versions
from certmpc.release.bundle import EVIDENCE_FOLDER, description_of
from certmpc.release.report import seal_with_report
from certmpc.sweep.runs import SWEEP, winner_run


def run(project: Project) -> None:
    problem, reports, sweep = project.problem, project.reports, read_json(project.models / SWEEP)
    certified = read_json(reports / "certificate" / "figures.json")
    certified["certificate"]["accuracy"] = input_accuracy(problem)
    with winner_run(project) as (_, winner):
        provenance = {key: sweep["params"][key] for key in ("problem", "data", "seed", "git_commit")}
        provenance |= {"mlflow_run": winner, "mlflow_key": sweep["candidates"][sweep["winner"]]["key"]}
    manifest = {
        **description_of(problem),
        **read_json(project.firmware / "design.json"),
        **certified,
        "warnings": [*problem.remarks.warnings, *filter(None, [steady_offset(problem)])],
        "ecu": read_json(project.measured / "ecu.json"),
        "closed_loop": read_json(reports / "closed_loop.json"),
        "provenance": provenance | {"tools": tool_versions()},
    }
    if "advance" in manifest:
        manifest["advance"] |= read_json(reports / "pace" / "trials.json")
    if (reports / "episodes.json").exists():
        manifest["episodes"] = read_json(reports / "episodes.json")
    logged = certified["certificate"]["distribution"]["shares"]["logged"]
    own = [
        *project.firmware.glob("*.[ch]"),
        *project.firmware.glob("LICENSE*"),
        *project.measured.glob("*.csv"),
    ]
    evidence = [
        *project.firmware.glob("*.onnx"),
        *project.context.glob(SCENARIOS),
        reports / "certificate" / "tails.png",
        *(reports / "pace").glob("*.png"),
    ]
    with staged_folder(project.candidate) as folder:
        copy_folder(reports / "closed_loop", folder / EVIDENCE_FOLDER / "closed_loop")
        if (project.context / LOGS).exists():
            copy_folder(project.context / LOGS, folder / EVIDENCE_FOLDER / LOGS)
        for path in own:
            shutil.copyfile(path, folder / path.name)
        for path in evidence + ([project.context / LOG] if logged else []):
            shutil.copyfile(path, folder / EVIDENCE_FOLDER / path.name)
        if problem.keeper and (region := region_of(choice_sample(problem, problem.name))):
            region.save(folder / EVIDENCE_FOLDER / "region.png")
        write_text(folder / CMAKE_LISTS, cmake_lists(problem.name, read_sources(project.firmware)))
        problem.save(folder, manifest["problem"])
        seal_with_report(folder, manifest)
