"""Polynomials in one variable with exact coefficients, the highest power first. The polynomial 0 has none."""

from collections.abc import Sequence
from itertools import dropwhile
from typing import TypeAlias

from certmpc.algebra.real import ZERO, Real
from certmpc.errors import ExpressionError

Powers: TypeAlias = list[Real]


def trimmed(coefficients: Sequence[Real]) -> Powers:
    """Without leading zeros. Raises ExpressionError if its degree is not known."""
    kept = list(dropwhile(lambda coefficient: coefficient.is_zero, coefficients))
    if kept and kept[0].may_be_zero:
        raise ExpressionError("a leading coefficient seems to cancel, but that cannot be proved")
    return kept


def product(first: Powers, second: Powers) -> Powers:
    total = [ZERO] * (len(first) + len(second) - 1)
    for i, a in enumerate(first):
        for j, b in enumerate(second):
            total[i + j] += a * b
    return total if first and second else []


def divided(top: Powers, bottom: Powers) -> tuple[Powers, Powers]:
    """The quotient and the remainder, which may have leading zeros."""
    rest = list(top)
    quotient = []
    while len(rest) >= len(bottom):
        quotient.append(rest.pop(0) / bottom[0])
        for i, coefficient in enumerate(bottom[1:]):
            rest[i] -= quotient[-1] * coefficient
    return quotient, rest


def common_factor(first: Powers, second: Powers) -> Powers:
    """The greatest common divisor, with a leading 1, by Euclid's algorithm."""
    while second:
        first, second = second, trimmed(divided(first, second)[1])
    return divided(first, first[:1])[0]
