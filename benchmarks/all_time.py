"""Try to make a controller break a hard limit: `python -m benchmarks.all_time BUNDLE [EPISODES]`.

An evolutionary search chooses the start, the disturbances at the corners of `uncertainty`, and references that jump
beyond reach. The plant runs in float64, and the limits are those of the file without the keys that tighten them.
"""

import ctypes
import re
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import yaml

from certmpc import load_bundle, load_problem, solve
from certmpc.arrays import Array
from certmpc.codegen.host import Controller, Status, Steps
from certmpc.codegen.sources import read_sources
from certmpc.data.sampling import uniform_points
from certmpc.model.problem import Parameters, Problem
from certmpc.model.rollout import past_after, roll_out, row_limits, stack_at

Control = Callable[[Array, Array], Steps]  # from the memories and the points
_WEIGHTS = re.compile(r"static const float (\w+_weights_\d+)\[(\d+)\]")
_GENERATIONS = 10
_FLOAT64 = 1e-12  # the rounding of the judge itself


@dataclass
class Outcome:
    """Counts from each episode's first feasible plan on. `nearest` is the plant's highest excess over a limit."""

    episodes: int = 0
    broken: int = 0
    steps: int = 0
    without_plan: int = 0
    bad_plans: int = 0
    by_keeper: int = 0
    nearest: float = -np.inf


@dataclass
class Attack:
    """By episode: a first point, (time, .) of the rest, and the step from which the second controller runs."""

    start: Array
    pushes: Array
    signals: list[Array] = field(default_factory=list)  # scheduling, disturbances and references
    switch: Array = field(default_factory=lambda: np.empty(0))


def without_keys(problem: Problem) -> Problem:
    """The same file without `terminal`, `uncertainty` and the tolerances."""
    with tempfile.TemporaryDirectory() as folder:
        path = problem.save(Path(folder))
        keys = yaml.safe_load(path.read_text("utf-8"))
        keys.pop("terminal", None)
        for entry in [*keys["states"].values(), *(keys.get("constraints") or [])]:
            entry.pop("uncertainty", None)
            entry.pop("tolerance", None)
        path.write_text(yaml.safe_dump(keys, sort_keys=False), "utf-8")
        return load_problem(path)


