"""Stating, changing, checking and saving a design."""

import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.signal
from scipy.io import savemat
from support import CART, ROOT, uniform

from certmpc import Design, InputError, load_problem, solve
from certmpc.model.rollout import next_state

RANDOM = np.random.default_rng(0)
A, B, C, D = (RANDOM.normal(size=shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2)))
WIDE = {"range": (-1, 1)}
NAMED = control.ss(A, B, C, D, states=["p", "q[0]", "r.s"], inputs=["load", "f"], outputs=["y", "z"])
KEYS = {
    "name": "plant",
    "horizon": 3,
    "t_max": 0.1,
    "states": dict.fromkeys("abc", WIDE),
    "inputs": {"f": {}, "g": {}},
    "cost": {"Q": 1, "R": 1},
}
BY_NAME = {"states": dict.fromkeys(["r_s", "p", "q[0]"], WIDE), "inputs": {"f": {}}, "disturbances": {"load": WIDE}}


def model_of(problem):
    """[A B E], from steps of the model."""
    n, m = problem.n_states, problem.n_inputs
    x, u, w = np.split(np.eye(n + m + len(problem.disturbances)), [n, n + m], axis=1)
    return next_state(problem, np.hstack([x, w]), u).T


@pytest.mark.parametrize(
    ("plant", "more", "method"),
    [
        (control.ss(A, B, C, D), {"dt": 0.1}, "zoh"),
        (control.ss(A, B, C, D), {"dt": 0.1, "dynamics": {"method": "tustin"}}, "bilinear"),
        (control.c2d(control.ss(A, B, C, D), 0.1), {}, "zoh"),
        (scipy.signal.StateSpace(A, B, C, D).to_discrete(0.1), {}, "zoh"),
        ((A, B), {"dt": 0.1, "dynamics": {"method": "euler"}}, "euler"),
        (None, {"dt": 0.1, "dynamics": {"method": "zoh", "A": A, "B": B}}, "zoh"),
    ],
)
def test_the_model_is_python_controls(plant, more, method):
    problem, expected = Design(plant, **KEYS, **more).problem, control.c2d(control.ss(A, B, C, D), 0.1, method)
    assert problem.dt == 0.1
    assert problem.columns == ("a", "b", "c")
    np.testing.assert_allclose(model_of(problem), np.hstack([expected.A, expected.B]), atol=1e-13)


def test_names_go_by_the_plant_and_an_input_may_be_a_disturbance():
    keys = KEYS | BY_NAME | {"disturbances": {"wall": WIDE, "load": WIDE}}
    problem, step = Design(NAMED, dt=0.1, **keys).problem, control.c2d(NAMED, 0.1)
    assert problem.columns == ("p", "q0", "r_s", "wall", "load")
    np.testing.assert_allclose(model_of(problem), np.c_[step.A, step.B[:, 1], np.zeros(3), step.B[:, 0]], atol=1e-13)


@pytest.mark.parametrize(("u", "w", "order"), [("f", "w", [0, 1]), ("u1", "u0", [1, 0]), ("u1", "w", [0, 1])])
def test_without_names_the_disturbances_are_the_last_columns(u, w, order):
    keys = KEYS | {"inputs": {u: {}}, "disturbances": {w: WIDE}}
    assert np.array_equal(model_of(Design(control.ss(A, B, C, D, True), dt=1, **keys).problem), np.c_[A, B[:, order]])


@pytest.mark.parametrize("feedthrough", [D, 0 * D])
def test_the_cost_weighs_the_plants_outputs(feedthrough):
    plant, weights = control.ss(A / 2, B, C, feedthrough, 0.1), np.array([2.0, 3.0])
    design = Design(plant, **KEYS | {"references": {"y[1]": WIDE}, "cost": {"Q": weights, "R": 1}})
    exact = solve(design.problem, [0.5, -0.25, 1.0, 0.75])
    u = exact.plan.reshape(3, 2).T
    y = control.forced_response(plant, U=np.c_[u, [0, 0]], X0=[0.5, -0.25, 1.0]).outputs
    errors = (y[:, :3] if feedthrough.any() else y[:, 1:]) - [[0], [0.75]]  # the file's rule for time
    assert exact.cost[0] == pytest.approx((weights @ errors**2).sum() + (u**2).sum(), rel=1e-10)


