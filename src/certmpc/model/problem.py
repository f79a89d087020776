"""A problem as numbers, in the form of `stage`."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from certmpc.algebra.coefficients import Coefficients, Polynomial
from certmpc.algebra.real import Real
from certmpc.arrays import Array
from certmpc.files import fingerprint, write_bytes
from certmpc.model.bearings import Bearing, nearest_turn
from certmpc.model.keeper import Keeper
from certmpc.model.stage import LinearMap, Squares, Stack

SIDES = ("lower", "upper", "down", "up")  # an input's limits: two on its value, and two on its change in a step
Steps: TypeAlias = frozenset[int] | None  # those at which a limit holds; None for all


@dataclass(frozen=True)
class Around:
    """A signal is sampled from `low` to `high` away from its `centre`, a program of the states with one entry."""

    centre: Coefficients
    low: float
    high: float


@dataclass(frozen=True)
class Signal:
    """A parameter, sampled in [low, high]. A previewed one is sampled as a walk if it has a `change`.

    It takes only its `values`, if it has any. With `around`, [low, high] covers wherever that can put it.
    A state that wraps has a `period`. The plant's next value of a state is within its `uncertainty` of the model's.
    """

    name: str
    low: float
    high: float
    preview: bool = False
    unit: str = ""
    change: float | None = None
    values: tuple[float, ...] = ()
    around: Around | None = field(default=None, compare=False)
    period: float = 0.0
    uncertainty: float = 0.0


@dataclass(frozen=True)
class Input:
    """A limit is infinite here if it is missing, or if its side is among those `varying` with the signals.

    `past` has the earlier values that are parameters, the latest first. The bounds hold only at the `steps`.
    It reaches the plant after `delay` steps and a `fraction` of one. The dynamics read it at `further_delays` too.
    A certified u_0 is within `accuracy` of the optimal one.
    A variable, one decision for the whole horizon, is an input that no plant gets: it has its bounds at the first move,
    and a rate of 0 at the others.
    """

    name: str
    lower: float
    upper: float
    down: float
    up: float
    varying: tuple[str, ...]
    past: tuple[Signal, ...]
    delay: int = 0
    unit: str = ""
    steps: Steps = None
    accuracy: float = np.inf
    fraction: float = 0.0
    further_delays: tuple[int, ...] = ()
    is_variable: bool = False

    def has(self, side: str) -> bool:
        return side in self.varying or bool(np.isfinite(getattr(self, side)))

    @property
    def bounded(self) -> bool:
        return self.has("lower") or self.has("upper")

    @property
    def rated(self) -> bool:
        return self.has("down") or self.has("up")


def taps_of(inputs: Sequence[Input]) -> list[tuple[int, int]]:
    """The input and the delay of each entry of the stack's `delayed`. One with a delay of 0 is never read."""
    first = [(i, entry.delay) for i, entry in enumerate(inputs)]
    return first + [(i, delay) for i, entry in enumerate(inputs) for delay in entry.further_delays]


@dataclass(frozen=True)
class Constraint:
    """lower <= shift + value <= upper, where `value` is a row of the constraint map.

    A soft constraint costs linear x violation + quadratic x violation^2. A certified plan may break a hard one
    by its `tolerance`. The finite ones among `lower`, `upper` and `shift` are `Real`s, so their difference is exact.
    `place` has the keys that lead to its entry in the file.
    """

    label: str
    lower: float
    upper: float
    terminal: bool = False
    linear: float = 0.0
    quadratic: float = 0.0
    tolerance: float = 0.0
    shift: float = 0.0
    steps: Steps = None
    place: tuple[str | int, ...] = ()
    shared: bool = False  # a soft limit of the file, which is hard here since a variable is its slack
    backoff: float = 0.0  # how far the file's own limit at step 0 lies beyond this one, with its tolerance

    def backed_off(self, amount: float) -> "Constraint":
        """With both limits moved in."""
        lower = Real.of(self.lower) + amount if self.lower > -np.inf else self.lower
        upper = Real.of(self.upper) - amount if self.upper < np.inf else self.upper
        return replace(self, lower=lower, upper=upper, backoff=self.backoff + amount)

    def holds_at(self, step: int) -> bool:
        return self.steps is None or step in self.steps

    @property
    def soft(self) -> bool:
        return self.linear > 0 or self.quadratic > 0


