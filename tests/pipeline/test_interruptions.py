"""Ctrl-C and SIGKILL, at chosen moments of every stage and of a promotion."""

import os
import shutil
import signal
import sys

import pytest
from projects import (
    alias,
    another_bundle,
    contents,
    finished_work,
    firmware,
    leftovers,
    paused,
    query,
    result,
    run,
    unstarted_copy_of,
)

from certmpc import load_bundle

INTERRUPTED = "certmpc: interrupted; finished work is kept"
either_signal = pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=lambda stop: stop.name)

MOMENTS = [
    ("check", ["os.rename sources.json"]),
    ("sample", ["import multiprocessing.spawn", "call spawn_main"]),  # a worker starts
    ("sample", ["os.rename train/00001.npz"]),
    ("solve", ["os.rename train/00001.npz"]),
    ("solve", ["os.rename solve.json"]),
    ("sweep", ["sqlite3.connect mlflow.db", "call upgrade"]),  # MLflow creates its store
    ("sweep", ["os.rename width4-depth1'", "return create_run"]),
    ("sweep", ["open width5-depth1/candidate.json", "call training_step"]),
    ("compile", ["os.rename design.json"]),
    ("certify", ["os.rename certificate.json", "call do_commit"]),  # inside a transaction of the store
    ("measure", ["subprocess.Popen image.elf", "call communicate"]),  # the cross-compiler runs
    ("simulate", ["open tracking.png"]),
    ("package", ["os.rename manifest.json"]),
    ("promote", ["open mlruns/.*/bundles/.*/cart.h"]),  # the bundle is uploaded
]
BETWEEN_RENAMES = ["os.rename promotion/new'"]
BEFORE_THE_ALIAS = [*BETWEEN_RENAMES, "call set_alias"]


def stopped(project, command, stage, steps, stop):
    with paused(project, command, stage, steps) as (process, _, finish):
        os.killpg(process.pid, stop)
        output = finish()
    assert process.returncode != 0, output
    assert (INTERRUPTED in output) == (stop == signal.SIGINT), output


@either_signal
@pytest.mark.slow
def test_every_stage_goes_on_after_a_stop(finished, tmp_path, stop):
    """Each `dvc repro` has to get past the moment at which the one before it was stopped."""
    project, kept = unstarted_copy_of(finished, tmp_path / "stopped"), {}
    for stage, steps in MOMENTS:
        stopped(project, ["dvc", "repro"], stage, steps, stop)
        kept = finished_work(project) | kept
        assert not (project / "build" / "bundle").exists() or load_bundle(project / "build" / "bundle")
        assert not firmware(project).exists()
        if stop == signal.SIGINT:
            assert not list(project.rglob("*.partial*")), stage
    run(project, "dvc", "repro")
    assert result(project) == result(finished)
    assert finished_work(project) == kept
    assert leftovers(project) == []
    statuses = query(project, "SELECT status, count(*) FROM runs GROUP BY status ORDER BY status")
    assert statuses == [("FINISHED", 5), ("KILLED", 4)]
    assert query(project, "SELECT version FROM model_versions") == [(alias(project),)]


@either_signal
@pytest.mark.slow
def test_a_stopped_promotion_or_rollback_is_finished_by_the_next(project, tmp_path, stop):
    old, new = contents(firmware(project)), another_bundle(project, tmp_path / "new")
    promote, rollback = ["certmpc", "promote", new], ["certmpc", "rollback"]
    killed = stop == signal.SIGKILL

    def state():
        return contents(firmware(project)), alias(project)

    stopped(project, promote, None, BETWEEN_RENAMES, stop)
    if killed:
        assert state() == ({}, 1)
        run(project, "certmpc", "promote", tmp_path / "absent", ok=False)
        assert state() == (old, 1)
        stopped(project, promote, None, BEFORE_THE_ALIAS, stop)
        assert state() == (contents(new), 1)
        run(project, *promote)
    assert state() == (contents(new), 2)

    stopped(project, rollback, None, BEFORE_THE_ALIAS, stop)
    if killed:
        assert state() == (old, 2)
        assert "version 2 was rolled back" in run(project, *promote, ok=False)
        run(project, *rollback)
    assert state() == (old, 1)
    assert leftovers(project) == []


@pytest.mark.slow
def test_workers_end_when_only_their_stage_is_killed(project):
    shutil.rmtree(project / "data" / "solutions")
    with paused(project, ["dvc", "repro"], "solve", ["os.rename train/00001.npz"]) as (_, stage, finish):
        os.kill(stage, signal.SIGKILL)
        assert "failed to reproduce 'solve'" in finish()


@pytest.mark.slow
def test_a_kill_while_a_lost_store_is_filled_leaves_no_half_sweep(project):
    (project / "mlflow.db").unlink()
    (project / "mlflow.db.backup").touch()
    stopped(project, ["certmpc", "promote"], None, ["os.rename mlflow.db.partial", "call mark_winner"], signal.SIGKILL)
    run(project, "certmpc", "promote")
    assert query(project, "SELECT count(*) FROM tags WHERE key = 'winner'") == [(2,)]
    assert (project / "mlflow.db.backup").exists()


def test_a_kill_while_a_folder_is_replaced_leaves_it_whole(tmp_path):
    code = """
import sys, pathlib, certmpc.files
with certmpc.files.staged_folder(pathlib.Path("out")) as folder:
    for name in "ab":
        (folder / name).write_text(sys.argv[1])
"""
    run(tmp_path, sys.executable, "-c", code, "old")
    stopped(tmp_path, [sys.executable, "-c", code, "new"], None, ["os.remove '[ab]'"] * 2, signal.SIGKILL)
    assert list(contents(tmp_path / "out").values()) == [b"new", b"new"]
    run(tmp_path, sys.executable, "-c", code, "newer")
    assert list(contents(tmp_path).values()) == [b"newer", b"newer"]


@pytest.mark.parametrize(
    "work",
    [
        "try: press()\n    except KeyboardInterrupt: raise ImportError from None",
        "try: press()\n    except KeyboardInterrupt: logging.exception('swallowed')",
        "weakref.finalize(set(), press); time.sleep(60); print('went on')",
    ],
    ids=["changed", "logged", "dropped"],
)
def test_ctrl_c_is_one_line_whatever_a_library_does_with_it(tmp_path, work):
    code = f"""
import logging, signal, sys, time, weakref, certmpc.console
signal.signal(signal.SIGINT, signal.default_int_handler)
def press():
    signal.raise_signal(signal.SIGINT)
def work():
    {work}
sys.exit(certmpc.console.exit_code_of(work))
"""
    assert run(tmp_path, sys.executable, "-c", code, ok=False) == INTERRUPTED + "\n"
