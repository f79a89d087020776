"""A plan's cost and constraint values in float64, by simulating the model."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from certmpc.arrays import Array
from certmpc.model.problem import SIDES, Parameters, Problem

_BLOCK = 4096  # points times steps evaluated at once: enough to hide Python's overhead, and little memory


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
    for place, (i, delay) in enumerate(problem.taps, stack["delayed"].start):
        step = k - delay
        stacks[:, place] = inputs[:, step, i] if step >= 0 else parts.past[:, -1 - step, i]
    stacks[:, stack["w"]], stacks[:, stack["ref"]] = parts.disturbance[:, k], parts.reference[:, k]
    stacks[:, stack["x"]], stacks[:, stack["next"]], stacks[:, -1] = state, 0.0, 1.0
    stacks[:, stack["u"].start :] -= problem.origin[stack["u"].start :]
    return stacks


def _blocks(count: int, steps: int) -> list[slice]:
    """Runs of steps to evaluate at once for `count` points."""
    size = max(1, _BLOCK // max(1, count))
    return [slice(start, min(start + size, steps)) for start in range(0, steps, size)]


def _coefficients(problem: Problem, parts: Parameters, steps: int) -> Iterator[Array]:
    """(N, n_coefficients) for each step."""
    if any(signal.preview for signal in problem.all_scheduling):
        for block in _blocks(len(parts.state), steps):
            yield from problem.coefficients.at(parts.scheduling[:, block].swapaxes(0, 1))
    else:
        yield from repeat(problem.coefficients.at(parts.scheduling[:, 0]), steps)


def trajectory(problem: Problem, parts: Parameters, inputs: Array) -> Iterator[tuple[Array, Array]]:
    """For each step of `inputs` (N, steps, nu): the coefficients (N, n_coefficients) and the stacks (N, len(stack))."""
    state = parts.state - problem.origin[problem.stack["x"]]
    for k, coefficients in enumerate(_coefficients(problem, parts, inputs.shape[1])):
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
    for block in _blocks(count, problem.horizon if problem.varying_limits else 0):
        steps = block.stop - block.start
        signals = np.dstack([parts.disturbance[:, block], parts.reference[:, block], np.ones((count, steps))])
        coefficients = problem.coefficients.at(parts.scheduling[:, block])
        values = problem.limit_map.times(*(a.reshape(count * steps, a.shape[2]) for a in (coefficients, signals)))
        for column, (i, side) in zip(values.T, problem.varying_limits, strict=True):
            limits[SIDES.index(side), :, block, i] = column.reshape(count, steps)
    for i, entry in enumerate(problem.inputs):
        if entry.steps is not None:
            lifted = [k for k in range(problem.horizon) if k not in entry.steps]
            limits[0][:, lifted, i] = -np.inf
            limits[1][:, lifted, i] = np.inf
    limits[2][:, 0, problem.variables] = -np.inf
    limits[3][:, 0, problem.variables] = np.inf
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