def test_an_unnamed_output_that_is_a_state_has_its_name():
    plant = control.ss(A, B, [[0, 1, 0], [-1, 0, 0.5]], 0)
    design = Design(plant, dt=0.1, references={"b": WIDE}, constraints=[{"expr": "y1", "bounds": (None, 9)}], **KEYS)
    assert "outputs: [b, y1]" in repr(design)
    assert "y1: -a + 0.5 * c" in repr(design)


@pytest.mark.parametrize(
    ("plant", "changes", "message"),
    [
        (None, {"horizn": 1}, "horizn: unknown key; did you mean 'horizon'"),
        (None, {"cost": {"Q": [1, 2, 3], "R": 1}}, "cost.Q: wrong shape"),
        (None, {"cost": {"Q": np.array([1, np.nan]), "R": 1}}, r"cost.Q\[1\]: expected a finite number"),
        (None, {"cost": {"Q": np.inf, "R": 1}}, "cost.Q: expected a finite number"),
        (None, {"cost": {"Q": np.array([1j, 1]), "R": 1}}, r"cost.Q\[0\]: expected a real number"),
        (None, {"cost": {"Q": "nowhere.mat:Q", "R": 1}}, "cost.Q: [^ ]*nowhere.mat: No such file"),
        (None, {"states": {0: WIDE}}, "states: a name must be text"),
        (None, {"dt": None}, "the key 'dt' is missing"),
        (None, {"scenarios": {"s": {"duration": 1, "initial": {"z": 1}}}}, "scenarios.s.initial.z: unknown key"),
        ("plant.yaml", {}, "plant: expected a StateSpace"),
        (control.tf(1, [1, 1]), {"inputs": {"f": {}}}, "states: a transfer function's states are hidden"),
        ((A, B), {}, "dynamics.method: the plant does not say"),
        ((A[:2], B), {}, "plant.A: wrong shape: expected 2 x 2, found 2 x 3"),
        ((A, B.T), {}, "plant.B: wrong shape: expected 3 x inputs"),
        ((A, B, C, D[:1]), {}, "plant.D: wrong shape"),
        (([["v"]], [1]), {}, "plant.A: expected a matrix of numbers"),
        (control.ss(A, B, C, D), {"dt": None}, "the key 'dt' is missing"),
        (control.ss(A, B, C, D, 0.2), {}, "dt: 0.1 is not the discrete plant's sample time, 0.2"),
        (control.ss(A, B, C, D, 0.1), {"dynamics": {"method": "zoh"}}, "dynamics.method: 'zoh' does not suit"),
        (control.ss(A, B, C, D), {"dynamics": {"method": "discrete"}}, "dynamics.method: 'discrete' does not suit"),
        (control.ss(A, B, C, D), {"dynamics": {"A": A}}, "dynamics.A: the plant gives the model"),
        (control.ss(A, B, C, D), {"states": {"a": WIDE}}, "states: the plant has 3, and 1 are given"),
        (control.ss(A, B, C, D), {"states": ["a", "b", "c"]}, "states: expected a mapping"),
        (control.ss(A, B, C, D, states=list("abc"), outputs=["a", "y"]), {}, "plant: the output 'a' has the name"),
        (control.ss(A, B, C, D, states=["a 1", "a-1", "c"]), {}, "plant: the states 'a 1' and 'a-1' would both"),
        (NAMED, {}, "states.a: the plant has no such state; it has p, q0, r_s"),
        (NAMED, BY_NAME | {"disturbances": {"lode": WIDE}}, "inputs: the plant's input 'load' needs an entry"),
        (NAMED, BY_NAME | {"disturbances": {"load": WIDE, "f": WIDE}}, "disturbances.f: the name is already used"),
        (NAMED, BY_NAME | {"definitions": {"y": "p"}}, "definitions.y: the name is already used"),
    ],
)
def test_an_error_starts_with_its_key(plant, changes, message):
    with pytest.raises(InputError, match=f"^{message}") as caught:
        Design(plant, **(CART if plant is None else KEYS | {"dt": 0.1}) | changes)
    assert "certmpc-" not in str(caught.value)


