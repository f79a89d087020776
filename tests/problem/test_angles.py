"""States that wrap: the reference and the observer take the short way round, in `solve`, in the C and in the loop."""

import ctypes
import re
import subprocess

import numpy as np
import pytest
from observer.observed import point_of
from observer.test_filter import assert_compiles_cleanly
from observer.test_sensors import filtered
from support import CART, COMPILERS, ROOT, cart, uniform, write_problem

from certmpc import Design, InputError, load_problem, solve
from certmpc.checker.sources import Checker
from certmpc.codegen.host import load_sources
from certmpc.codegen.sources import write_sources
from certmpc.guarantee.hostile import hostile_points
from certmpc.guarantee.referee import Referee
from certmpc.observer import observer_sources
from certmpc.opinion.judge import Judge
from certmpc.opinion.reading import Reading
from certmpc.proof.harness import prove
from certmpc.solvers.condensing import unconstrained_response

BOAT = ROOT / "tests" / "faults" / "wrapped_angle.yaml"
TURN = 2 * np.pi
READ = """#include "cart_internal.h"
void read_all(long long count, cart_params *points)
{
    for (long long i = 0; i < count; ++i) {
        cart_point point;
        (void)cart_read(&points[i], &point);
        for (int j = 0; j < N_PARAMETERS; ++j) ((float *)&points[i])[j] = point.values[j];
    }
}
"""


def turning(low="-pi", high="pi", wraps=True, **changes):
    return {"states": {"x": {"range": [low, high], "wraps": wraps}, "v": {"range": [-1, 1]}}} | changes


COMPASS = turning(
    0,
    "2 * pi",
    disturbances={"bias": {"range": [-0.1, 0.1], "preview": True}},
    outputs={"heading": "90 - 180 / pi * (x + bias)", "course": "x + 0.3 * v"},
    references={"heading": {"range": [0, 360], "preview": True}, "course": {"range": ["-pi", "pi"]}},
    constraints=[{"expr": "x - course_ref", "bounds": [-3, 3], "soft": 1}],
    cost={"Q": [1e-4, 1], "R": 0.1},
)


@pytest.mark.parametrize("turns", [-3, -1, 0, 1, 40])
@pytest.mark.parametrize(("low", "high", "x", "near"), [(-4, 4, 3.5, [4.5, 6, 9, 12]), (0, 360, 5, [-10, -100, 60, 0])])
def test_solve_takes_each_value_of_a_reference_in_its_nearest_turn(tmp_path, low, high, x, near, turns):
    references = {"x": {"range": [low, high], "preview": True}}
    wrapping, plain = (cart(tmp_path, **turning(low, high, wraps, references=references)) for wraps in (True, False))
    far = np.array(near) + (high - low) * turns * np.array([1, 0, -1, 2])
    ours, theirs = solve(wrapping, [x, 0.1, *far, 0]), solve(plain, [x, 0.1, *near, 0])
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-12)
    np.testing.assert_allclose(ours.plan, theirs.plan, atol=1e-12)


def test_an_output_with_a_factor_and_other_terms_is_within_half_a_turn_of_its_reference(tmp_path):
    problem = cart(tmp_path, **COMPASS)
    points = uniform(problem, 500)
    parts, given = problem.split(points), cart(tmp_path, **COMPASS | turning(0, 7, False)).split(points)
    heading = 90 - np.degrees(parts.state[:, 0] + parts.disturbance[:, 0, 0])
    assert 170 < np.abs(np.diff(parts.reference[..., 0], prepend=heading[:, None])).max() < 180.001
    assert 3 < np.abs(parts.reference[:, 0, 1] - parts.state @ [1, 0.3]).max() < np.pi + 1e-5
    turns = (parts.reference - given.reference) / [360, TURN]
    np.testing.assert_allclose(turns, np.round(turns), atol=2e-7)


