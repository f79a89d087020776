"""What a candidate is compared with: the firmware's evidence, and a shared registry's firmware."""

import shutil
import sqlite3
from contextlib import closing

import pytest
from projects import alias, contents, firmware, query

from certmpc import load_bundle
from certmpc.cli import main
from certmpc.release import review
from certmpc.release.bundle import seal
from certmpc.release.evidence import is_weaker
from certmpc.tracking import connect, local_store


@pytest.fixture(autouse=True)
def in_the_project(project, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(project)


@pytest.fixture
def team(finished, tmp_path, monkeypatch):
    """A shared store, in which the project's firmware is version 1."""
    shutil.copytree(finished / "mlruns", tmp_path / "team" / "mlruns")
    shutil.copy(finished / "mlflow.db", tmp_path / "team")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", local_store(tmp_path / "team"))
    return tmp_path / "team"


def restate(folder, other_c=False, **ecu):
    """The bundle in `folder`, as if it had been measured otherwise, or also trained otherwise."""
    manifest = load_bundle(folder).manifest
    if other_c:
        with (folder / "cart_policy.c").open("a") as source:
            source.write("/* other weights */\n")
    return seal(folder, manifest | {"ecu": manifest["ecu"] | ecu})


def colleague_promotes(project, folder, **changes):
    bundle = restate(shutil.copytree(firmware(project), folder), **changes)
    with connect(folder.with_name("colleague"), "cart") as tracker, tracker.run("theirs", bundle.digest, {}) as run:
        tags = {key: bundle.manifest["ecu"][key] for key in ("target", "evidence")}
        tracker.set_alias(tracker.register(run, folder, bundle.digest, tags))
    return bundle


def dump(folder):
    with closing(sqlite3.connect(folder / "mlflow.db")) as store:
        return list(store.iterdump()), contents(folder / "mlruns")


def test_evidence_is_ranked_for_one_target_only():
    def weaker(ours, theirs, target="tc27x"):
        return is_weaker({"target": "tc27x", "evidence": ours}, {"target": target, "evidence": theirs})

    levels = ("board", "emulated", "stand-in")
    found = [(ours, theirs) for ours in levels for theirs in levels if weaker(ours, theirs)]
    assert found == [("emulated", "board"), ("stand-in", "board"), ("stand-in", "emulated")]
    assert not weaker("stand-in", "board", target="cortex_m4f")


def test_new_c_does_not_replace_a_firmware_from_the_board_unless_asked(project, capsys):
    measured = restate(firmware(project), other_c=True, evidence="board")
    assert main(["promote"]) == 1
    refusal = capsys.readouterr().err
    assert "would replace a firmware that has 'board'" in refusal
    assert load_bundle(firmware(project)).digest == measured.digest
    assert main(["promote", "--allow-weaker-evidence"]) == 0
    assert contents(firmware(project)) == contents(project / "build" / "bundle")
    assert (measured.digest,) in query(project, "SELECT value FROM model_version_tags WHERE key = 'digest'")


@pytest.mark.slow
def test_a_fresh_clone_gets_the_registrys_firmware_if_that_is_the_same_c_measured_better(
    project, team, tmp_path, capsys
):
    better = colleague_promotes(project, tmp_path / "better", evidence="emulated", points=1)
    shutil.rmtree(firmware(project))
    restate(project / "build" / "bundle", evidence="stand-in")
    assert main(["promote"]) == 0
    assert "better evidence ('emulated', not 'stand-in'), so it stays" in capsys.readouterr().out
    assert (contents(firmware(project)), alias(team)) == (contents(better.folder), 2)


def test_a_check_compares_with_the_shared_registry_and_writes_nothing(project, team, tmp_path, capsys):
    """The project's own firmware is the candidate, as after `dvc pull`."""
    colleague_promotes(project, tmp_path / "small", other_c=True, evidence="board", rom_bytes=1000)
    before = dump(team), contents(project)
    assert main(["promote", "--check"]) == 1
    rules = [line.split(":")[0] for line in capsys.readouterr().err.splitlines()[1:]]
    assert rules == ["  - budgets.growth", "  - evidence"]
    assert (dump(team), contents(project)) == before


@pytest.mark.slow
def test_a_check_creates_no_store(project, capsys):
    (project / "mlflow.db").unlink()
    shutil.rmtree(project / "deploy")
    before = contents(project)
    assert main(["promote", "--check"]) == 0
    assert "passes the gate, with no firmware to compare it with" in capsys.readouterr().out
    assert contents(project) == before


@pytest.mark.slow
def test_the_evidence_of_a_firmware_whose_files_are_lost_still_counts(project, team, tmp_path, capsys):
    colleague_promotes(project, tmp_path / "lost", evidence="board")
    shutil.rmtree(team / "mlruns")
    assert main(["promote"]) == 1
    message = capsys.readouterr().err
    assert "growth is not compared with the registry's firmware: version 2 is unavailable" in message
    assert "would replace a firmware that has 'board'" in message


@pytest.mark.slow
def test_a_promotion_from_another_machine_during_the_gate_is_not_overwritten(
    project, team, tmp_path, monkeypatch, capsys
):
    gate = review.refusals

    def overtaken(*arguments):
        colleague_promotes(project, tmp_path / "theirs", other_c=True, evidence="board")
        return gate(*arguments)

    monkeypatch.setattr(review, "refusals", overtaken)
    assert main(["promote"]) == 1
    assert "someone made version 2 the firmware" in capsys.readouterr().err
    assert alias(team) == 2
