"""`certmpc stress` finds what is wrong about the file, even where the checker and the solver agree.

tests/released/write.py made the bundles, with release 0.3.0, of the files of the same name.
"""

import json
import zipfile
from pathlib import Path

import pytest
from support import cart, without_policy, write_problem

from certmpc.backup.lqr import Lqr
from certmpc.cli import main
from certmpc.codegen.host import Controller
from certmpc.io.table import read_points
from certmpc.release.second_opinion import SecondOpinion


def stress(name, folder, capsys, *options):
    with zipfile.ZipFile(Path(__file__).with_name(f"{name}.032adae.zip")) as archive:
        archive.extractall(folder)
    code = main(["stress", str(folder / "build" / "bundle"), "--points", "50", *options])
    return code, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("options", [(), pytest.param(["--hostile"], marks=pytest.mark.slow)])
def test_a_narrow_peak_is_found_by_the_second_opinion_alone(tmp_path, capsys, options):
    code, report = stress("narrow_peak", tmp_path, capsys, *options, "--second-opinion", "30")
    assert (code, report["false" if options else "false_certificates"]) == (1, 0)
    opinion = report["second_opinion"]
    assert (opinion["plans"], opinion["unsafe"], opinion["left_out"]) == (30, 0, [])
    assert opinion["false_certificates"] > 0
    assert any(abs(fault["point"]["rpm"] - 2750) < 1 for fault in opinion["faults"])
    fault = opinion["faults"][0]
    (tmp_path / "point.csv").write_text(fault["csv"])
    assert read_points(tmp_path / "point.csv", list(fault["point"])).tolist() == [list(fault["point"].values())]


def test_the_second_opinion_can_be_left_out(tmp_path, capsys):
    code, report = stress("narrow_peak", tmp_path, capsys, "--second-opinion", "0")
    assert code == 0
    assert "second_opinion" not in report


def test_an_input_beyond_a_limit_that_overflows_is_found(tmp_path, capsys):
    code, report = stress("limit_overflow", tmp_path, capsys, "--second-opinion", "50")
    assert (code, report["false_certificates"], report["second_opinion"]["false_certificates"]) == (1, 0, 0)
    faults = report["second_opinion"]["faults"]
    assert faults
    assert all("outside its bounds" in fault["fault"] and fault["point"]["temp"] > 100 for fault in faults)


@pytest.mark.parametrize(("bound", "wrong"), [("1", False), ("1 - 1e-20", True)])
def test_a_bound_is_judged_beyond_float64(tmp_path, bound, wrong):
    problem = cart(tmp_path, inputs={"force": {"bounds": [-1, 1]}})
    opinion = SecondOpinion(problem, write_problem(tmp_path, inputs={"force": {"bounds": [-1, bound]}}), count=20)
    opinion.ask([Controller(problem, without_policy(problem, Lqr()))])
    assert (opinion.findings().unsafe > 0) == wrong
