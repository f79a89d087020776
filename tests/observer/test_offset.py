"""Where exact MPC settles, through the observer's C, under disturbances that it is not told."""

import numpy as np
import pytest
from observer.observed import LOADED, POSITION, observed, point_of, settle
from support import CART, STRICT, cart, uniform, untrained_sources
from variants import force, plant

from certmpc import solve
from certmpc.codegen.host import Controller
from certmpc.guarantee.judge import judge
from certmpc.observer import observer_sources

SET_POINT = {"references": {"x": {"range": [-0.2, 0.2]}}}
LQR = {"cost": {"Q": [10, 1], "R": 1, "Q_terminal": "lqr"}}
SPRING = SET_POINT | LQR | plant("force - load - 2 * x - v", "zoh")
K = {"k": {"range": [1, 3]}}
MOTOR = {"dynamics": {"method": "zoh", "equations": {"x": "2 * v - x - load", "v": "3 * (force - v - x)"}}}
CASES = {
    "a measured output that outweighs the others": (MOTOR | LQR, {}),
    "a regulator": (LQR, {}),
    "a spring": (SPRING, {"x_ref": 0.15}),
    "a terminal weight as numbers": (SPRING | {"cost": {"Q": [10, 1], "R": 1, "Q_terminal": [30, 3]}}, {"x_ref": 0.15}),
    "a delay, blocks and previews": (
        SPRING
        | force(delay=2)
        | {"horizon": 8, "control_horizon": [1, 2], "references": {"x": {"range": [-0.2, 0.2], "preview": True}}}
        | {"disturbances": {"load": {"range": [-0.3, 0.3], "preview": True}}},
        {"x_ref": 0.15},
    ),
    "operating points and a constant": (
        SPRING
        | force(bounds=[49, 51])
        | plant("force - 50 - (load - 20) - 2 * (x - 300) - v + 0.1", "zoh")
        | {"states": CART["states"] | {"x": {"range": [299, 301]}}, "references": {"x": {"range": [299.8, 300.2]}}}
        | {"disturbances": {"load": {"range": [19.7, 20.3]}}},
        {"x_ref": 300.15, "load": 20.25},
    ),
    "a weighted state that carries the load": (
        SET_POINT
        | {"states": CART["states"] | {"push": {"range": [-1, 1]}}, "cost": LQR["cost"] | {"Q": [10, 1, 2]}}
        | {"dynamics": {"method": "zoh", "equations": {"x": "v", "v": "push - load", "push": "5 * (force - push)"}}},
        {"x_ref": 0.15},
    ),
    "two inputs, one with a target": (
        SPRING | {"inputs": CART["inputs"] | {"trim": {"target": 0.1}}} | plant("force + trim - load - 2 * x - v"),
        {"x_ref": 0.15},
    ),
    "an output with the input in it": (
        SPRING | {"outputs": {"x": "x", "strain": "force + v"}, "cost": {"Q": [10, 1], "R": 0.1}},
        {"x_ref": 0.15},
    ),
    "scheduled": (
        SPRING | {"scheduling": K} | plant("k * force - load - 2 * x - k * v", "zoh"),
        {"x_ref": 0.15, "k": 1.37},
    ),
    "scheduled by three": (
        SPRING
        | {"scheduling": {name: {"range": [1, 1.5]} for name in "abc"}}
        | plant("force - a * b * c * load / 2 - x - v"),
        {"x_ref": 0.15, "a": 1.1, "b": 1.45, "c": 1.23},
    ),
}


def value(problem, point, name):
    return point[0, problem.columns.index(name)]


@pytest.mark.parametrize("case", CASES)
def test_an_unknown_load_leaves_no_offset(tmp_path, case):
    changes, values = CASES[case]
    problem = observed(tmp_path, **changes)
    assert not problem.remarks.warnings
    assert any("to leave no offset" in note for note in problem.remarks.notes)
    truth, _ = settle(problem, point_of(problem, **({"load": 0.25} | values)), 150)
    assert value(problem, truth, "x") == pytest.approx(values.get("x_ref", 0), rel=3e-7, abs=2e-5)


