"""Sensors that are slow, late, missing or blind, and that see an input: the C against a textbook Kalman filter."""

import itertools
import re
import subprocess

import control
import numpy as np
import pytest
from observer.observed import observed, point_of
from observer.reference import discrete, kalman, steady_covariance
from observer.test_filter import assert_compiles_cleanly
from support import CART, COMPILERS, ROOT, cart
from variants import plant

from certmpc import Design, InputError, Observer, load_problem, measure
from certmpc.checker.sources import Checker
from certmpc.ecu import Target, build_image, find_toolchain, run_image
from certmpc.observer import observer_sources
from certmpc.pacing.observer_cost import observer_bound

FAULTS = ROOT / "tests" / "faults"
PROCESS = {"x": 0.001, "v": 0.004, "load": 0.01}
NOISES = [0.002, 0.05, 0.02]


def filtered(problem, points, samples, inputs, names):
    """The C's estimates (steps, names), from a point for each step."""
    observer, columns, estimates = Observer(problem), [problem.columns.index(name) for name in names], []
    memory = observer.start(points[:1])
    for point, y, u in zip(points, samples, inputs, strict=True):
        estimate = observer.correct(memory, y[None], point[None])
        observer.predict(memory, estimate, u[None])
        estimates.append(estimate[0, columns])
    return np.array(estimates)


def sprung(folder, every=(1, 1, 1), delays=(0, 0, 0), scheduled=False, input_delay=0):
    """A mass on a spring, with a position sensor, an accelerometer and a tachometer."""
    forms = {"x": "x", "acceleration": "push", "tacho": "2 * v + 0.1"}
    sensors = zip(forms.items(), NOISES, every, delays, strict=True)
    section = {
        "measurements": {name: {"expr": f, "noise": s, "every": n, "delay": d} for (name, f), s, n, d in sensors},
        "unknown": {"load": {"drift": PROCESS["load"]}},
        "process_noise": {name: PROCESS[name] for name in ("x", "v")},
        "offset_free": False,
    }
    spring = {"scheduling": {"k": {"range": [1, 3]}}} if scheduled else {"constants": {"k": 2}}
    inputs = {"force": {"bounds": [-1, 1], "delay": input_delay}}
    definitions = {"push": "force - load - k * x - 0.3 * v"}
    return observed(folder, section, inputs=inputs, definitions=definitions, **spring, **plant("push"))


@pytest.mark.parametrize(
    ("every", "delays", "scheduled", "input_delay"),
    [
        ((1, 1, 1), (0, 0, 0), False, 0),
        ((1, 1, 1), (4, 0, 1), False, 2),
        ((1, 1, 1), (0, 0, 0), True, 1),
        ((7, 1, 2), (0, 0, 0), False, 0),
        ((5, 1, 3), (6, 2, 0), True, 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in itertools.product([(1, 1, 1), (3, 4, 5)], [(1, 1, 1), (0, 9, 9)], [False, True], [0, 3])
        ),
    ],
)
def test_any_pattern_of_samples_gives_kalmans_estimates(tmp_path, every, delays, scheduled, input_delay):
    """All samples, then a third missing at random, an outage, and all again for long enough to settle."""
    problem, random, count = sprung(tmp_path, every, delays, scheduled, input_delay), np.random.default_rng(0), 700
    time = np.arange(count)
    varies = scheduled and problem.observer.gains is None  # steady gains are for scheduling that stands still
    spring = 2 + np.sin(time / 9) * varies + 0.37 * (scheduled and not varies)
    chosen = np.append(np.zeros(input_delay + 1), random.uniform(-1, 1, count))  # u_k is at k + input_delay + 1
    z, steps, taken, points = np.array([0.1, -0.1, 0.2]), [], [], []
    for k in time:
        slope = np.array([-spring[k], -0.3, -1])
        a, added = np.eye(3) + 0.1 * np.array([[0, 1, 0], slope, [0, 0, 0]]), np.array([0, 0.1 * chosen[k + 1], 0])
        c, offset = np.array([[1, 0, 0], slope, [0, 2, 0]]), np.array([0, chosen[k], 0.1])
        taken.append(c @ z + offset + random.normal(0, NOISES))
        y = np.array(
            [
                taken[k - d][j] if k >= d and k % n == 0 else np.nan
                for j, (n, d) in enumerate(zip(every, delays, strict=True))
            ]
        )
        y[(random.random(3) < 0.33) & (150 < k < 300) | (300 < k < 330) | (k == 650)] = np.nan
        steps.append((a, added, c, offset, y))
        z = a @ z + added + random.normal(0, list(PROCESS.values()))
        past = {s.name: chosen[k + input_delay - j] for j, s in enumerate(problem.inputs[0].past)}
        points.append(point_of(problem, **past, **({"k": spring[k]} if scheduled else {}))[0])

    samples = np.array([step[4] for step in steps])
    ours = filtered(problem, np.array(points), samples, chosen[input_delay + 1 :, None], PROCESS)
    steps[delays[1]][4][1] = np.nan  # the input that acted before the start is not known
    process = list(PROCESS.values())
    if problem.observer.gains is None:
        first, settled = np.diag(np.maximum([0.02, 0.02, 0.006], process) ** 2), 0
    else:
        first, settled = steady_covariance(a, c, process, NOISES), 100 * any(delays)
    theirs = kalman(steps, np.zeros(3), first, process, NOISES, delays)
    np.testing.assert_allclose(ours[settled:], theirs[settled:], atol=1e-3 if scheduled and not varies else 5e-6)


