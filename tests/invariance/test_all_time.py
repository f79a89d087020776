"""The theorem, tried on the C by a search for the worst episodes."""

from dataclasses import replace

import numpy as np
import pytest
from support import COMPILERS, STRICT, cart, example, structure_of, uniform, untrained_sources

from benchmarks.all_time import sabotaged, scrambled, search, without_keys
from certmpc import solve
from certmpc.advance import Pace
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller, Status
from certmpc.controller import controller_sources
from certmpc.guarantee.judge import judge
from certmpc.model.rollout import next_state
from certmpc.proof.harness import prove

X = {"range": [-1, 1], "bounds": [-1, 1]}
SHAKEN = {"x": X | {"uncertainty": 0.002}, "v": X | {"uncertainty": 0.01}}
BASE = {"dt": 0.3, "horizon": 6, "terminal": "invariant", "states": {"x": X, "v": X}}
TRACKING = {"references": {"x": {"range": [-1.2, 1.2]}}}


def moving(push, **more):
    return {"dynamics": {"method": "zoh", "equations": {"x": "v", "v": push}}, **more}


VARIANTS = {
    "rate": {"states": SHAKEN, **TRACKING},
    "delay": {"inputs": {"force": {"bounds": [-1, 1], "delay": 1}}, "states": SHAKEN},
    "half a delay": moving("force", inputs={"force": {"bounds": [-1, 1], "delay": 0.5}}, states=SHAKEN),
    "dead time": {
        "transfer": {"y": {"force": {"num": [2], "den": [1, 1], "delay": 0.2}}},
        "states": {"x": X | {"uncertainty": 0.002}},
        "dynamics": {"method": "discrete", "equations": {"x": "0.5 * x + 0.5 * force"}},
        "constraints": [{"expr": "y", "bounds": [-1, 1]}],
        "references": {"y": {"range": [-1.5, 1.5]}},
    },
    "held load": moving("force + load", disturbances={"load": {"range": [-0.3, 0.3]}}, **TRACKING),
    "preview": moving(
        "force + load",
        disturbances={"load": {"range": [-0.05, 0.05], "preview": True}},
        references={"x": {"range": [-1, 1], "preview": True}},
        constraints=[{"expr": "x + load", "bounds": [None, 0.9]}],
    ),
    "scheduled": moving(
        "q * force - v / q",
        scheduling={"q": {"range": [0.8, 1.2], "preview": True}},
        states=SHAKEN,
        constraints=[{"expr": "q * force + v", "bounds": [-1.2, 1.2]}],
    ),
    "held scheduling": moving("q * force", scheduling={"q": {"range": [0.8, 1.2]}}, **TRACKING),
    "far from zero": {
        "states": {"x": {"range": [299, 301], "bounds": [299, 301], "uncertainty": 0.002}, "v": X | {"soft": 10}},
        "inputs": {"force": {"bounds": [49, 51], "rate": [-0.5, 0.3], "target": 50}},
        "references": {"x": {"range": [299, 301]}},
        **moving("force - 50"),
    },
    "unstable": moving("force + 0.5 * x", states=SHAKEN, inputs={"force": {}}, **TRACKING),
    "one step": {"horizon": 1, "states": SHAKEN},
}


def with_t_max(problem):
    return replace(problem, t_max=0.05, has_t_max=True)


def plain_sources(problem):
    structure = replace(structure_of(problem, "interior"), priced_rows=(), price_scales=(), tightening=4.0)
    return controller_sources(Checker(problem), structure, pace=Pace(40))


def uncertainty_of(problem):
    return np.array([state.uncertainty for state in problem.states])


def assert_kept(outcome):
    assert outcome.episodes >= 100
    assert (outcome.broken, outcome.without_plan, outcome.bad_plans) == (0, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tube", "tracking_set"])
def test_the_search_breaks_an_example_only_without_its_keys(name):
    problem = with_t_max(example(name))
    sources = plain_sources(problem)
    controller = Controller(problem, sources)
    assert_kept(search(problem, controller, None, uncertainty_of(problem), 200, steps=25))
    alone = search(problem, controller, sabotaged(problem, sources), uncertainty_of(problem), 200, steps=25)
    assert_kept(alone)
    assert alone.by_keeper > alone.steps / 2

    plain = with_t_max(without_keys(problem))
    outcome = search(problem, Controller(plain, plain_sources(plain)), None, uncertainty_of(problem), 200, steps=25)
    assert outcome.broken > 20
    assert outcome.nearest > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tube", "tracking_set"])
def test_any_weights_and_no_iterations(name):
    problem = with_t_max(example(name))
    sources = untrained_sources(problem, "active_set", pace=Pace(30))
    second = scrambled(problem, sources, iterations=0)
    assert_kept(search(problem, Controller(problem, sources), second, uncertainty_of(problem), 500))


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_each_feature_keeps_its_limits_and_has_true_certificates(tmp_path, variant):
    problem = cart(tmp_path, **BASE | VARIANTS[variant])
    sources = plain_sources(problem)
    controller = Controller(problem, sources, STRICT, COMPILERS[-1])
    for second in (None, sabotaged(problem, sources)):
        assert_kept(search(problem, controller, second, uncertainty_of(problem), 200, steps=30))

    points = uniform(problem, 300)
    exact = solve(problem, points)
    steps = controller.advance(controller.start(len(points)), points)
    assert not judge(problem, points, exact.cost, steps).false.any()
    assert steps.certified[exact.feasible].mean() > 0.9


def test_the_keeper_lets_go_when_the_plant_does_not_follow():
    problem = with_t_max(example("tube"))
    sources = plain_sources(problem)
    controller = Controller(problem, sources)
    points = np.tile([[-5.0, -2.0]], (3, 1))
    memory = controller.start(3)
    first = controller.advance(memory, points)
    assert first.certified.all()
    moved = next_state(problem, points, first.u) + np.array([[0.1, -0.1], [0.0, 0.101], [np.nan, 0.0]])
    alone = sabotaged(problem, sources)
    assert alone(memory, moved).status.tolist() == [Status.BACKUP_GAP, Status.BACKUP_INFEASIBLE, Status.BAD_INPUT]
    assert alone(memory[1:], points[1:]).status.tolist() == [Status.BACKUP_INFEASIBLE] * 2


@pytest.mark.slow
@pytest.mark.needs("frama-c")
def test_frama_c_proves_the_keeper_safe_for_any_memory():
    problem = with_t_max(example("tube"))
    proved = prove(problem, Checker(problem).sources(advances=True), 600)
    assert any("u <= 1" in line for line in proved)
    assert proved[-1] == "tube_reset writes all of the memory"
