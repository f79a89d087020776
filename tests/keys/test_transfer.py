"""Transfer functions and fractional delays, against sums of step responses that SciPy works out."""

import re

import numpy as np
import pytest
from scipy import signal
from support import CART, cart, write_problem

from certmpc import Design, InputError, load_problem
from certmpc.model.rollout import trajectory

DT, STEPS = 0.5, 14
ALONE = {
    "dt": DT,
    "horizon": STEPS,
    "states": None,
    "dynamics": None,
    "inputs": {"u": {"bounds": [-1, 1]}},
    "disturbances": {"d": {"range": [-1, 1], "preview": True}},
    "cost": {"Q": 1, "R": 1},
}
SAMPLES = dict(zip("ud", np.random.default_rng(0).uniform(-1, 1, (2, STEPS)), strict=True))


def response(samples, num, den, delay=0.0):
    """At the steps 0 to STEPS. Each change of the held signal adds a step response."""
    total = np.zeros(STEPS + 1)
    for j, change in enumerate(np.diff(samples, prepend=0.0)):
        for k in range(STEPS + 1):
            if (time := (k - j) * DT - delay) > 1e-12:
                total[k] += change * signal.step((num, den), T=[0, time])[1][-1]
            elif time > -1e-12 and len(num) == len(den):
                total[k] += change * num[0] / den[0]
    return total


def first_output(problem):
    """Along the horizon, from rest."""
    point = np.zeros((1, len(problem.columns)))
    point[0, problem.layout.disturbance[:, 0]] = SAMPLES["d"]
    point[0, problem.layout.scheduling] = 1.0
    steps = trajectory(problem, problem.split(point), SAMPLES["u"][None, :, None])
    return np.array([problem.outputs.errors.times(*step)[0, 0] for step in steps])


def term(num, den, delay=0.0):
    return {"num": num, "den": den, "delay": delay}


@pytest.mark.parametrize(
    ("terms", "n_states"),
    [
        ({"u": term([2], [3, 1], 1.3)}, 1),
        ({"u": term([2], [3, 1], 0.2), "d": term([-1], [6, 2], 0.7)}, 3),
        ({"u": term([-1, 1], [1, 0.4, 2, 0], 1.0), "d": term([1], [2, 1, 0])}, 4),
        ({"u": term([1], [1, -0.3]), "d": term([1], [1, 2, 1])}, 3),
        ({"u": term([3, 1], [1, 1], 0.6)}, 2),
        ({"u": term([3], [2], 1.0), "d": term([1, 0], [1, 2], 0.5)}, 3),
    ],
    ids=str,
)
def test_the_signal_is_exact_under_a_zero_order_hold(tmp_path, terms, n_states):
    problem = cart(tmp_path, **ALONE, transfer={"y": terms})
    expected = sum(response(SAMPLES[source], **own) for source, own in terms.items())
    assert problem.n_states == n_states
    assert first_output(problem) == pytest.approx(expected[1:], abs=1e-10)


def test_a_signal_with_its_input_in_it_is_taken_at_the_start_of_the_step(tmp_path):
    problem = cart(tmp_path, **ALONE, transfer={"y": {"u": term([3, 1], [1, 1])}})
    assert first_output(problem) == pytest.approx(response(SAMPLES["u"], [3, 1], [1, 1])[:-1], abs=1e-10)


LAG = {"states": {"x": {"range": [-1, 1]}}, "scheduling": {"q": {"range": [0.5, 2]}}, "outputs": ["x"]}


@pytest.mark.parametrize(
    ("dynamics", "tolerance"),
    [
        ({"equations": {"x": "u - x"}}, 1e-10),
        ({"equations": {"x": "u - q * x"}}, 1e-6),
        ({"grid": {"q": [0.5, 1, 2]}, "A": [-0.5, -1, -2], "B": 1}, 1e-10),
    ],
)
def test_a_delay_may_be_a_fraction_of_a_step(tmp_path, dynamics, tolerance):
    inputs = {"u": {"bounds": [-1, 1], "delay": 2.3}}
    problem = cart(tmp_path, **ALONE | LAG | {"inputs": inputs, "dynamics": dynamics | {"method": "zoh"}})
    assert problem.columns[-3:] == ("u_prev", "u_prev_2", "u_prev_3")
    assert first_output(problem) == pytest.approx(response(SAMPLES["u"], [1], [1, 1], 2.3 * DT)[1:], abs=tolerance)


