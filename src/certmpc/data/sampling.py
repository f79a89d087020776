"""The distribution that the data, and so the guarantee, are for. Every point is drawn independently."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.data.scenario_files import SCENARIOS, kept_digest
from certmpc.data.scenarios import Scenario, kept_scenarios
from certmpc.errors import InputError
from certmpc.exact.solver import solve
from certmpc.files import sha256
from certmpc.io.table import read_points
from certmpc.model.problem import Problem, Signal
from certmpc.model.rollout import next_state, past_after

LOG = "log.csv"  # its name beside a copy of the problem file


@dataclass(frozen=True)
class Shares:
    """The `distribution` of params.yaml: the weights of a mixture.

    Args:
        uniform: Of points that are uniform over the ranges.
        closed_loop: Of points that exact MPC reaches from a uniform one.
        logged: Of rows of the project's log.
        rollout_steps: The most steps of such a closed loop.

    Example:
        >>> shares = certmpc.Shares(uniform=0.7, closed_loop=0.3)
    """

    uniform: float = 1.0
    closed_loop: float = 0.0
    logged: float = 0.0
    rollout_steps: int = 50


@dataclass(frozen=True)
class Distribution:
    """`description` is what a manifest says of it."""

    problem: Problem
    shares: Shares
    scenarios: tuple[Scenario, ...]
    log: Array
    description: dict[str, Any]

    @property
    def solves(self) -> float:
        """How many exact solutions a point costs on average, its own included."""
        shares = self.shares
        return 1 + shares.closed_loop * shares.rollout_steps / 2 / (shares.uniform + shares.closed_loop + shares.logged)

    def draw(self, count: int, seed: tuple[int, ...]) -> Array:
        """(count, n_columns) in float32, which is what the firmware is given."""
        random = np.random.default_rng(seed)
        points = uniform_points(self.problem, count, random)
        weights = np.array([self.shares.uniform, self.shares.closed_loop, self.shares.logged])
        part = random.choice(3, count, p=weights / weights.sum())
        if np.any(part == 1):
            points[part == 1] = self._roll(points[part == 1], random)
        if np.any(part == 2):
            points[part == 2] = random.choice(self.log, np.count_nonzero(part == 2))
        return points

    def _roll(self, points: Array, random: np.random.Generator) -> Array:
        """Run exact MPC from each uniform point for a random time, and keep only where it ends.

        The signals follow a scenario from a random time on or, without scenarios, stay as they were drawn.
        """
        problem, parts = self.problem, self.problem.split(points)
        signals = ("scheduling", "disturbance", "reference")
        parts = replace(parts, **{key: np.repeat(vars(parts)[key][:, :1], problem.horizon, 1) for key in signals})
        lengths = random.integers(1, self.shares.rollout_steps, len(points), endpoint=True)
        chosen = random.integers(max(len(self.scenarios), 1), size=len(points))
        starts = random.random(len(points))
        for step in range(self.shares.rollout_steps + 1):
            points = problem.join(parts).astype(np.float32)
            for number, scenario in enumerate(self.scenarios):
                own = chosen == number
                time = (starts[own] * scenario.steps).astype(int) + np.minimum(step, lengths[own])
                time = np.minimum(time, scenario.steps)
                points[own] = scenario.points(problem, time, parts.state[own], parts.past[own])
            running = np.flatnonzero(lengths > step)
            solutions = solve(problem, points[running])
            lengths[running[~solutions.feasible]] = step
            running, u = running[solutions.feasible], solutions.plan[solutions.feasible, : problem.n_inputs]
            parts.state[running] = problem.wrapped(next_state(problem, points[running], u))
            parts.past[running] = past_after(parts.past[running], u)
        return points


def load_distribution(problem: Problem, shares: Shares, folder: Path | None = None) -> Distribution:
    """`folder` holds SCENARIOS and LOG, if there are any."""
    total = shares.uniform + shares.closed_loop + shares.logged
    if min(shares.uniform, shares.closed_loop, shares.logged) < 0 or not total > 0 or shares.rollout_steps < 1:
        raise InputError("params.yaml: distribution: the shares must be at least 0, and one must be positive")
    scenarios, log = [], np.empty((0, len(problem.columns)))
    description: dict[str, Any] = {"shares": vars(shares), "given": "that a feasible plan exists"}
    if shares.closed_loop and folder and (folder / SCENARIOS).exists():
        scenarios = kept_scenarios(folder, problem)
        description["scenarios_sha256"] = kept_digest(folder)
    if shares.logged:
        if not folder or not (folder / LOG).exists():
            raise InputError("params.yaml: distribution.logged: the problem's file in conf/problem names no 'log'")
        log = read_points(folder / LOG, problem.columns)
        if not len(log):
            raise InputError(f"{folder / LOG}: there are no rows to draw from")
        description |= {"log_sha256": sha256(folder / LOG), "log_rows": len(log)}
    walks = any(signal.change is not None for signal in problem.signals)
    parts = (
        (shares.uniform, "uniform over the problem's ranges" + ", with walks for previews" * walks),
        (shares.closed_loop, f"the end of an exact closed loop of 1 to {shares.rollout_steps} steps"),
        (shares.logged, f"one of {len(log):,} logged rows"),
    )
    description["text"] = "; ".join(f"{share / total:.0%} {words}" for share, words in parts if share)
    return Distribution(problem, shares, tuple(scenarios), log, description)


def uniform_points(problem: Problem, count: int, random: np.random.Generator) -> Array:
    """In float32. A previewed signal with a `change` is a walk from its uniform first entry."""
    low, high = np.array([drawn_range(s) for s in problem.signals for _ in problem.columns_of(s)]).T
    points = random.uniform(low, high, (count, len(problem.columns)))
    for signal in (signal for signal in problem.signals if signal.change is not None):
        first = problem.columns.index(problem.columns_of(signal)[0])
        for column in range(first + 1, first + problem.horizon):
            walked = points[:, column - 1] + (signal.change or 0.0) * random.uniform(-1.0, 1.0, count)
            points[:, column] = np.clip(walked, low[column], high[column])
    for signal in (signal for signal in problem.signals if signal.values or signal.around):
        columns = [problem.columns.index(column) for column in problem.columns_of(signal)]
        points[:, columns] = placed(signal, points[:, columns], points[:, None, : problem.n_states])
    return points.astype(np.float32)


def drawn_range(signal: Signal) -> tuple[float, float]:
    """What `placed` takes its numbers from."""
    return (signal.around.low, signal.around.high) if signal.around else (signal.low, signal.high)


def placed(signal: Signal, drawn: Array, states: Array) -> Array:
    """Numbers from its `drawn_range` as the signal's own: each of its `values` gets an equal share of that range, and
    a distance is added to its centre at the `states`, (..., n_states)."""
    if signal.values:
        edges = np.linspace(signal.low, signal.high, len(signal.values) + 1)[1:-1]
        return np.asarray(np.array(signal.values)[np.searchsorted(edges, drawn, side="right")])
    return np.asarray(drawn + signal.around.centre.at(states)[..., 0]) if signal.around else drawn


def all_placed(signals: Sequence[Signal], drawn: Array, states: Array) -> Array:
    """`placed` for (..., signals)."""
    values = drawn.copy()
    for j, signal in enumerate(signals):
        values[..., j] = placed(signal, drawn[..., j], states)
    return values
