"""`certmpc harness` and `certmpc board`. An emulator with a made-up timer plays the board."""

import shutil

import pytest
from boards import emulated_log
from projects import alias, configure, firmware, manifest, query, run

from certmpc.cli import main
from certmpc.release.bundle import load_bundle, seal


@pytest.mark.parametrize(("tick", "cause"), [(0, "the cycle counter stood still"), (900, "built for thumb")])
def test_a_log_that_is_not_the_targets_is_refused(project, tmp_path, tick, cause):
    log = emulated_log(firmware(project), tmp_path / "harness", tick)
    assert cause in run(project, "certmpc", "board", firmware(project), log, ok=False)
    assert manifest(project)["ecu"]["evidence"] != "board"


def test_a_log_whose_self_test_fails_is_refused(project, tmp_path):
    log = emulated_log(firmware(project), tmp_path / "harness", 900, "-fno-honor-nans")
    assert "the compiler ignores NaN" in run(project, "certmpc", "board", firmware(project), log, ok=False)


def test_verify_runs_the_self_test(project, tmp_path, capsys):
    assert main(["verify", str(firmware(project))]) == 0
    assert "its self-test passes" in capsys.readouterr().out
    bundle = load_bundle(shutil.copytree(firmware(project), tmp_path / "bundle"))
    model = bundle.folder / f"{bundle.name}_model.c"
    model.write_text("#pragma clang fp reassociate(on)\n" + model.read_text())
    seal(bundle.folder, bundle.manifest)
    assert main(["verify", str(bundle.folder)]) == 1
    assert "the compiler reassociates" in capsys.readouterr().err


@pytest.mark.slow
def test_a_boards_log_meets_a_budget_that_asks_for_one(project, tmp_path):
    configure(project, {"params.yaml": {"target": "cortex_m4f", "budgets": {"evidence": "board"}}})
    assert "budgets.evidence" in run(project, "dvc", "repro", ok=False)
    candidate = project / "build" / "bundle"
    before = shutil.copytree(candidate, tmp_path / "before")
    slow = shutil.copytree(candidate, tmp_path / "slow")
    slow_log = emulated_log(slow, tmp_path / "slow harness", 900, "-DADVANCE_TICK=100000000u")
    assert "OVERRUNS" in run(project, "certmpc", "board", slow, slow_log)
    run(project, "certmpc", "board", candidate, emulated_log(candidate, tmp_path / "harness", 900))
    run(project, "certmpc", "promote")
    assert (manifest(project)["ecu"]["evidence"], manifest(project)["ecu"]["cycles_max"]) == ("board", 900)
    assert (900,) in query(project, "SELECT value FROM metrics WHERE key = 'ecu.advance.cycles_max'")
    assert (900,) in query(project, "SELECT value FROM metrics WHERE key = 'ecu.cycles_max'")
    run(project, "certmpc", "promote", before)  # as the next `dvc repro` does: the evidence stays
    assert (manifest(project)["ecu"]["evidence"], alias(project)) == ("board", 2)
