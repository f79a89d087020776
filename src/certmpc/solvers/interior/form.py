"""One step of the problem, as Riccati's recursion takes it, in symbols.

The state z is x_k and then the inputs that later steps need. A step's variables are (z, u), and F gives the
next z from them. What depends on x_{k+1} alone stays on the next z, where it is sparse.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.straight_line import Matrix, StraightLine, Symbol, Value, Vector, symbols
from certmpc.model.memory import remembered
from certmpc.model.problem import Constraint, Problem
from certmpc.model.stage import LinearMap


@dataclass(frozen=True)
class StageRow:
    """A row of each step. `number` is its place among all rows in C, and `numbers` (T,) the same at each step.

    `first_side` is the place of its sides in a stage. `signs` has 1 for an upper limit and -1 for a lower one.
    `constraint` is None for an input's own row. `place` counts the rows before it in a stage, or among the terminal
    ones, and `hard_place` the hard constraints among those.
    """

    label: str
    number: str
    entries: Vector
    signs: tuple[int, ...]
    first_side: int
    constraint: Constraint | None
    numbers: Array
    place: int = 0
    hard_place: int = 0

    @property
    def owner(self) -> str:
        """In C, what goes before the names of its arrays."""
        return "work->terminal." if self.constraint and self.constraint.terminal else "stage->"

    @property
    def is_hard_constraint(self) -> bool:
        return self.constraint is not None and not self.constraint.soft

    @property
    def rows(self) -> Array:
        """Its numbers at the steps that have it, each once."""
        return self.numbers[-1:] if self.constraint and self.constraint.terminal else np.unique(self.numbers)

    @property
    def pairs_a_side(self) -> int:
        """A linear penalty has a second complementary pair: the violation and its multiplier."""
        return 2 if self.constraint and self.constraint.linear else 1

    @property
    def end(self) -> int:
        return self.first_side + len(self.signs) * self.pairs_a_side


class StageForm:
    """With `every_input`, an input has the row of its bounds even if it has none.

    A row is otherwise missing at all steps if the first of its `rows` is `left_out`.
    """

    def __init__(self, problem: Problem, left_out: Collection[int] = (), every_input: bool = False) -> None:
        self._left_out = {number for number in left_out if not (every_input and number < problem.n_inputs)}
        self.problem, self.stack = problem, problem.stack
        self.memory = remembered(problem)
        self.nx, self.nu = problem.n_states, problem.n_inputs
        self.nz = self.nx + len(self.memory)
        self.input_rows: list[StageRow] = []
        self.path_rows: list[StageRow] = []
        self.terminal_rows: list[StageRow] = []
        moves, steps = problem.move_of, np.arange(problem.horizon)
        for i, entry in enumerate(problem.inputs):
            number, entries = f"(move * N_INPUTS) + {i}", self._entries({("u", i): 1.0})
            row = StageRow(f"{entry.name} bounds", number, entries, (), 0, None, moves * self.nu + i)
            self._add(self.input_rows, row, every_input or entry.has("upper"), entry.has("lower"))
        for place, i in enumerate(problem.rated):
            if i in problem.variables:  # the recursion itself holds it
                continue
            entry, entries = problem.inputs[i], self._entries({("u", i): 1.0, ("last", i): -1.0})
            number, numbers = (
                f"N_FREE + (move * N_RATES) + {place}",
                problem.n_free + moves * len(problem.rated) + place,
            )
            self._add(
                self.input_rows,
                StageRow(f"{entry.name} rate", number, entries, (), 0, None, numbers),
                entry.has("up"),
                entry.has("down"),
            )
        for j, (constraint, slope) in enumerate(zip(problem.constraints, in_c(problem.constraint_map), strict=True)):
            numbers = problem.constraint_row(0, j) + steps * problem.n_path_constraints
            row = StageRow(constraint.label, f"N_INPUT_ROWS + (k * N_PATH) + {j}", slope, (), 0, constraint, numbers)
            rows = self.terminal_rows if constraint.terminal else self.path_rows
            self._add(rows, row, math.isfinite(constraint.upper), math.isfinite(constraint.lower))

    @property
    def rows(self) -> list[StageRow]:
        return self.input_rows + self.path_rows + self.terminal_rows

    @property
    def transition(self) -> list[list[Value]]:
        """F, (nz, nz + nu)."""
        places = [self._place(i, age - 1) for i, age in self.memory]
        older: list[list[Value]] = [[float(j == place) for j in range(self.nz + self.nu)] for place in places]
        return [self.on_step(row) for row in in_c(self.problem.dynamics)] + older

    @property
    def repeated(self) -> dict[int, int]:
        """For each variable that later steps take from z: its place there."""
        return {i: self._place(i, 0) for i in self.problem.variables if i in self.problem.rated}

    @property
    def iterate(self) -> list[Value]:
        """The stack at the stored trajectory. Inputs older than the last are 0, since only the dynamics read them."""
        past = [Symbol(f"before->u[{i}]") if age == 0 else 0.0 for i, age in self.memory]
        z, u = [*symbols("before->next", self.nx), *past], symbols("stage->u", self.nu)
        return self.stacked(z, u, symbols("stage->next", self.nx), signals=True)

    def is_on_next(self, entries: Vector) -> bool:
        others = [*entries[self.stack["x"]], *entries[self.stack["u"].start : self.stack.moving.stop]]
        return all(value == 0.0 for value in others)

    def on_next(self, entries: Vector) -> list[Value]:
        """(nz,): the slope by the next z."""
        return [*entries[self.stack["next"]], *[0.0] * len(self.memory)]

    def on_step(self, entries: Vector) -> list[Value]:
        """(nz + nu,): the slope by (z, u), apart from the way through x_{k+1}."""
        slope: list[Value] = [*entries[self.stack["x"]], *[0.0] * len(self.memory), *entries[self.stack["u"]]]
        earlier = [(i, 1) for i in range(self.nu)] + self.problem.taps
        for (i, delay), value in zip(earlier, entries[self.stack["last"].start :], strict=False):
            if value != 0.0 and (i, delay - 1) in self.memory:
                slope[self._place(i, delay - 1)] = value
        return slope

    def through_next(self, block: StraightLine, name: str, entries: Vector) -> list[Value]:
        """(nz + nu,): the whole slope by (z, u)."""
        columns = list(zip(*self.transition, strict=True))
        return block.apply(name, columns, self.on_next(entries), self.on_step(entries))

    def stacked(self, z: Vector, u: Vector, following: Vector, signals: bool) -> list[Value]:
        """The stack. Without `signals` it is a change of it, in which the signals and the number 1 are 0."""

        def past(i: int, age: int) -> Value:
            return z[self._place(i, age)] if (i, age) in self.memory else 0.0

        last = [past(i, 0) for i in range(self.nu)]
        delayed = [past(i, delay - 1) for i, delay in self.problem.taps]
        known = [Symbol(f"{part}[{i}]") for part in ("w", "ref") for i in range(self.stack.sizes[part])]
        tail: Vector = [*known, 1.0] if signals else [0.0] * (len(known) + 1)
        return [*z[: self.nx], *following[: self.nx], *u, *last, *delayed, *tail]

    def _place(self, i: int, age: int) -> int:
        """Of u_{k-1-age}[i] in (z, u)."""
        return self.nz + i if age < 0 else self.nx + self.memory.index((i, age))

    def _entries(self, factors: dict[tuple[str, int], float]) -> list[Value]:
        return [factors.get(variable, 0.0) for variable in self.stack.variables]

    def _add(self, rows: list[StageRow], row: StageRow, has_upper: bool, has_lower: bool) -> None:
        earlier = self.terminal_rows if rows is self.terminal_rows else self.input_rows + self.path_rows
        signs = (1,) * has_upper + (-1,) * has_lower
        if signs and row.rows[0] not in self._left_out:
            first = earlier[-1].end if earlier else 0
            hard = sum(other.is_hard_constraint for other in earlier)
            rows.append(replace(row, signs=signs, first_side=first, place=len(earlier), hard_place=hard))


def in_c(matrix: LinearMap) -> Matrix:
    """Its entries as numbers, and as symbols where they are scheduled."""
    rows = zip(matrix.constant.tolist(), matrix.slots.tolist(), strict=True)
    return [[Symbol(f"c[{slot}]") if slot >= 0 else x for x, slot in zip(*row, strict=True)] for row in rows]


Row = StageRow  # its name up to release 0.3
