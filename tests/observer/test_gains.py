"""The observer's gains against python-control's, and the choices that are refused."""

import re

import control
import numpy as np
import pytest
from observer.observed import LOADED, POSITION, observed, point_of
from support import cart
from variants import plant

from certmpc.cli import main
from certmpc.errors import InputError
from certmpc.observer.design import kalman
from certmpc.observer.host import Observer

NOISY = {
    "measurements": {"x": {"noise": 0.01}, "mix": {"expr": "v + 0.5 * x", "noise": 0.2}},
    "unknown": {"load": {"drift": 0.003}},
    "process_noise": {"x": 0, "v": 0.02},
}
SPRING = {"scheduling": {"k": {"range": [0.5, 30]}}} | plant("(force - load) / k - k * x - v", "zoh")
X = {"x": {"noise": 0.01}}
BIASED = {"disturbances": LOADED["disturbances"] | {"bias": {"range": [-1, 1]}}}
LAGGED = {
    "states": {name: {"range": [-1, 1]} for name in ("x", "v", "heat")},
    "dynamics": {"method": "zoh", "equations": {"x": "v", "v": "force - load", "heat": "force - heat / 4"}},
    "cost": {"Q": 1, "R": 1},
}


def spring(k):
    """A with the load as a state, discretised by python-control."""
    system = control.ss([[0, 1, 0], [-k, -1, -1 / k], [0, 0, 0]], np.zeros((3, 1)), np.eye(3), 0)
    return control.c2d(system, 0.1).A


def filter_gain(a, c, process, sensors):
    """dlqe gives the predictor's gain, which is A times the filter's."""
    return np.linalg.solve(a, control.dlqe(a, np.eye(len(a)), c, np.diag(process) ** 2, np.diag(sensors) ** 2)[0])


def test_the_default_noise_is_a_share_of_each_range(tmp_path):
    a = np.array([[1, 0.1, 0], [0, 1, -0.1], [0, 0, 1]])
    expected = filter_gain(a, [[1, 0, 0]], [0.002, 0.002, 0.006], [0.01])
    np.testing.assert_allclose(observed(tmp_path).observer.gains.values, expected, rtol=1e-8)


def test_scheduled_gains_agree_with_python_control(tmp_path):
    problem = observed(tmp_path, NOISY, **SPRING)

    def expected(values):
        c = [[1, 0, 0], [0.5, 1, 0]]
        return np.array([filter_gain(spring(k), c, [0, 0.02, 0.003], [0.01, 0.2]) for k in values])

    gains = problem.observer.gains
    np.testing.assert_allclose(gains.values, expected(gains.points[0]), rtol=1e-4, atol=1e-7)

    # Between the nodes, as the C applies them: a unit measurement moves an estimate of 0 by its gain.
    between, observer = np.geomspace(0.5, 30, 60), Observer(problem)
    points = np.vstack([point_of(problem, k=k) for k in between])
    estimates = [observer.correct(observer.start(points), np.tile(y, (60, 1)), points) for y in np.eye(2)]
    applied = np.stack(estimates, axis=2)[:, [problem.columns.index(name) for name in ("x", "v", "load")]]
    error, exact = np.abs(applied - expected(between)) * [0.01, 0.2], np.abs(expected(between)) * [0.01, 0.2]
    assert np.all(error.max(axis=(0, 2)) < 0.01 * exact.max(axis=(0, 2)))


def test_gains_that_are_unstable_between_their_nodes_give_way_to_ones_that_vary(tmp_path, monkeypatch):
    turning = {"y": {"expr": "cos(k) * x + sin(k) * v", "noise": 0.001}}
    rotor = {"method": "discrete", "equations": {"x": "1.1 * v + force", "v": "-1.1 * x"}}
    changes = {"scheduling": {"k": {"range": [0, 6]}}, "dynamics": rotor, "observer": {"measurements": turning}}
    assert len(cart(tmp_path, **changes).observer.gains.points[0]) > 10
    monkeypatch.setattr(kalman, "_MOST_POINTS", 2)
    problem = cart(tmp_path, **changes)
    assert problem.observer.gains is None
    assert re.search(r"vary with time, since it is not stable at k = [23].* between 2 points", problem.remarks.notes[0])


def scheduled(low, high, acceleration):
    return {"scheduling": {"k": {"range": [low, high]}}} | plant(acceleration)


