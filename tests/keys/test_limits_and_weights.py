"""Limits and weights that change along the horizon, and constraints of many rows, against CVXPY."""

import re

import cvxpy as cp
import numpy as np
import pytest
from keys.cart import FREE, SPAN, START, T, by_cvxpy
from scipy.io import savemat
from support import CART, STRICT, cart, uniform, untrained_sources, write_problem

from certmpc import InputError, load_problem, solve
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller
from certmpc.ctext.syntax import among
from certmpc.exact.audit import audit
from certmpc.opinion.judge import Judge
from certmpc.opinion.reading import Reading


def force(**fields):
    return {"inputs": {"force": SPAN | fields}}


def polygon(a, b, radius, n):
    return [np.cos(t) * a + np.sin(t) * b <= np.cos(np.pi / n) * radius for t in 2 * np.pi * np.arange(n) / n]


CASES = {
    "an input's steps": (force(bounds=[-1, 1], steps=[0, 2]), {"limits": lambda x, u: [cp.abs(u[[0, 2]]) <= 1]}),
    "an input's steps within a block": (
        force(bounds=["-0.2 * k - 3", 1], steps=[0, 3, 4]) | {"control_horizon": [1, 1, 4]},
        {"limits": lambda x, u: [u[0] >= -3, u[3] >= -3.6, u[3:] == u[2], u[[0, 3]] <= 1]},
    ),
    "a state's steps": (
        {"states": {"x": SPAN, "v": SPAN | {"bounds": [-0.5, 0.5], "steps": {"from": 1, "to": 3, "every": 2}}}},
        {"limits": lambda x, u: [cp.abs(x[[2, 4], 1]) <= 0.5]},
    ),
    "a soft constraint's steps": (
        {"constraints": [{"expr": "force + v", "bounds": [-1, None], "steps": {"to": 1}, "soft": {"linear": 0.3}}]},
        {"cost": lambda x, u: 0.3 * cp.sum(cp.pos(-1 - u[:2] - x[:2, 1]))},
    ),
    "a discount": ({"cost": {"Q": ["10 * 0.8**k", "0.8**k"], "R": 0.1}}, {"discount": 0.8}),
    "a funnel": (
        {"constraints": [{"expr": "v", "bounds": ["-0.9 + 0.1 * k", None]}]},
        {"limits": lambda x, u: [x[1:, 1] >= -0.9 + 0.1 * np.arange(T)]},
    ),
    "a matrix": (
        {"constraints": [{"matrix": [[1, 0], [1, 0.2], [0, 0]], "of": ["v", "force"], "bounds": [[-0.8, -1, 0], 2]}]},
        {"limits": lambda x, u: [x[1:, 1] >= -0.8, x[:-1, 1] + 0.2 * u >= -1]},
    ),
    "a terminal set": (
        {"terminal_constraints": [{"matrix": [[1, 1], [0, -1]], "of": ["x", "v"], "bounds": [None, [0.2, 0.3]]}]},
        {"limits": lambda x, u: [cp.sum(x[T]) <= 0.2, -x[T, 1] <= 0.3]},
    ),
    "a circle": (
        {"constraints": [{"norm": ["x", "v"], "at_most": 1.1}]},
        {"limits": lambda x, u: polygon(x[1:, 0], x[1:, 1], 1.1, 8)},
    ),
    "a cone, all of whose sides are taken at one time": (
        {"constraints": [{"norm": ["force", "v"], "at_most": "2 * x", "sides": 5}]},
        {"limits": lambda x, u: polygon(u, x[:-1, 1], 2 * x[:-1, 0], 5)},
    ),
    "a linear terminal cost": (
        {"cost": CART["cost"] | {"linear": "force", "linear_terminal": "3 * x - 2 * v + 1"}},
        {"cost": lambda x, u: cp.sum(u) + 3 * x[T, 0] - 2 * x[T, 1] + 1},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_that_of_cvxpy(tmp_path, name):
    changes, reference = CASES[name]
    path = write_problem(tmp_path, **FREE | changes)
    problem = load_problem(path)
    expected = by_cvxpy(**reference)
    assert problem.columns == ("x", "v")
    assert expected != pytest.approx(by_cvxpy(), rel=1e-4)
    assert solve(problem, START).cost[0] == pytest.approx(expected, rel=1e-6)
    assert float(Judge(Reading(path), problem.columns, START).optimum) == pytest.approx(expected, rel=1e-6)
    assert audit(problem, START[None], np.array([expected])) < 1e-5


def test_a_certified_plan_may_leave_bounds_where_they_are_lifted(tmp_path):
    problem = cart(tmp_path, **FREE | force(bounds=[-1, 1], steps=[0]))
    steps = Controller(problem, untrained_sources(problem, "active_set"), STRICT)(uniform(problem, 100))
    assert steps.certified.all()
    assert np.abs(steps.u).max() == 1
    assert np.abs(steps.plan).max() > 2


@pytest.mark.parametrize("bounds", [["set.mat:low", "high.csv"], "set.npz:both"])
def test_a_matrix_and_its_limits_may_come_from_files(tmp_path, bounds):
    savemat(tmp_path / "set.mat", {"H": [[1, 1], [0, 1]], "low": [[-np.inf], [-0.3]]})
    (tmp_path / "high.csv").write_text("0.2\nInf\n")
    np.savez(tmp_path / "set.npz", both=[[-np.inf, 0.2], [-0.3, np.inf]])
    path = write_problem(
        tmp_path, **FREE, terminal_constraints=[{"matrix": "set.mat:H", "of": ["x", "v"], "bounds": bounds}]
    )
    expected = by_cvxpy(**CASES["a terminal set"][1])
    assert solve(load_problem(path), START).cost[0] == pytest.approx(expected, rel=1e-6)
    assert float(Judge(Reading(path), ["x", "v"], START).optimum) == pytest.approx(expected, rel=1e-6)


def test_a_name_labels_the_rows_and_stays_text_in_c(tmp_path):
    rows = [{"name": "speed */ limit", "expr": "v", "bounds": [-1, 1]}]
    rows += [{"name": "set", "matrix": [[1], [2]], "of": ["x"], "bounds": [-3, 3]}]
    problem = cart(tmp_path, constraints=rows)
    assert [c.label for c in problem.constraints] == ["speed */ limit", "set row 0", "set row 1"]
    checker = Checker(problem).sources()["cart_checker.c"]
    assert "speed" in checker
    assert "*/ limit" not in checker


def test_a_name_of_the_users_own_wins_over_k(tmp_path):
    cost = {"Q": ["5 * k", 1], "R": 0.1, "linear_terminal": "k * x"}
    problem = cart(tmp_path, **FREE, constants={"k": 2}, cost=cost)
    assert solve(problem, START).cost[0] == pytest.approx(by_cvxpy(cost=lambda x, u: 2 * x[T, 0]), rel=1e-6)


def test_the_test_in_c_is_true_at_just_its_steps():
    random = np.random.default_rng(0)
    for chance in np.linspace(0.1, 0.95, 50):
        steps = {3, *np.flatnonzero(random.random(20) < chance).tolist()}
        test = among(steps, "k").replace("&&", "and").replace("||", "or")
        assert {k for k in range(30) if eval(test, {"k": k})} == steps


def limit(**fields):
    return {"constraints": [fields]}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (force(bounds=[-1, 1], steps=[1]), "force.steps: it must include 0"),
        (force(steps=[0]), "there are no 'bounds'"),
        (limit(expr="x", bounds=[0, 1], steps=[4]), "the steps are 0 to 3, and there is no step 4"),
        (limit(expr="x", bounds=[0, 1], steps={"from": 2, "to": 1}), "it has no step in it"),
        (limit(expr="x", bounds=[0, 1], steps=2), "expected a list of steps, as [2]"),
        ({"terminal_constraints": [{"expr": "x", "bounds": [0, 1], "steps": [0]}]}, "steps: unknown key"),
        ({"constraints": [{"name": "a", "expr": "x", "bounds": [0, 1]}] * 2}, "another limit is already called 'a'"),
        (limit(matrix=[[1, 2, 3]], of=["x", "v"], bounds=[0, 1]), "a column for each of the 2 names"),
        (limit(matrix=[[1, 2]], bounds=[0, 1]), "say what its columns multiply"),
        (limit(matrix=[[1], [2]], of=["x"], bounds=[[0, 0, 0], 1]), "a limit for each of 2 rows"),
        (limit(matrix=[[1], [2]], of=["x"], bounds=[[0, 2], 1]), "reversed bounds in row 1"),
        (limit(norm=["x", "v", "force"], at_most=1), "expected two expressions"),
        (limit(norm=["x", "v"], at_most=1, sides=2), "a polygon has 3 to"),
        (limit(norm=["x", "v"], at_most=-1), "at_most: must be from 0"),
        (limit(norm=["x", "v"], expr="x", at_most=1), "give only one of"),
        ({"terminal_constraints": [{"norm": ["x", "v"], "at_most": "force"}]}, "an input has no value"),
        ({"cost": CART["cost"] | {"linear_terminal": "force"}}, "an input has no value"),
        ({"cost": {"Q": "2 - k", "R": 1}}, "the cost is not convex"),
        ({"cost": {"Q": [1, 0], "R": "3 - k"}, "inputs": {"force": {}}}, "not strictly convex"),
        ({"dynamics": {"method": "zoh", "equations": {"x": "v", "v": "force - k * x"}}}, "undefined name 'k'"),
        (
            {"definitions": {"f": "force - k * x"}, "dynamics": {"method": "zoh", "equations": {"x": "v", "v": "f"}}},
            "only weights and limits may use",
        ),
    ],
    ids=str,
)
def test_a_bad_key_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        cart(tmp_path, **changes)
