"""A problem with its states kept, as the sparse tables that exact.h calls `Program`.

Step k has the variables y_k = (u_k, z_k), where z_k is the state followed by the inputs still in memory. Everything
is a row, affine in one y_k: the next z, an error, the linear cost, or a constraint's value. The numbers of a row are
sums of products of what is known at a point: 0, 1, the point's deviations, and the scheduled coefficients.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.model.memory import remembered
from certmpc.model.problem import Problem
from certmpc.model.stage import LinearMap, Squares

_ZERO, _ONE, _POINT = 0, 1, 2  # places among what is known; the coefficients follow the point
_FIXED = -1  # the slot of a factor that is not scheduled
_CANCELLED = 4 * np.finfo(float).eps  # a sum this much smaller than its terms is their rounding, and stands for 0

# A column of (y, w, ref, 1) and the slots of two coefficients, to the factor of their product.
SparseRow: TypeAlias = dict[tuple[int, int, int], float]


class Step(NamedTuple):
    dynamics: list[SparseRow]
    errors: list[SparseRow]
    weights: list[tuple[float, int]]  # of each error: a factor and a slot
    linear_cost: SparseRow
    bounds: list[SparseRow]
    rates: list[SparseRow]
    constraints: list[SparseRow]


@dataclass(frozen=True)
class StageProgram:
    """See exact.h for the fields."""

    horizon: int
    n_inputs: int
    n_states: int
    n_errors: int
    n_rows: int
    n_moves: int
    n_terms: int
    n_known: int
    scheduled: int
    flat: int
    t_max: float
    start: Array
    column: Array
    first_error: Array
    first_row: Array
    row_order: Array
    first_step: Array
    rate_row: Array
    initial: Array
    terms: Array
    factor: Array
    constant: Array
    linear: Array
    quadratic: Array
    typical: Array


def known_at(problem: Problem, points: Array) -> Array:
    """(N, n_known)"""
    scheduling = problem.scheduling_at(points, _scheduled_steps(problem))
    coefficients = problem.coefficients.at(scheduling)
    coefficients = coefficients.reshape(len(points), math.prod(coefficients.shape[1:]))
    deviations = problem.short_way(points) - problem.operating_point
    return np.hstack([np.tile([0.0, 1.0], (len(points), 1)), deviations, coefficients])


def build_program(problem: Problem) -> StageProgram:
    horizon, nu, memory = problem.horizon, problem.n_inputs, remembered(problem)
    kinds = [(k in problem.first_steps, k == horizon - 1) for k in range(horizon)]
    distinct = {kind: _step(problem, memory, *kind) for kind in set(kinds)}
    steps = [distinct[kind] for kind in kinds]

    # The rows in their order, each with its step.
    dynamics = [(k, row) for k in range(horizon - 1) for row in steps[k].dynamics]
    errors = [(k, row) for k in range(horizon) for row in steps[k].errors]
    costs = [(k, steps[k].linear_cost) for k in range(horizon)]
    limited = [(k, row) for k in problem.first_steps for row in steps[k].bounds]
    limited += [(k, row) for k in problem.first_steps for row in steps[k].rates]
    limited += [(k, row) for k in range(horizon) for row in steps[k].constraints]

    middle = known_at(problem, problem.ranges.mean(axis=0)[None])[0]
    tables = _tabulate(problem, nu + problem.n_states + len(memory), dynamics + errors + costs + limited, steps, middle)
    row_steps, rate_row = np.array([k for k, _ in limited]), np.full((problem.n_moves, nu), -1)
    rate_row[:, problem.rated] = np.arange(problem.n_free, problem.n_input_rows).reshape(problem.n_moves, -1)
    past = [problem.layout.past[age, i] for i, age in memory]
    states, inputs = _typical_sizes(problem, middle[_POINT + len(problem.columns) :])
    return StageProgram(
        horizon=horizon,
        n_inputs=nu,
        n_states=problem.n_states + len(memory),
        n_errors=len(errors),
        n_rows=len(limited),
        n_moves=problem.n_moves,
        n_terms=len(tables["factor"]),
        n_known=len(middle),
        scheduled=int(problem.scheduled),
        flat=int(bool(problem.flat_inputs)),
        t_max=float(problem.t_max),
        first_error=_indices(np.cumsum([0, *(len(step.errors) for step in steps)])),
        first_row=_indices(np.searchsorted(np.sort(row_steps), np.arange(horizon + 1))),
        row_order=_indices(np.argsort(row_steps, kind="stable")),
        first_step=_indices(problem.first_steps),
        rate_row=_indices(rate_row),
        initial=_indices([_POINT + column if column >= 0 else _ZERO for column in (*problem.layout.state, *past)]),
        linear=problem.rows.linear.astype(np.float64),
        quadratic=problem.rows.quadratic.astype(np.float64),
        typical=np.concatenate([inputs, states, [inputs[i] for i, _ in memory]]),
        **tables,
    )


def _scheduled_steps(problem: Problem) -> int:
    """How many steps have coefficients of their own."""
    return problem.horizon if any(signal.preview for signal in problem.all_scheduling) else 1


def _step(problem: Problem, memory: list[tuple[int, int]], free: bool, last: bool) -> Step:
    """Where the inputs are held, no row reads the step's own u."""
    stack, nx, nu = problem.stack, problem.n_states, problem.n_inputs

    def variable(column: int) -> SparseRow:
        return {(column, _FIXED, _FIXED): 1.0}

    def past(i: int, steps: int) -> SparseRow:
        if steps == 0:
            return variable(i) if free else past(i, 1)
        return variable(nu + nx + memory.index((i, steps - 1))) if (i, steps - 1) in memory else {}

    def rows_of(linear_map: LinearMap) -> list[SparseRow]:
        return [
            _combine((1.0 if slots[j] >= 0 else factors[j], slots[j], parts[j]) for j in np.flatnonzero(pattern))
            for factors, slots, pattern in zip(linear_map.constant, linear_map.slots, linear_map.pattern, strict=True)
        ]

    # Each part of the stack as a row, the next state last because it is made of the others.
    inputs, before = [past(i, 0) for i in range(nu)], [past(i, 1) for i in range(nu)]
    parts = [variable(nu + i) for i in range(nx)] + [{}] * nx + inputs + before
    parts += [past(i, delay) for i, delay in problem.taps]
    parts += [variable(nu + nx + len(memory) + j) for j in range(len(stack) - stack.moving.stop)]
    parts[stack["next"]] = rows_of(problem.dynamics)

    tracking = problem.terminal_tracking if last else problem.tracking
    squares = [pair for part in (tracking, problem.effort) for pair in _uncoupled(part, rows_of(part.errors))]
    return Step(
        dynamics=parts[stack["next"]] + [past(i, age) for i, age in memory],
        errors=[error for error, _ in squares],
        weights=[weight for _, weight in squares],
        linear_cost=rows_of(problem.linear_cost)[0],
        bounds=inputs,
        rates=[_combine([(1.0, _FIXED, inputs[i]), (-1.0, _FIXED, before[i])]) for i in problem.rated],
        constraints=rows_of(problem.constraint_map[: None if last else problem.n_path_constraints]),
    )


