"""The gate, the registry and rollback."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from projects import alias, another_bundle, configure, contents, environment, firmware, manifest, query, repro, run

from certmpc import load_bundle
from certmpc.budgets import Budgets
from certmpc.cli import main
from certmpc.project import Project
from certmpc.release.bundle import seal
from certmpc.release.gate import Demands, refusals
from certmpc.release.report import seal_with_report


@pytest.fixture
def candidate(finished, tmp_path):
    return load_bundle(shutil.copytree(firmware(finished), tmp_path / "candidate"))


def demands(project, **budgets):
    return Demands(Budgets(**budgets), 0.05, 1e-3, Project(project).build("target"))


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text())
    assert count
    path.write_text(text)


def test_a_refusal_names_each_rule_and_changes_nothing(project):
    before = contents(firmware(project))
    budgets = {"time_share": 1e-6, "rom_bytes": 100, "ram_bytes": 10, "evidence": "board"}
    configure(project, {"params.yaml": {"budgets": budgets}})
    output = run(project, "certmpc", "promote", ok=False)
    assert all(f"budgets.{rule}:" in output for rule in budgets)
    assert f"{manifest(project)['ecu']['advance']['rom_bytes']:,} bytes" in output
    assert (contents(firmware(project)), alias(project)) == (before, 1)


def test_a_new_target_trains_nothing_and_rollback_returns(project):
    first = contents(firmware(project))
    configure(project, {"params.yaml": {"target": "cortex_m4f"}})
    assert repro(project) == ["check", "compile", "measure", "package", "promote"]
    assert (manifest(project)["ecu"]["target"], alias(project)) == ("cortex_m4f", 2)

    run(project, "certmpc", "rollback")
    assert (contents(firmware(project)), alias(project)) == (first, 1)
    assert "version 2 was rolled back" in run(project, "certmpc", "promote", ok=False)
    run(project, "dvc", "checkout")
    assert repro(project) == []
    assert contents(firmware(project)) == first
    refusal = run(project, "certmpc", "rollback", "--to", "7", ok=False)
    assert "no version 7; the registry has version 1, version 2" in refusal
    run(project, "certmpc", "rollback", "--to", "2")
    assert (manifest(project)["ecu"]["target"], alias(project)) == ("cortex_m4f", 2)


def test_two_promotions_at_once_take_turns(project, tmp_path):
    other = load_bundle(another_bundle(project, tmp_path / "other"))
    processes = [
        subprocess.Popen(["certmpc", "promote", other.folder], cwd=project, env=environment(), stdout=subprocess.PIPE)
        for _ in range(2)
    ]
    outputs = [process.communicate()[0].decode() for process in processes]
    assert all("version 2 is the firmware" in output for output in outputs)
    assert query(project, "SELECT count(*) FROM model_versions") == [(2,)]
    assert load_bundle(firmware(project)).digest == other.digest


@pytest.mark.slow
def test_edited_firmware_is_replaced_and_the_edit_is_kept(finished, project):
    edit(firmware(project) / "cart_checker.c", "0.0", "1.0")
    edited = contents(firmware(project))
    assert "did not match its hashes" in run(project, "dvc", "repro")
    assert contents(firmware(project)) == contents(firmware(finished))
    assert [contents(folder) for folder in project.glob("deploy/.promotion/edited-*")] == [edited]


def test_a_promotion_killed_between_its_two_renames_is_undone(project):
    before = contents(firmware(project))
    (project / "deploy" / ".promotion" / "old").mkdir()
    firmware(project).rename(project / "deploy" / ".promotion" / "old" / "cart")
    run(project, "certmpc", "promote", project / "absent", ok=False)
    assert contents(firmware(project)) == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: edit(folder / "cart_checker.c", "0.0", "1.0"), "cart_checker.c was changed"),
        (lambda folder: (folder / "vectors.csv").unlink(), "vectors.csv is missing"),
        (lambda folder: (folder / "extra.c").touch(), "extra.c was added"),
        (
            lambda folder: edit(folder / "manifest.json", '"epsilon": 0.05', '"epsilon": 0.01'),
            "manifest.json was changed",
        ),
        (lambda folder: edit(folder / "manifest.json", '"format": 1', '"format": 2'), "reads format 1"),
        (lambda folder: (folder / "manifest.json").write_text("{"), "not valid JSON"),
    ],
)
def test_verify_notices_an_edit(candidate, capsys, damage, message):
    assert main(["verify", str(candidate.folder)]) == 0
    damage(candidate.folder)
    assert main(["verify", str(candidate.folder)]) == 2
    assert message in capsys.readouterr().err


def test_test_vectors_notice_an_edit_with_new_hashes(candidate, capsys):
    edit(candidate.folder / "cart.c", r"result->u\[i\] = moves\[i\]", "result->u[i] = -moves[i]")
    seal(candidate.folder, candidate.manifest)
    assert main(["verify", str(candidate.folder)]) == 1
    assert "test vectors fail" in capsys.readouterr().err


def test_the_gate_notices_a_weakened_checker_that_passes_its_vectors(finished, candidate):
    edit(candidate.folder / "cart_checker.c", r"allowance = 0\.04999\d*f", "allowance = 0.051f")
    rules = refusals(seal(candidate.folder, candidate.manifest), demands(finished), None)
    assert rules[0] == "checker: cart_checker.c is not what this certmpc generates from cart.yaml"
    assert len(rules) <= 2  # a fresh point may also fall between the true allowance and the weakened one
    assert all(rule.endswith("fresh points get a false certificate") for rule in rules[1:])


def test_the_gate_believes_no_figure(finished, candidate):
    flattering = json.loads(json.dumps(candidate.manifest))
    flattering["ecu"] |= {"instructions_max": 100, "rom_bytes": 100}
    flattering["certificate"] |= {"t_p": 0.0, "t_d": 0.0, "samples": 10, "epsilon": 0.06}
    rules = "\n".join(refusals(seal(candidate.folder, flattering), demands(finished, rom_bytes=1000), None))
    for text in ("ecu.instructions_max = 100", "budgets.rom_bytes", "are above t_d", "too few", "epsilon = 0.06"):
        assert text in rules


def test_the_gate_compares_with_the_current_firmware_and_runs_the_loop(finished, candidate):
    smaller = replace(candidate, manifest=candidate.manifest | {"ecu": candidate.manifest["ecu"] | {"rom_bytes": 1000}})
    scenario = "scenarios: {fast: {duration: 1, signals: {drag: 9}}}"
    (candidate.folder / "evidence" / "scenarios.yaml").write_text(scenario)
    rules = refusals(seal(candidate.folder, candidate.manifest), demands(finished, growth=1.5, backup_calls=0), smaller)
    assert [rule.partition(":")[0] for rule in rules] == ["budgets.backup_calls", "budgets.growth"]


def test_the_report_keeps_text_as_text(candidate):
    hostile = candidate.manifest | {"ecu": candidate.manifest["ecu"] | {"compiler": "<script>alert(1)</script>"}}
    seal_with_report(candidate.folder, hostile)
    page = (candidate.folder / "report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
