"""The one form to which every feature of a problem file is lowered: affine maps of a step's variables.

At step k the variables stand in one vector, the stack:

    x        the state x_k
    next     the state x_{k+1}
    u        the input u_k
    last     the input u_{k-1}
    delayed  the taps: each input as it reaches the plant, u_{k-delay}, and then at any further delays. Only the
             dynamics read them
    w, ref   the disturbances w_k and the references ref_{k+1}
    one      the number 1

Each is taken as its deviation from the problem's operating point. Scheduled entries are taken at q_k.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from certmpc.arrays import Array

Variable: TypeAlias = tuple[str, int]  # a part of the stack, and an index into it
ONE: Variable = ("one", 0)


@dataclass(frozen=True)
class Stack:
    """Where each part lies in the stack. `stack["u"]` is a slice. `further` has the input of each further tap."""

    n_states: int
    n_inputs: int
    n_disturbances: int
    n_references: int
    further: tuple[int, ...] = ()

    @cached_property
    def sizes(self) -> dict[str, int]:
        states, inputs = self.n_states, self.n_inputs
        moving = {"x": states, "next": states, "u": inputs, "last": inputs, "delayed": inputs + len(self.further)}
        return moving | {"w": self.n_disturbances, "ref": self.n_references, "one": 1}

    @cached_property
    def variables(self) -> list[Variable]:
        return [(part, i) for part, size in self.sizes.items() for i in range(size)]

    @cached_property
    def _slices(self) -> dict[str, slice]:
        ends = accumulate(self.sizes.values())
        return {part: slice(end - size, end) for (part, size), end in zip(self.sizes.items(), ends, strict=True)}

    @property
    def moving(self) -> slice:
        """The parts that depend on the plan."""
        return slice(0, self["delayed"].stop)

    def held(self, states: Array, inputs: Array) -> Array:
        """The moving parts, along the first axis, where the states and the inputs stay as they are."""
        return np.concatenate([states, states, inputs, inputs, inputs, inputs[list(self.further)]])

    def on_held_inputs(self, dynamics: Array) -> Array:
        """(..., len(stack)) -> (..., n_inputs): the factor of each input, at all its delays together."""
        total = dynamics[..., self["u"]] + dynamics[..., self["delayed"]][..., : self.n_inputs]
        for column, i in enumerate(self.further, self["delayed"].start + self.n_inputs):
            total[..., i] += dynamics[..., column]
        return np.asarray(total)

    def __len__(self) -> int:
        return len(self.variables)

    def __getitem__(self, part: str) -> slice:
        return self._slices[part]


@dataclass(frozen=True)
class LinearMap:
    """Entry (i, j) is coefficient number slots[i, j], or constant[i, j] where that slot is -1.

    A constant differs from the file's exact value by at most its `doubt`, which is as small as a faithful `Real`'s.
    """

    constant: Array
    slots: Array
    doubt: Array

    @staticmethod
    def fixed(matrix: Array) -> "LinearMap":
        return LinearMap(matrix, np.full(matrix.shape, -1), np.zeros(matrix.shape))

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, index: object) -> "LinearMap":
        return LinearMap(self.constant[index], self.slots[index], self.doubt[index])  # type: ignore[call-overload]

    @cached_property
    def scheduled(self) -> bool:
        return bool(np.any(self.slots >= 0))

    @property
    def pattern(self) -> Array:
        """Where it is not always zero."""
        return np.asarray((self.slots >= 0) | (self.constant != 0))

    def at(self, coefficients: Array) -> Array:
        """(points, n_coefficients) -> (points, rows, columns), or (1, rows, columns) if unscheduled."""
        if not self.scheduled:
            return self.constant[None]
        matrices, where = np.repeat(self.constant[None], len(coefficients), axis=0), self.slots >= 0
        matrices[:, where] = coefficients[:, self.slots[where]]
        return matrices

    def times(self, coefficients: Array, vectors: Array) -> Array:
        """The map's value at N points: (N, n_coefficients) and (N, columns) -> (N, rows)."""
        values = vectors @ self.constant.T
        for row, column in zip(*np.nonzero(self.slots >= 0), strict=True):
            values[:, row] += coefficients[:, self.slots[row, column]] * vectors[:, column]
        return np.asarray(values)


@dataclass(frozen=True)
class Squares:
    """The cost e' weight e of the errors e. The weight is positive semidefinite, and diagonal where it is scheduled."""

    errors: LinearMap
    weight: LinearMap

    def cost(self, coefficients: Array, stacks: Array) -> Array:
        errors = self.errors.times(coefficients, stacks)
        return np.asarray(np.sum(errors * self.weight.times(coefficients, errors), axis=1))
