"""Scheduling that comes from the states, signals that are sampled together, and points that fall."""

import re

import numpy as np
import pytest
from support import CART, ROOT, STRICT, cart, uniform, without_policy

from certmpc import InputError, load_problem, solve
from certmpc.backup.auto import BACKUP
from certmpc.codegen.host import Controller
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.suite import default_scenarios

DRAG = {"dynamics": {"method": "zoh", "equations": {"x": "v", "v": "force - drag * v"}}}
SAMPLED = {
    "states": {"x": {"range": [10, 20]}, "v": {"range": [-0.1, 0.1], "around": "x / 20"}},
    "disturbances": {"gear": {"values": [0, 1, 5], "preview": True}},
    "references": {"x": {"range": [-0.5, 0.25], "around": "x", "preview": True, "change": 0.01}},
}


def test_scheduling_from_the_states_is_that_of_a_parameter_with_its_value(tmp_path):
    given = cart(tmp_path, **DRAG, scheduling={"drag": {"range": [1, 2]}})
    derived = cart(tmp_path, **DRAG, scheduling={"drag": {"from": "1 + speed"}}, definitions={"speed": "v**1"})
    assert derived.columns == ("x", "v", "force_prev")
    points = uniform(derived, 20).astype(float)
    points[:, 1] = np.abs(points[:, 1])
    expected = solve(given, np.insert(points, 2, 1 + points[:, 1], axis=1)).cost
    assert solve(derived, points).cost == pytest.approx(expected, rel=1e-6)


def test_a_state_beyond_the_schedulings_domain_gets_no_certificate_but_a_sound_input(tmp_path):
    dynamics = {"dynamics": DRAG["dynamics"] | {"method": "euler"}}
    inputs = {"force": {"bounds": [-100, 100]}}
    changes = {"scheduling": {"drag": {"from": "min(abs(v), 1)"}}, "constraints": [{"expr": "x", "bounds": [-9, 9]}]}
    problem = cart(tmp_path, **dynamics, inputs=inputs, **changes)
    point = np.float32([[0, 3]])
    steps = Controller(problem, without_policy(problem, BACKUP()), STRICT)(point)
    assert not steps.certified[0]
    assert steps.u[0, 0] == pytest.approx(solve(problem, point).plan[0, 0], rel=1e-3)


def test_samples_keep_to_the_values_and_near_the_centres(tmp_path):
    problem = cart(tmp_path, **SAMPLED)
    points = uniform(problem, 3000)
    parts = problem.split(points)
    values, counts = np.unique(parts.disturbance, return_counts=True)
    assert values.tolist() == [0, 1, 5]
    assert counts / counts.sum() == pytest.approx([1 / 3] * 3, abs=0.02)
    distances = parts.reference[..., 0] - parts.state[:, :1]
    assert (distances.min(), distances.max()) == pytest.approx((-0.5, 0.25), abs=1e-3)
    assert np.abs(np.diff(distances)).max() < 0.01001
    assert np.abs(parts.state[:, 1] - parts.state[:, 0] / 20).max() == pytest.approx(0.1, abs=1e-3)
    assert np.all((problem.ranges[0] <= points) & (points <= problem.ranges[1]))


def test_episodes_and_default_scenarios_do_too(tmp_path):
    problem = cart(tmp_path, **SAMPLED)
    (episodes,) = Episodes(problem, [], 30, 0.0).batches(20, (0,))
    for episode in (*episodes, *default_scenarios(problem)):
        assert set(episode.disturbance.flat) <= {0, 1, 5}
        assert np.abs(episode.reference - episode.state[0] + 0.125).max() <= 0.375 + 1e-6
        assert abs(episode.state[1] - episode.state[0] / 20) <= 0.1 + 1e-6
    assert {value for episode in episodes for value in episode.disturbance.flat} == {0, 1, 5}


@pytest.mark.parametrize("preview", [True, False])
def test_in_episodes_a_previewed_schedule_switches_within_the_horizon(tmp_path, preview):
    problem = cart(
        tmp_path,
        horizon=8,
        disturbances={"gear": {"values": [0, 1], "preview": preview}},
        dynamics={"method": "euler", "equations": {"x": "v", "v": "force + 0.1 * gear"}},
    )
    (episodes,) = Episodes(problem, [], 200, 0.0).batches(10, (0,))
    switches = np.mean([np.count_nonzero(np.diff(episode.disturbance[:200, 0])) for episode in episodes])
    assert 30 < switches < 50 if preview else 0 < switches < 5  # half of the levels repeat the one before


def test_a_falling_table_is_the_same_points_rising(tmp_path):
    path = ROOT / "tests" / "faults" / "falling_table.yaml"
    rising = tmp_path / "rising.yaml"
    rising.write_text(path.read_text().replace("30, 20, 10", "10, 20, 30").replace("1, 2, 4", "4, 2, 1"))
    points = uniform(load_problem(path), 20)
    assert solve(load_problem(path), points).cost.tolist() == solve(load_problem(rising), points).cost.tolist()


def scheduled(**fields):
    return {"scheduling": {"q": fields}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (scheduled(**{"from": "force"}), "may use states and constants, but not inputs.force"),
        (scheduled(**{"from": "1 / v"}), "q.from: within the ranges of the states"),
        (scheduled(**{"from": "v", "range": [0, 1]}), "its range follows from those of the states"),
        (scheduled(**{"from": "v", "preview": True}), "it is held over the horizon"),
        (scheduled(**{"from": "a"}) | {"definitions": {"a": "b", "b": "a"}}, "definitions.a"),
        (scheduled(values=[0, 1], range=[0, 1]), "either 'range' or 'values'"),
        (scheduled(values=[]), "at least one is needed"),
        (scheduled(values=[0, 1], preview=True, change=1), "a walk would leave the 'values'"),
        (scheduled(values=[0, 1], around="x"), "it needs a 'range'"),
        ({"states": CART["states"] | {"x": {"range": [0, 1], "around": "v"}}}, "only around the states above it"),
        ({"tables": {"f": {"at": [3, 1, 2], "values": [0, 1, 2]}}}, "must all rise or all fall"),
    ],
    ids=str,
)
def test_a_bad_key_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        cart(tmp_path, **changes)
