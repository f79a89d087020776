"""`certmpc build`, through the command."""

import json
import re

import numpy as np
import pytest
from bundles import unpacked
from projects import contents, run, tiny_project
from support import uniform, write_problem
from variants import speed

from certmpc import Design, InputError, build_draft, load_bundle, solve
from certmpc.checker.sources import Checker
from certmpc.cli import main
from certmpc.codegen.sources import read_sources
from certmpc.guarantee.judge import judge

pytestmark = pytest.mark.xdist_group("draft")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("draft")
    write_problem(folder, t_max=None, **speed())
    assert main(["build", str(folder / "problem.yaml"), "--out", str(folder / "draft")]) == 0
    return folder


def test_it_has_the_checker_of_firmware_and_both_entry_points_certify_truly(folder):
    bundle = load_bundle(folder / "draft")
    bundle.verify()
    assert bundle.is_draft
    assert Checker(bundle.problem).sources(True, True).items() <= read_sources(bundle.folder).items()
    points = uniform(bundle.problem, 500, seed=7)
    exact = solve(bundle.problem, points)
    for steps in (bundle(points), bundle.advance(bundle.start(500), points)):
        assert steps.certified[exact.feasible].mean() > 0.6
        assert not judge(bundle.problem, points, exact.cost, steps).false.any()
    assert bundle(points).certified[exact.feasible].mean() > 0.98


def test_it_can_be_replayed_and_simulated(folder, tmp_path, capsys):
    draft = folder / "draft"
    assert main(["replay", str(draft), str(draft / "vectors.csv")]) == 0
    assert capsys.readouterr().out.count("\ncertified,") == 40
    assert main(["simulate", str(folder / "problem.yaml"), "--bundle", str(draft), "--plots", str(tmp_path)]) == 0
    costs = np.array(re.findall(r"cost (\S+) in .* with exact MPC, cost (\S+)", capsys.readouterr().out), dtype=float)
    assert costs.shape == (2, 2)
    np.testing.assert_allclose(*costs.T, rtol=0.01)


@pytest.mark.slow
def test_it_can_be_stressed_and_exported(folder, tmp_path):
    output = run(folder, "certmpc", "stress", "draft", "--points", "300", "--second-opinion", "2")
    assert json.loads(output[output.index("{") :])["false_certificates"] == 0
    assert (unpacked(load_bundle(folder / "draft"), tmp_path, 2) / "modelDescription.xml").exists()


def test_the_gate_refuses_it(folder, tmp_path):
    project = tiny_project(tmp_path / "project", folder / "draft" / "cart.yaml")
    assert "draft: `certmpc build` made it" in run(project, "certmpc", "promote", folder / "draft", ok=False)
    assert not (project / "deploy" / "firmware" / "cart").exists()


def test_no_other_folder_is_replaced(folder, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for place in (tmp_path, tmp_path / "notes.txt", tmp_path / "notes.txt" / "inside"):
        with pytest.raises(InputError, match=r"not overwritten|a file is in the way"):
            build_draft(folder / "problem.yaml", place)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_a_design_replaces_an_earlier_draft(folder):
    before = contents(folder / "draft")
    Design.load(folder / "problem.yaml").draft(folder / "draft")
    assert contents(folder / "draft").keys() == before.keys()
