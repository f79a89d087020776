"""A large stage's passes have loops. They give the answers of straight-line code, in far less ROM."""

from dataclasses import replace

import numpy as np
import pytest
from support import STRICT, cart, example, force_loops, structure_of, uniform, without_policy
from variants import COMBINED, FEATURES

from benchmarks.drone import write_drone
from certmpc import load_problem, solve
from certmpc.backup.auto import Auto
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller, result_floats
from certmpc.codegen.sources import write_sources
from certmpc.controller import controller_sources
from certmpc.ecu import Target, build_image, find_toolchain, run_image, static_bound
from certmpc.solvers.interior import looped

SHAPES = {
    "all together": COMBINED,
    "a variable and wide rows": FEATURES["variable"]
    | FEATURES["blocks"]
    | {"constraints": [{"expr": "x + v - 0.3 * force + 0.1 * r", "bounds": [-1.7, 1.7]}]},
}
FAST = [*STRICT, "-O0"]


def sources_of(problem, iterations):
    structure = replace(structure_of(problem, "learned"), priced_rows=(), refinements=iterations, tightening=2.0)
    return controller_sources(Checker(problem), structure)


@pytest.mark.parametrize("shape", [*SHAPES, *(pytest.param(name, marks=pytest.mark.slow) for name in FEATURES)])
def test_each_iterate_is_that_of_straight_line_code(tmp_path, monkeypatch, shape):
    """After two iterations, since a wrong Newton step may still converge."""
    problem = cart(tmp_path, **(SHAPES | FEATURES)[shape])
    points = uniform(problem, 200)
    points = points[solve(problem, points).feasible]
    straight = Controller(problem, sources_of(problem, 2), FAST)(points)
    force_loops(monkeypatch)
    sources = sources_of(problem, 2)
    assert "carry_back(" in sources["cart_policy.c"]
    plans = Controller(problem, sources, FAST)(points).plan
    assert np.isclose(plans, straight.plan, atol=1e-3).all(axis=1).mean() > 0.98


def test_the_quadcopter_keeps_straight_line_code():
    assert "carry_back(" not in Auto().sources(Checker(example("quadcopter")))["quadcopter_backup.c"]


@pytest.mark.slow
def test_a_dense_models_backup_gives_the_same_input_in_little_rom_and_is_bounded(tmp_path, monkeypatch):
    problem = load_problem(write_drone(tmp_path))
    points, sources = uniform(problem, 100), without_policy(problem, Auto())
    steps, exact = Controller(problem, sources, STRICT)(points), solve(problem, points)
    assert not steps.certified.any()
    monkeypatch.setattr(looped, "MOST_STRAIGHT_BYTES", np.inf)
    straight = Controller(problem, without_policy(problem, Auto()), FAST)(points)
    assert np.abs(steps.u - straight.u).max() < 1e-3
    assert np.median(np.abs(steps.u - exact.plan[:, : problem.n_inputs])) < 1e-3
    toolchain = find_toolchain(Target("m4", 1e8, 1, "thumb"))
    image = build_image(toolchain, write_sources(sources, tmp_path / "c"), "drone_step", tmp_path / "drone.elf")
    assert image.rom_bytes < 50_000
    assert run_image(image, points[:3], result_floats(problem)).instructions.max() <= static_bound(image).instructions