@pytest.mark.parametrize("flags", [["-ffp-contract=off"], ["-ffp-contract=fast", "-march=native"]])
def test_the_c_solve_and_the_second_opinion_move_a_reference_to_the_same_bits(tmp_path, flags):
    problem, random = cart(tmp_path, **COMPASS), np.random.default_rng(0)
    points = np.vstack([uniform(problem, 300), hostile_points(problem, 900, random)])
    points[:100, :2] = np.float32(np.pi / 8) * random.integers(0, 17, (100, 2)) * [1, 0]  # many are half a turn away
    points[:100, problem.columns.index("course_ref")] = points[:100, 0] + np.pi * random.integers(-9, 9, 100)
    points = points[(np.isfinite(points) & ((points == 0) | (np.abs(points) > 1e-30))).all(axis=1)]
    sources = {name: text for name, text in Checker(problem).sources().items() if name.endswith((".h", "model.c"))}
    moved = points.copy()
    load_sources(sources | {"read.c": READ}, flags).read_all(ctypes.c_longlong(len(moved)), moved.ctypes)
    assert (moved != points).any(axis=1).mean() > 0.5
    np.testing.assert_array_equal(problem.short_way(points), moved)
    turns = Reading(tmp_path / "problem.yaml").turns
    second = [list(turns.moved(dict(zip(problem.columns, map(float, p), strict=True))).values()) for p in points]
    np.testing.assert_array_equal(second, moved)


def test_the_checker_certifies_the_short_way_and_not_the_long_one(tmp_path):
    references = {"x": {"range": ["-pi", "pi"]}}
    plain, problem = (cart(tmp_path, **turning(wraps=wraps, references=references)) for wraps in (False, True))
    point = np.float32([[3.1, 0, -3.1, 0]])
    referee, judge = (
        Referee(problem, Checker(problem).sources()),
        Judge(Reading(tmp_path / "problem.yaml"), problem.columns, point[0]),
    )
    short, long = (solve(each, point) for each in (problem, plain))
    steps = referee(point, short.plan, short.multipliers, clip=True)
    assert short.plan[0, 0] > 0 > long.plan[0, 0]
    assert steps.certified[0]
    assert judge.plan_faults(True, steps.plan[0], float(steps.gap[0])) == []
    assert float(judge.optimum) == pytest.approx(short.cost[0], rel=1e-9)
    assert not referee(point, long.plan, long.multipliers, clip=True).certified[0]


def test_a_short_period_does_not_bend_what_is_derived_by_unit_steps(tmp_path):
    references = {"x": {"range": [-0.2, 0.2]}}
    one, other = (cart(tmp_path, **turning(-0.2, 0.2, wraps, references=references)) for wraps in (True, False))
    np.testing.assert_array_equal(unconstrained_response(one), unconstrained_response(other))


@pytest.mark.slow
@pytest.mark.needs("frama-c")
def test_the_trusted_files_are_still_proved(tmp_path):
    problem = cart(tmp_path, **turning(references={"x": {"range": [-3, 3], "preview": True}}))
    assert prove(problem, Checker(problem).sources(), 120)[-3:] == ["force is finite", "force >= -1", "force <= 1"]


@pytest.mark.slow
@pytest.mark.needs("cppcheck")
def test_every_misra_finding_is_a_listed_deviation(tmp_path):
    problem = load_problem(BOAT)
    files = write_sources(Checker(problem).sources() | observer_sources(problem), tmp_path)
    command = ["cppcheck", "--addon=misra", "--std=c99", "--enable=style", "-q", "-DFLT_RADIX=2", "-DFLT_MANT_DIG=24"]
    report = subprocess.run([*command, *files], capture_output=True, text=True).stderr
    found = set(re.findall(r"\[misra-c2012-([\d.]+)\]", report))
    listed = re.findall(r"^\| (\d+\.\d+) \|", (ROOT / "docs" / "misra.md").read_text(), flags=re.MULTILINE)
    assert found
    assert found <= set(listed), report


