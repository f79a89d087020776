"""Public problems that need these keys, against what CVXPY found in their authors' own formulations."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, example

from certmpc import solve
from certmpc.cli import main
from certmpc.simulation.findings import describe_exact
from certmpc.simulation.loop import exact_mpc, simulate_all
from certmpc.simulation.suite import default_scenarios

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["buck", "cheetah", "home_battery"])
def test_solve_matches_the_expected_file(capsys, name):
    path = HERE / "expected" / f"{name}.expected.csv"
    assert main(["solve", str(ROOT / "problems" / f"{name}.yaml"), str(path)]) == 0
    ours, expected = (list(csv.DictReader(io.StringIO(text))) for text in (capsys.readouterr().out, path.read_text()))
    assert [row["status"] for row in ours] == [row["status"] for row in expected]
    for row, wanted in zip(ours, expected, strict=True):
        if row["status"] == "optimal":
            assert float(row["cost"]) == pytest.approx(float(wanted["cost"]), rel=1e-6)


def test_the_fractionator_from_rest():
    problem = example("shell")
    points = np.zeros((2, len(problem.columns)))
    points[:, [problem.columns.index(f"y{i}_ref") for i in (1, 2, 3)]] = [[0.2, 0.2, 0.2], [0, 0.4, 0.1]]
    solutions = solve(problem, points)
    assert solutions.cost == pytest.approx([7.1497137e-6, 3.0933519e-6], rel=1e-6)
    assert solutions.plan[1, :3] == pytest.approx([-0.0206957, 0.05, 0.05], abs=1e-7)


@pytest.mark.slow
def test_the_quadruped_falls_without_a_gait_and_is_said_to_run_away():
    problem = example("cheetah")
    for trace in simulate_all(problem, default_scenarios(problem), exact_mpc(problem)):
        (finding,) = describe_exact(problem, trace)
        assert finding.startswith("the plant runs away under exact MPC")
