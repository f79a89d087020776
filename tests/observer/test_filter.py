"""The observer's C against a filter in float64, and as a firmware engineer meets it."""

import re
import subprocess

import numpy as np
import pytest
from observer.observed import LOADED, POSITION, observed, point_of
from support import COMPILERS, ROOT, STRICT, cart, uniform
from variants import COMBINED, DRAG, FEATURES, plant

from certmpc.checker.sources import Checker
from certmpc.codegen.sources import write_sources
from certmpc.ecu import Target, build_image, find_toolchain
from certmpc.errors import InputError
from certmpc.model.rollout import next_state
from certmpc.observer import measure, observer_sources
from certmpc.observer.host import Observer

# Two sensors, one of them scheduled and biased; a known and an unknown preview; a delay, a table and operating points.
EVERYTHING = COMBINED | {
    "scheduling": {"drag": {"range": [0.5, 2], "preview": True}, "tilt": {"range": [0, 1]}},
    "disturbances": COMBINED["disturbances"] | {"bias": {"range": [99, 101]}, "wind": {"range": [50, 51]}},
    "observer": {
        "measurements": {"x": {"noise": 0.01}, "c0": {"expr": "exp(tilt) * v + bias - wind + 2", "noise": 0.05}},
        "unknown": {"bias": {"drift": 0.001}, "load": None},
    },
    **plant("gain(drag) * (force - load) - drag * v + 0.1 * (wind - 50) + sin(tilt)", "rk4"),
}
THREE_AXES = {
    "scheduling": {name: {"range": [1, 2]} for name in "abc"},
    **plant("a * (force - load) - 3 * b * v - 9 * c * x"),
}


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    problem = cart(tmp_path_factory.mktemp("everything"), **EVERYTHING)
    return problem, Observer(problem)


def columns_by_estimate(problem):
    signals = {s.name: s for s in problem.signals}
    names = [s.name for s in problem.states] + list(problem.observer.unknown)
    return [[problem.columns.index(column) for column in problem.columns_of(signals[name])] for name in names]


def assert_follows_float64(problem, observer):
    """Each step has other signals and inputs. No sample is missing, so the gains are the steady ones."""
    random, columns, count = np.random.default_rng(0), columns_by_estimate(problem), 40
    start = uniform(problem, count)
    memory, z = observer.start(start), start[:, [own[0] for own in columns]].astype(float)

    def with_estimates(points):
        points = points.astype(float)
        for i, own in enumerate(columns):
            points[:, own] = z[:, [i]]
        return points

    for step in range(1, 20):
        given, u = uniform(problem, count, step), random.uniform(-1, 1, (count, problem.n_inputs))
        u = (u + problem.origin[problem.stack["u"]]).astype(np.float32)
        samples = measure(problem, given).astype(np.float32)
        innovation = samples - measure(problem, with_estimates(given))
        for j, sensor in enumerate(problem.observer.measurements):
            innovation[:, j] -= sensor.period * np.round(innovation[:, j] / (sensor.period or 1))
        z += np.matvec(problem.observer.gains.at(problem.split(with_estimates(given)).scheduling[:, 0]), innovation)
        z[:, : problem.n_states] = problem.wrapped(z[:, : problem.n_states])
        estimate = observer.correct(memory, samples, given)
        assert estimate.dtype == np.float32
        np.testing.assert_allclose(estimate, with_estimates(given), rtol=2e-7, atol=5e-5)
        observer.predict(memory, estimate, u)
        z[:, : problem.n_states] = next_state(problem, with_estimates(given), u)