def test_the_saved_file_has_the_same_bits_and_a_line_for_each_row(tmp_path):
    a = np.array([[1 / 3, -1e-17, 1e22], [np.float32(0.1), 2.0**-70, -7], [np.pi, 0.1 + 0.2, 123456789012345678.0]])
    states = dict.fromkeys(["on", "No", "β"], WIDE | {"unit": "a: #b"})
    design = Design((a, B), dt=np.float32(0.5), dynamics={"method": "discrete"}, **KEYS | {"states": states})
    loaded = load_problem(design.save(tmp_path / "new" / "plant.yaml"))
    assert np.array_equal(loaded.dynamics.constant[:, loaded.stack["x"]], a)
    assert [(state.name, state.unit) for state in loaded.states] == [(name, "a: #b") for name in states]
    text = (tmp_path / "new" / "plant.yaml").read_text("utf-8")
    assert "\n  β: {range: [-1, 1], unit: 'a: #b'}\n" in text
    assert "\n  A:\n    - [0.3333333333333333, -1.0e-17, 1.0e+22]\n" in text


@pytest.mark.parametrize(
    "path",
    [*(ROOT / "problems" / f"{n}.yaml" for n in ("icc", "building")), Path(__file__).with_name("everything.yaml")],
)
def test_a_file_is_the_same_problem_after_python_has_written_it(tmp_path, path):
    design = Design.load(path)
    assert design.save(tmp_path / "same.yaml").read_bytes() == path.read_bytes()
    first, second = design.problem, load_problem(design.replace(name="other").save(tmp_path / "other.yaml"))
    assert second.name == "other"
    assert (first.signals, first.inputs, first.constraints) == (second.signals, second.inputs, second.constraints)
    points = uniform(first, 20)
    assert np.array_equal(solve(first, points).plan, solve(second, points).plan, equal_nan=True)
    assert (tmp_path / "other.scenarios.yaml").exists() == (path.stem == "icc")


def test_replace_merges_and_leaves_the_original():
    design = Design(**CART)
    changed = design.replace(inputs={"force": {"rate": None, "unit": "N"}}, horizon=7).problem
    assert (changed.horizon, changed.inputs[0].upper, changed.inputs[0].unit) == (7, 1, "N")
    assert not changed.inputs[0].rated
    assert design.replace(t_max=1).problem.inputs[0].rated

    swapped = Design(control.ss(A, B, C, D, 0.1), **KEYS).replace(control.ss(2 * A, B, C, D, 0.2)).problem
    assert swapped.dt == 0.2
    assert np.array_equal(model_of(swapped), np.c_[2 * A, B])


def test_matrix_files_go_along_and_overwrite_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    savemat("plant.mat", {"A": A, "B": B})
    design = Design(**KEYS, dt=1, dynamics={"method": "discrete", "A": "plant.mat:A", "B": "plant.mat:B"})
    savemat("plant.mat", {"A": 2 * A, "B": B})
    assert np.array_equal(model_of(load_problem(design.replace(horizon=2).save("far/p.yaml"))), np.c_[A, B])
    with pytest.raises(InputError, match=r"plant\.mat: .* not overwritten"):
        design.save("p.yaml")
    assert not Path("p.yaml").exists()


def test_a_large_grid_is_saved_beside_the_file(tmp_path):
    points = np.linspace(0, 1, 500)
    stack = A * (1 + points**2)[:, None, None]
    dynamics = {"method": "discrete", "grid": {"v": points}, "A": stack, "B": B}
    path = Design(**KEYS, dt=1, scheduling={"v": {"range": (0, 1)}}, dynamics=dynamics).save(tmp_path / "grid.yaml")
    assert len(list(tmp_path.glob("A_*.npz"))) == 1
    stepped = next_state(load_problem(path), np.c_[np.eye(3), np.full(3, points[123])], np.zeros((3, 2)))
    np.testing.assert_allclose(stepped.T, stack[123], rtol=1e-12)


def test_check_describes_and_refuses():
    found = Design(**CART | {"t_max": 1e4}).check(epsilon=0.1)
    assert found.feasible == 1
    assert "so loose" in found.warnings[0]
    assert "2 states, 1 inputs, horizon 4" in str(found)
    with pytest.raises(InputError, match=r"^cart: t_max: 1e-12 is out of reach"):
        Design(**CART | {"t_max": 1e-12}).check(epsilon=0.1)


def test_it_needs_no_python_control_and_importing_certmpc_does_not_load_it():
    code = f"""
import sys
sys.modules.update(control=None, torch=None, tvm=None, mlflow=None)  # importing one now fails
import certmpc
assert not {{"certmpc.api", "matplotlib"}} & set(sys.modules)
design = certmpc.Design(**{CART}, scenarios={{"rest": {{"duration": 1}}}})
print(design.simulate()["rest"].plot())
"""
    assert (
        "Figure" in subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True).stdout
    )
