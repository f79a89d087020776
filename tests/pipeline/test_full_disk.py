"""A disk that really is full: a small tmpfs in a private mount namespace, in which this file runs as a script."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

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
from tools import lacking

NO_SPACE, STORE = os.strerror(errno.ENOSPC), "database or disk is full"
ADVICE = "The disk is full. Free some space and run again"
MOUNTED = 'mount -t tmpfs -o size=32m tmpfs "$0" && { "$@"; code=$?; umount "$0"; exit $code; }'

# The stage, the moment at which the disk fills, and what the message says. Without a stage, DVC is at work.
MOMENTS = [
    ("sample", ["open train/.00001.npz"], f"samples/train/00001.npz: {NO_SPACE}"),
    ("solve", ["open train/.00001.npz"], f"solutions/train/00001.npz: {NO_SPACE}"),
    (None, ["subprocess.Popen solve.py", "open .dvc/cache/.*tmp"], NO_SPACE),
    ("sweep", ["sqlite3.connect mlflow.db", "call upgrade"], STORE),
    ("sweep", ["open width5-depth1/candidate.json", "call training_step"], STORE),
    ("compile", ["open .firmware.partial/.*design.json"], f"design.json: {NO_SPACE}"),
    ("measure", ["subprocess.Popen image.elf"], "the C compiler failed"),
    ("simulate", ["open tracking.png"], f"closed_loop.partial/tracking.png: {NO_SPACE}"),
    ("package", ["open .bundle.partial/.*tracking.png"], f"tracking.png: {NO_SPACE}"),
    ("promote", ["open mlruns/.*/bundles/.*/cart.h"], NO_SPACE),
]
PROMOTION = [
    (["open promotion/new/cart.h"], NO_SPACE),
    (["os.rename promotion/new'"], STORE),  # the folder changes, and then the alias cannot
]


@pytest.mark.slow
def test_a_full_disk_is_named_and_loses_nothing(finished, tmp_path):
    private = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", MOUNTED, tmp_path]
    if not shutil.which("unshare") or subprocess.run([*private, "true"], capture_output=True).returncode:
        lacking("this machine does not permit a private tmpfs")
    run(finished.parent, *private, sys.executable, __file__, finished, tmp_path, PYTHONPATH=os.pathsep.join(sys.path))


def fails_when_full(project, command, stage, steps):
    """The output. Temporary files are on the same disk, and the space is free again afterwards."""
    ballast = project.parent / "ballast"
    with paused(project, command, stage, steps, TMPDIR=str(project.parent)) as (process, _, finish):
        with pytest.raises(OSError, match=NO_SPACE):
            ballast.write_bytes(bytes(shutil.disk_usage(project).total))
        output = finish()
    ballast.unlink()
    assert process.returncode != 0, output
    assert not list(project.rglob("*.partial*")), output
    return output


def fill_at_each_moment(finished, disk):
    project, kept = unstarted_copy_of(finished, disk / "project"), {}
    assert NO_SPACE in fails_when_full(project, ["dvc", "repro"], None, ["subprocess.Popen stamp.py", "open dvc.lock"])
    assert "'./dvc.lock' validation failed" in run(project, "dvc", "repro", ok=False)
    (project / "dvc.lock").unlink()  # as docs/faults.md advises
    for stage, steps, message in MOMENTS:
        output = fails_when_full(project, ["dvc", "repro"], stage, steps)
        assert message in output and (ADVICE in output or stage is None), output
        kept = finished_work(project) | kept
    run(project, "dvc", "repro")
    assert result(project) == result(finished)
    assert finished_work(project) == kept

    old, new = contents(firmware(project)), another_bundle(project, disk / "new")
    for steps, message in PROMOTION:
        output = fails_when_full(project, ["certmpc", "promote", new], None, steps)
        assert message in output and ADVICE in output, output
        assert (contents(firmware(project)), alias(project)) == (old, 1)
    run(project, "certmpc", "promote", new)
    assert (contents(firmware(project)), alias(project)) == (contents(new), 2)
    assert leftovers(project) == []
    assert query(project, "SELECT name FROM runs WHERE status = 'RUNNING'") == []


if __name__ == "__main__":
    fill_at_each_moment(*map(Path, sys.argv[1:]))
