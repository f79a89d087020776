"""Whole controllers for costs that are not strictly convex, and for shapes that Riccati's recursion must keep apart."""

import subprocess
from dataclasses import replace

import pytest
from support import COMPILERS, STRICT, cart, example, structure_of, uniform

from certmpc import InputError, Structure, choose_accuracy, solve
from certmpc.advance import Pace
from certmpc.backup.auto import Auto
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller
from certmpc.codegen.sources import write_sources
from certmpc.controller import controller_sources
from certmpc.exact.audit import audit
from certmpc.guarantee.judge import judge
from certmpc.policy import fitting_policies

PLAIN = Structure("interior", "network", False, (), (), (), (), 0, refinements=50, tightening=2.0)
TWO = {"method": "euler", "equations": {"x": "v", "v": "a - b"}}
LIMITED = {"x": {"range": [-1, 1], "bounds": [-0.9, 0.9], "soft": {"linear": 30}}, "v": {"range": [-1, 1]}}
CASES = {
    "a linear program": {
        "states": LIMITED,
        "inputs": {"a": {"bounds": [0, "room"]}, "b": {"bounds": [0, 1]}},
        "disturbances": {"room": {"range": [0, 2], "preview": True}},
        "dynamics": TWO,
        "cost": {"Q": 0, "R": 0, "linear": "a + 0.5 * b - x", "linear_terminal": "3 * v"},
    },
    "two inputs that do the same": {
        "inputs": {"a": {"bounds": [30, 60]}, "b": {"bounds": [30, 60]}},
        "dynamics": TWO,
        "cost": {"Q": [10, 1], "R": 0},
    },
    "one flat input and one without bounds": {
        "inputs": {"a": {}, "b": {"bounds": [0, 1]}},
        "dynamics": {"method": "euler", "equations": {"x": "v + b", "v": "a"}},
        "cost": {"Q": [0, 1], "R": [0.1, 0], "linear": "x"},
        "control_horizon": [1, 2, 3],
    },
    "delays on all inputs": {
        "states": LIMITED,
        "inputs": {"a": {"bounds": [-1, 1], "delay": 1}, "b": {"bounds": [-1, 1], "delay": 3}},
        "dynamics": {"method": "zoh", "equations": {"x": "v + a", "v": "a - b"}},
    },
}


def certifies(problem, count):
    sources = controller_sources(Checker(problem), PLAIN, Auto(), pace=Pace(30))
    points = uniform(problem, count, seed=3)
    exact, controller = solve(problem, points), Controller(problem, sources)
    assert exact.feasible.all()
    for steps in (controller(points), controller.advance(controller.start(count), points)):
        assert steps.certified.all()
        assert not judge(problem, points, exact.cost, steps).false.any()
    assert audit(problem, points[:3], exact.cost[:3]) < 1e-5
    return sources


@pytest.mark.parametrize("case", CASES)
def test_the_interior_point_method_is_certified(tmp_path, case):
    problem = cart(tmp_path, horizon=8, t_max=0.01, t_rel=1e-3, **CASES[case])
    assert bool(problem.flat_inputs) == ("delays" not in case)
    write_sources(certifies(problem, 500), tmp_path)
    subprocess.run([*COMPILERS[-1], *STRICT, "-c", "cart_checker.c", "cart_policy.c"], cwd=tmp_path, check=True)


def test_only_that_method_offers_itself(tmp_path):
    problem = cart(tmp_path, cost={"Q": 0, "R": 0, "linear": "x"})
    assert [policy.name for policy in fitting_policies(problem)] == ["interior"]
    with pytest.raises(InputError, match="active_set needs a strictly convex cost"):
        fitting_policies(problem, "active_set")


@pytest.mark.slow
def test_a_day_of_a_home_battery_is_certified():
    problem = choose_accuracy(example("home_battery"))
    assert problem.t_max <= 0.2
    certifies(problem, 200)


@pytest.mark.slow
def test_the_batterys_learned_start_converges_beside_a_limit_that_training_left_out():
    problem = choose_accuracy(example("home_battery"))
    structure = replace(structure_of(problem, "learned"), priced_rows=(), tightening=2.0)
    assert structure.left_out
    controller = Controller(problem, controller_sources(Checker(problem), structure, pace=Pace(40)), ["-O1"])
    assert controller.advance(controller.start(50), uniform(problem, 50, seed=3)).certified.all()
