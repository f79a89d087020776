"""The arithmetic and the bookkeeping of `make bench`. The figures here are made up, and nothing is compiled."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers import cases, page, tables
from benchmarks.peers.accuracy import Accuracy
from benchmarks.peers.contest import Outcome, Round
from benchmarks.peers.figures import Absence, Figures, calls_for
from benchmarks.peers.shipped import Cost, Shipped
from benchmarks.projects import ROOT
from certmpc import ecu
from certmpc.errors import InputError

DEMAND, INACCURATE = Accuracy(0.01, 1.0, 0.001), Accuracy(0.01, 1.0, 0.5)


def peer(worst, mean=100.0, accuracy=DEMAND):
    return Figures("DAQP", "", 1, 0, mean, worst, False, 1, 1, 1, accuracy)


def outcome(name, in_episodes, on_uniform, horizon=None):
    """The controller's worst is its manifest's 1,000."""
    cost = Cost(800, 500.0, 1, 1.0)
    rounds = (Round(10, 0, DEMAND, {"DAQP": results}) for results in (in_episodes, on_uniform))
    own = Shipped(cost, cost, cost, 1_000, 9_000, 1_100, 1, 1)
    return Outcome(cases.Case(name, horizon), horizon or 3, "a problem", own, *rounds)


def ratios(outcomes):
    rows = tables.summary(outcomes, "DAQP").replace("*", "").splitlines()[2:]
    return [[cell.strip() for cell in row.split("|")[-3:-1]] for row in rows]


def test_the_geometric_mean_is_over_the_examples_that_have_both_ratios():
    outcomes = [
        outcome("icc", [peer(2_000)], [peer(3_000)]),
        outcome("masses", [peer(8_000)], [peer(500)]),
        outcome("cruise", [peer(7_000)], [Absence("DAQP", "not run")]),
        outcome("icc_10", [peer(50_000)], [peer(50_000)], horizon=10),
    ]
    assert ratios(outcomes) == [["2.00", "3.00"], ["8.00", "8.00"], ["7.00", ""], ["50.0", "50.0"], ["4.00", "4.90"]]


def test_a_peer_that_was_cut_off_gives_a_lower_bound():
    cut_off = replace(peer(5_000), cut_off=True)
    assert ratios([outcome("icc", [peer(2_000)], [cut_off])]) == [["2.00", ">5.00"]] * 2


def test_a_peer_takes_the_cheapest_start_that_meets_the_demand_for_each_figure():
    cold, warm, wrong = peer(2_000, 900.0), peer(3_000, 200.0), peer(10, 10.0, INACCURATE)
    played = Round(10, 0, DEMAND, {"DAQP": [cold, warm, wrong], "OSQP": [peer(20, accuracy=INACCURATE), wrong]})
    assert played.best("DAQP", tables.WORST) is cold
    assert played.best("DAQP", tables.MEAN) is warm
    assert played.best("OSQP", tables.WORST) is wrong


def test_a_lead_in_stays_within_its_episode():
    calls, after_reset = calls_for(np.array([11, 5, 6, 9, 17]), np.arange(20) % 10 == 0)
    assert calls.tolist() == [3, 4, 5, 6, 7, 8, 9, 10, 11, 15, 16, 17]
    assert calls[after_reset].tolist() == [3, 10, 15]
    calls, after_reset = calls_for(np.array([4, 3]), np.ones(5, dtype=bool))
    assert calls.tolist() == [3, 4]
    assert after_reset.all()


def test_the_page_keeps_no_figure_of_an_earlier_run(tmp_path):
    pytest.importorskip("daqp", reason="the page names the installed peers' versions")
    file = shutil.copyfile(ROOT / "docs" / "benchmarks.md", tmp_path / "benchmarks.md")
    toolchain = ecu.Toolchain("tricore", "emulated", "a compiler", ("cc",), ("-O2",))
    chassis = [outcome("icc", [peer(2_000)], [peer(3_000)]), outcome("icc_10", [peer(900)], [peer(900)], horizon=10)]
    for outcomes in (chassis, [outcome("masses", [peer(2_000)], [peer(3_000)])]):
        page.refresh(file, tables.blocks(outcomes, ["DAQP"], toolchain), outcomes, ["DAQP"])
        text = file.read_text("utf-8")
        named = set(re.findall(r"`(\w+)`", text)) & {case.name for case in cases.CASES}
        assert named == {own.case.name for own in outcomes}
        assert ("horizon.png" in text) == (tmp_path / "horizon.png").exists() == (outcomes is chassis)


def test_projects_are_found_by_name_with_or_without_a_hash(tmp_path):
    def project(name):
        folder = tmp_path / name / "deploy" / "firmware" / "icc"
        folder.mkdir(parents=True)
        (folder / "manifest.json").write_text("{}")

    project("icc_10-0a1b2c")
    (tmp_path / "icc-ffffff").mkdir()
    assert cases.bundle_in(tmp_path, cases.Case("icc")) is None
    project("icc-0a1b2c")
    with pytest.raises(InputError, match=r"icc-0a1b2c.*the key is missing"):
        cases.bundle_in(tmp_path, cases.Case("icc"))
    project("icc")
    with pytest.raises(InputError, match="several bundles of icc"):
        cases.bundle_in(tmp_path, cases.Case("icc"))