def test_equations_that_use_the_signal_are_exact_too_and_delays_add_up(tmp_path):
    changes = {
        "inputs": {"u": {"bounds": [-1, 1], "delay": 0.8}},
        "transfer": {"y": {"u": term([3, 1], [2, 1], 0.35)}},
        "dynamics": {"method": "zoh", "equations": {"x": "y - x"}},
    }
    expected = response(SAMPLES["u"], [3, 1], [2, 3, 1], 0.75)
    assert first_output(cart(tmp_path, **ALONE | LAG | changes)) == pytest.approx(expected[1:], abs=1e-10)


def test_a_hidden_states_range_is_what_the_sources_can_reach(tmp_path):
    inputs = {"u": {"bounds": [-1, 0.5]}}
    problem = cart(tmp_path, **ALONE | {"inputs": inputs}, transfer={"y": {"u": term([4], [5, 1], 0.7)}})
    assert [(s.name, s.low, s.high) for s in problem.states] == [("y_x1", -4, 2)]


def test_an_observer_of_the_hidden_states_leaves_no_offset():
    """Two integrators that were kept apart could not be observed."""
    terms = {"u": term([1], [2, 1, 0], 0.8), "w": term([1], [4, 1, 0])}
    design = Design(
        name="tank",
        dt=0.5,
        horizon=12,
        t_max=0.01,
        inputs={"u": {"bounds": [-1, 1]}},
        disturbances={"w": {"range": [-0.3, 0.3]}},
        transfer={"y": terms},
        references={"y": {"range": [-1, 1]}},
        cost={"Q": 1, "R": 0.1},
        observer={"measurements": {"y": {"noise": 0.001}}, "unknown": ["w"]},
        scenarios={"load": {"duration": 80, "noise": False, "signals": {"y_ref": 0.5, "w": 0.2}}},
    )
    run = design.simulate()["load"]
    assert (run["y"][-1], run["u"][-1]) == pytest.approx((0.5, -0.2), abs=1e-3)


def test_a_scenarios_own_plant_gets_its_input_at_the_fraction_and_hidden_states_follow_the_model():
    keys = CART | {"dynamics": CART["dynamics"] | {"method": "zoh"}, "outputs": ["x", "y"]}
    keys |= {"inputs": {"force": {"bounds": [-1, 1], "delay": 0.4}}, "transfer": {"y": {"force": term([1], [1, 1])}}}
    start = {"duration": 1, "initial": {"x": 0.1}}
    scenarios = {"model": start, "plant": start | {"plant": "same"}}
    runs = Design(**keys, plants={"same": {"equations": CART["dynamics"]["equations"]}}, scenarios=scenarios).simulate()
    for name in ("x", "v", "y"):
        assert np.ptp(runs["model"][name]) > 0.01
        assert runs["plant"][name] == pytest.approx(runs["model"][name], abs=1e-6)


def of_u(**fields):
    return ALONE | {"transfer": {"y": {"u": term([1], [1, 1]) | fields}}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (of_u(num=[1, 0, 0]), "transfer.y.u: it is improper"),
        (of_u(den=[0, 0]), "the denominator is 0"),
        (of_u(den=[2]), "the model has no state"),
        (of_u(den=[[1, 2], [3, 4]]), "expected a list of 1 to 65 coefficients"),
        (of_u(delay=-1), "must be at least 0"),
        (of_u(delay=1e6), "steps are over the limit"),
        (of_u() | {"inputs": {"u": None}}, "inputs.u: a transfer function's states are sampled"),
        (of_u() | {"constants": {"y_x1": 1}}, "constants.y_x1: a transfer function's hidden state has this name"),
        (of_u() | {"states": CART["states"]}, "states: they need 'dynamics'"),
        (ALONE | {"transfer": {"y": {"uu": term([1], [1, 1])}}}, "'uu' is not an input or a disturbance"),
        (ALONE | {"transfer": {"y": None}}, "expected at least one"),
        (ALONE, "the key 'states' is missing"),
        ({"inputs": {"force": {"bounds": [-1, 1], "delay": 0.5}}}, "a fraction needs 'zoh'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_key_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        load_problem(write_problem(tmp_path, **changes))
