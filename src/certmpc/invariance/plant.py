"""The plant and its hard limits, as matrices on the columns (s, u, r, w, 1) of deviations from the operating point.

    s   the states, and then the previous value of each input that has one
    u   the inputs that the plant gets
    r   the artificial references
    w   the disturbances

The *constants* of a plan are r and the disturbances that are held.
"""

from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.domain import scheduling_domain
from certmpc.ctext.syntax import at_least, at_most
from certmpc.invariance.vertices import hull_of
from certmpc.model.problem import Problem
from certmpc.model.stage import LinearMap


@dataclass(frozen=True)
class Limit:
    """lower <= its row <= upper. `source` is its number among the constraints, or None for an input's own limit."""

    label: str
    lower: float
    upper: float
    on_next: bool = False  # its s is the next state
    source: int | None = None


@dataclass(frozen=True)
class Enclosed:
    """A matrix over the whole scheduling domain.

    It is within `radius` of the hull of the `vertices`, and within `spread` of `middle`. The C's float32 entries are
    within `error` of it.
    """

    vertices: Array
    radius: Array
    middle: Array
    spread: Array
    error: Array

    @property
    def size(self) -> Array:
        return np.asarray(np.abs(self.middle) + self.spread)


class Plant:
    """`s`, `u`, `r`, `held`, `previewed` and `constants` are lists of columns. `step` gives the next s."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        stack = problem.stack
        nx = problem.n_states
        applied = problem.inputs[: problem.n_inputs - len(problem.variables)]
        self.remembered = [i for i, entry in enumerate(applied) if entry.past]
        ns = nx + len(self.remembered)
        first_w = ns + problem.n_inputs
        self.s = list(range(ns))
        self.u = list(range(ns, ns + len(applied)))
        self.r = list(range(ns + len(applied), first_w))
        self.held = [j for j, signal in enumerate(problem.disturbances, first_w) if not signal.preview]
        self.previewed = [j for j, signal in enumerate(problem.disturbances, first_w) if signal.preview]
        self.constants = self.r + self.held
        self.width = first_w + len(problem.disturbances) + 1

        # The entry of the stack that each column is at the start of a step, and that each of s is at its end.
        self.places = [*range(nx), *(stack["last"].start + i for i in self.remembered)]
        self.places += [*np.r_[stack["u"], stack["w"], stack["one"]].tolist()]
        self.places_after = [*range(nx, 2 * nx), *(stack["u"].start + i for i in self.remembered)]
        self.origin = problem.origin[self.places]

        unit = np.eye(self.width)
        copies = unit[[self.u[i] for i in self.remembered]]
        self.step_map = joined([self._in_columns(problem.dynamics), LinearMap.fixed(copies)])
        self.limits, self.limit_map = self._limits()
        self.domain = scheduling_domain(problem)
        slots = np.unique(np.concatenate([self.step_map.slots, self.limit_map.slots]))
        self._hull = hull_of(problem, self.domain, slots[slots >= 0].tolist())
        self.step = self._enclosed(self.step_map)
        self.rows = self._enclosed(self.limit_map)

    def name_of(self, column: int) -> str:
        problem = self.problem
        past = [problem.inputs[i].past[0] for i in self.remembered]
        return [own.name for group in (problem.states, past, problem.inputs) for own in group][column]

    def ends_of(self, column: int) -> Array:
        """(2,): the range of a disturbance, rounded outward to float32 numbers that are not subnormal."""
        signal = self.problem.disturbances[column + 1 - self.width]
        return np.array([float(np.float32(text[:-1])) for text in (at_most(signal.low), at_least(signal.high))])

    def on_stack(self, rows: Array, after: bool = False) -> Array:
        """(n, width) -> (n, len(stack)). With `after`, s is that at the end of the step, and u must be 0."""
        places = self.places_after + self.places[len(self.s) :] if after else self.places
        return np.asarray(rows @ np.eye(len(self.problem.stack))[places])

    def _in_columns(self, matrix: LinearMap) -> LinearMap:
        """A state is in the stack twice, and so is a previous input that the dynamics read. No row has both."""
        problem = self.problem
        nx = problem.n_states
        others = list(self.places)
        others[:nx] = range(nx, 2 * nx)
        for place, (i, delay) in enumerate(problem.taps, problem.stack["delayed"].start):
            if delay == 1:
                others[nx + self.remembered.index(i)] = place
        first = matrix[:, self.places]
        second = matrix[:, others]
        is_first = first.pattern | (first.doubt > 0)
        result = LinearMap(*(np.where(is_first, own, vars(second)[key]) for key, own in vars(first).items()))
        if result.pattern.sum() != matrix.pattern.sum():  # the design, its proof and the keeper would all miss it
            raise ValueError("a term of the model or of a hard limit has no column")
        return result

    def _limits(self) -> tuple[list[Limit], LinearMap]:
        problem = self.problem
        unit = np.eye(self.width)
        limits, rows = [], []
        for i, c in enumerate(problem.constraints):
            if not (c.soft or c.terminal):
                row = problem.constraint_map[[i]]
                on_next = bool((row.pattern | (row.doubt > 0))[0, problem.stack["next"]].any())
                limits.append(Limit(c.label, float(c.lower - c.shift), float(c.upper - c.shift), on_next, i))
                rows.append(self._in_columns(row))
        for i, (entry, column) in enumerate(zip(problem.inputs, self.u, strict=False)):
            if entry.bounded:
                origin = self.origin[column]
                limits.append(Limit(f"{entry.name} bounds", entry.lower - origin, entry.upper - origin))
                rows.append(LinearMap.fixed(unit[[column]]))
            if entry.rated:
                limits.append(Limit(f"{entry.name} rate", entry.down, entry.up))
                rows.append(LinearMap.fixed(unit[[column]] - unit[problem.n_states + self.remembered.index(i)]))
        return limits, joined([LinearMap.fixed(unit[:0]), *rows])

    def _enclosed(self, matrix: LinearMap) -> Enclosed:
        least = self.domain.least(matrix)
        most = self.domain.most(matrix)
        middle = (least + most) / 2
        spread = np.nextafter(np.maximum(most - middle, middle - least), np.inf) * (least < most) + matrix.doubt
        radius = np.append(self._hull.radius, 0.0)[matrix.slots] + matrix.doubt
        vertices = np.broadcast_to(matrix.at(self._hull.vertices), (len(self._hull.vertices), *middle.shape))
        literal = np.abs(matrix.constant - matrix.constant.astype(np.float32)) + matrix.doubt
        return Enclosed(vertices, radius, middle, spread, self.domain.error(matrix) + literal)


def joined(maps: list[LinearMap]) -> LinearMap:
    """One below the other."""
    return LinearMap(*(np.vstack(parts) for parts in zip(*(vars(own).values() for own in maps), strict=True)))
