import csv
import io
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, cart, example, random_problem, uniform, write_problem

from certmpc import CertmpcError, solve
from certmpc.cli import main
from certmpc.data.sampling import uniform_points
from certmpc.exact import solver
from certmpc.exact.audit import audit
from certmpc.exact.native import SolverMethod
from certmpc.model.qp import apply, condense
from certmpc.model.rollout import roll_out, row_limits
from certmpc.stages.solve import _count_and_audit

EXPECTED = sorted((ROOT / "tests" / "expected").glob("*.expected.csv"))
FORCE, SPAN = {"bounds": [-1, 1], "rate": 0.5}, {"range": [-1, 1]}
FEATURES = {
    "blocks": {"control_horizon": [1, 2, 3]},
    "delay": {"inputs": {"force": FORCE | {"delay": 3}}},
    "varying_limits": {"inputs": {"force": SPAN | {"bounds": ["w - q / 2", "q / 2"], "rate": ["-q / 3", 0.4]}}},
    "equal_limits": {"inputs": {"force": SPAN | {"bounds": [0, "max(q - 1, 0)"]}}},
    "linear_penalty": {"states": {"x": SPAN | {"bounds": [-0.4, 0.4], "soft": {"linear": 5}}, "v": SPAN}},
    "both_penalties": {
        "states": {"x": SPAN | {"bounds": [-0.4, 0.4], "soft": {"linear": 2, "quadratic": 30}}, "v": SPAN}
    },
    "linear_cost": {"cost": {"Q": [0.1, "q**2"], "R": "0.1 * q", "R_rate": 0.2, "linear": "3 * q * force - 9 * x"}},
    "target": {"inputs": {"force": FORCE | {"target": "w * q"}}},
    "hard_states": {"states": {"x": SPAN | {"bounds": [-0.9, 0.9]}, "v": SPAN | {"bounds": [-0.8, 0.8]}}},
    "equality": {"terminal_constraints": [{"expr": "v", "bounds": [0, 0], "tolerance": 1e-3}]},
}


def featured(folder, *names):
    changes = {
        "horizon": 8,
        "scheduling": {"q": {"range": [0.5, 2], "preview": True}},
        "disturbances": {"w": {"range": [-0.3, 0.3], "preview": True}},
        "dynamics": {"method": "euler", "equations": {"x": "v", "v": "q * force + w"}},
    }
    for name in names:
        changes |= FEATURES[name]
    return cart(folder, **changes)


def assert_optimal(problem, points, solutions):
    """The conditions of Karush, Kuhn and Tucker, in the condensed problem."""
    points, solutions = points[solutions.feasible], solutions[solutions.feasible]
    qp, moves, rollout = (
        condense(problem, points),
        problem.moves_of(solutions.plan),
        roll_out(problem, points, solutions.plan),
    )
    gradient = apply(qp.hessian, moves) + qp.gradient + apply(qp.normals.swapaxes(1, 2), solutions.multipliers)
    np.testing.assert_allclose(gradient, 0, atol=1e-4)
    np.testing.assert_allclose(apply(qp.normals, moves) + qp.offset, rollout.values, atol=1e-9)
    np.testing.assert_allclose(rollout.cost, solutions.cost, rtol=1e-9, atol=1e-12)
    assert np.all(rollout.violation < 1e-10)
    lower, upper = row_limits(problem, points)
    assert np.all((lower[:, : problem.n_free] <= moves) & (moves <= upper[:, : problem.n_free]))
    assert np.all(solutions.multipliers[rollout.values < upper - 1e-8] <= 0)
    assert np.all(solutions.multipliers[rollout.values > lower + 1e-8] >= 0)