def search(
    problem: Problem, first: Controller, second: Control | None, uncertainty: Array, episodes: int, steps: int = 50
) -> Outcome:
    """Runs until so many episodes have had a feasible plan. The worst tenth of a generation breeds the next."""
    plain = without_keys(problem)
    random = np.random.default_rng(0)
    size = max(episodes // _GENERATIONS, 10)
    outcome = Outcome()
    attack = _fresh(first.problem, size, steps, random)
    for _ in range(5 * _GENERATIONS):
        fitness = _run(plain, first, second or first.advance, attack, uncertainty, outcome)
        if outcome.episodes >= episodes:
            break
        parents = random.choice(np.argsort(-fitness)[: size // 10], size)
        attack = _bred(attack, parents, _fresh(first.problem, size, steps, random), random)
    return outcome


def _fresh(problem: Problem, count: int, steps: int, random: np.random.Generator) -> Attack:
    points = uniform_points(problem, 20 * count, random)
    start = random.choice(points[solve(problem, points).feasible], count)
    length = steps + problem.horizon

    def held_for_a_while(values: Array) -> Array:
        changes = random.random(values.shape) < random.choice([0.03, 0.1, 0.3, 1.0], (count, 1, 1))
        latest = np.maximum.accumulate(np.where(changes, np.arange(length)[:, None], 0), axis=1)
        return np.take_along_axis(values, latest, axis=1)

    parts = problem.split(start)
    signals = []
    for group, first in ((problem.scheduling, parts.scheduling), (problem.disturbances, parts.disturbance)):
        low, high = np.reshape([(s.low, s.high) for s in group], (-1, 2)).T
        ends = held_for_a_while(np.where(random.random((count, length, len(group))) < 0.5, low, high))
        ends[:, : problem.horizon] = first[:, :, : len(group)]
        signals.append(np.where([s.preview for s in group], ends, ends[:, :1]))
    low, high = np.reshape([(s.low, s.high) for s in problem.references], (-1, 2)).T
    shape = count, length, len(low)
    far = random.uniform(-1, 1, shape) * random.choice([1.0, 1.0, 2.0, 10.0, 1e4, 1e20], shape)
    signals.append(held_for_a_while((low + high) / 2 + far * (high - low) / 2))
    signals[-1][:, 0] = parts.reference[:, 0]
    pushes = held_for_a_while(random.choice([-1.0, 1.0], (count, length, problem.n_states)))
    return Attack(start, pushes, signals, random.integers(0, 6, count))


def _bred(attack: Attack, parents: Array, fresh: Attack, random: np.random.Generator) -> Attack:
    """A child has a stretch of its parent's pushes and references replaced. A third are wholly fresh."""
    count, length = attack.pushes.shape[:2]
    is_fresh = random.random(count) < 1 / 3
    since = np.arange(length) - random.integers(0, length, (count, 1))
    stretch = is_fresh[:, None] | ((since >= 0) & (since < random.integers(1, 12, (count, 1))))

    def mixed(old: Array, new: Array, where: Array) -> Array:
        return np.where(where.reshape(where.shape + (1,) * (old.ndim - where.ndim)), new, old[parents])

    signals = [mixed(*own) for own in zip(attack.signals, fresh.signals, (is_fresh, is_fresh, stretch), strict=True)]
    start = mixed(attack.start, fresh.start, is_fresh)
    return replace(fresh, start=start, pushes=mixed(attack.pushes, fresh.pushes, stretch), signals=signals)


def _run(
    plain: Problem, first: Controller, second: Control, attack: Attack, uncertainty: Array, outcome: Outcome
) -> Array:
    """Adds to the outcome, and returns each episode's nearest approach to a limit."""
    count, length = attack.pushes.shape[:2]
    horizon, nu = plain.horizon, plain.n_inputs
    parts = plain.split(attack.start)
    state, past = parts.state, parts.past
    memory = first.start(count)
    has_begun = np.zeros(count, dtype=bool)
    nearest = np.full(count, -np.inf)
    is_broken = np.zeros(count, dtype=bool)
    path = plain.constraints[: plain.n_path_constraints]
    is_hard = np.array([not c.soft for c in path], dtype=bool)
    for k in range(length - horizon):
        ahead = [values[:, k : k + horizon] for values in attack.signals]
        points = plain.join(Parameters(state, *ahead, past)).astype(np.float32)
        plans, status, gap = np.empty((count, first.problem.n_plan)), np.empty(count), np.empty(count)
        u = np.empty((count, nu))
        for control, rows in ((first.advance, k < attack.switch), (second, k >= attack.switch)):
            own = memory[rows]
            steps = control(own, points[rows])
            memory[rows], plans[rows], status[rows], gap[rows] = own, steps.plan, steps.status, steps.gap
            u[rows] = steps.u[:, :nu]
        has_plan = status <= Status.BACKUP_GAP
        has_begun |= has_plan

        plans = plans.reshape(count, horizon, -1)[has_plan, :, :nu].reshape(has_plan.sum(), horizon * nu)
        outcome.bad_plans += int(np.sum(roll_out(plain, points[has_plan], plans).violation > _FLOAT64))
        outcome.without_plan += int(np.sum(has_begun & ~has_plan))
        outcome.by_keeper += int(np.sum(has_plan & np.isinf(gap)))
        outcome.steps += int(has_begun.sum())

        given = plain.split(points)
        coefficients = plain.coefficients.at(given.scheduling[:, 0])
        origin = plain.origin[plain.stack["x"]]
        stacks = stack_at(plain, given, 0, state - origin, u[:, None])
        stacks[:, plain.stack["next"]] = plain.dynamics.times(coefficients, stacks) + attack.pushes[:, k] * uncertainty
        values = plain.constraint_map.times(coefficients, stacks)[:, : len(path)] + [c.shift for c in path]
        excess = np.maximum([c.lower for c in path] - values, values - [c.upper for c in path])[:, is_hard]
        nearest = np.where(has_begun, np.maximum(nearest, excess.max(axis=1, initial=-np.inf)), nearest)
        is_broken |= has_begun & _breaks_input_limits(plain, points, u, given.previous)
        state = np.clip(stacks[:, plain.stack["next"]] + origin, -1e6, 1e6)
        past = past_after(past, u)
    outcome.episodes += int(has_begun.sum())
    outcome.broken += int(np.sum(is_broken | (nearest > _FLOAT64)))
    outcome.nearest = max(outcome.nearest, float(nearest.max()))
    return nearest


def _breaks_input_limits(plain: Problem, points: Array, u: Array, previous: Array) -> Array:
    own = [*range(plain.n_inputs), *range(plain.n_free, plain.n_free + len(plain.rated))]
    lower, upper = (ends[:, own] for ends in row_limits(plain, points))
    values = np.hstack([u, (u - previous)[:, plain.rated]])
    return np.asarray(~((lower <= values) & (values <= upper)).all(axis=1))


def scrambled(problem: Problem, sources: Mapping[str, str], iterations: int | None = None) -> Control:
    """The controller with new weights at each call: random ones of any size, or random bits. It may iterate less."""
    edited = {name: _WEIGHTS.sub(r"float \1[\2]", text) for name, text in sources.items()}
    if iterations is not None:
        file = f"{problem.name}_improve.c"
        edited[file], count = re.subn(r"(#define N_ITERATIONS) \d+", rf"\1 {iterations}", edited[file])
        assert count == 1
    controller = Controller(problem, edited)
    tables = [
        np.ctypeslib.as_array((ctypes.c_float * int(size)).in_dll(controller.library, name))
        for text in sources.values()
        for name, size in _WEIGHTS.findall(text)
    ]
    random = np.random.default_rng(1)

    def control(memory: Array, points: Array) -> Steps:
        size = random.choice([0.1, 1.0, 100.0, np.nan])
        for table in tables:
            bits = random.integers(2**32, size=len(table), dtype=np.uint32).view(np.float32)
            table[:] = bits if np.isnan(size) else size * random.normal(size=len(table))
        return controller.advance(memory, points)

    return control


def sabotaged(problem: Problem, sources: Mapping[str, str]) -> Control:
    """The controller whose untrusted part proposes nothing but NaN, and writes that all over the memory."""
    name = problem.name
    improve = f"""#include "{name}_internal.h"
void {name}_improve({name}_memory *memory, const {name}_point *point, float *moves, float *multipliers)
{{
    const float nan = {name}_decoded(0x7FC00000u);
    for (unsigned i = 0; i < sizeof *memory / sizeof(float); ++i) ((float *)memory)[i] = nan;
    for (int i = 0; i < N_FREE; ++i) moves[i] = nan;
    for (int i = 0; i < N_ROWS; ++i) multipliers[i] = nan;
}}
void {name}_improvise({name}_memory *memory, const {name}_point *point, float *moves, float *multipliers)
{{
    {name}_improve(memory, point, moves, multipliers);
}}
"""
    return Controller(problem, {**sources, f"{name}_improve.c": improve}).advance


def main(folder: str, episodes: str = "10000") -> None:
    bundle = load_bundle(folder)
    problem, sources = bundle.problem, read_sources(bundle.folder)
    uncertainty = np.array([state.uncertainty for state in problem.states])
    print(
        f"{problem.name}: {sum(int(size) for text in sources.values() for _, size in _WEIGHTS.findall(text))} weights"
    )
    for label, second in (
        ("as it is", None),
        ("scrambled", scrambled(problem, sources)),
        ("scrambled, no iterations", scrambled(problem, sources, iterations=0)),
        ("sabotaged", sabotaged(problem, sources)),
    ):
        print(f"  {label}: {search(problem, bundle.controller, second, uncertainty, int(episodes))}")


if __name__ == "__main__":
    main(*sys.argv[1:])
