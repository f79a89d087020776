"""The file's expressions. A value is a number, or an affine function: an array with its constant last."""

import ast
from decimal import Decimal
from functools import cache, lru_cache

import mpmath
import numpy as np
from exact.arithmetic import DIGITS, ONE, ZERO


def _from_mpmath(name):
    @lru_cache(maxsize=1000)
    def function(x):
        with mpmath.workdps(DIGITS // 2):
            return Decimal(str(getattr(mpmath, name)(mpmath.mpf(str(x))))) if x.is_finite() else Decimal("nan")

    return function


def _choosing(choose):
    return lambda *values: Decimal("nan") if any(x.is_nan() for x in values) else choose(values)


FUNCTIONS = {name: _from_mpmath(name) for name in ("sin", "cos", "tan", "atan", "tanh")}
FUNCTIONS |= {"exp": Decimal.exp, "log": Decimal.ln, "sqrt": Decimal.sqrt, "abs": abs}
FUNCTIONS |= {"min": _choosing(min), "max": _choosing(max)}


def shares(knots, x):
    """Of each knot's value in a table: linear between the knots, and held beyond them."""
    knots = [Decimal(repr(knot)) for knot in knots]
    if x.is_nan():
        return [x] * len(knots)
    x = min(max(x, knots[0]), knots[-1])
    right = next(i for i in range(1, len(knots)) if x <= knots[i])
    share = (x - knots[right - 1]) / (knots[right] - knots[right - 1])
    return [{right - 1: ONE - share, right: share}.get(i, ZERO) for i in range(len(knots))]


def plus(left, right):
    if isinstance(left, np.ndarray) == isinstance(right, np.ndarray):
        return left + right
    function, number = (left, right) if isinstance(left, np.ndarray) else (right, left)
    return np.append(function[:-1], function[-1] + number)


_OPERATORS = {
    ast.Add: plus,
    ast.Sub: lambda a, b: plus(a, -b),
    ast.Mult: lambda a, b: a * b,
    ast.Div: lambda a, b: a / b,
    ast.Pow: lambda a, b: a**b,
}


@cache
def _parsed(text):
    return ast.parse(str(text), mode="eval").body


class Scope:
    """The names that an expression may use. A number stands for its decimal value."""

    def __init__(self, document, values):
        self.document, self.values = document, dict(values)
        self.named = document.get("constants", {}) | document.get("definitions", {})

    def __call__(self, text):
        return self._value(_parsed(text))

    def matrix(self, cells):
        return np.frompyfunc(self, 1, 1)(np.array(cells, dtype=object))

    def names_in(self, text):
        names = {node.id for node in ast.walk(_parsed(text)) if isinstance(node, ast.Name)}
        return names.union(*(self.names_in(self.named[name]) for name in names & self.named.keys()))

    def _value(self, node):
        match node:
            case ast.Constant(number):
                return Decimal(repr(number))
            case ast.Name(name):
                if name not in self.values:
                    self.values[name] = self(self.named[name])
                return self.values[name]
            case ast.UnaryOp(ast.USub(), operand):
                return -self._value(operand)
            case ast.BinOp(left, operator, right):
                return _OPERATORS[type(operator)](self._value(left), self._value(right))
            case ast.Call(ast.Name(name), [argument]) if name in self.document.get("tables", {}):
                table = self.document["tables"][name]
                return self.matrix(table["values"]) @ shares(table["at"], self._value(argument))
            case ast.Call(ast.Name(name), arguments):
                return FUNCTIONS[name](*map(self._value, arguments))
        raise ValueError(f"not an expression of the format: {ast.unparse(node)}")