def test_the_gains_become_steady_again_and_a_step_without_a_correction_counts_as_missing(tmp_path):
    problem = observed(tmp_path)
    observer, point, u = Observer(problem), np.repeat(point_of(problem), 3, axis=0), np.zeros((3, 1))
    memory, settling = observer.start(point), problem.observer.steady.settling

    def gains():
        return observer.correct(memory.copy(), np.ones((3, 1)), point)[:, :3]

    for _ in range(20):
        observer.correct(memory[:2], np.array([[0], [np.nan]]), point[:2])
        observer.predict(memory, point, u)
    assert gains()[1, 0] > 1.5 * gains()[0, 0]
    np.testing.assert_array_equal(gains()[2], gains()[1])
    for _ in range(settling):
        observer.predict(memory, observer.correct(memory, np.zeros((3, 1)), point), u)
    np.testing.assert_array_equal(gains(), np.tile(np.float32(problem.observer.gains.values.T), (3, 1)))


@pytest.mark.parametrize("gap", [10, 300])
def test_a_slow_sensor_finds_the_load(gap):
    problem, count = load_problem(FAULTS / "slow_sensor.yaml"), 20 * gap
    samples = np.where(np.arange(count) % gap, np.nan, 0.0)[:, None]
    points, inputs = np.repeat(point_of(problem), count, axis=0), np.full((count, 1), -0.3)
    ours = filtered(problem, points, samples, inputs, ["x", "v", "load"])
    assert ours[-1] == pytest.approx([0, 0, 0.3], abs=1e-4)

    a, b = discrete([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [[0], [1], [0]], 0.1)
    steps, process = [(a, -0.3 * b[:, 0], [[1, 0, 0]], 0, y) for y in samples], [0.004, 0.004, 0.02]
    theirs = kalman(steps, np.zeros(3), steady_covariance(a, [[1, 0, 0]], process, [0.002]), process, [0.002])
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=2e-4)


def test_a_late_sensor_gives_the_present_state():
    design = Design.load(FAULTS / "sensor_delay.yaml")
    run = design.replace(scenarios={"fall": {"duration": 0.5, "initial": {"h": 0.8}, "noise": False}}).simulate()[
        "fall"
    ]
    assert np.abs(run["h"][10:] - run["h"][:-10]).max() > 0.05
    np.testing.assert_allclose(run.measurements["h"], [np.nan] * 10 + [*run["h"][:-10]], atol=1e-7)
    np.testing.assert_allclose([run["h_est"], run.estimates["v"]], [run["h"], run["v"]], atol=2e-6)


def test_a_bias_is_held_at_a_standstill_and_found_on_the_move():
    problem, random, bias = load_problem(FAULTS / "standstill_bias.yaml"), np.random.default_rng(0), 0.02
    speeds = np.interp(np.arange(1500), [200, 250, 600, 650, 1200, 1250], [0, 20, 20, 0, 0, 10])
    z, steps = np.array([0, 0, bias]), []
    for v in speeds:
        a, b = discrete([[0, v, 0], [0, 0, v / 2.8], [0, 0, 0]], [[0], [v / 2.8], [0]], 0.05)
        steps.append((a, -bias * b[:, 0], np.eye(2, 3), 0, z[:2] + random.normal(0, [0.02, 0.005])))
    points = np.vstack([point_of(problem, v=v, bias=-0.01) for v in speeds])
    samples, inputs = np.array([step[4] for step in steps]), np.full((len(steps), 1), -bias)
    ours = filtered(problem, points, samples, inputs, ["ey", "psi", "bias"])
    process = 0.001 * np.array([2, 0.4, 0.6])
    theirs = kalman(steps, [0, 0, -0.01], np.diag([0.02, 0.004, 0.0006]) ** 2, process, [0.02, 0.005])
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert np.all(ours[:200, 2] == np.float32(-0.01))
    assert np.ptp(ours[800:1200, 2]) < 1e-7
    assert ours[300:600, 2].mean() == pytest.approx(bias, abs=2e-4)


