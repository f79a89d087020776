"""Decisions for the whole horizon, and soft limits with one slack: against CVXPY, and through the C."""

import re
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from exact.trial import Trial
from keys.cart import FREE, SPAN, START, T, by_cvxpy
from support import CART, STRICT, cart, structure_of, uniform, write_problem

from certmpc import Design, InputError, load_problem, solve
from certmpc.advice.choice import choose_accuracy
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller
from certmpc.controller import controller_sources

LEVEL = cp.Variable()
BOXED = {"inputs": {"force": SPAN | {"bounds": [-3, 3]}}}


def speed_limit(**weights):
    return {"states": {"x": SPAN, "v": SPAN | {"bounds": [-0.5, 0.5], "soft": weights | {"shared": True}}}}


def worst_speed(x):
    return cp.pos(cp.max(cp.abs(x[1:, 1])) - 0.5)


CASES = {
    "an artificial reference, which does not change the step of an expression": (
        {
            "variables": {"r": {"bounds": [0.1, None]}},
            "outputs": {"x": "x", "v": "v", "error": "x - r", "r": "r"},
            "cost": {"Q": [10, 1, 5, 2], "R": 0.1},
            "terminal_constraints": [{"expr": "x - r", "bounds": [-0.05, 0.05]}],
        },
        {
            "cost": lambda x, u: 5 * cp.sum_squares(x[1:, 0] - LEVEL) + 2 * T * cp.square(LEVEL),
            "limits": lambda x, u: [LEVEL >= 0.1, cp.abs(x[T, 0] - LEVEL) <= 0.05],
        },
    ),
    "a target, under scheduling and blocks": (
        {
            "variables": {"r": None},
            "control_horizon": [1, 2, 3],
            "inputs": {"force": SPAN | {"target": "r"}},
            "scheduling": {"one": {"from": "max(1, x / 2)"}},
            "dynamics": {"method": "euler", "equations": {"x": "v", "v": "one * force"}},
            "outputs": ["x", "v", "r"],
            "cost": {"Q": [10, 1, 0.05], "R": 0.1},
        },
        {
            "cost": lambda x, u: 0.05 * T * cp.square(LEVEL) + 0.1 * cp.sum_squares(u - LEVEL),
            "limits": lambda x, u: [u[1] == u[2], u[4:] == u[3]],
            "effort": 0,
        },
    ),
    "a charge on the peak": (
        {
            "variables": {"peak": {"bounds": [0, 10]}},
            "constraints": [{"expr": "force", "bounds": ["-peak", "peak"]}],
            "cost": CART["cost"] | {"linear_terminal": "0.5 * peak"},
        },
        {"cost": lambda x, u: 0.5 * cp.max(cp.abs(u))},
    ),
    "a quadratic slack": (speed_limit(quadratic=20), {"cost": lambda x, u: 20 * cp.square(worst_speed(x))}),
    "a linear slack": (speed_limit(linear=2), {"cost": lambda x, u: 2 * worst_speed(x)}),
    "one slack for all rows, at some steps": (
        {
            "constraints": [
                {
                    "matrix": [[1, 0], [0, 0.2]],
                    "of": ["v", "force"],
                    "bounds": [-0.5, None],
                    "steps": {"to": 3},
                    "soft": {"linear": 1, "quadratic": 5, "shared": True},
                }
            ]
        },
        {
            "cost": lambda x, u: LEVEL + 5 * cp.square(LEVEL),
            "limits": lambda x, u: [LEVEL >= 0, x[1:5, 1] >= -0.5 - LEVEL, 0.2 * u[:4] >= -0.5 - LEVEL],
        },
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_that_of_cvxpy_and_the_checker_keeps_its_promises(tmp_path, name):
    changes, reference = CASES[name]
    trial = Trial(write_problem(tmp_path, **FREE | changes))
    assert solve(trial.problem, START).cost[0] == pytest.approx(by_cvxpy(**reference), rel=1e-6)
    for point, judge in zip(trial.ordinary, trial.judges, strict=False):
        assert solve(trial.problem, point).cost[0] == pytest.approx(float(judge.optimum), rel=1e-6)
    verdict = trial.verdict(0)
    assert verdict.faults == []
    assert 0 < verdict.certified < verdict.answers


def test_a_checker_that_lets_a_linear_slacks_multipliers_exceed_its_weight_is_found_out(tmp_path):
    trial = Trial(write_problem(tmp_path, **FREE | speed_limit(linear=0.2)))
    heavier = solve(cart(tmp_path, **FREE | speed_limit(linear=50)), trial.ordinary)
    trial.candidates = np.arange(len(heavier.plan)), heavier.plan + [0, 1e-3] * T, heavier.multipliers
    sources = trial.checker.sources()
    assert trial.verdict(0, sources).faults == []
    text = re.sub(r"(const float share1) = .*;", r"\1 = 1.0f;", sources["cart_checker.c"])
    text = re.sub(r"!\(paid1 <= [^)]*\)", "0", text)
    assert any(fault.startswith("gap") for fault in trial.verdict(0, sources | {"cart_checker.c": text}).faults)


def test_a_variable_is_held_exactly_also_very_near_zero(tmp_path):
    outputs = {"error": "x - r", "r": "r"}
    problem = cart(tmp_path, **FREE, variables={"r": None}, outputs=outputs)
    usual, tiny = solve(problem, START), solve(problem, 1e-15 * START)
    assert np.ptp(usual.plan[0, 1::2]) == np.ptp(tiny.plan[0, 1::2]) == 0
    assert 1e30 * tiny.cost[0] >= usual.cost[0] * (1 - 1e-9)


def test_a_linear_slack_may_be_far_beyond_the_ranges(tmp_path):
    problem = cart(tmp_path, **FREE | BOXED | speed_limit(linear=2))
    assert solve(problem, [0, 1e4]).plan[0, 1] == pytest.approx(1e4 - 0.3 - 0.5, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "plan"),
    [
        ("a linear slack", "interior"),
        *(pytest.param(name, "interior", marks=pytest.mark.slow) for name in CASES if name != "a linear slack"),
        pytest.param("a quadratic slack", "active_set", marks=pytest.mark.slow),
    ],
)
def test_the_solver_in_c_is_certified(tmp_path, name, plan):
    problem = cart(tmp_path, **FREE | CASES[name][0])
    structure = replace(structure_of(problem, plan), refinements=40, tightening=4.0, priced_rows=())
    steps = Controller(problem, controller_sources(Checker(problem), structure), STRICT)(uniform(problem, 200))
    assert steps.certified.mean() >= 0.99


def test_a_shared_limit_gets_no_tolerance_and_breaking_it_is_no_fault_of_a_loop():
    keys = CART | speed_limit(quadratic=1) | {"t_max": None}
    plant = {"equations": {"x": "v", "v": "force + 0.5"}}
    scenario = {"duration": 0.5, "initial": {"v": 0.6}, "plant": "pushed"}
    design = Design(**keys, plants={"pushed": plant}, scenarios={"fast": scenario})
    assert [c.tolerance for c in choose_accuracy(design.problem).constraints] == [0, 0]
    run = design.simulate()["fast"]
    assert run["slack1"][0] > 0
    assert not run.findings


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, "give r such bounds"),
        ({"dynamics": {"method": "zoh", "equations": {"x": "v", "v": "force + r"}}}, "reference or variable 'r'"),
        ({"inputs": {"force": SPAN | {"bounds": [-1, "r"]}}}, "on the variable 'r' goes under 'constraints'"),
        ({"variables": {"r": {"bounds": [0, "1 + k"]}}}, "its bounds differ from step to step"),
        ({"variables": {"r": {"rate": 1}}}, "variables.r.rate: unknown key"),
        ({"inputs": {"force": SPAN | {"target": "k * r"}}}, "a variable's factor must be a number"),
        (speed_limit(), "one of 'linear' and 'quadratic' must be positive"),
        (speed_limit(linear=1) | {"constants": {"slack1": 1}}, "the slack of states.v.soft has this name"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_key_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        load_problem(write_problem(tmp_path, **{"variables": {"r": None}} | changes))
