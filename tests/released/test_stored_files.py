"""What a release wrote opens in every later one. write.py made the archives."""

import csv
import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from projects import STAGES, contents, inside, run_stages

from certmpc import ecu, load_bundle, load_problem, solve
from certmpc.cli import main
from certmpc.data.scenarios import load_scenarios
from certmpc.data.shards import SETS, DataSet, read_index
from certmpc.files import read_json, write_json
from certmpc.policy.structure import Structure
from certmpc.project import GROUPS, Project, instantiate
from certmpc.release.board import with_board_log
from certmpc.release.gate import Demands, _measured, refusals
from certmpc.release.report import seal_with_report
from certmpc.release.summary import summary


@pytest.fixture(params=["aa33c71", "a55a1c6", "032adae"])
def released(request, tmp_path):
    """Of 0.1, of 0.2.0 and of 0.3.0."""
    with zipfile.ZipFile(Path(__file__).with_name(f"{request.param}.zip")) as archive:
        archive.extractall(tmp_path / "released")
    return tmp_path / "released"


@pytest.fixture
def firmware(released):
    return released / "deploy" / "firmware" / "cart"


def test_its_bundle_verifies(firmware, capsys):
    assert main(["verify", str(firmware)]) == 0
    output = capsys.readouterr()
    assert "test vectors pass" in output.out
    assert "self-test" not in output.out
    assert "may be false" not in output.err


def test_its_bundle_gets_a_harness_that_links(firmware, tmp_path):
    assert main(["harness", str(firmware), str(tmp_path / "harness")]) == 0
    toolchain = ecu.find_toolchain(ecu.Target("m4", 1e8, 1, "thumb"))
    (tmp_path / "uart.c").write_text("void certmpc_harness_putchar(char character) { (void)character; }\n")
    files = [tmp_path / "uart.c", tmp_path / "harness" / "harness.c", *firmware.glob("*.c")]
    image = ecu.build_image(toolchain, files, "certmpc_harness_run", tmp_path / "image.elf", [f"-I{firmware}"])
    assert "cart_self_test" not in image.library_symbols


@pytest.mark.parametrize("released", ["032adae"], indirect=True)
def test_a_log_of_its_own_harness_is_accepted_and_passes_the_gate(firmware):
    """An emulator printed it, with a made-up timer."""
    bundle = with_board_log(load_bundle(firmware), Path(__file__).with_name("032adae.uart.txt"))
    figures = _measured(bundle, ecu.Target("m4", 1e8, 1, "thumb"))
    for own in (bundle.manifest["ecu"], figures):
        assert (own["evidence"], own["cycles_max"], "advance" in own) == ("board", 900, False)


def test_replay_prints_what_it_printed_then(firmware, capsys):
    assert main(["replay", str(firmware), str(firmware / "vectors.csv")]) == 0
    texts = capsys.readouterr().out, (firmware / "vectors.expected.csv").read_text()
    now, then = (np.array(list(csv.reader(io.StringIO(text)))) for text in texts)
    assert now[0].tolist() == then[0].tolist()
    assert now[:, 0].tolist() == then[:, 0].tolist()
    assert len(set(then[1:, 0])) == 4  # every status
    np.testing.assert_allclose(now[1:, 2].astype(float), then[1:, 2].astype(float), atol=1e-5)
    certified = then[:, 0] == "certified"
    np.testing.assert_allclose(now[certified, 1:].astype(float), then[certified, 1:].astype(float), atol=1e-5)


@pytest.mark.parametrize("name", SETS)
def test_its_data_sets_open_and_its_problem_means_the_same(released, name):
    problem, index = load_problem(released / "problems" / "cart.yaml"), read_index(released / "data" / "samples")
    points, stored = DataSet(released / "data", name).load()
    assert points.shape == (index["sets"][name]["points"], len(problem.columns))
    assert tuple(index["columns"]) == problem.columns
    solutions = solve(problem, points)
    for field in ("cost", "plan", "multipliers"):
        np.testing.assert_allclose(getattr(stored, field), getattr(solutions, field), rtol=1e-6, atol=1e-7)


def test_its_weights_are_the_bundles_network(released, firmware):
    from certmpc.policy.networks import evaluate, load_network

    bundle, winner = load_bundle(firmware), Project(released).winner
    structure = Structure.from_json(read_json(winner / "candidate.json")["structure"])
    features = np.random.default_rng(0).normal(size=(5, structure.n_features(bundle.problem)))
    compiled = bundle.controller.network("primal", features, bundle.problem.n_plan)
    np.testing.assert_allclose(evaluate(load_network(winner / "primal.npz"), features), compiled, atol=1e-5)


def test_its_settings_and_scenarios_load(released):
    from omegaconf import OmegaConf

    project = Project(released)
    problem = load_problem(released / project.config.problem.file)
    assert [scenario.steps for scenario in load_scenarios(released / project.config.problem.scenarios, problem)] == [10]
    for path in (path for group in GROUPS for path in (released / "conf" / group).glob("*.yaml")):
        instantiate(OmegaConf.load(path), path.name)  # raises if a class or one of its arguments has gone


def test_its_manifest_fills_the_summary_and_the_report(firmware):
    """Rollback prints the one, and recording a board's log writes the other again."""
    bundle = load_bundle(firmware)
    assert "version 3 is the firmware" in summary(bundle, 3)
    assert bundle.manifest["policy"]["structure"]["plan"] == "primal"
    assert "polish, recovered dual" in summary(bundle, 3)
    assert seal_with_report(firmware, bundle.manifest).code_digest == bundle.code_digest
    assert "<td>polish, recovered dual" in (firmware / "report.html").read_text("utf-8")


def test_the_gate_refuses_its_bundle_only_for_other_trusted_c_and_says_what_to_do(released, firmware):
    """See "Keep stored files readable" in docs/architecture.md."""
    project, bundle = Project(released), load_bundle(firmware)
    demands = Demands(project.params.budgets, project.params.epsilon, project.params.beta, project.build("target"))
    rules = refusals(bundle, demands, bundle)
    assert rules
    assert all(rule.startswith("checker: ") and "certmpc upgrade" in rule for rule in rules)


@pytest.mark.parametrize("released", ["aa33c71"], indirect=True)  # tests/upgrade does this for whole projects
def test_its_project_compiles_again_from_its_weights_passes_the_gate_and_rolls_back(released, firmware, capsys):
    project, former, weights = Project(released), contents(firmware), contents(released / "models" / "winner")
    winner, provenance = read_json(project.winner / "candidate.json"), load_bundle(firmware).manifest["provenance"]
    sweep = {"key": "sweep", "params": provenance, "candidates": [winner], "winner": 0}
    write_json(project.models / "sweep.json", sweep)  # the archive leaves out the other candidates

    run_stages(released, ["check", *STAGES[STAGES.index("compile") :]])
    assert "version 2 is the firmware" in capsys.readouterr().out
    assert load_bundle(firmware).manifest["certificate"]["premises"] == "proved"
    assert contents(project.winner) == weights

    with inside(released):
        assert main(["rollback"]) == 0
    assert contents(firmware) == former
    assert "may be false" not in capsys.readouterr().err