@dataclass(frozen=True)
class Outputs:
    """As the file states them. `errors` gives each less its reference; the cost may weigh them from elsewhere."""

    names: tuple[str, ...]
    errors: LinearMap


@dataclass(frozen=True)
class Parameters:
    """Points by meaning: state (N, nx); scheduling, disturbance, reference (N, T, .); past (N, memory, nu).

    past[:, j] is u_{-1-j}. `Problem.split` appends the derived scheduling, and `Problem.join` ignores that.
    """

    state: Array
    scheduling: Array
    disturbance: Array
    reference: Array
    past: Array

    @property
    def previous(self) -> Array:
        return self.past[..., 0, :]


@dataclass(frozen=True)
class Rows:
    """The constraint rows over the horizon, in the order of their multipliers.

    First come the free inputs, then their rate limits, each group move by move. Then come the other constraints,
    step by step, and last the terminal ones. A row has one signed multiplier: positive at its upper bound.
    A limit that varies with the signals is infinite in `lower` or `upper`, and true in `has_lower` or `has_upper`.
    A row keeps its place where its limits are `lifted`, outside of their `steps`. It then has none.
    """

    labels: tuple[str, ...]
    lower: Array
    upper: Array
    has_lower: Array
    has_upper: Array
    linear: Array
    quadratic: Array
    tolerance: Array
    lifted: Array

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def limited(self) -> Array:
        return np.asarray(self.has_lower | self.has_upper)

    @property
    def soft(self) -> Array:
        return np.asarray((self.linear > 0) | (self.quadratic > 0))

    @property
    def compliance(self) -> Array:
        """The violation per unit of multiplier beyond `linear`: 1 / (2 quadratic), and 0 without that weight."""
        return np.divide(0.5, self.quadratic, out=np.zeros(len(self)), where=self.quadratic > 0)


