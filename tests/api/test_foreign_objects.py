"""What python-control, SciPy, pandas and NumPy hand over."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support import CART, uniform, without_policy

from certmpc import Design, InputError, Observer, solve
from certmpc.backup.lqr import BACKUP
from certmpc.codegen.host import Controller
from certmpc.model.rollout import trajectory

DESIGN = Design(**CART)
POINT = {"force_prev": 0.1, "v": -0.3, "x": 0.05}
WIDE = {"range": [-9, 9]}
KEYS = {"name": "plant", "horizon": 8, "t_max": 0.1, "inputs": {"f": WIDE}, "cost": {"Q": 1, "R": 1}}
NUM, DEN = [2.0, 1.0], [1.0, 3.0, 2.0, 0.5]
SS = signal.tf2ss(NUM, DEN)
TOP, BOTTOM, _ = signal.cont2discrete((NUM, DEN), 0.5)
STATES = {"states": dict.fromkeys("abc", WIDE)}


@pytest.mark.parametrize(
    "points",
    [
        POINT,
        [POINT],
        pd.Series(POINT),
        pd.DataFrame([POINT | {"comment": "text"}]),
        pd.DataFrame([POINT]).T,
        pd.DataFrame([POINT]).to_records(),
        pd.DataFrame([[0.05, -0.3, 0.1]]),
        POINT | {"v": [-0.3]},
        np.array([[0.05], [-0.3], [0.1]]),
    ],
    ids=lambda points: type(points).__name__,
)
def test_points_go_by_their_names(points):
    assert solve(DESIGN, points).cost.tolist() == solve(DESIGN.problem, np.array([0.05, -0.3, 0.1])).cost.tolist()


def test_the_c_takes_a_frame_in_any_order():
    problem = DESIGN.replace(observer={"measurements": {"x": {"noise": 0.1}, "v": {"noise": 0.1}}}).problem
    points = uniform(problem, 5)
    frame = pd.DataFrame(points, columns=problem.columns).iloc[:, ::-1]
    controller, observer = Controller(problem, without_policy(problem, BACKUP())), Observer(problem)
    assert np.array_equal(controller(frame).u, controller(points).u)
    estimates = observer.correct(observer.start(points), 2 * points[:, :2], points)
    assert np.array_equal(observer.correct(observer.start(frame), 2 * frame[["v", "x"]], frame), estimates)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"x": 0, "v": 0, "Force_prev": 0}, "points lack 'force_prev'; is 'Force_prev' meant"),
        (pd.DataFrame([[0, 0, 0, 0]], columns=["x", "v", "v", "force_prev"]), "points have 2 columns 'v'"),
        (POINT | {"x": "far"}, "must be real numbers"),
        (POINT | {"x": [0, 1], "v": [0, 1, 2]}, "as many in each column"),
        ([0, 1], "need the 3 columns x, v, force_prev"),
    ],
)
def test_bad_points_are_named(points, message):
    with pytest.raises(InputError, match=message):
        solve(DESIGN, points)


def test_labels_that_are_no_names_go_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="taken in that order"):
        cost = solve(DESIGN, pd.DataFrame([[0.05, -0.3, 0.1]], columns=list("abc"))).cost
    assert cost == solve(DESIGN, POINT).cost


def test_labelled_matrices_go_by_their_labels():
    def backwards(matrix, rows, columns):
        return pd.DataFrame(matrix, rows, columns).iloc[::-1, ::-1]

    a, b, states = [[0, 1], [-2, -3]], [[0], [1]], ["x", "v"]
    keys = CART | {"dynamics": {"method": "zoh", "A": a, "B": b}}
    keys["cost"] = {"Q": [10, 1], "R": 0.1, "Q_terminal": [[5, 1], [1, 2]]}
    keys["constraints"] = [{"of": states, "matrix": [[1, 2]], "bounds": [-3, 3]}]
    expected = repr(Design(**keys))
    frames = backwards(a, states, states), backwards(b, states, ["force"])
    keys["cost"] |= {"Q": pd.Series({"v": 1, "x": 10}), "Q_terminal": backwards([[5, 1], [1, 2]], states, states)}
    keys["constraints"][0]["matrix"] = pd.DataFrame([{"v": 2, "x": 1}])
    assert repr(Design(**keys | {"dynamics": {"method": "zoh", "A": frames[0], "B": frames[1]}})) == expected
    as_plant = Design((frames[0], frames[1].iloc[::-1]), **keys | {"dynamics": {"method": "zoh"}})
    assert solve(as_plant, POINT).cost == pytest.approx(solve(Design(**keys), POINT).cost, rel=1e-12)
    with pytest.raises(InputError, match=r"cost\.Q: the label 'w' is not one of x, v"):
        DESIGN.replace(cost={"Q": pd.Series({"w": 1, "x": 10})})


def test_a_constraints_matrix_may_be_in_a_file_and_its_limits_infinite(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("set.npz", H=np.eye(2))
    bounds = [np.array([-np.inf, -2]), np.array([2, np.inf])]
    design = Design(**CART, constraints=[{"matrix": "set.npz:H", "of": ["x", "v"], "bounds": bounds}])
    assert [(c.lower, c.upper) for c in design.problem.constraints] == [(-np.inf, 2), (-2, np.inf)]


@pytest.mark.parametrize(("own", "given"), [(0.1, np.float32(0.1)), (np.float32(0.1), 0.1), (0, np.float32(0.1))])
def test_a_sample_time_may_be_a_float32(own, given):
    assert Design(control.ss(*SS, float(own)), **KEYS, **STATES, dt=given).problem.dt == 0.1


def step_response(problem):
    """(steps, outputs), with every input at 1."""
    rest = problem.split(np.zeros((1, len(problem.columns))))
    steps = trajectory(problem, rest, np.ones((1, problem.horizon, problem.n_inputs)))
    return np.array([problem.outputs.errors.times(*step)[0] for step in steps])


@pytest.mark.parametrize(
    ("plant", "more"),
    [
        (signal.StateSpace(*SS), STATES | {"dt": 0.5}),
        (signal.cont2discrete(SS, 0.5), STATES),
        (signal.cont2discrete((NUM, DEN), 0.5), {}),
        ((*signal.tf2zpk(TOP[0, 1:], BOTTOM), 0.5), {}),
        (signal.TransferFunction(NUM, DEN), {"dt": 0.5}),
        (signal.TransferFunction(NUM, DEN).to_zpk(), {"dt": 0.5, "references": {"level": WIDE}}),
        (control.tf(NUM, DEN), {"dt": 0.5, "dynamics": {"method": "zoh"}}),
        (control.c2d(control.tf(NUM, DEN), 0.5), {}),
        (None, {"dt": 0.5, "transfer": {"y": {"f": control.tf(NUM, DEN)}}}),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.filterwarnings("ignore:Badly conditioned")
def test_each_kind_of_plant_has_its_step_response(plant, more):
    expected = signal.step((NUM, DEN), T=0.5 * np.arange(9))[1][1:]
    assert step_response(Design(plant, **KEYS | more).problem)[:, 0] == pytest.approx(expected, abs=1e-9)


def test_a_mimo_transfer_function_keeps_its_names_and_may_get_dead_times():
    tops, bottoms = [[[1], [2]], [[0], [1, 3]]], [[[1, 1], [2, 1]], [[1], [1, 2, 1]]]
    plant = control.tf(tops, bottoms, inputs=["g", "f"], outputs=["top", "side"])
    keys = KEYS | {"dt": 0.5, "inputs": {"f": WIDE, "g": WIDE}, "transfer": {"side": {"f": {"delay": 1}}}}
    problem = Design(plant, **keys).problem
    top, side = (
        sum(control.step_response(plant[i, j], 0.5 * np.arange(9)).outputs for j in (i, 1)[i:]) for i in (0, 1)
    )
    assert (problem.outputs.names, [u.name for u in problem.inputs]) == (("top", "side"), ["g", "f"])
    assert pytest.approx(np.array([top[1:], [0, *side[:-2]]]), abs=1e-9) == step_response(problem).T


def test_a_discrete_term_must_have_the_designs_sample_time():
    with pytest.raises(InputError, match=r"is not the discrete plant's sample time, 0\.2"):
        Design(**KEYS, dt=0.5, transfer={"y": {"f": control.tf(1, [1, -0.5], 0.2)}})


@pytest.mark.parametrize("outputs", [["h", "flow"], 2])
def test_a_plant_that_is_linearised_away_from_0_has_its_states_as_outputs(outputs):
    def slopes(t, x, u, parameters):
        return [x[1] - np.sqrt(x[0]), u[0] - x[1]]

    tank = control.nlsys(slopes, None, states=["h", "flow"], inputs="f", outputs=outputs)
    plant = control.linearize(tank, [4.0, 2.0], [2.0])
    assert not np.array_equal(plant.C, np.eye(2))
    design = Design(plant, **KEYS, dt=0.5, states={"h": WIDE, "flow": WIDE}, references={"h": WIDE})
    assert design.problem.outputs.names[0] == "h"
    assert design.problem.outputs.errors.constant[0, design.problem.stack["next"]].tolist() == [1, 0]