def _combine(scaled: Iterable[tuple[float, int, SparseRow]]) -> SparseRow:
    """The sum of rows, each times a factor and the coefficient in a slot. Such a row has room for one more."""
    terms = defaultdict(list)
    for factor, slot, row in scaled:
        for (column, first, second), value in row.items():
            terms[(column, first, second) if slot == _FIXED else (column, int(slot), first)].append(factor * value)
    sums = {key: math.fsum(values) for key, values in terms.items()}
    return {key: total for key, total in sums.items() if abs(total) > _CANCELLED * max(map(abs, terms[key]))}


def _uncoupled(squares: Squares, errors: list[SparseRow]) -> list[tuple[SparseRow, tuple[float, int]]]:
    """The same cost as a sum of weighted squares, by LDL' with pivots chosen as if the diagonal were 1."""
    slots, rest = np.diag(squares.weight.slots), squares.weight.constant.copy()
    pairs = [(errors[i], (1.0, int(slots[i]))) for i in np.flatnonzero(slots >= 0)]
    diagonal = np.where(np.diag(rest) > 0, np.diag(rest), np.inf)
    for _ in errors:
        left = np.diag(rest) / diagonal
        pivot = int(np.argmax(left))
        if left[pivot] <= _CANCELLED:
            break
        weight, shares = float(rest[pivot, pivot]), rest[pivot] / rest[pivot, pivot]
        pairs.append((_combine((shares[j], _FIXED, errors[j]) for j in np.flatnonzero(shares)), (weight, _FIXED)))
        rest -= weight * np.outer(shares, shares)
        rest[pivot] = rest[:, pivot] = 0.0
    return pairs


