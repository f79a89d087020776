"""The sets and the tightening: against Qhull and exact MPC, the proof against broken designs, and the refusals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection
from support import cart, example, uniform

from benchmarks.all_time import without_keys
from certmpc import InputError, solve
from certmpc.advice.region import region_of
from certmpc.advice.sample import solved_sample
from certmpc.checker.domain import UncertifiableError
from certmpc.checker.sources import Checker
from certmpc.data.sampling import Shares, load_distribution
from certmpc.invariance.design import Polytope
from certmpc.invariance.plant import Plant
from certmpc.invariance.proof import faults
from certmpc.invariance.regulator import Tuning
from certmpc.invariance.search import proved_design
from certmpc.model.rollout import next_state
from certmpc.release.all_time import all_time_claim, describe_all_time

X = {"range": [-1, 1], "bounds": [-1, 1]}
BASE = {"dt": 0.3, "terminal": "invariant", "states": {"x": X, "v": X}, "inputs": {"force": {"bounds": [-1, 1]}}}
A, B = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.5], [1.0]])
CORNERS = 0.1 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
SCHEDULED_TARGET = {
    "scheduling": {"q": {"range": [-3, 3]}},
    "inputs": {"force": {"bounds": [-1, 1], "target": "q * x_ref"}},
    "references": {"x": {"range": [-1, 1]}},
}


def pushed(push, **more):
    return {"dynamics": {"method": "zoh", "equations": {"x": "v", "v": push}}, **more}


@pytest.fixture(scope="module")
def tube():
    return proved_design(Tuning(Plant(without_keys(example("tube")))), np.full(2, 0.1), True, np.zeros(2))[0]


def test_the_vertices_of_the_tubes_set_stay_in_it_and_no_side_is_redundant(tube):
    normals, ends = tube.invariant.normals, tube.invariant.ends
    hull = HalfspaceIntersection(np.column_stack([normals, -ends]), np.zeros(2))
    assert len(hull.dual_vertices) == len(ends)
    np.testing.assert_allclose(tube.regulator.gain, [[-0.6609, -1.3261]], atol=1e-4)  # as Mayne et al. have it
    inputs = hull.intersections @ tube.regulator.gain.T
    following = (hull.intersections @ A.T + inputs @ B.T)[:, None] + CORNERS
    assert np.all(following @ normals.T <= ends)
    assert 0.99 < np.abs(inputs).max() <= 1


def test_the_proof_finds_each_condition_broken(tube):
    def found(**changes):
        return set(faults(replace(tube, **changes)))

    def scaled(polytope, factor):
        return Polytope(polytope.normals, factor * polytope.ends)

    assert found() == set()
    assert found(tightening=0.999 * tube.tightening) == {
        "x2 bounds is tightened enough",
        "u bounds is tightened enough",
    }
    assert found(terminal=scaled(tube.terminal, 1.001)) == {"the terminal set leads into the invariant one"}
    assert "the invariant set keeps u bounds" in found(invariant=scaled(tube.invariant, 1.01))
    assert "the set is invariant" in found(invariant=scaled(tube.invariant, 0.1))
    assert "the set is invariant" in found(regulator=replace(tube.regulator, gain=0.5 * tube.regulator.gain))
    cramped = replace(tube.rounding, far=tube.rounding.most)
    assert "the states stay where the rounding is bounded" in found(rounding=cramped)
    for i in range(len(tube.invariant)):
        assert found(invariant=Polytope(*(np.delete(part, i, axis=0) for part in vars(tube.invariant).values())))


def test_the_tube_has_a_plan_where_its_authors_have_one():
    assert solve(example("tube"), np.array([[-5.0, -2.0]])).feasible.all()


@pytest.mark.parametrize("name", ["tube", "tracking_set"])
def test_exact_mpc_stays_feasible(name):
    problem = example(name)
    random = np.random.default_rng(0)
    points = uniform(problem, 200).astype(float)
    points = points[solve(problem, points).feasible]
    sizes = [state.uncertainty for state in problem.states]
    for _ in range(25):
        solutions = solve(problem, points)
        assert solutions.feasible.all()
        points[:, :2] = next_state(problem, points, solutions.plan[:, : problem.n_inputs])
        points[:, :2] += sizes * random.choice([-1, 1], (len(points), 2))
        points[:, 2:] = np.where(
            random.random((len(points), 1)) < 0.2, random.normal(0, 20, (len(points), 1)), points[:, 2:]
        )


def test_the_plant_settles_on_a_reference_or_as_near_as_its_limits_allow():
    problem = example("tracking_set")
    points = np.array([[0.0, 0.0, 3.0], [0.0, 0.0, -40.0]])
    for _ in range(60):
        points[:, :2] = next_state(problem, points, solve(problem, points).plan[:, : problem.n_inputs])
    assert points[0, 0] == pytest.approx(3.0, abs=1e-6)
    assert -5 < points[1, 0] < -4.95


def test_the_picture_shows_where_there_is_no_plan():
    sample = solved_sample(load_distribution(example("tracking_set"), Shares()), 2000, 0)
    region = region_of(sample)
    assert region.names == ["p", "v"]
    top, *_, bottom, _ = region.text().splitlines()
    assert top.endswith(".| v = 2")
    assert bottom.startswith("|.")


def test_the_claim_needs_the_set_and_the_true_state(tmp_path):
    assert all_time_claim(example("tube"))["uncertainty"] == {"x1": 0.1, "x2": 0.1}
    observed = cart(tmp_path, **BASE, observer={"measurements": {"x": {"noise": 0.01}}})
    open_ended = cart(tmp_path, states={"x": X | {"uncertainty": 0.01}, "v": X})
    for problem, words in ((observed, "gets an estimate"), (open_ended, "only while there is a plan")):
        assert all_time_claim(problem) is None
        assert words in problem.remarks.warnings[-1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"scheduling": {"q": {"from": "v"}}, "cost": {"Q": ["1 + q * q", 1], "R": 1}}, "comes from the state v"),
        ({"scheduling": {"q": {"range": [0.7, 1]}}, "cost": {"Q": [1, "q - 0.7"], "R": 1}}, "q at the very end"),
    ],
)
def test_nothing_is_claimed_where_scheduling_of_the_cost_can_end_the_plans(tmp_path, changes, words):
    problem = cart(tmp_path, **BASE | changes)
    assert all_time_claim(problem) is None
    assert words in problem.remarks.warnings[-1]


def test_the_claim_names_each_signal_on_which_it_rests(tmp_path):
    signals = {
        "scheduling": {"q": {"range": [0, 1]}},
        "disturbances": {"load": {"range": [-0.1, 0.1]}, "wall": {"range": [0.8, 1]}},
        "constraints": [{"expr": "x - wall", "bounds": [None, 0]}],
        "cost": {"Q": [1, "q"], "R": 1},
    }
    claim = all_time_claim(cart(tmp_path, **BASE | pushed("force + load", **signals)))
    assert describe_all_time({"certificate": {"all_time": claim}, "entry": "advance"})[2:] == [
        "and while load stay as they were; a change counts as an error of the model",
        "and while wall, on which hard limits depend, do not change at all",
        "and while q stay within their ranges",
    ]


@pytest.mark.parametrize("delay", [0, 0.25, 1])
def test_the_model_of_the_proof_has_the_delayed_input(tmp_path, delay):
    inputs = {"force": {"bounds": [-1, 1], "rate": 1, "delay": delay}}
    plant = Plant(cart(tmp_path, **BASE | pushed("force", inputs=inputs, terminal=None)))
    late = 0.3 * (1 - delay)  # the time for which the new input acts
    step = [[1, 0.3, (0.3**2 - late**2) / 2, late**2 / 2, 0], [0, 1, 0.3 - late, late, 0], [0, 0, 0, 1, 0]]
    np.testing.assert_allclose(plant.step.middle, step, atol=1e-15)


def test_no_metric_is_proved_where_scheduling_multiplies_a_variable_in_a_target(tmp_path):
    problem = cart(tmp_path, **SCHEDULED_TARGET, variables={"level": {"bounds": [-1, 1]}})
    columns = list(range(len(problem.stack)))
    columns[problem.stack["u"].stop - 1] = problem.stack["ref"].start
    effort = replace(problem.effort, errors=problem.effort.errors[:, columns])
    with pytest.raises(UncertifiableError, match="a variable times scheduling"):
        Checker(replace(problem, effort=effort))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"terminal": "lqr"}, "terminal: .*invariant"),
        ({"control_horizon": 2}, "control_horizon"),
        ({"cost": {"Q": 1, "R": 1, "Q_terminal": 5}}, "Q_terminal: .* its own terminal cost"),
        ({"inputs": {"force": {"bounds": [-1, 1], "delay": 2}}}, "force is delayed by more than a step"),
        (SCHEDULED_TARGET, "the target of force has a reference times scheduling"),
        ({"states": {"x": X | {"uncertainty": -1}, "v": X}}, "x.uncertainty"),
        ({"states": {"x": X, "v": X | {"uncertainty": 0.4}}}, "state less 'uncertainty'"),
        ({"states": {"x": X | {"bounds": [0.5, 1]}, "v": X}}, "asks for does not keep x bounds"),
        (pushed("0 * force + x"), "no feedback makes the plant stable"),
        (pushed("q * force", scheduling={"q": {"range": [-1, 2]}}), "narrow the ranges of the scheduling"),
        (
            {"references": {"x": {"range": [-1, 1]}}, "constraints": [{"expr": "x - x_ref", "bounds": [-1, 1]}]},
            r"constraints\[0\] depends on a reference",
        ),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        cart(tmp_path, **BASE | changes)
