"""The exact solver ends with a proof where inputs have no bounds, and `check` stops early where it does not."""

import platform
import re

import numpy as np
import pytest
from scipy.optimize import linprog
from support import ROOT, cart, uniform, write_problem

from certmpc import load_problem, solve
from certmpc.cli import main
from certmpc.exact import solver
from certmpc.exact.native import SolverMethod, widest_precision
from certmpc.model.qp import condense

UNSOLVED = ROOT / "tests" / "faults" / "unsolved.yaml"


def polytope(folder, seed):
    """Rows with one limit each on inputs with none, some of them nearly sums of others."""
    random = np.random.default_rng(seed)
    normals = random.normal(size=(8, 5))
    normals = np.vstack([normals, -normals[:2].sum(axis=0), normals[2] - 3 * normals[3]])
    rows = [" + ".join(f"({a:.12g}) * {name}" for a, name in zip(row, "abcxv", strict=True)) for row in normals]
    return cart(
        folder,
        inputs={name: {} for name in "abc"},
        dynamics={"method": "euler", "equations": {"x": "v + a", "v": "b - c"}},
        constraints=[{"expr": row, "bounds": [None, 0.3]} for row in rows],
    )


def has_plan(problem, point):
    qp, rows = condense(problem, point[None]), problem.rows
    limits = np.concatenate([rows.upper - qp.offset[0], qp.offset[0] - rows.lower])
    normals = np.vstack([qp.normals[0], -qp.normals[0]])[np.isfinite(limits)]
    return linprog(np.zeros(problem.n_free), normals, limits[np.isfinite(limits)], bounds=(None, None)).status == 0


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_the_interior_point_method_alone_proves_that_there_is_no_plan(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(solver, "ATTEMPTS", ((SolverMethod.INTERIOR_POINT, False),))
    problem = load_problem(UNSOLVED) if seed is None else polytope(tmp_path, seed)
    points = uniform(problem, 1000)
    exact = solve(problem, points)
    assert not exact.unsolved.any()
    assert 0.02 < exact.feasible.mean() < 0.98
    assert exact.feasible[:60].tolist() == [has_plan(problem, point) for point in points[:60]]


def solved_from_message(file, message, capsys):
    """What `certmpc solve` says of the point with which a message ends."""
    points = file.with_name("point.csv")
    points.write_text("\n".join(message.splitlines()[-2:]))
    assert main(["solve", str(file), str(points)]) == 0
    return capsys.readouterr().out.splitlines()[1].partition(",")[0]


def test_check_stops_on_unsolved_points_and_gives_one(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(solver, "ATTEMPTS", ((SolverMethod.ACTIVE_SET, False),))
    file = load_problem(UNSOLVED).save(tmp_path)
    assert main(["check", str(file), "--epsilon", "0.02"]) == 2
    message = capsys.readouterr().err
    assert re.search(r"\d+ of [\d,]+ points are unsolved", message)
    assert solved_from_message(file, message, capsys) == "unsolved"


def test_where_nothing_is_feasible_it_names_the_limit_and_the_amount(tmp_path, capsys):
    states = {"x": {"range": [-1, 1], "bounds": [-9, 9]}, "v": {"range": [2, 2.001], "bounds": [-1, 1]}}
    file = write_problem(tmp_path, states=states, inputs={"force": {"bounds": [-1, 1]}})
    assert main(["check", str(file), "--epsilon", "0.5"]) == 2
    message = capsys.readouterr().err
    assert "breaks v bounds by 0.9:" in message
    assert solved_from_message(file, message, capsys) == "infeasible"


def test_the_widest_precision_is_named_as_the_compiler_has_it():
    is_apple_silicon = (platform.system(), platform.machine()) == ("Darwin", "arm64")
    assert widest_precision().startswith("53-bit" if is_apple_silicon else "quadruple")