REFUSED = {
    "an integrator": ({"measurements": {"v": {"noise": 1}}}, {}, "sees the state 'x', and an error in it never decays"),
    "an idle disturbance": (POSITION, plant("force"), "sees the unknown disturbance 'load', and"),
    "a bias on an integrator": (
        {"measurements": {"y": {"expr": "x + bias", "noise": 1}}, "unknown": ["bias"]},
        BIASED,
        "a combination of the state 'x' and the unknown disturbance 'bias'",
    ),
    "two loads": (
        POSITION | {"unknown": ["load", "bias"]},
        BIASED | plant("force - load - 3 * bias", "zoh"),
        "'load' and the unknown disturbance 'bias'.*2 unknown disturbances need at least as many measurements",
    ),
    "a decaying mode": (POSITION, LAGGED, "'heat', a mode with a time constant of 4 s.*'require: detectable'"),
    "no noise": ({"measurements": X, "process_noise": {"x": 0, "v": 0}}, {}, "too little process noise"),
    "a reference": (
        {"measurements": {"a": {"expr": "x - x_ref", "noise": 1}}},
        {"references": {"x": {"range": [0, 1]}}},
        "no sensor reads a reference",
    ),
    "only an input": ({"measurements": X | {"force": {"noise": 1}}}, {}, "force: it has no state and no unknown"),
    "never": ({"measurements": {"x": {"noise": 1, "every": 0}}}, {}, "every: must be positive"),
    "half a step late": ({"measurements": {"x": {"noise": 1, "delay": 0.5}}}, {}, "delay: expected a whole number"),
    "too late": ({"measurements": {n: {"noise": 1, "delay": 200} for n in "xv"}}, {}, "add up to 400 steps"),
    "unseen at any scheduling": (POSITION, scheduled(1, 2, "force - k * v"), "at k = 1.5: .* disturbance 'load'"),
    "a known signal": ({"measurements": X | {"load": {"noise": 1}}}, {}, "load: it has no state and no unknown"),
    "a product": ({"measurements": {"p": {"expr": "x * v", "noise": 1}}}, {}, "not affine"),
    "a pole": ({"measurements": {"p": {"expr": "x / k", "noise": 1}}}, scheduled(-1, 1, "force"), "narrow the range"),
    "a misspelt state": ({"measurements": {"X": {"noise": 1}}}, {}, "did you mean 'x'"),
    "two meanings": ({"measurements": X}, {"outputs": {"x": "2 * x", "v": "v"}}, "say which with 'expr'"),
    "a bad name": ({"measurements": {"a b": {"expr": "x", "noise": 1}}}, {}, "a name has only letters"),
    "a list": ({"measurements": ["x"]}, {}, "each needs its noise"),
    "no sensor": ({"measurements": {}}, {}, "there must be 1 to 64"),
    "a perfect sensor": ({"measurements": {"x": {"noise": 0}}}, {}, "noise: must be positive"),
    "an unknown state": (POSITION | {"unknown": ["v"]}, {}, "'v' is not a disturbance"),
    "listed twice": (POSITION | {"unknown": ["load", "load"]}, {}, "listed twice"),
    "no drift": (POSITION | {"unknown": {"load": {"drift": 0}}}, {}, "drift: must be positive"),
    "noise on no state": (POSITION | {"process_noise": {"load": 1}}, {}, "process_noise.load: unknown key"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_choice_that_cannot_work_is_refused_with_the_reason(tmp_path, case):
    observer, changes, reason = REFUSED[case]
    with pytest.raises(InputError, match=reason):
        observed(tmp_path, observer, **changes)


UNSEEN_IN_A_PART = {
    "at the end of a range": (POSITION, scheduled(0, 2, "force - k * load"), "at k = 0: .* disturbance 'load'"),
    "inside a range": (POSITION, scheduled(0, 2, "force - (k - 0.777) * load"), "at k = 0.777: .* disturbance 'load'"),
    "in a narrow dip of a table": (
        POSITION,
        scheduled(0, 1, "force - dip(k) * load")
        | {"tables": {"dip": {"at": [0.4, 0.401, 0.402], "values": [1, -0.7, 1]}}},
        r"at k = 0.40(06|14): .* disturbance 'load'",
    ),
    "a sensor that fades": (
        {"measurements": {"y": {"expr": "(k - 1.234) * x", "noise": 0.01}}},
        scheduled(0, 2, "force"),
        "at k = 1.234: .* state 'x'",
    ),
}


@pytest.mark.parametrize("case", UNSEEN_IN_A_PART)
def test_a_mode_that_is_unseen_in_a_part_of_the_range_is_found_and_may_be_refused(tmp_path, case):
    observer, changes, reason = UNSEEN_IN_A_PART[case]
    problem = observed(tmp_path, observer, **changes)
    assert problem.observer.gains is None
    assert re.search(f"{reason}.* the model alone predicts it there", problem.remarks.warnings[0])
    with pytest.raises(InputError, match=reason):
        observed(tmp_path, observer | {"require": "observable"}, **changes)


def test_check_gives_the_reason(tmp_path, capsys):
    with pytest.raises(InputError):
        observed(tmp_path, {"measurements": {"v": {"noise": 1}}})
    assert main(["check", str(tmp_path / "problem.yaml")]) != 0
    assert "observer: not observable: no measurement sees the state 'x'" in capsys.readouterr().err


def test_a_hidden_mode_that_decays_may_be_allowed_and_no_other(tmp_path):
    problem = observed(tmp_path, POSITION | {"require": "detectable"}, **LAGGED)
    assert "observer: its slowest error has a time constant of 4 s" in problem.remarks.notes
    with pytest.raises(InputError, match="the state 'x', and an error in it never decays"):
        observed(tmp_path, {"measurements": {"v": {"noise": 1}}, "require": "detectable"}, **LAGGED)


def test_units_do_not_change_the_filter(tmp_path):
    states = {"x": {"range": [-1e-6, 1e-6]}, "v": {"range": [-1e6, 1e6]}}
    dynamics = {"method": "euler", "equations": {"x": "1e-12 * v", "v": "1e6 * (force - load)"}}
    sensor = POSITION | {"measurements": {"x": {"noise": 1e-8}}}
    gains = observed(tmp_path, sensor, states=states, dynamics=dynamics).observer.gains.values
    np.testing.assert_allclose(gains, observed(tmp_path).observer.gains.values * [[1], [1e12], [1e6]], rtol=1e-7)
