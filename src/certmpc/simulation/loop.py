"""One scenario under one controller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Status, Steps
from certmpc.data.solver import UnsolvableError, solve
from certmpc.errors import InputError
from certmpc.guarantee.tally import relative_suboptimality
from certmpc.problem import Problem
from certmpc.problem.rollout import input_limits, next_state, past_after, roll_out, stack_at, stage_cost
from certmpc.problem.scenarios import Plant, Scenario, value_of

Policy: TypeAlias = Callable[[Array], Steps]
_SUBSTEPS = 2  # of RK4, in a plant's sample time
_RUNAWAY = 1e6  # times a state's range: the loop has diverged, and is not followed further
_ROUNDING = 1e-6  # of a bound: exact MPC rides on a state's bound, and its measurements are float32


@dataclass(frozen=True)
class Trace:
    """states (N + 1, n_states) are the plant's own; points (N, n_columns) are what the controller was given."""

    scenario: Scenario
    states: Array
    points: Array
    steps: Steps


def exact_mpc(problem: Problem) -> Policy:
    """Where no plan is feasible, it holds its input."""

    def step(points: Array) -> Steps:
        solutions, parts, nu = solve(problem, points), problem.split(points), problem.n_inputs
        held = np.clip(parts.previous, *input_limits(problem, parts)[:2, :, 0])
        u = np.where(solutions.feasible[:, None], solutions.plan[:, :nu], held)
        status = np.where(solutions.feasible, Status.CERTIFIED, Status.BACKUP_INFEASIBLE)
        return Steps(status, u, solutions.plan, np.where(solutions.feasible, 0.0, np.inf))

    return step


def simulate(problem: Problem, scenario: Scenario, policy: Policy) -> Trace:
    """Every controller meets the same sensor noise."""
    plant, past = scenario.plant, np.tile(scenario.previous, (1, problem.memory, 1))
    noise = np.random.default_rng(0).normal(size=(scenario.steps, problem.n_states)) * (plant.noise if plant else 0.0)
    reach = _RUNAWAY * np.maximum(np.abs(problem.ranges[:, : problem.n_states]).max(axis=0), 1.0)
    states, points, steps = [scenario.state[None]], [], []
    for k in range(scenario.steps):
        points.append(scenario.points(problem, np.array([k]), states[-1] + noise[k], past))
        try:
            steps.append(policy(points[-1]))
        except UnsolvableError as error:
            values = "".join(
                f", {s.name} = {q:g}" for s, q in zip(problem.scheduling, scenario.scheduling[k], strict=True)
            )
            raise InputError(f"scenarios.{scenario.name}: at t = {k * problem.dt:g}{values}: {error.cause}") from None
        u = steps[-1].u.astype(np.float64)
        if plant:
            arrived = np.append(u, past[0], axis=0)[[entry.delay for entry in problem.inputs], range(problem.n_inputs)]
            states.append(_integrate(problem, plant, scenario, k, states[-1][0], arrived)[None])
        else:
            states.append(next_state(problem, points[-1], u))
        past = past_after(past, u)
        if not np.all(np.abs(states[-1]) < reach):
            break
    fields = zip(*(vars(step).values() for step in steps), strict=True)
    return Trace(scenario, np.concatenate(states), np.concatenate(points), Steps(*map(np.concatenate, fields)))


def figures(problem: Problem, trace: Trace, exact: Trace) -> dict[str, Any]:
    """Suboptimality is that of the certified plans, each against J* at the point that it was made for."""
    certified = trace.steps.certified
    optimal = solve(problem, trace.points[certified]).cost
    excess = np.maximum(roll_out(problem, trace.points[certified], trace.steps.plan[certified]).cost - optimal, 0.0)
    known = np.isfinite(optimal)  # within a `tolerance`, a plan can be certified where the stated bounds allow none
    relative = relative_suboptimality(excess[known], optimal[known], problem.t_max)
    return {
        "steps": len(certified),
        "diverged": len(certified) < trace.scenario.steps,
        "backup_calls": int(np.count_nonzero(~certified)),
        "constraint_violations": int(violations(problem, trace).sum()),
        "relative_suboptimality_mean": float(relative.mean()) if len(relative) else None,
        "gap_max": float(trace.steps.gap[certified].max(initial=0.0)),
        "cost": _accumulated_cost(problem, trace),
        "cost_exact": _accumulated_cost(problem, exact),
    }


def violations(problem: Problem, trace: Trace) -> Array:
    """(N,): the steps at which an input broke a bound or a rate, or the plant itself a hard constraint."""
    parts, u = problem.split(trace.points), trace.steps.u.astype(np.float64)
    lower, upper, down, up = input_limits(problem, parts)[:, :, 0]
    broken = ((u < lower) | (u > upper) | (u - parts.previous < down) | (u - parts.previous > up)).any(axis=1)
    values = problem.constraint_map.times(*_stacks(problem, trace)).T
    for constraint, value in zip(problem.constraints[: problem.n_path_constraints], values, strict=False):
        if not constraint.soft:
            slack = constraint.tolerance + _ROUNDING * np.abs(value + constraint.shift)
            broken |= (
                np.maximum(constraint.lower - constraint.shift - value, value + constraint.shift - constraint.upper)
                > slack
            )
    return np.asarray(broken)


def _stacks(problem: Problem, trace: Trace) -> tuple[Array, Array]:
    """The coefficients and the stack of each step, with the plant's own states."""
    parts, states = problem.split(trace.points), trace.states - problem.origin[problem.stack["x"]]
    stacks = stack_at(problem, parts, 0, states[:-1], trace.steps.u.astype(np.float64)[:, None])
    stacks[:, problem.stack["next"]] = states[1:]
    return problem.coefficients.at(parts.scheduling[:, 0]), stacks


def _accumulated_cost(problem: Problem, trace: Trace) -> float:
    """The stage costs along the trace, without soft penalties."""
    with np.errstate(all="ignore"):
        costs = stage_cost(problem, -1, *_stacks(problem, trace))
    return float(np.nan_to_num(costs, posinf=0.0, neginf=0.0).sum())


def _integrate(problem: Problem, plant: Plant, scenario: Scenario, k: int, state: Array, u: Array) -> Array:
    names = [u.name for u in problem.inputs] + [s.name for s in problem.scheduling + problem.disturbances]
    held = plant.constants | dict(zip(names, [*u, *scenario.scheduling[k], *scenario.disturbance[k]], strict=True))

    def slope(x: Array) -> Array:
        values = held | {signal.name: value for signal, value in zip(problem.states, x, strict=True)}
        for name, expression in plant.definitions.items():
            values[name] = value_of(expression, values)
        return np.array([value_of(expression, values) for expression in plant.derivatives])

    h = problem.dt / _SUBSTEPS
    for _ in range(_SUBSTEPS):
        first = slope(state)
        second = slope(state + h / 2 * first)
        third = slope(state + h / 2 * second)
        state = state + h / 6 * (first + 2 * second + 2 * third + slope(state + h * third))
    return state
