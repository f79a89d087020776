"""A user's plant in closed loop, against SciPy's integrators under the same inputs."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import CART, ROOT

from certmpc import Design, InputError
from certmpc.algebra.coefficients import NUMPY_FUNCTIONS
from certmpc.data.time_signals import SWITCHES
from certmpc.simulation import integrator
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.formulas import OPERATIONS
from certmpc.simulation.loop import exact_mpc, simulate_all

# The plant's equations; the same for SciPy; and the start of its own states.
PLANTS = {
    "pendulum": ({"v": "force - 40 * sin(3 * x)"}, lambda x, v, u: [v, u - 40 * np.sin(3 * x)], {}),
    "van der Pol": (
        {"v": "1000 * (1 - 9 * x**2) * v - 300 * x + force"},
        lambda x, v, u: [v, 1000 * (1 - 9 * x**2) * v - 300 * x + u],
        {},
    ),
    "a ringing": ({"v": "force - 1e5 * x - v"}, lambda x, v, u: [v, u - 1e5 * x - v], {}),
    "a stop": ({"v": "force + 1e4 * max(0, 0.3 - x)"}, lambda x, v, u: [v, u + 1e4 * max(0, 0.3 - x)], {}),
    "a relay": (
        {"v": "force - 2 * sign(x - 0.4) + step(x)"},
        lambda x, v, u: [v, u - 2 * np.sign(x - 0.4) + (x >= 0)],
        {},
    ),
    "every function": (
        {"v": "force + cos(x) * tan(x/2) - atan(3*v) + tanh(x) / exp(v) + log(2 + x)**3 - min(sqrt(abs(x)), 0.6)"},
        lambda x, v, u: [
            v,
            u
            + np.cos(x) * np.tan(x / 2)
            - np.arctan(3 * v)
            + np.tanh(x) / np.exp(v)
            + np.log(2 + x) ** 3
            - min(abs(x) ** 0.5, 0.6),
        ],
        {},
    ),
    "a lag": ({"v": "lag", "lag": "(force - lag) / 0.2"}, lambda x, v, a, u: [v, a, (u - a) / 0.2], {"lag": 0.7}),
    "a stiff lag in small units": (
        {"tiny": "1e6 * (1e-6 * force - tiny) - 1e17 * tiny**3", "v": "1e6 * tiny"},
        lambda x, v, a, u: [v, 1e6 * a, 1e6 * (1e-6 * u - a) - 1e17 * a**3],
        {"tiny": 0},
    ),
}


def run_of(equations, initial, duration=1.5, **changes):
    scenario = {"duration": duration, "plant": "real", "initial": {"x": 0.5} | initial}
    plants = {"real": {"equations": {"x": "v"} | equations}}
    return Design(**CART | changes, plants=plants, scenarios={"run": scenario}).simulate()["run"]


@pytest.mark.parametrize("case", PLANTS)
def test_each_step_agrees_with_scipy(case):
    equations, slope, own = PLANTS[case]
    run = run_of(equations, own)
    states = np.array([run[name] for name in ("x", "v", *own)]).T
    sizes = np.maximum(np.abs(states).max(axis=0), [2, 2, *[0] * len(own)])
    assert len(states) == 15
    assert states[0, 2:].tolist() == list(own.values())
    for start, end, u in zip(states, states[1:], run["force"], strict=False):
        exact = solve_ivp(lambda _, z, u=u: slope(*z, u), (0, 0.1), start, "LSODA", rtol=1e-11, atol=1e-12 * sizes)
        assert np.abs((end - exact.y[:, -1]) / sizes).max() < 1e-5
    assert not [line for line in run.findings if "integrated only" in line]


def test_the_integrator_knows_every_function_of_the_language():
    assert {*NUMPY_FUNCTIONS, *SWITCHES} <= set(OPERATIONS)


def test_a_stiff_plant_that_equals_its_model_runs_as_the_model():
    model, same = Design.load(ROOT / "tests" / "faults" / "stiff_plant.yaml").simulate().values()
    assert same["speed"][1] == pytest.approx(17.117, abs=5e-4)
    assert same.cost == pytest.approx(model.cost, rel=1e-6)
    assert same.findings == model.findings


def test_dry_friction_stops_a_mass_and_holds_it():
    run = run_of({"v": "force - 2 * sign(v)"}, {"v": 0.3}, duration=0.5)
    assert run["force"] == pytest.approx([-0.5, -1, -1, -1, -1])
    assert run["x"][-1] == pytest.approx(0.5 + (0.3**2 - 0.05**2) / 5 + 0.05**2 / 6, abs=1e-5)
    assert abs(run["v"][-1]) < 2e-5
    assert run.findings == []


def test_accuracy_that_is_lost_is_said(monkeypatch):
    monkeypatch.setattr(integrator, "_PATIENCE", 30)
    run = run_of({"v": "force - 2 * v / abs(v)"}, {"v": 0.1}, duration=0.1)
    assert "they were integrated only to" in run.findings[0]


@pytest.mark.parametrize("equation", ["100 * v**2 + 10", "sqrt(x - 1)"])
def test_equations_without_a_solution_are_not_blamed_on_the_tuning(equation):
    run = run_of({"v": equation}, {})
    assert run.diverged
    assert run.findings[0] == "the plant's equations have no finite solution in the step from t = 0"


def test_episodes_carry_the_plants_own_states_and_do_not_affect_each_other():
    run = run_of({"v": "lag - sin(9 * x)", "lag": "(force - lag) / 0.2"}, {}, duration=3)
    policy = exact_mpc(run.problem)
    batch = next(Episodes(run.problem, [run._exact], 5, 1).batches(6, (0,)))
    assert len({episode.own_state for episode in batch}) > 2
    for episode, trace in zip(batch, simulate_all(run.problem, batch, policy), strict=True):
        assert trace.own_states[0, 0] == episode.own_state[0]
        np.testing.assert_allclose(trace.states, simulate_all(run.problem, [episode], policy)[0].states, rtol=1e-9)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({"V": "force"}, "'v' is missing; is 'V' a misspelling"),
        ({"v": 0, "force": 1}, "a name that means nothing else"),
    ],
)
def test_a_mistake_is_not_taken_for_a_state_of_the_plants_own(equations, message):
    with pytest.raises(InputError, match=message):
        run_of(equations, {})


def test_a_plant_that_falls_is_said_to_run_away_and_gets_no_range():
    falls = {"method": "zoh", "equations": {"x": "v", "v": "force - 9.8"}}
    run = Design(**CART | {"dynamics": falls}, scenarios={"falls": {"duration": 5.5}}).simulate()["falls"]
    (finding,) = run.findings
    assert finding.startswith(
        "the plant runs away under exact MPC: it is outside its ranges and still leaving them (x by 132"
    )
    assert "cover" not in finding