def test_the_variance_of_a_bias_that_stays_unseen_does_not_wind_up():
    problem = load_problem(FAULTS / "standstill_bias.yaml")
    observer, point = Observer(problem), point_of(problem, v=0)
    memory = observer.start(point)
    memory[0, -1] = 0.999  # its variance, in widths of its range, after 9,990 steps
    for _ in range(50):
        observer.predict(memory, point, np.zeros((1, 1)))
    assert memory[0, -1] == 1


def test_an_output_with_feedthrough_from_python_control_can_be_measured():
    system = control.c2d(control.ss([[0, 1], [-4, -1]], [[0], [0.7]], [[1, 0]], 0, outputs=["y"]), 0.1, "tustin")
    stated = {"dynamics": None, "cost": {"Q": 10, "R": 0.01}, "references": {"y": {"range": (-0.1, 0.1)}}}
    step = {"duration": 4, "signals": {"y_ref": 0.1}, "initial": {"force_prev": 0.4}, "noise": False}
    design = Design(
        system, **CART | stated, observer={"measurements": {"y": {"noise": 1e-3}}}, scenarios={"step": step}
    )
    run = design.simulate()["step"]
    states, last = np.array([run["x"], run["v"]]), np.append(0.4, run["force"][:-1])
    assert system.D[0, 0] == pytest.approx(0.0016, abs=1e-4)
    np.testing.assert_allclose(run.measurements["y"], (system.C @ states)[0] + system.D[0, 0] * last, atol=1e-7)
    np.testing.assert_allclose([run["x_est"], run["v_est"]], states, atol=1e-6)
    assert measure(design.problem, point_of(design.problem, force_prev=0.5)) == pytest.approx(0.5 * system.D)


def test_simulated_sensors_are_slow_late_and_noisy_and_see_the_input_that_acts(tmp_path):
    problem = sprung(tmp_path, every=(3, 1, 1), delays=(2, 0, 0), input_delay=2)
    with pytest.raises(InputError, match="reads the input 'force'"):
        measure(problem, point_of(problem))
    start = {"duration": 30, "initial": {"x": 0.5, "force_prev": 0.25}, "signals": {"load": "0.2 * sin(t)"}}
    design = Design.load(tmp_path / "problem.yaml").replace(
        scenarios={"noisy": start, "clean": start | {"noise": False}}
    )
    for name, run in design.simulate().items():
        acting = np.append([0.25] * 3, run["force"][:-3])
        true = [np.roll(run["x"], 2), acting - run["load"] - 2 * run["x"] - 0.3 * run["v"], 2 * run["v"] + 0.1]
        errors = np.array(list(run.measurements.values())) - true
        assert np.flatnonzero(np.isfinite(errors[0])).tolist() == list(range(3, 300, 3))
        assert np.sqrt(np.nanmean(errors**2, axis=1)) == pytest.approx(np.multiply(NOISES, name == "noisy"), 0.2, 1e-6)


def test_sampling_that_hides_a_mode_is_refused(tmp_path):
    swing = plant("force - (pi / 0.5)**2 * x", "zoh")  # half a turn in five steps

    def read(every):
        return cart(tmp_path, **swing, observer={"measurements": {"x": {"noise": 0.01, "every": every}}})

    assert "with gains that vary with time" in read(4).remarks.notes[0]
    with pytest.raises(InputError, match="would not converge with the sensors' 'every'"):
        read(5)


def test_an_unstable_plant_is_found_again_after_any_outage(tmp_path):
    problem = cart(tmp_path, **plant("force + 30 * x"), observer={"measurements": {"x": {"noise": 0.01, "delay": 2}}})
    gaps, observer = np.array([5, 15, 30, 50, 100, 400]), Observer(problem)
    rest = np.repeat(point_of(problem, x=0.01), len(gaps), axis=0)
    memory = observer.start(np.zeros_like(rest))
    for k in range(450):
        estimate = observer.correct(memory, np.where(k < gaps, np.nan, 0.01)[:, None], rest)
        observer.predict(memory, rest, np.full((len(gaps), 1), -0.3))
        assert np.isfinite(memory).all()
    np.testing.assert_allclose(estimate, rest, atol=1e-5)


