"""One scenario under one controller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.guarantee.tally import relative_suboptimality
from certmpc.codegen.host import Status, Steps
from certmpc.data.solver import UnsolvableError, solve
from certmpc.errors import InputError
from certmpc.problem import Problem
from certmpc.problem.rollout import map_at, next_state, roll_out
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
        solutions, rows, nu = solve(problem, points), problem.rows, problem.n_inputs
        held = np.clip(problem.split(points).previous, rows.lower[:nu], rows.upper[:nu])
        u = np.where(solutions.feasible[:, None], solutions.plan[:, :nu], held)
        status = np.where(solutions.feasible, Status.CERTIFIED, Status.BACKUP_INFEASIBLE)
        return Steps(status, u, solutions.plan, np.where(solutions.feasible, 0.0, np.inf))

    return step


def simulate(problem: Problem, scenario: Scenario, policy: Policy) -> Trace:
    """Every controller meets the same sensor noise."""
    plant, previous = scenario.plant, scenario.previous[None]
    noise = np.random.default_rng(0).normal(size=(scenario.steps, problem.n_states)) * (plant.noise if plant else 0.0)
    reach = _RUNAWAY * np.maximum(np.abs(problem.ranges[:, : problem.n_states]).max(axis=0), 1.0)
    states, points, steps = [scenario.state[None]], [], []
    for k in range(scenario.steps):
        points.append(scenario.points(problem, np.array([k]), states[-1] + noise[k], previous))
        try:
            steps.append(policy(points[-1]))
        except UnsolvableError as error:
            values = "".join(
                f", {s.name} = {q:g}" for s, q in zip(problem.scheduling, scenario.scheduling[k], strict=True)
            )
            raise InputError(f"scenarios.{scenario.name}: at t = {k * problem.dt:g}{values}: {error.cause}") from None
        previous = steps[-1].u.astype(np.float64)
        if plant:
            states.append(_integrate(problem, plant, scenario, k, states[-1][0], previous[0])[None])
        else:
            states.append(next_state(problem, points[-1], previous))
        if not np.all(np.abs(states[-1]) < reach):
            break
    fields = zip(*(vars(step).values() for step in steps), strict=True)
    return Trace(scenario, np.concatenate(states), np.concatenate(points), Steps(*map(np.concatenate, fields)))


def figures(problem: Problem, trace: Trace, exact: Trace) -> dict[str, Any]:
    """Suboptimality is that of the certified plans, each against J* at the point that it was made for."""
    certified = trace.steps.certified
    optimal = solve(problem, trace.points[certified]).cost
    excess = np.maximum(roll_out(problem, trace.points[certified], trace.steps.plan[certified]).cost - optimal, 0.0)
    relative = relative_suboptimality(excess, optimal, problem.t_max)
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
    limits = np.array([(entry.lower, entry.upper, entry.rate) for entry in problem.inputs]).T
    broken = ((u < limits[0]) | (u > limits[1]) | (np.abs(u - parts.previous) > limits[2])).any(axis=1)
    coefficients = problem.coefficients.at(parts.scheduling[:, 0])
    for j, constraint in enumerate(problem.constraints[: problem.n_path_constraints]):
        if not constraint.soft:
            state = trace.states[:-1] if constraint.kind == "mixed" else trace.states[1:]
            value = map_at(problem.constraint_map, coefficients, state, u, parts.disturbance[:, 0])[:, j]
            slack = _ROUNDING * np.abs(value)
            broken |= (value + slack < constraint.lower) | (value - slack > constraint.upper)
    return np.asarray(broken)


def _accumulated_cost(problem: Problem, trace: Trace) -> float:
    """The stage costs along the trace, without soft penalties."""
    parts, u, tracking = problem.split(trace.points), trace.steps.u.astype(np.float64), problem.tracking
    coefficients = problem.coefficients.at(parts.scheduling[:, 0])
    outputs = map_at(tracking.outputs, coefficients, trace.states[1:], u, parts.disturbance[:, 0])
    terms = (
        (outputs - parts.reference[:, 0] @ tracking.selector.T, tracking.weight),
        (u, problem.input_weight),
        (u - parts.previous, problem.rate_weight),
    )
    return float(sum(np.sum(np.nan_to_num(x @ weight * x, posinf=0.0, neginf=0.0)) for x, weight in terms))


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
