"""Evidence from a real board: the harness for a bundle, and the log that comes back."""

import shutil
from pathlib import Path
from typing import Any

from certmpc import ecu
from certmpc.codegen.host import Steps, result_floats
from certmpc.errors import InputError
from certmpc.files import copy_folder, staged_folder
from certmpc.pacing.settings import ADVANCE
from certmpc.release.bundle import BOARD_LOG, Bundle, load_bundle
from certmpc.release.report import seal_with_report
from certmpc.release.runs import Runs


def write_harness(bundle: Bundle, folder: Path) -> list[Path]:
    if bundle.folder.resolve() in (folder.resolve(), *folder.resolve().parents):
        raise InputError(f"{folder}: a bundle may hold nothing but its own files; choose a folder outside it")
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"{folder}: a file is in the way; the harness needs a folder")
    points = bundle.vectors[0]
    floats = result_floats(bundle.problem)
    return ecu.write_harness(
        folder, bundle.name, points, floats, bundle.code_digest, bundle.has_self_test, _calls(bundle)
    )


def with_board_figures(figures: dict[str, Any], bundle: Bundle, log: Path) -> dict[str, Any]:
    """`figures`, which are a manifest's `ecu` or the same measured again, with what a log adds for each function."""
    run = _checked_log(bundle, log)
    clock_hz = bundle.manifest["ecu"]["clock_hz"]
    timed = figures | _timing(run, clock_hz)
    if run.advance:
        timed[ADVANCE] = figures[ADVANCE] | _timing(run.advance, clock_hz)
    return timed


def with_board_log(bundle: Bundle, log: Path) -> Bundle:
    """Put the log and its figures into the bundle."""
    manifest = bundle.manifest | {"ecu": with_board_figures(bundle.manifest["ecu"], bundle, log)}
    manifest.setdefault("before_board", bundle.digest)
    with staged_folder(bundle.folder) as folder:
        copy_folder(bundle.folder, folder)
        shutil.copyfile(log, folder / BOARD_LOG)
        seal_with_report(folder, manifest)
    return load_bundle(bundle.folder)


def _calls(bundle: Bundle) -> Runs | None:
    return bundle.runs[0] if bundle.has_advance else None


def _checked_log(bundle: Bundle, log: Path) -> ecu.BoardLog:
    """Raises unless it is whole, right, timed and from this bundle's target."""
    stated = bundle.manifest["ecu"]
    run = ecu.read_log(log, bundle.vectors[0], result_floats(bundle.problem), bundle.code_digest, _calls(bundle))
    if bundle.has_self_test:
        if run.self_test is None:
            raise InputError(f"{log}: the self-test was not run; write the harness again with `certmpc harness`")
        bundle.require_self_test(run.self_test, f"in {log}")
    bundle.require_vectors(Steps.unpack(bundle.problem, run.status, run.results), f"in {log}")
    if run.advance:
        bundle.require_runs(Steps.unpack(bundle.problem, run.advance.status, run.advance.results), f"in {log}")
    if not run.is_timed:
        raise InputError(f"{log}: the results are right, but the cycle counter stood still: this is not a board's log")
    if run.isa != stated["target_isa"]:
        built = "another processor" if run.isa == "other" else run.isa
        raise InputError(f"{log}: the harness was built for {built}, and the target is the {stated['target']}")
    return run


def _timing(run: ecu.BoardLog, clock_hz: float) -> dict[str, Any]:
    worst = int(run.cycles.max())
    return {
        "evidence": "board",
        "cycles_mean": round(float(run.cycles.mean()), 1),
        "cycles_max": worst,
        "board_time_us": round(1e6 * worst / clock_hz, 1),
    }