@pytest.mark.parametrize("path", EXPECTED, ids=lambda path: path.name.split(".")[0])
def test_solve_matches_the_expected_files(capsys, path):
    name = path.name.split(".")[0]
    beside = path.with_name(f"{name}.yaml")  # the source's own, where the example adds a tuning
    assert main(["solve", str(beside if beside.exists() else ROOT / "problems" / beside.name), str(path)]) == 0
    ours, expected = (list(csv.DictReader(io.StringIO(t))) for t in (capsys.readouterr().out, path.read_text()))
    assert [row["status"] for row in ours] == [row["status"] for row in expected]
    tolerance = 1e-4 if name == "motor_drive" else 1e-6  # its step is approximated
    for row, wanted in zip(ours, expected, strict=True):
        if row["status"] == "optimal":
            assert float(row["cost"]) == pytest.approx(float(wanted["cost"]), rel=tolerance)
            for column in [column for column in row if column not in ("status", "cost")]:
                assert float(row[column]) == pytest.approx(float(wanted[column]), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_random_problems_agree_with_cvxpy_and_meet_the_optimality_conditions(tmp_path, seed):
    problem = random_problem(tmp_path, seed)
    points = uniform(problem, 50)
    solutions = solve(problem, points)
    assert not solutions.unsolved.any()
    assert audit(problem, points[:3], solutions.cost[:3]) < 1e-5
    assert_optimal(problem, points, solutions)


@pytest.mark.parametrize("method", SolverMethod, ids=lambda method: method.name)
@pytest.mark.parametrize(
    "names",
    [*FEATURES, "blocks delay both_penalties linear_cost", "blocks varying_limits hard_states", "delay equality"],
)
def test_each_method_alone_solves_each_feature(tmp_path, monkeypatch, names, method):
    monkeypatch.setattr(solver, "ATTEMPTS", ((method, False),))
    problem = featured(tmp_path, *names.split())
    points = uniform(problem, 100)
    solutions = solve(problem, points)
    assert solutions.feasible.any()
    assert not solutions.unsolved.any()
    assert_optimal(problem, points, solutions)
    chosen = np.append(np.flatnonzero(solutions.feasible)[:2], np.flatnonzero(~solutions.feasible)[:2])
    assert audit(problem, points[chosen], solutions.cost[chosen]) < 1e-5


@pytest.mark.parametrize("name", ["icc", "masses"])
def test_an_answer_does_not_depend_on_the_other_points(name):
    problem = example(name)
    points = uniform(problem, 60)
    together = solve(problem, points)
    for i, point in enumerate(points):
        np.testing.assert_array_equal(solve(problem, point).plan[0], together.plan[i])
    assert solve(problem, points[:0]).plan.shape == (0, problem.n_plan)


@pytest.mark.parametrize("names", [("varying_limits", "hard_states"), ("both_penalties", "equal_limits")], ids="+".join)
def test_points_solved_side_by_side_get_the_bits_that_each_gets_alone(tmp_path, monkeypatch, names):
    monkeypatch.setattr(solver, "ATTEMPTS", ((SolverMethod.INTERIOR_POINT, False),))
    problem = featured(tmp_path, *names)
    points = uniform_points(problem, 43, np.random.default_rng(0))
    inward = np.zeros((len(points), len(problem.rows)))
    inward[10:13, 1] = -np.inf  # these points lack limits that their neighbours have
    together = solver.solve(problem, points, inward)
    assert together.feasible.any()
    for i, point in enumerate(points):
        np.testing.assert_equal(vars(solver.solve(problem, point, inward[i])), vars(together[i : i + 1]))


def test_rows_moved_inward_give_the_tighter_plan_at_the_stated_cost(tmp_path):
    def with_room(room):
        states = {"x": SPAN | {"bounds": [room - 0.4, 0.4 - room], "soft": 50}, "v": SPAN}
        return cart(tmp_path, states=states, inputs={"force": {"bounds": [room - 1, 1 - room], "rate": 0.5 - room}})

    stated = with_room(0)
    points, m = uniform(stated, 50), len(stated.rows)
    for room in (0.1, -0.1):
        solutions = solve(stated, points, inward=np.full(m, room))
        np.testing.assert_allclose(solutions.plan, solve(with_room(room), points).plan, atol=1e-9)
        np.testing.assert_allclose(solutions.cost, roll_out(stated, points, solutions.plan).cost, rtol=1e-10)
    crossing = np.array([np.where(stated.rows.soft, 5.0, 0.0), np.where(stated.rows.soft, 0.0, 5.0)])
    assert solve(stated, points[:2], inward=crossing).feasible.tolist() == [True, False]


def test_limits_out_of_order_or_out_of_reach_are_infeasible(tmp_path):
    problem = cart(tmp_path, disturbances={"w": SPAN}, inputs={"force": SPAN | {"bounds": [0, "w"], "rate": 0.5}})
    points = np.array([[0, 0, -1e-30, 0], [0, 0, 0, 0], [0, 0, 1, 1.5], [0, 0, 1, 1.500001]])
    assert np.isnan(solve(problem, points).cost).tolist() == [True, False, False, True]


def test_rows_that_conflict_are_proved_infeasible_without_bounds_on_the_input(tmp_path):
    states = {"x": SPAN | {"bounds": [-1, 1]}, "v": SPAN | {"bounds": [-0.5, 0.5]}}
    limit = [{"expr": "force + x", "bounds": [-2, 2]}]
    problem = cart(tmp_path, horizon=20, states=states, inputs={"force": SPAN}, constraints=limit)
    points = uniform(problem, 100)
    solutions = solve(problem, points)
    assert not solutions.unsolved.any()
    assert 5 < np.count_nonzero(~solutions.feasible) < 95
    assert audit(problem, points[:10], solutions.cost[:10]) < 1e-5


def test_a_cost_beyond_float64_is_unsolved_and_ends_nothing(tmp_path, capsys):
    dynamics = {"method": "discrete", "equations": {"x": "q * x + force"}}
    scheduling, cost = {"q": {"range": [0.5, 1]}}, {"Q": 1, "R": 1}
    path = write_problem(tmp_path, horizon=8, states={"x": SPAN}, scheduling=scheduling, dynamics=dynamics, cost=cost)
    (tmp_path / "points.csv").write_text("x,q,force_prev\n1,1e30,0\n1,1,0\n1,1,9\n")
    assert main(["solve", str(path), str(tmp_path / "points.csv")]) == 0
    statuses = [row["status"] for row in csv.DictReader(io.StringIO(capsys.readouterr().out))]
    assert statuses == ["unsolved", "optimal", "infeasible"]


def test_the_stage_counts_unsolved_points_apart_and_fails_beyond_a_tenth_of_epsilon():
    class Shards(list):
        name = "train"

    problem = example("masses")
    points = uniform(problem, 1000)
    solutions = solve(problem, points)
    infeasible, first = np.count_nonzero(~solutions.feasible), np.argmax(solutions.feasible)
    solutions.cost[first], solutions.feasible[first] = np.inf, False
    counts = _count_and_audit(problem, Shards([(points, solutions)]), epsilon=0.011)
    assert (counts["infeasible"], counts["unsolved"]) == (infeasible, 1)
    with pytest.raises(CertmpcError, match="1 of 1,000 points are unsolved"):
        _count_and_audit(problem, Shards([(points, solutions)]), epsilon=0.009)


def test_solving_imports_nothing_heavy():
    script = (
        "import sys, certmpc; p = certmpc.load_problem(sys.argv[1]); certmpc.solve(p, p.ranges);"
        "assert not {'cvxpy', 'torch', 'tvm', 'mlflow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, ROOT / "problems" / "icc.yaml"], check=True)


@pytest.mark.parametrize("wrong", [lambda cost: cost * 1.001, lambda cost: cost * np.nan])
def test_the_audit_notices_a_wrong_solver(wrong):
    problem = example("icc")
    points = uniform(problem, 2)
    with pytest.raises(CertmpcError, match="audit failed"):
        audit(problem, points, wrong(solve(problem, points).cost))


def test_a_violated_row_that_no_input_affects_is_infeasible(tmp_path):
    states = {"x": {"range": [-1, 1], "bounds": [-0.5, 0.5]}, "v": {"range": [-1, 1]}}
    problem = cart(tmp_path, horizon=1, states=states)  # x_1 = x + dt v
    assert solve(problem, np.array([[0.6, 0, 0], [0.5, 0, 0], [0.4, 0, 0]])).feasible.tolist() == [False, True, True]


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_nothing_is_solved_at_a_value_that_is_not_finite(value):
    points = uniform(example("icc"), 3).astype(float)
    points[1, 0] = value
    with pytest.raises(CertmpcError, match="data row 2"):
        solve(example("icc"), points)


def test_points_of_the_wrong_width_are_refused():
    with pytest.raises(ValueError, match="the 20 columns"):
        solve(example("icc"), np.zeros((2, 19)))
