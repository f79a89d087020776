"""A plant's equations as a list of operations on numbered values, which integrator.c carries out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from certmpc.algebra.expression import Expression
from certmpc.data.scenarios import TruePlant

# In the order of `enum operation` in integrator.c.
OPERATIONS = (
    *("+", "-", "*", "/", "**", "min", "max"),
    *("group", "reciprocal", "abs", "sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt", "step", "sign"),
)


class Formulas:
    """The first values are the `states` and then the `held` signals. Constants and results follow in any order.

    A row of `operations` has the operation, the number of its result, and those of two operands.
    `values` has the constants in their places, and `derivatives` the number of each state's derivative.
    """

    def __init__(self, plant: TruePlant, states: Sequence[str], held: Sequence[str]) -> None:
        self._values = [0.0] * (len(states) + len(held))
        self._operations: list[tuple[int, int, int, int]] = []
        self._named = {name: self._constant(value) for name, value in plant.constants.items()}
        self._named |= {name: _Value(self, number) for number, name in enumerate([*states, *held])}
        for name, expression in plant.definitions.items():
            self._named[name] = self._value_of(expression)
        self.derivatives = np.array([self._value_of(each).number for each in plant.derivatives], dtype=np.intc)
        self.operations = np.array(self._operations, dtype=np.intc).reshape(-1, 4)
        self.values = np.array(self._values)

    def apply(self, operation: str, first: "_Value", second: "_Value | None" = None) -> "_Value":
        result = self._constant(0.0)
        self._operations.append((OPERATIONS.index(operation), result.number, first.number, (second or first).number))
        return result

    def _constant(self, value: float | str) -> "_Value":
        self._values.append(float(value))
        return _Value(self, len(self._values) - 1)

    def _value_of(self, expression: Expression) -> "_Value":
        value: _Value = expression.evaluate(self._constant, self._named.__getitem__, self.apply)
        return value


@dataclass(frozen=True)
class _Value:
    formulas: Formulas
    number: int

    def __add__(self, other: "_Value") -> "_Value":
        return self.formulas.apply("+", self, other)

    def __sub__(self, other: "_Value") -> "_Value":
        return self.formulas.apply("-", self, other)

    def __mul__(self, other: "_Value") -> "_Value":
        return self.formulas.apply("*", self, other)

    def __truediv__(self, other: "_Value") -> "_Value":
        return self.formulas.apply("/", self, other)

    def __pow__(self, other: "_Value") -> "_Value":
        return self.formulas.apply("**", self, other)