CASES = {
    "steady": {"delays": (3, 0, 1)},
    "scheduled": {"scheduled": True},
    "varying": {"every": (2, 1, 1), "delays": (3, 0, 1), "scheduled": True},
}
ONE_STEP = """#include "cart_observer.h"
int one_step(const float *in, float *out)
{
    static cart_observer observer;
    static cart_params params;
    if (in[3] != 0.0f) {
        cart_observer_init(&observer, &params);
        return 0;
    }
    cart_observer_correct(&observer, (const cart_measurements *)in, &params);
    cart_observer_predict(&observer, &params, &in[3]);
    out[0] = params.x;
    return 0;
}
"""


@pytest.mark.parametrize("isa", ["thumb", pytest.param("tricore", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "case", ["steady", *(pytest.param(c, marks=pytest.mark.slow) for c in ("scheduled", "varying"))]
)
def test_the_static_bound_holds_whichever_samples_are_missing(tmp_path, case, isa):
    problem, toolchain = sprung(tmp_path, **CASES[case]), find_toolchain(Target(isa, 1e8, 1, isa))
    files = assert_compiles_cleanly(problem, tmp_path, COMPILERS)
    (tmp_path / "one_step.c").write_text(ONE_STEP)
    image = build_image(toolchain, [*files, tmp_path / "one_step.c"], "one_step", tmp_path / "image.elf")
    patterns = [[*pattern, 0] for pattern in itertools.product([0.1, np.nan], repeat=3)]
    seen = run_image(image, np.array([[0, 0, 0, 1], *patterns * 2]), 1).instructions.max()
    bound = observer_bound(problem, Checker(problem).sources() | observer_sources(problem), toolchain)
    assert image.library_symbols == ()
    assert seen <= bound.instructions < 2.5 * seen


@pytest.mark.slow
@pytest.mark.parametrize("isa", ["thumb", "tricore"])
@pytest.mark.parametrize(("count", "timing"), [(4, {"delay": 17}), (9, {"every": 3})])
def test_a_filter_whose_loops_stay_rolled_has_a_bound_too(tmp_path, count, timing, isa):
    names = [f"x{i}" for i in range(count)]
    chain = {name: f"{before} - {name}" for before, name in zip(["force", *names], names, strict=False)}
    problem = cart(
        tmp_path,
        states={name: {"range": [-1, 1]} for name in names},
        dynamics={"method": "zoh", "equations": chain},
        cost={"Q": 1, "R": 1},
        observer={"measurements": {names[-1]: {"noise": 0.01} | timing}},
    )
    sources, size = Checker(problem).sources() | observer_sources(problem), count + timing.get("delay", 0)
    bound = observer_bound(problem, sources, find_toolchain(Target(isa, 1e8, 1, isa)))
    assert 1.5 < bound.instructions / ((count + 1) * size**2) < 20


@pytest.mark.slow
@pytest.mark.needs("cppcheck")
@pytest.mark.parametrize("case", CASES)
def test_every_misra_finding_is_a_listed_deviation(tmp_path, case):
    files = assert_compiles_cleanly(sprung(tmp_path, **CASES[case]), tmp_path, [])
    command = ["cppcheck", "--addon=misra", "--std=c99", "--enable=style", "-q", *files]
    report = subprocess.run(command, capture_output=True, text=True).stderr
    found = set(re.findall(r"\[misra-c2012-([\d.]+)\]", report))
    listed = re.findall(r"^\| (\d+\.\d+) \|", (ROOT / "docs" / "misra.md").read_text(), flags=re.MULTILINE)
    assert found
    assert found <= set(listed), report


@pytest.mark.parametrize("plant_name", [None, "same"])
def test_an_accelerometer_behind_a_delay_of_a_fraction_of_a_step(plant_name):
    equations = {"x": "v", "v": "force - 2 * x"}
    design = Design(
        **CART
        | {
            "inputs": {"force": {"bounds": [-1, 1], "delay": 1.5}},
            "dynamics": {"method": "zoh", "equations": equations},
        },
        observer={"measurements": {"push": {"expr": equations["v"], "noise": 0.01, "every": 2, "delay": 1}}},
        plants={"same": {"equations": equations}},
        scenarios={"back": {"duration": 3, "initial": {"x": 0.5}, "plant": plant_name, "noise": False}},
    )
    run = design.simulate()["back"]
    pushed = np.append([0, 0], run["force"][:-2]) - 2 * run["x"]  # at the end of step k - 1, u_{k-2} acts
    np.testing.assert_allclose(run.measurements["push"][2::2], pushed[1:-1:2], atol=1e-6)
    np.testing.assert_allclose([run["x_est"], run["v_est"]], [run["x"], run["v"]], atol=2e-6)
