"""The values of a file's expressions: numbers, or forms in its states, inputs, disturbances and references."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flint import arb, fmpq

from certmpc.arrays import Array
from certmpc.opinion.arithmetic import ONE, ZERO, UndefinedError, may_be_zero
from certmpc.opinion.forms import CONSTANT, Form
from certmpc.opinion.functions import FUNCTIONS, Table, reciprocal
from certmpc.opinion.syntax import Node


@dataclass
class Names:
    """All that an expression may name, but for the scheduling. A definition uses only those before it."""

    constants: dict[str, arb] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    variables: set[str] = field(default_factory=set)
    definitions: dict[str, Node] = field(default_factory=dict)
    _used: dict[Node, list[str]] = field(default_factory=dict)

    def used_by(self, node: Node) -> list[str]:
        """Also by way of definitions. Those come last, and in their order."""
        if node not in self._used:
            names = set(node.names)
            for name, definition in reversed(self.definitions.items()):
                if name in names:
                    names |= definition.names
            defined = [name for name in self.definitions if name in names]
            self._used[node] = [*sorted(names.difference(defined)), *defined]
        return self._used[node]


class Scope:
    """Evaluates expressions at one value of the scheduling. A subclass may use other numbers than balls."""

    def __init__(self, names: Names, scheduling: Mapping[str, Any]) -> None:
        self.names = names
        self.scheduling = scheduling
        self._values: dict[str, Any] = {}

    def __call__(self, node: Node) -> Any:
        for name in self.names.used_by(node):
            if name not in self._values:
                self._values[name] = self._named(name)
        return self._value(node)

    def form(self, node: Node) -> Form:
        return Form.of(self(node))

    def number(self, node: Node) -> Any:
        return self._number(self(node))

    def numbers(self, cells: Array) -> Array:
        return np.fromiter(map(self.number, cells.flat), dtype=object).reshape(cells.shape)

    def converted(self, ball: arb) -> Any:
        return ball

    def called(self, node: Node, arguments: list[Any]) -> Any:
        return (self.names.tables.get(node.text) or FUNCTIONS[node.text])(*arguments)

    def reciprocal(self, number: Any) -> Any:
        return reciprocal(number)

    def is_number(self, form: Form) -> bool:
        """Whether its variables have cancelled, as in x - x."""
        return all(may_be_zero(factor) for name, factor in form.factors.items() if name != CONSTANT)

    def _named(self, name: str) -> Any:
        names = self.names
        if name in self.scheduling:
            if self.scheduling[name] is None:
                raise UndefinedError(f"{name} is not finite")
            return self.scheduling[name]
        if name in names.definitions:
            return self._value(names.definitions[name])
        if name in names.variables:
            return Form({name: self.converted(ONE)})
        return self.converted(arb.pi() if name == "pi" and name not in names.constants else names.constants[name])

    def _number(self, value: Any) -> Any:
        return value.factors.get(CONSTANT, self.converted(ZERO)) if isinstance(value, Form) else value

    def _value(self, node: Node) -> Any:
        if node.kind == "numeral":
            return self.converted(node.decimal_value)
        if node.kind == "cosine":
            return self.converted(arb.cos_pi_fmpq(fmpq(node.text)))
        if node.kind == "name":
            return self._values[node.text]
        value, *others = map(self._value, node.operands)
        if node.kind == "call":
            if isinstance(value, Form) and not self.is_number(value):
                return value  # only x**1 is affine
            return self.called(node, [self._number(argument) for argument in (value, *others)])
        for operator, other in zip(node.text, others, strict=True):
            if operator in "+-":
                value = value + other if operator == "+" else value - other
            elif operator == "/":
                value = value * self.reciprocal(self._number(other))
            elif isinstance(value, Form) and isinstance(other, Form):
                value = other * self._number(value) if self.is_number(value) else value * self._number(other)
            else:
                value = value * other
        return value


class Generic(Scope):
    """Knows only arithmetic, roots and trigonometry, so that only what cancels by those comes out as 0.

    It takes arbitrary values for the scheduling and for other functions, as Schwartz and Zippel's test does.
    """

    def __init__(self, names: Names, ranges: dict[str, tuple[arb, arb]]) -> None:
        shares = {name: (_arbitrary(name, []) - 1) / 2 for name in ranges}
        widths = {name: high - low if high > low else (abs(high) + 1) / 1000 for name, (low, high) in ranges.items()}
        super().__init__(names, {name: low + shares[name] * widths[name] for name, (low, _) in ranges.items()})

    def called(self, node: Node, arguments: list[Any]) -> Any:
        table = self.names.tables.get(node.text)
        is_constant = self.scheduling.keys().isdisjoint(self.names.used_by(node))
        is_flat = table is not None and all(value.overlaps(table.values[0]) for value in table.values)
        is_product = node.text == "**" and arguments[1].contains_integer()
        is_root = node.text == "sqrt" or (node.text == "**" and (2 * arguments[1]).contains_integer())
        has_identities = node.text in ("sin", "cos", "tan") or (is_root and arguments[0] > 0)
        if is_constant or is_flat or is_product or has_identities:
            return super().called(node, arguments)
        return _arbitrary(node.text, sorted(arguments) if node.text in ("min", "max") else arguments)


def _arbitrary(name: str, arguments: list[arb]) -> arb:
    """Between 1 and 3, and the same for the same name and arguments."""
    value = arb(zlib.crc32(name.encode())).sin()
    for argument in arguments:
        value = (7 * value + argument.asinh()).sin()
    return 2 + value