def assert_compiles_cleanly(problem, folder, compilers):
    sources = {f"{problem.name}.h": Checker(problem).sources()[f"{problem.name}.h"]} | observer_sources(problem)
    files = write_sources(sources, folder)
    for compiler in compilers:
        command = [*compiler, *STRICT, "-O1", "-c", *files, "-o", folder / "out.o"]
        finished = subprocess.run(command, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr
    return files


def test_without_the_section_there_is_no_observer(tmp_path):
    problem = cart(tmp_path)
    assert problem.observer is None
    assert observer_sources(problem) == {}
    with pytest.raises(InputError, match="has no 'observer' section"):
        Observer(problem)


def test_sensors_read_their_expressions(everything):
    problem, _ = everything
    point = point_of(problem, x=300.25, v=0.3, tilt=0.7, bias=100.5, wind=50.2, x_ref=np.nan)
    np.testing.assert_allclose(measure(problem, point), [[300.25, np.exp(0.7) * 0.3 + 100.5 - 50.2 + 2]], rtol=1e-13)


def test_the_c_follows_a_filter_in_float64(everything):
    assert len(everything[0].observer.gains.variables) == 2
    assert_follows_float64(*everything)


def test_gains_on_three_axes(tmp_path):
    problem = observed(tmp_path, **THREE_AXES)
    assert len(problem.observer.gains.variables) == 3
    assert_follows_float64(problem, Observer(problem))


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_of_the_problem_file(tmp_path, feature):
    problem = cart(tmp_path, **FEATURES[feature], observer={"measurements": POSITION["measurements"]})
    assert_compiles_cleanly(problem, tmp_path, COMPILERS[:2])
    assert_follows_float64(problem, Observer(problem))


def test_a_parameter_that_is_not_finite_keeps_its_last_value(everything):
    problem, observer = everything
    points, u = uniform(problem, 3), np.full((3, 1), 0.2)
    bad = np.broadcast_to([[np.nan], [np.inf], [-np.inf]], points.shape)
    memory, samples = observer.start(points), measure(problem, uniform(problem, 3, 1))
    twin = memory.copy()
    for _ in range(3):
        observer.correct(memory, samples, points)
        observer.predict(memory, points, u)
        observer.correct(twin, samples, bad)
        observer.predict(twin, bad, u)
    np.testing.assert_array_equal(twin, memory)


def test_it_recovers_from_any_floats(tmp_path):
    problem, random = observed(tmp_path, **DRAG, **plant("force - load - v / drag")), np.random.default_rng(0)
    observer, count = Observer(problem), 500

    def wild(columns):
        special = random.choice([np.nan, np.inf, -np.inf, 3e38, -3e38, 0, 1e8], (count, columns))
        bits = random.integers(0, 2**32, (count, columns), dtype=np.uint32).view(np.float32)
        return np.where(random.random((count, columns)) < 0.5, special.astype(np.float32), bits)

    memory = observer.start(wild(len(problem.columns)))
    for _ in range(20):
        estimate = observer.correct(memory, wild(1), wild(len(problem.columns)))
        assert np.isfinite(estimate[:, np.concatenate(columns_by_estimate(problem))]).all()
        observer.predict(memory, estimate, wild(1))
        assert np.isfinite(memory).all()
    rest = np.repeat(point_of(problem, x=0.5, v=0, load=0.2), count, axis=0)
    for _ in range(900):
        estimate = observer.correct(memory, np.full((count, 1), 0.5), rest)
        observer.predict(memory, rest, np.full((count, 1), 0.2))
    np.testing.assert_allclose(estimate, rest, atol=1e-4)


def test_rows_of_the_memory_are_loops_of_their_own(everything):
    problem, observer = everything
    points = uniform(problem, 6)
    whole, samples = observer.start(points), measure(problem, points) + 0.1
    sliced, before = whole.copy(), whole.copy()
    observer.correct(whole, samples, points)
    observer.correct(sliced[::2], samples[::2], points[::2])
    np.testing.assert_array_equal(sliced[::2], whole[::2])
    np.testing.assert_array_equal(sliced[1::2], before[1::2])
    with pytest.raises(InputError, match=r"measurements must have the shape \(6, 2\)"):
        observer.correct(whole, samples[:, :1], points)


def test_it_compiles_cleanly_and_needs_no_library_and_no_variable(tmp_path, everything):
    files = assert_compiles_cleanly(everything[0], tmp_path, COMPILERS)
    toolchain = find_toolchain(Target("m4", 1e8, 1, "thumb"))
    for function in ("correct", "predict"):
        image = build_image(toolchain, files, f"cart_observer_{function}", tmp_path / "image.elf")
        assert (image.library_symbols, image.ram_bytes) == ((), 0)


def test_users_names_and_units_stay_text(tmp_path):
    names = ["int", "β", "beta", "FLT_MAX", "CART_OBSERVER_H", "SENSORS", "z", "_Bool"]
    units = ["*/ #error broken /*", "a\\", "??/", "°C\nint x;"] * 2
    sensors = {name: {"expr": "x", "noise": 0.1, "unit": unit} for name, unit in zip(names, units, strict=True)}
    problem = cart(tmp_path, **LOADED, observer={"measurements": sensors})
    assert_compiles_cleanly(problem, tmp_path, COMPILERS[:2])
    fields = re.findall(r"^    float (\w+);", observer_sources(problem)["cart_observer.h"], flags=re.MULTILINE)
    assert fields == ["int_", "beta_", "beta", "FLT_MAX_", "CART_OBSERVER_H_", "SENSORS", "z", "p_Bool"]


def test_no_controllers_name_makes_a_public_symbol_equal_to_a_private_one(everything):
    sources = observer_sources(everything[0]) | Checker(everything[0]).sources()
    words = set(re.findall(r"\b[A-Za-z]\w*", re.sub(r"/\*.*?\*/", " ", "".join(sources.values()), flags=re.DOTALL)))
    public = {word for word in words if word.lower().startswith("cart_")}
    assert {"cart_observer_init", "cart_measurements", "CART_OBSERVER_H"} <= public
    assert not [word for word in words - public if word.endswith(tuple(symbol[4:] for symbol in public))]


@pytest.mark.slow
@pytest.mark.needs("cppcheck")
def test_every_misra_finding_is_a_listed_deviation(tmp_path):
    """Of the observer's own C. The elementary functions are the checker's."""
    files = assert_compiles_cleanly(observed(tmp_path, **THREE_AXES), tmp_path, [])
    command = ["cppcheck", "--addon=misra", "--std=c99", "--enable=style", "-q", *files]
    found = set(re.findall(r"\[misra-c2012-([\d.]+)\]", subprocess.run(command, capture_output=True, text=True).stderr))
    listed = re.findall(r"^\| (\d+\.\d+) \|", (ROOT / "docs" / "misra.md").read_text(), flags=re.MULTILINE)
    assert found
    assert found <= set(listed)