@pytest.mark.parametrize(
    ("sensor", "reading"),
    [
        ({}, lambda yaw: (yaw + np.pi) % TURN - np.pi),
        ({"every": 3, "delay": 4}, lambda yaw: yaw % TURN),
        ({"expr": "90 - yaw * 180 / pi", "noise": 0.5}, lambda yaw: (90 - np.degrees(yaw)) % 360),
    ],
)
def test_a_steady_turn_is_estimated_through_the_seam(tmp_path, sensor, reading):
    problem = Design.load(BOAT).replace(observer={"measurements": {"yaw": sensor}}).problem
    steps = np.arange(700)
    yaw = 3 + 0.02 * steps
    samples = np.where(steps % sensor.get("every", 1), np.nan, reading(yaw - 0.02 * sensor.get("delay", 0)))
    points = np.repeat(point_of(problem, yaw=3, r=0.2), len(steps), axis=0)
    estimates = filtered(problem, points, samples[:, None], np.full((len(steps), 1), 0.1), ["yaw", "r", "wind"])
    np.testing.assert_allclose(estimates[:, 0], np.angle(np.exp(1j * yaw)), atol=1e-5)
    np.testing.assert_allclose(estimates[:, 1:], np.tile([0.2, 0], (len(steps), 1)), atol=1e-4)
    assert_compiles_cleanly(problem, tmp_path, COMPILERS[:1])


@pytest.mark.parametrize("plant", [None, "boat"])
def test_a_loop_through_the_seam_is_the_same_as_one_away_from_it(plant):
    def scenario(start):
        signals = {"yaw_ref": f"{start} + 0.3 + 0.4 * t", "wind": 0.1}
        return {"duration": 40, "initial": {"yaw": start}, "signals": signals, "plant": plant}

    plants = {"boat": {"equations": {"yaw": "r", "r": "m + wind - 0.6 * r * abs(r)"}}}
    boat = Design.load(BOAT).replace(plants=plants, scenarios={"turn": scenario(3)})
    ours = boat.simulate()["turn"]
    unwrapped = {"states": {"yaw": {"wraps": False}}, "scenarios": {"turn": scenario(0)}}
    theirs = boat.replace(**unwrapped).simulate()["turn"]
    np.testing.assert_allclose(ours["m"], theirs["m"], atol=2e-3)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-4)
    assert 3.1 < np.abs([ours["yaw"], ours["yaw_est"]]).max() < np.pi + 1e-6
    np.testing.assert_allclose(np.unwrap(ours["yaw"]) - 3, theirs["yaw"], atol=1e-4)
    assert ours.findings == []
    assert [axes.get_title() for axes in ours.plot().axes] == ["yaw [rad]", "r", "m", "wind"]


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        (turning(), None),
        (turning(0, 7, cost={"Q": [0, 1], "R": 1}), None),
        (turning(0, 7), "the output x has no reference"),
        (turning(outputs={"ahead": "v + 5 * x", "v": "v"}), "the output ahead is no plain angle"),
        (turning(outputs={"y": "x + force", "v": "v"}, references={"y": {"range": [0, 1]}}), "y is no plain angle"),
        (
            turning(
                outputs={"y": "x - q", "v": "v"},
                references={"y": {"range": [0, 1]}},
                scheduling={"q": {"range": [0, 1]}},
            ),
            "y is no plain angle",
        ),
        (
            turning(
                scheduling={"q": {"range": [1, 2]}}, observer={"measurements": {"y": {"expr": "q * x", "noise": 1}}}
            ),
            "y has no one period",
        ),
    ],
)
def test_what_a_wrap_would_upset_is_said(tmp_path, changes, warning):
    problem = cart(tmp_path, **changes)
    assert [warning in line for line in problem.remarks.warnings] == [True] * bool(warning)
    assert not problem.bearings
    assert not Reading(tmp_path / "problem.yaml").turns.angles


@pytest.mark.parametrize("state", [{"range": [1, 1]}, {"values": [0, 1]}])
def test_an_angle_needs_a_whole_turn(tmp_path, state):
    with pytest.raises(InputError, match=r"x\.wraps: the period is the width"):
        load_problem(write_problem(tmp_path, states=CART["states"] | {"x": state | {"wraps": True}}))
