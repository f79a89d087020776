"""Problems and controllers for the tests."""

import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import yaml

from certmpc import load_problem, solve
from certmpc.advance import Pace
from certmpc.checker.sources import Checker
from certmpc.controller import controller_sources
from certmpc.data.sampling import Shares, load_distribution
from certmpc.policy import choose_structure
from certmpc.policy.protocol import Examples
from certmpc.zig import ZIG_CC

ROOT = Path(__file__).parents[1]
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wdouble-promotion", "-Werror"]
COMPILERS = [ZIG_CC, *((name,) for name in ("gcc", "clang") if shutil.which(name))]
CART = {
    "name": "cart",
    "dt": 0.1,
    "horizon": 4,
    "t_max": 0.05,
    "states": {"x": {"range": [-1, 1]}, "v": {"range": [-1, 1]}},
    "inputs": {"force": {"bounds": [-1, 1], "rate": 0.5}},
    "dynamics": {"method": "euler", "equations": {"x": "v", "v": "force"}},
    "cost": {"Q": [10, 1], "R": 0.1},
}


def write_problem(folder, **changes):
    """CART with some top-level keys replaced; None removes one."""
    content = {key: value for key, value in (CART | changes).items() if value is not None}
    path = Path(folder) / "problem.yaml"
    path.write_text(yaml.safe_dump(content, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return path


def cart(folder, **changes):
    return load_problem(write_problem(folder, **changes))


@cache
def example(name):
    return load_problem(ROOT / "problems" / f"{name}.yaml")


def uniform(problem, count, seed=0):
    return load_distribution(problem, Shares()).draw(count, (seed,))


def force_loops(monkeypatch):
    """The interior-point method then treats any stage as a large one, and any row of several variables as wide."""
    monkeypatch.setattr("certmpc.solvers.interior.looped.MOST_STRAIGHT_BYTES", 0)
    monkeypatch.setattr("certmpc.solvers.interior.looped._WIDE", 0.5)


def structure_of(problem, plan="auto", dual="auto"):
    """The plan "learned" stands for interior with an untrained table."""
    points = uniform(problem, 300)
    solutions = solve(problem, points)
    examples = Examples(problem, points[solutions.feasible], solutions[solutions.feasible])
    if plan == "learned":
        plain = choose_structure(examples, "interior", dual)
        return plain.policy.learned(examples, plain)
    return choose_structure(examples, plan, dual)


def untrained_sources(problem, plan="auto", dual="auto", refinements=60, backup=None, pace=None):
    """A whole controller with random weights, through ONNX and TVM. Its refinements do the work."""
    import torch

    from certmpc.codegen.export import export_onnx
    from certmpc.codegen.kernels import compile_network, network_source
    from certmpc.policy.networks import perceptron

    structure = replace(structure_of(problem, plan, dual), refinements=refinements, tightening=4.0)
    torch.manual_seed(0)
    inputs = structure.n_features(problem)
    features = np.ones((2, inputs), dtype=np.float32)
    networks = {
        role: compile_network(export_onnx(perceptron([inputs, 5, size]), features), f"{problem.name}_{role}")
        for role, size in structure.networks(problem).items()
    }
    sources = controller_sources(Checker(problem), structure, backup, pace=pace)
    return sources | (network_source(problem.name, networks) if networks else {})


def without_policy(problem, backup, move="0.0f"):
    """A controller whose policy proposes one value for every input, clipped, so that the backup does the work."""
    checker, name = Checker(problem), problem.name
    policy = f"""#include "{name}_internal.h"
void {name}_propose(const {name}_point *point, float *moves, float *multipliers)
{{
    for (int i = 0; i < N_FREE; ++i) moves[i] = {move};
    for (int i = 0; i < N_ROWS; ++i) multipliers[i] = 0.0f;
    {name}_limit_moves(point, moves);
}}
"""
    return checker.sources(backup.informed) | backup.sources(checker) | {f"{name}_policy.c": policy}


@cache
def example_sources(name):
    return untrained_sources(example(name), pace=Pace(3))


def random_problem(folder, seed):
    """A small problem that draws on every part of the format."""
    random = np.random.default_rng(seed)
    nx, nu, horizon = (int(random.integers(1, most + 1)) for most in (4, 3, 5))
    states, inputs = [f"x{i}" for i in range(nx)], [f"u{i}" for i in range(nu)]

    def maybe(chance=0.5):
        return bool(random.random() < chance)

    def number(low, high):
        return round(float(random.uniform(low, high)), 3)

    def bounds(size):
        both = [-number(0.5, 1) * size, number(0.5, 1) * size]
        return [both, [-size, size], [both[0], ".inf"], ["-.inf", both[1]], [0, size]][random.integers(5)]

    def soft():
        return {"soft": number(1, 200)} if maybe(0.4) else {}

    scheduled, disturbed, rated = maybe(), maybe(), maybe()
    factors = ["q", "1 / q", "sin(q)", "exp(-q)", "sqrt(q)", "abs(q - 1)", "tan(q / 2)", "q**1.3", "(1 + q)**-2"]

    def linear(names):
        def term(name):
            return f"({number(-1, 1)}) * {name}" + (f" * {random.choice(factors)}" if scheduled and maybe(0.3) else "")

        return " + ".join(term(name) for name in names if maybe(0.7)) or names[0]

    def limits():
        return ({"bounds": bounds(1)} if maybe(0.8) else {}) | ({"rate": number(0.3, 1)} if maybe() else {})

    outputs = {"y": " + ".join(f"({number(-1, 1)}) * {x}" for x in states) + " + 0.1"} | {x: x for x in states[1:]}
    return cart(
        folder,
        name=f"random{seed}",
        dt=number(0.1, 0.5),
        horizon=horizon,
        t_max=1,
        states={x: {"range": [-1, 1]} | ({"bounds": bounds(2)} | soft() if maybe(0.3) else {}) for x in states},
        inputs={u: {"range": [-0.3, 0.3]} | limits() for u in inputs},
        scheduling={"q": {"range": [0.5, 2], "preview": maybe()}} if scheduled else None,
        disturbances={"w": {"range": [-0.2, 0.2], "preview": maybe()}} if disturbed else None,
        dynamics={
            "method": str(random.choice(["discrete", "euler", "rk4"] + ["zoh"] * (not scheduled))),
            "equations": {x: linear(states + inputs + ["w"] * disturbed + ["0.1"]) for x in states},
        },
        outputs=outputs,
        references={"y": {"range": [-1, 1], "preview": maybe()}} if maybe() else None,
        cost={"Q": [number(0.1, 10) for _ in outputs], "R": 0 if rated and maybe() else number(0.1, 1)}
        | ({"R_rate": number(0.1, 1)} if rated else {})
        | ({"Q_terminal": number(1, 20)} if maybe() else {}),
        constraints=[{"expr": f"{inputs[0]} + {linear(states)}", "bounds": bounds(2)} | soft()] if maybe() else None,
        terminal_constraints=[{"expr": states[0], "bounds": bounds(1.5)} | soft()] if maybe(0.3) else None,
    )
