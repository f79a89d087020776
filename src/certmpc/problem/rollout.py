"""A plan's cost and constraint values in float64, by simulating the model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.problem.model import SIDES, Parameters, Problem


@dataclass(frozen=True)
class Rollout:
    """cost (N,), with soft penalties; values (N, m) of the rows; violation (N,), the worst of any hard limit.

    A violation is counted beyond the row's tolerance. An input that changes where it should be held is one too.
    """

    cost: Array
    values: Array
    violation: Array


def stack_at(problem: Problem, parts: Parameters, k: int, state: Array, inputs: Array) -> Array:
    """(N, len(stack)) at step k, with `next` at 0. `state` is x_k's deviation; `inputs` (N, k + 1 or more, nu)."""
    stack = problem.stack
    stacks = np.empty((len(state), len(stack)))
    stacks[:, stack["u"]] = inputs[:, k]
    stacks[:, stack["last"]] = inputs[:, k - 1] if k else parts.previous
    for i, entry in enumerate(problem.inputs):
        step = k - entry.delay
        stacks[:, stack["delayed"].start + i] = inputs[:, step, i] if step >= 0 else parts.past[:, -1 - step, i]
    stacks[:, stack["w"]], stacks[:, stack["ref"]] = parts.disturbance[:, k], parts.reference[:, k]
    stacks[:, stack["x"]], stacks[:, stack["next"]], stacks[:, -1] = state, 0.0, 1.0
    stacks[:, stack["u"].start :] -= problem.origin[stack["u"].start :]
    return stacks


def trajectory(problem: Problem, parts: Parameters, inputs: Array) -> Iterator[tuple[Array, Array]]:
    """For each step of `inputs` (N, steps, nu): the coefficients (N, n_coefficients) and the stacks (N, len(stack))."""
    state, previewed = parts.state - problem.origin[problem.stack["x"]], any(s.preview for s in problem.scheduling)
    for k in range(inputs.shape[1]):
        if k == 0 or previewed:
            coefficients = problem.coefficients.at(parts.scheduling[:, k])
        stacks = stack_at(problem, parts, k, state, inputs)
        state = stacks[:, problem.stack["next"]] = problem.dynamics.times(coefficients, stacks)
        yield coefficients, stacks


def stage_cost(problem: Problem, k: int, coefficients: Array, stacks: Array) -> Array:
    """(N,), without soft penalties. k = -1 stands for any step but the last."""
    squares = problem.tracking_at(k).cost(coefficients, stacks) + problem.effort.cost(coefficients, stacks)
    return np.asarray(squares + problem.linear_cost.times(coefficients, stacks)[:, 0])


def input_limits(problem: Problem, parts: Parameters) -> Array:
    """(4, N or 1, T, nu): the inputs' limits at each step, in the order of SIDES."""
    constant = np.array([[getattr(entry, side) for entry in problem.inputs] for side in SIDES])
    count = len(parts.state) if problem.varying_limits else 1
    limits = np.tile(constant[:, None, None], (1, count, problem.horizon, 1))
    for k in range(problem.horizon if problem.varying_limits else 0):
        signals = np.hstack([parts.disturbance[:, k], parts.reference[:, k], np.ones((count, 1))])
        values = problem.limit_map.times(problem.coefficients.at(parts.scheduling[:, k]), signals)
        for column, (i, side) in zip(values.T, problem.varying_limits, strict=True):
            limits[SIDES.index(side), :, k, i] = column
    return limits


def row_limits(problem: Problem, points: Array) -> tuple[Array, Array]:
    """The rows' lower and upper limits, (N or 1, m) each. Where no plan can meet a row, they are out of order.

    A move keeps the bounds of all its steps, and the rate limits of its first. The others must allow holding it.
    """
    rows, first = problem.rows, problem.first_steps
    if not problem.varying_limits:
        return rows.lower[None], rows.upper[None]
    lower, upper, down, up = input_limits(problem, problem.split(points))
    stuck = (down > 0) | (up < 0)
    stuck[:, first] = False
    stuck = np.logical_or.reduceat(stuck, first, axis=1)
    lower, upper = np.maximum.reduceat(lower, first, axis=1), np.minimum.reduceat(upper, first, axis=1)
    down, up = np.where(stuck, 1.0, down[:, first]), np.where(stuck, -1.0, up[:, first])

    def joined(bound: Array, rate: Array, constant: Array) -> Array:
        others = np.tile(constant[problem.n_input_rows :], (len(points), 1))
        rates = rate[:, :, problem.rated].reshape(len(points), problem.n_input_rows - problem.n_free)
        return np.hstack([bound.reshape(len(points), problem.n_free), rates, others])

    return joined(lower, down, rows.lower), joined(upper, up, rows.upper)


def roll_out(problem: Problem, points: Array, plans: Array) -> Rollout:
    parts, rows, first = problem.split(points), problem.rows, problem.first_steps
    inputs = plans.astype(np.float64).reshape(len(points), problem.horizon, problem.n_inputs)
    changes = np.diff(inputs, axis=1, prepend=parts.previous[:, None])
    cost, values = np.zeros(len(points)), [inputs[:, k] for k in first] + [changes[:, k, problem.rated] for k in first]
    for k, (coefficients, stacks) in enumerate(trajectory(problem, parts, inputs)):
        cost += stage_cost(problem, k, coefficients, stacks)
        values.append(problem.constraint_map.times(coefficients, stacks)[:, : len(problem.constraints_at(k))])
    stacked, (lower, upper) = np.concatenate(values, axis=1), row_limits(problem, points)
    excess = np.maximum(np.maximum(stacked - upper, lower - stacked), 0.0)
    cost += excess[:, rows.soft] @ rows.linear[rows.soft] + excess[:, rows.soft] ** 2 @ rows.quadratic[rows.soft]
    violation = np.maximum((excess - rows.tolerance)[:, ~rows.soft].max(axis=1), 0.0)
    unheld = np.abs(np.delete(changes, first, axis=1)).max(axis=(1, 2), initial=0.0)
    return Rollout(cost, stacked, np.maximum(violation, unheld))


def next_state(problem: Problem, points: Array, u: Array) -> Array:
    """The model's state, (N, n_states), one step after the points under the inputs u."""
    ((_, stacks),) = trajectory(problem, problem.split(points), u[:, None])
    return np.asarray((stacks + problem.origin)[:, problem.stack["next"]])


def past_after(past: Array, u: Array) -> Array:
    """The past inputs (N, memory, nu) one step later, after the inputs u (N, nu)."""
    return np.concatenate([u[:, None], past[:, :-1]], axis=1, dtype=np.float64)
