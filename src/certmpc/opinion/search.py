"""Values of the scheduling at which some expression of the file does something special. It is searched in float64."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
from flint import arb

from certmpc.arrays import Array
from certmpc.opinion.expressions import Scope
from certmpc.opinion.forms import CONSTANT, Form
from certmpc.opinion.reading import Reading
from certmpc.opinion.syntax import Node

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs")},
    "atan": np.arctan,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "**": np.power,
}
_MOST_SEARCHES = 150
_KNOTS = 8  # of one table
_FIRST_SAMPLES = 2048
_SAMPLES = 64
_ZOOMS = 10  # each by a factor of 4
_BEYOND = 2.0  # widths of a range: how far outside it poles, corners and knots are looked for


class _Sampled(Scope):
    """Each number is an array, with an entry for each of many values of the scheduling."""

    def converted(self, ball: arb) -> Any:
        return np.float64(ball)

    def called(self, node: Node, arguments: list[Any]) -> Any:
        if table := self.names.tables.get(node.text):
            return np.interp(arguments[0], *np.array(table, dtype=float))
        return _FUNCTIONS[node.text](*arguments)

    def reciprocal(self, number: Any) -> Any:
        return 1 / number

    def is_number(self, form: Form) -> bool:
        return not any(np.any(factor) for name, factor in form.factors.items() if name != CONSTANT)


def special_scheduling(reading: Reading, random: np.random.Generator) -> list[dict[str, float]]:
    """Each fixes the variables of one expression: where that is least or greatest, or at a pole, corner or knot.

    The arguments of functions are searched too. A narrow peak such as exp(-((v - 3) / 1e-4)**2) is easy to miss, but
    the place where its argument is greatest is not.
    """
    search = _Search(reading, random)
    with np.errstate(all="ignore"):
        searches = list(search.all())
        found = [searches[i]() for i in random.permutation(len(searches))[:_MOST_SEARCHES]]
    return [dict(items) for items in dict.fromkeys(tuple(values.items()) for values in found)]


class _Search:
    def __init__(self, reading: Reading, random: np.random.Generator) -> None:
        self.statement = reading.statement
        self.random = random
        self.expressions = list(dict.fromkeys(_expressions(reading)))

    def all(self) -> Iterator[Callable[[], dict[str, float]]]:
        names = self.statement.names
        levels: dict[Node, set[float]] = {}  # the values at which an argument or a divisor is special
        for node in (part for whole in (*self.expressions, *names.definitions.values()) for part in whole.parts()):
            if node.kind == "chain":
                divisors = (operand for sign, operand in zip(node.text, node.operands[1:], strict=True) if sign == "/")
                levels |= {divisor: levels.get(divisor, {0.0}) for divisor in divisors}
            elif node.kind == "call":
                knots = [float(knot) for knot in names.tables[node.text].knots] if node.text in names.tables else []
                for argument in node.operands:
                    levels.setdefault(argument, {0.0}).update(self.random.permutation(knots)[:_KNOTS].tolist())

        for node in filter(self._variables, dict.fromkeys([*self.expressions, *levels])):
            anywhere = self._box(node, 0.0).mean(axis=0, keepdims=True)
            for name, factor in self._factors(node, anywhere).items():
                if np.ndim(factor):
                    yield partial(self._least, node, name, np.positive, 0.0)
                    yield partial(self._least, node, name, np.negative, 0.0)
            for level in sorted(levels.get(node, ())):
                yield partial(self._least, node, CONSTANT, partial(_distance, level), _BEYOND)

    def _variables(self, node: Node) -> list[str]:
        return [name for name in self.statement.names.used_by(node) if name in self.statement.scheduling]

    def _box(self, node: Node, beyond: float) -> Array:
        """(2, variables)."""
        low, high = np.array([self.statement.scheduling[name][:2] for name in self._variables(node)], dtype=float).T
        room = beyond * np.where(high > low, high - low, np.abs(high))
        return np.array([low - room, high + room])

    def _factors(self, node: Node, samples: Array) -> Any:
        scheduling = dict(zip(self._variables(node), samples.T, strict=True))
        return _Sampled(self.statement.names, scheduling | self.statement.step_index(np.float64(0))).form(node).factors

    def _least(self, node: Node, name: str, measure: Callable[[Array], Array], beyond: float) -> dict[str, float]:
        """Where the measure of the factor of `name` is least: by random samples, in an ever smaller box."""
        low, high = self._box(node, beyond)
        samples = np.vstack([low, high, self.random.uniform(low, high, (_FIRST_SAMPLES, len(low)))])
        reach = (high - low) * min(8 * _FIRST_SAMPLES ** (-1 / len(low)), 0.5)
        for _ in range(_ZOOMS):
            values = np.broadcast_to(measure(self._factors(node, samples).get(name, 0.0)), len(samples))
            best = samples[np.argmin(np.where(np.isnan(values), np.inf, values))]
            nearby = best + reach * self.random.uniform(-1, 1, (_SAMPLES, len(low)))
            samples = np.vstack([best, np.clip(nearby, low, high)])
            reach = reach / 4
        rounded = np.where(np.abs(best) < 4 * reach, 0.0, best).astype(np.float32)
        return dict(zip(self._variables(node), rounded.tolist(), strict=True))


def _distance(level: float, values: Array) -> Array:
    return np.abs(values - level)


def _expressions(reading: Reading) -> Iterator[Node]:
    statement = reading.statement
    yield from (*reading.plant.expressions, *statement.outputs.values(), statement.linear, statement.linear_terminal)
    for weight in statement.weights.values():
        yield from weight.flat
    for stated in statement.inputs.values():
        yield from filter(None, (*stated.bounds, *stated.rate, stated.target))
    for row in statement.constraints:
        yield from filter(None, (row.expression, *row.bounds))