@dataclass(frozen=True)
class Remarks:
    """What reading a file brought to light.

    notes     what was done to its numbers
    warnings  what is probably not what its author meant
    doubts    of a stored problem: premises of the certificate that releases up to 0.3 took on trust, and that may fail
    """

    notes: list[str]
    warnings: list[str]
    doubts: list[str]


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem file, read and lowered to the stage form.

    Attributes:
        name: The prefix of the C symbols.
        dt: The sample time, in seconds.
        horizon: The number of predicted steps.
        t_max: The absolute part of the allowance. If `has_t_max` is false, it is only the scale of a small cost.
        t_rel: Its relative part.
        has_t_max: Whether the file states a `t_max`.
        n_states: The number of states.
        n_inputs: The number of inputs, with the variables.
        columns: The names of a point's entries.
        plan_columns: The names of a plan's entries.
        ranges: (2, columns): the low and the high end of each column.

    Example:
        >>> problem.columns
        ('position', 'speed', 'mass', 'position_ref')
        >>> low, high = problem.ranges
    """

    name: str
    dt: float
    horizon: int
    t_max: float
    t_rel: float
    constants: dict[str, float]
    states: tuple[Signal, ...]
    inputs: tuple[Input, ...]
    scheduling: tuple[Signal, ...]
    disturbances: tuple[Signal, ...]
    references: tuple[Signal, ...]  # named after their outputs, with "_ref"
    blocks: tuple[int, ...]  # the steps over which each move holds the inputs; they add up to the horizon
    coefficients: Coefficients
    origin: Array  # the operating point, as a stack of float32 values; its `one` is 0
    dynamics: LinearMap  # gives `next`
    outputs: Outputs
    tracking: Squares  # of the outputs
    terminal_tracking: Squares  # in its place at the last step
    effort: Squares  # of the inputs less their targets, then of their changes
    linear_cost: LinearMap  # one row
    constraints: tuple[Constraint, ...]  # the terminal ones last
    constraint_map: LinearMap
    limit_map: LinearMap  # gives the `varying_limits` from (w, ref, 1) themselves, not from deviations
    exact_limits: tuple[dict[int, Polynomial], ...]  # the same rows, by column, with their exact factors
    remarks: Remarks
    files: dict[str, bytes]  # the problem file, then its matrix files, by their paths relative to it
    observer: Any = None  # or its design, which `observer.design_of` gives with a type; no certificate reads it
    derived: tuple[Signal, ...] = ()  # scheduling that is no parameter: present states, and last the step's index
    transfer_signals: tuple[str, ...] = ()
    n_hidden: int = 0  # the last states, which realise those
    n_slacks: int = 0  # the last variables, one for each soft limit that is shared
    flat_inputs: tuple[int, ...] = ()  # see `flat`; empty if the cost is strictly convex
    has_t_max: bool = True  # if not, `t_max` is only the scale of a small cost, for the exact solver
    t_cap: float = np.inf  # the allowance never exceeds this, which keeps the inputs' `accuracy`
    bearings: tuple[Bearing, ...] = ()  # the references that take the short way round
    keeper: Keeper | None = None  # with `terminal: invariant`, once its design is proved

    @property
    def all_scheduling(self) -> tuple[Signal, ...]:
        """The variables of `coefficients`. Of the derived ones, only the step's index counts as previewed."""
        return self.scheduling + self.derived

    @property
    def n_states(self) -> int:
        return len(self.states)

    @property
    def n_inputs(self) -> int:
        return len(self.inputs)

    @property
    def n_plan(self) -> int:
        return self.horizon * self.n_inputs

    @property
    def n_moves(self) -> int:
        return len(self.blocks)

    @property
    def n_free(self) -> int:
        """The number of decision variables: the inputs of each move."""
        return self.n_moves * self.n_inputs

    @cached_property
    def stack(self) -> Stack:
        further = tuple(i for i, _ in self.taps[self.n_inputs :])
        return Stack(self.n_states, self.n_inputs, len(self.disturbances), len(self.references), further)

    @cached_property
    def taps(self) -> list[tuple[int, int]]:
        return taps_of(self.inputs)

    @cached_property
    def move_of(self) -> Array:
        """(T,): the move that each step applies."""
        return np.repeat(np.arange(self.n_moves), self.blocks)

    @cached_property
    def first_steps(self) -> Array:
        """(n_moves,): the step at which each move starts."""
        return np.cumsum([0, *self.blocks[:-1]])

    def plan_of(self, moves: Array) -> Array:
        """(N, n_free) -> (N, n_plan)"""
        return moves.reshape(len(moves), self.n_moves, self.n_inputs)[:, self.move_of].reshape(len(moves), self.n_plan)

    def moves_of(self, plans: Array) -> Array:
        """(N, n_plan) -> (N, n_free)"""
        by_step = plans.reshape(len(plans), self.horizon, self.n_inputs)
        return by_step[:, self.first_steps].reshape(len(plans), self.n_free)

    @cached_property
    def hessian_scheduled(self) -> bool:
        squares = (self.tracking, self.terminal_tracking, self.effort)
        maps = (self.dynamics, *(part.errors for part in squares))
        return any(m[:, self.stack.moving].scheduled for m in maps) or any(part.weight.scheduled for part in squares)

    @cached_property
    def scheduled(self) -> bool:
        """Whether the Hessian or a constraint's normal depends on scheduling."""
        return self.hessian_scheduled or self.constraint_map[:, self.stack.moving].scheduled

    @cached_property
    def affine(self) -> bool:
        """Whether no map is scheduled, so that the gradient and the rows are affine in the point."""
        maps = (self.tracking.errors, self.terminal_tracking.errors, self.effort.errors)
        others = (self.dynamics, self.linear_cost, self.constraint_map)
        return not (self.scheduled or any(matrix.scheduled for matrix in maps + others))

    @cached_property
    def rated(self) -> list[int]:
        """The inputs with a rate limit."""
        return [i for i, entry in enumerate(self.inputs) if entry.rated]

    @cached_property
    def varying_limits(self) -> list[tuple[int, str]]:
        """The input and the side of each row of `limit_map`."""
        return [(i, side) for i, entry in enumerate(self.inputs) for side in entry.varying]

    @cached_property
    def memory(self) -> int:
        """How many past inputs a closed loop has to carry; at least 1."""
        return max(1, *(len(entry.past) for entry in self.inputs))

    @cached_property
    def n_path_constraints(self) -> int:
        return sum(not constraint.terminal for constraint in self.constraints)

    @cached_property
    def n_input_rows(self) -> int:
        """The number of bound and rate rows, after which the rows of `constraints` start."""
        return self.n_free + self.n_moves * len(self.rated)

    def constraint_row(self, step: int, index: int) -> int:
        """The row of constraints[index] at a step; a terminal constraint is at the last step."""
        return self.n_input_rows + step * self.n_path_constraints + index

    def bounded_moves(self, index: int) -> Steps:
        """The moves that keep the bounds of an input: those with one of its `steps`."""
        steps = self.inputs[index].steps
        moves = frozenset(move for k, move in enumerate(self.move_of.tolist()) if steps is None or k in steps)
        return moves if len(moves) < self.n_moves else None

    def rated_moves(self, index: int) -> Steps:
        """The moves that keep the rate limits of an input that has any."""
        return frozenset(range(1, self.n_moves)) if self.inputs[index].is_variable else None

    @cached_property
    def variables(self) -> list[int]:
        """The inputs that are variables. They come last."""
        return [i for i, entry in enumerate(self.inputs) if entry.is_variable]

    def affordable_points(self, work: float, fewest: int, most: int) -> int:
        """How many points fit a budget of work, of which one takes about rows x variables^2."""
        return int(np.clip(work / (len(self.rows) * self.n_free**2), fewest, most))

    def tracking_at(self, step: int) -> Squares:
        return self.terminal_tracking if step == self.horizon - 1 else self.tracking

    def constraints_at(self, step: int) -> tuple[Constraint, ...]:
        return self.constraints if step == self.horizon - 1 else self.constraints[: self.n_path_constraints]

    @cached_property
    def rows(self) -> Rows:
        def of_input(entry: Input, kind: str, low: str, high: str) -> tuple[object, ...]:
            limits = getattr(entry, low), getattr(entry, high), entry.has(low), entry.has(high)
            return f"{entry.name} {kind}", *limits, 0.0, 0.0, 0.0

        def of_constraint(c: Constraint) -> tuple[object, ...]:
            limits = c.lower - c.shift, c.upper - c.shift, np.isfinite(c.lower), np.isfinite(c.upper)
            return c.label, *limits, c.linear, c.quadratic, c.tolerance

        def lifted_unless(holds: bool, row: tuple[object, ...]) -> tuple[object, ...]:
            return (*row, False) if holds else (row[0], -np.inf, np.inf, False, False, *row[5:], True)

        bounds = [(of_input(u, "bounds", "lower", "upper"), self.bounded_moves(i)) for i, u in enumerate(self.inputs)]
        rates = [(of_input(self.inputs[i], "rate", "down", "up"), self.rated_moves(i)) for i in self.rated]
        rows = [
            lifted_unless(moves is None or move in moves, row)
            for group in (bounds, rates)
            for move in range(self.n_moves)
            for row, moves in group
        ]
        rows += [
            lifted_unless(c.holds_at(k), of_constraint(c)) for k in range(self.horizon) for c in self.constraints_at(k)
        ]
        labels, *columns = zip(*rows, strict=True)
        return Rows(labels, *map(np.array, columns))

    @cached_property
    def signals(self) -> tuple[Signal, ...]:
        """Everything that is a parameter, in memory order."""
        past = tuple(signal for entry in self.inputs for signal in entry.past)
        return self.states + self.scheduling + self.disturbances + self.references + past

    def columns_of(self, signal: Signal) -> list[str]:
        first = int(signal in self.references)
        return [f"{signal.name}_{k + first}" for k in range(self.horizon)] if signal.preview else [signal.name]

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of a point's entries."""
        return tuple(column for signal in self.signals for column in self.columns_of(signal))

    @cached_property
    def plan_columns(self) -> tuple[str, ...]:
        return tuple(f"{entry.name}_{k}" for k in range(self.horizon) for entry in self.inputs)

    @cached_property
    def ranges(self) -> Array:
        """(2, n_columns): the low and the high end of each column."""
        return np.array([(s.low, s.high) for s in self.signals for _ in self.columns_of(s)]).T

    @cached_property
    def layout(self) -> Parameters:
        """Each parameter's column number, without the leading N; -1 for a past input that is no parameter."""
        position = {column: i for i, column in enumerate(self.columns)}

        def by_step(signals: tuple[Signal, ...]) -> Array:
            table = np.empty((self.horizon, len(signals)), dtype=int)
            for j, signal in enumerate(signals):
                table[:, j] = [position[column] for column in self.columns_of(signal)]
            return table

        past = np.full((self.memory, self.n_inputs), -1)
        for i, entry in enumerate(self.inputs):
            past[: len(entry.past), i] = [position[signal.name] for signal in entry.past]
        scheduling, disturbance, reference = map(by_step, (self.scheduling, self.disturbances, self.references))
        return Parameters(np.arange(self.n_states), scheduling, disturbance, reference, past)

    @cached_property
    def scheduling_columns(self) -> Array:
        """(T, all_scheduling): the column that holds each at each step; -1 for the step's index, which has none."""
        derived = [-1 if signal.preview else self.columns.index(signal.name) for signal in self.derived]
        return np.hstack([self.layout.scheduling, np.tile(np.array(derived, dtype=int), (self.horizon, 1))])

    def scheduling_at(self, points: Array, steps: int | None = None) -> Array:
        """(N, n_columns) -> (N, T or `steps`, all_scheduling), in float64."""
        columns = self.scheduling_columns[:steps]
        return np.where(columns < 0, np.arange(len(columns), dtype=np.float64)[:, None], points[:, columns])

    @cached_property
    def operating_point(self) -> Array:
        """(n_columns,): the origin as a point, with the scheduling at 0."""
        state, disturbance, reference, u = (self.origin[None, self.stack[part]] for part in ("x", "w", "ref", "u"))
        scheduling = np.zeros((1, len(self.scheduling)))
        return np.asarray(self.join(self.held(state, scheduling, disturbance, reference, u))[0])

    def held(self, state: Array, scheduling: Array, disturbance: Array, reference: Array, u: Array) -> Parameters:
        """From (N, .) each: points whose signals stay as they are, and whose inputs have stood at u."""
        q, w, ref = (
            np.repeat(values[:, None], self.horizon, axis=1) for values in (scheduling, disturbance, reference)
        )
        parts = Parameters(state, q, w, ref, np.repeat(u[:, None], self.memory, axis=1))
        return replace(parts, scheduling=self.scheduling_at(self.join(parts))) if self.derived else parts

    def wrapped(self, states: Array, near: Array | None = None) -> Array:
        """(..., n_states), with each that wraps moved by whole turns into its range, or next to a value in `near`."""
        periods = np.array([state.period for state in self.states])
        if not periods.any():
            return states
        return nearest_turn(states, periods, self.ranges[:, : self.n_states].mean(axis=0) if near is None else near)

    def short_way(self, points: Array) -> Array:
        """(N, n_columns), with the references of angles moved by whole turns, as the controller moves them."""
        if self.bearings:
            points = np.array(points, dtype=np.float64)
            with np.errstate(all="ignore"):
                for bearing in self.bearings:
                    bearing.move(points)
        return points

    def split(self, points: Array) -> Parameters:
        """(N, n_columns) -> its parts in float64, by the `short_way`, with held values repeated over the horizon."""
        padded = np.concatenate([self.short_way(points), np.zeros((len(points), 1))], axis=1, dtype=np.float64)
        parts = Parameters(*(padded[:, index] for index in vars(self.layout).values()))
        return replace(parts, scheduling=self.scheduling_at(padded)) if self.derived else parts

    def join(self, parts: Parameters) -> Array:
        """The inverse of `split`. A held value is taken from the first step."""
        padded = np.empty((len(parts.state), len(self.columns) + 1))
        parts = replace(parts, scheduling=parts.scheduling[..., : len(self.scheduling)])
        for index, values in zip(vars(self.layout).values(), vars(parts).values(), strict=True):
            for k in reversed(range(len(index))):
                padded[:, index[k]] = values[:, k]
        return padded[:, :-1]

    @cached_property
    def digest(self) -> str:
        """A hash of the problem file and its matrix files."""
        return fingerprint([hashlib.sha256(content).hexdigest() for content in self.files.values()])

    def save(self, folder: Path, name: str = "problem.yaml") -> Path:
        """Copy the problem file, under a new name, and its matrix files."""
        for file, content in zip([name, *list(self.files)[1:]], self.files.values(), strict=True):
            write_bytes(folder / file, content)
        return folder / name
