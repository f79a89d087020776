"""Scenarios under one controller. Many run side by side, a step at a time."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Status, Steps
from certmpc.data.scenarios import Scenario
from certmpc.data.softened import soften
from certmpc.errors import InputError
from certmpc.exact.solver import UnsolvableError, solve
from certmpc.model.problem import Parameters, Problem
from certmpc.model.rollout import input_limits, next_state, past_after, roll_out
from certmpc.simulation.plant import Integration, arriving
from certmpc.simulation.sensing import Sensing, control_of, kicks_of

Policy: TypeAlias = Callable[[Array], Steps]
ROUNDING = 1e-6  # of a constraint's terms: exact MPC rides on its limits, and its measurements are float32
_RUNAWAY = 1e6  # times a state's range: the loop is not followed further


@dataclass(frozen=True)
class LoopTrace:
    """states (N + 1, n_states) are the plant's own; points (N, n_columns) are what the controller was given.

    An angle that wraps does so in the points, and runs on in the states.
    `samples` (N, measurements) went to the observer. `own_states` (N + 1, .) are those that only the plant has, and
    `accuracy` is the loosest tolerance with which it was integrated.
    """

    scenario: Scenario
    states: Array
    points: Array
    steps: Steps
    samples: Array | None = None
    own_states: Array | None = None
    accuracy: float = 0.0


def exact_mpc(problem: Problem) -> Policy:
    """Where no plan is feasible it solves the softened problem, and holds its input if even that has no plan."""

    def step(points: Array) -> Steps:
        solutions = solve(problem, points)
        plan, feasible = solutions.plan, solutions.feasible.copy()
        if len(left := np.flatnonzero(~feasible)):
            plan[left] = solve(soften(problem).problem, points[left]).plan
            rollout = roll_out(problem, points[left], plan[left])
            feasible[left] = rollout.violation <= ROUNDING * np.abs(rollout.values[:, problem.n_input_rows :]).max(
                axis=1, initial=0.0
            )
        u = plan[:, : problem.n_inputs]
        if np.isnan(u).any():
            parts = problem.split(points)
            u = np.where(np.isnan(u), np.clip(parts.previous, *input_limits(problem, parts)[:2, :, 0]), u)
        status = np.where(feasible, Status.CERTIFIED, Status.BACKUP_INFEASIBLE)
        return Steps(status, u, plan, np.where(feasible, 0.0, np.inf))

    return step


def state_sizes(problem: Problem) -> Array:
    """(n_states,): the largest magnitude in each state's range, or 1 if that range is 0 alone."""
    sizes = np.abs(problem.ranges[:, : problem.n_states]).max(axis=0)
    return np.asarray(np.where(sizes > 0, sizes, 1.0))


def simulate(problem: Problem, scenario: Scenario, policy: Policy) -> LoopTrace:
    return simulate_all(problem, [scenario], policy)[0]


def simulate_all(
    problem: Problem, scenarios: Sequence[Scenario], policy: Policy, until_uncertified: bool = False
) -> list[LoopTrace]:
    """Every controller meets the same sensor noise. A loop ends early if it runs away."""
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for number, scenario in enumerate(scenarios):
        groups[id(scenario.plant), scenario.steps].append(number)
    traces: dict[int, LoopTrace] = {}
    for numbers in groups.values():
        alike = [scenarios[number] for number in numbers]
        traces.update(zip(numbers, _side_by_side(problem, alike, policy, until_uncertified), strict=True))
    return [traces[number] for number in range(len(scenarios))]


def _side_by_side(
    problem: Problem, scenarios: list[Scenario], policy: Policy, until_uncertified: bool
) -> list[LoopTrace]:
    """For scenarios of one plant and one length."""
    count, length, plant, horizon = len(scenarios), scenarios[0].steps, scenarios[0].plant, problem.horizon
    scheduling, disturbance, reference, start, previous = (
        np.stack([getattr(scenario, key) for scenario in scenarios])
        for key in ("scheduling", "disturbance", "reference", "state", "previous")
    )
    past, sensing = np.repeat(previous[:, None], problem.memory, axis=1), Sensing(problem, scenarios, policy)
    reach = _RUNAWAY * np.maximum(state_sizes(problem), 1.0)
    integration = Integration(problem, plant, scenarios) if plant else None
    states, points = (
        np.empty((count, length + 1, problem.n_states)),
        np.empty((count, length, len(problem.columns)), np.float32),
    )
    record: list[Array] = []
    control = control_of(policy, count)
    kicks = np.stack([kicks_of(problem, scenario) for scenario in scenarios])
    states[:, 0], live, ends = start, np.arange(count), np.zeros(count, dtype=int)

    for k in range(length):
        # Measure. The references are those of the steps 1 to T.
        ahead, later = slice(k, k + horizon), slice(k + 1, k + 1 + horizon)
        state = problem.wrapped(states[live, k])
        parts = Parameters(state, scheduling[live, ahead], disturbance[live, ahead], reference[live, later], past[live])
        with np.errstate(over="ignore"):
            truth = problem.join(parts).astype(np.float32)
        points[live, k] = given = sensing.given(live, k, truth)

        # Control.
        try:
            steps = control(live, given)
        except UnsolvableError as error:
            raise _undefined(problem, scenarios[live[error.index]], k, error.cause) from None
        record = record or [np.empty((count, length, *a.shape[1:]), a.dtype) for a in vars(steps).values()]
        for stored, values in zip(record, vars(steps).values(), strict=True):
            stored[live, k] = values
        u = steps.u.astype(np.float64)
        sensing.applied(live, given, u)

        # Move the plant.
        with np.errstate(all="ignore"):
            if integration:
                inputs = partial(arriving, problem, past[live], u)
                signals = np.hstack([scheduling[live, k], disturbance[live, k]])
                states[live, k + 1] = integration.step(live, k, states[live, k], inputs, signals)
                if modelled := list(integration.plant.modelled):
                    states[live[:, None], k + 1, modelled] = next_state(problem, truth, u)[:, modelled]
            else:
                states[live, k + 1] = next_state(problem, truth, u) + (states[live, k] - state)
        states[live, k + 1] += kicks[live, k]
        past[live], ends[live] = past_after(past[live], u), k + 1
        goes_on = (np.abs(states[live, k + 1]) < reach).all(axis=1)
        if not len(live := live[goes_on & steps.certified if until_uncertified else goes_on]):
            break
    return [
        LoopTrace(
            scenario,
            states[i, : end + 1],
            points[i, :end],
            Steps(*(stored[i, :end] for stored in record)),
            samples=sensing.samples[i, :end],
            own_states=integration.own_states[i, : end + 1] if integration else None,
            accuracy=float(integration.integrator.loosest[i]) if integration else 0.0,
        )
        for i, (scenario, end) in enumerate(zip(scenarios, ends, strict=True))
    ]


def _undefined(problem: Problem, scenario: Scenario, k: int, cause: str) -> InputError:
    values = "".join(f", {s.name} = {q:g}" for s, q in zip(problem.scheduling, scenario.scheduling[k], strict=True))
    return InputError(f"scenarios.{scenario.name}: at t = {k * problem.dt:g}{values}: {cause}")