def test_the_cost_as_it_is_written_leaves_one(tmp_path):
    problem, plain = observed(tmp_path, POSITION | {"offset_free": False}, **SPRING), cart(tmp_path, **LOADED | SPRING)
    points = uniform(problem, 20)
    np.testing.assert_array_equal(solve(problem, points).cost, solve(plain, points).cost)
    truth, _ = settle(problem, point_of(problem, load=0.25, x_ref=0.15), 150)
    assert value(problem, truth, "x") < 0.1


def test_a_derived_target_is_the_one_that_would_be_written(tmp_path):
    changes = SPRING | {"cost": CART["cost"]}
    derived, written = (
        observed(tmp_path, **changes),
        cart(tmp_path, **LOADED | changes | force(target="load + 2 * x_ref")),
    )
    points = uniform(derived, 20)
    np.testing.assert_allclose(solve(derived, points).cost, solve(written, points).cost, rtol=1e-9)


def test_a_speed_is_held_while_the_position_moves_on(tmp_path):
    changes = plant("force - load - v") | {"outputs": ["v"], "references": {"v": {"range": [-0.5, 0.5]}}}
    problem = observed(tmp_path, **changes, cost={"Q": 10, "R": 1, "Q_terminal": "lqr"})
    truth, _ = settle(problem, point_of(problem, load=0.25, v_ref=0.4), 150)
    assert value(problem, truth, "v") == pytest.approx(0.4, abs=2e-5)


def test_a_wrong_model_leaves_no_offset_with_as_many_unknowns_as_sensors(tmp_path):
    real = observed(tmp_path, **SPRING | plant("0.7 * force - load - 2.6 * x - 0.8 * v + 0.05", "zoh"))

    def offset(observer):
        problem = observed(tmp_path, observer, **SPRING)
        return abs(value(problem, settle(problem, point_of(problem, x_ref=0.15), 250, real)[0], "x") - 0.15)

    assert offset(POSITION) < 2e-5
    assert offset({"measurements": POSITION["measurements"]}) > 0.01


def test_a_disturbance_of_the_output_serves_as_well(tmp_path):
    changes = SPRING | plant("force - 2 * x - v", "zoh")
    changes |= {"outputs": {"y": "x + load", "v": "v"}, "references": {"y": {"range": [-0.1, 0.1]}}}
    sensor = {"measurements": {"y": {"noise": 0.01}}, "unknown": ["load"]}
    real = observed(tmp_path, sensor, **changes | plant("1.2 * force - 1.8 * x - v", "zoh"))
    problem = observed(tmp_path, sensor, **changes)
    truth, _ = settle(problem, point_of(problem, load=0.2, y_ref=0.1), 250, real)
    assert value(problem, truth, "x") + 0.2 == pytest.approx(0.1, abs=2e-5)


WARNED = {
    "a stated target": (SPRING | force(target=0), "the 'target' of force is not the input that holds"),
    "too few inputs": (
        SPRING | {"references": {name: {"range": [-0.2, 0.2]} for name in "xv"}},
        "the inputs cannot hold v at all references",
    ),
    "a trade-off": (
        MOTOR | {"cost": {"Q": [1, 10], "R": 1}},
        "give a reference to those that must be held",
    ),
    "no rest": (
        {"dynamics": {"method": "euler", "equations": {"x": "v + load", "v": "-v"}}},
        "no constant input keeps 'x' at rest under 'load'",
    ),
    "an idle input": (plant("-load - v - x"), "x does not settle at 0"),
    "a weak input": (plant("0.2 * force - load"), "takes force from -1.5 to 1.5, which is beyond its bounds"),
    "a linear cost": ({"cost": CART["cost"] | {"linear": "force"}}, "the linear cost pulls"),
    "a pole": ({"scheduling": K} | plant("(k - 1.777) * force - load"), "they grow without bound"),
}


@pytest.mark.parametrize("case", WARNED)
def test_an_offset_that_stays_is_warned_of(tmp_path, case):
    changes, warning = WARNED[case]
    assert warning in "\n".join(observed(tmp_path, **changes).remarks.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["operating points and a constant", "scheduled", "scheduled by three"])
def test_the_derived_cost_is_certified_by_a_controller_built_with_its_observer(tmp_path, case):
    problem = observed(tmp_path, **CASES[case][0])
    points = uniform(problem, 500)
    steps = Controller(problem, untrained_sources(problem) | observer_sources(problem), STRICT)(points)
    assert steps.certified.mean() > 0.98
    assert not judge(problem, points, solve(problem, points).cost, steps).false.any()