def _tabulate(
    problem: Problem, width: int, rows: list[tuple[int, SparseRow]], steps: list[Step], known: Array
) -> dict[str, Array]:
    """The rows' pattern, and their numbers as constants and terms: first entries, then offsets, then weights."""
    first, own_steps = _POINT + len(problem.columns), _scheduled_steps(problem)
    n_coefficients = (len(known) - first) // own_steps
    signals = _POINT + np.hstack([problem.layout.disturbance, problem.layout.reference])
    signals = np.column_stack([signals, np.full(problem.horizon, _ONE)])

    def place(k: int, slot: int) -> int:
        return _ONE if slot == _FIXED else first + (k % own_steps) * n_coefficients + slot

    columns = [sorted({column for column, _, _ in row if column < width}) for _, row in rows]
    start = np.cumsum([0, *map(len, columns)])
    terms = []
    for r, (k, row) in enumerate(rows):
        entries = {column: start[r] + j for j, column in enumerate(columns[r])}
        for column, a, b in row:
            target, signal = (entries[column], _ONE) if column < width else (start[-1] + r, signals[k, column - width])
            terms.append((target, place(k, a), place(k, b), signal))
    weights = [(k, *weight) for k, step in enumerate(steps) for weight in step.weights]
    terms += [(start[-1] + len(rows) + e, place(k, slot), _ONE, _ONE) for e, (k, _, slot) in enumerate(weights)]
    factors = [factor for _, row in rows for factor in row.values()]
    table, factor = _indices(terms), np.array(factors + [weight for _, weight, _ in weights])

    fixed, constant = (table[:, 1:] == _ONE).all(axis=1), np.zeros(start[-1] + len(rows) + len(weights))
    constant[table[fixed, 0]] = factor[fixed]
    places = [k * width + column for (k, _), present in zip(rows, columns, strict=True) for column in present]
    pattern = {"start": _indices(start), "column": _indices(places)}
    return pattern | {"terms": table[~fixed], "factor": factor[~fixed], "constant": constant}


def _typical_sizes(problem: Problem, coefficients: Array) -> tuple[Array, Array]:
    """Of the states and of the inputs. An input's is the least of all that suggest one, as any may be a token."""
    stack, nu = problem.stack, problem.n_inputs
    states = np.array([signal.high - signal.low for signal in problem.states]) / 2
    dynamics, weight = (np.abs(part.at(coefficients[None])[0]) for part in (problem.dynamics, problem.effort.weight))
    with np.errstate(all="ignore"):
        crossing = states[:, None] / stack.on_held_inputs(dynamics)
        costly = np.sqrt(problem.t_max / np.diag(weight)).reshape(2, nu)
    widths = np.array([[entry.upper - entry.lower, entry.up - entry.down] for entry in problem.inputs]).T
    sizes = np.vstack([crossing, costly, widths])
    inputs = np.min(sizes, axis=0, where=sizes > 0, initial=np.inf)
    return states, np.where(np.isfinite(inputs), inputs, 1.0)


def _indices(values: object) -> Array:
    return np.ascontiguousarray(values, dtype=np.int32)
