"""The functions and tables of the format, on balls."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from flint import arb

from certmpc.opinion.arithmetic import ONE, ZERO, UndefinedError, may_be_zero

_ROUNDING = 1e-100  # a ball about 0 that is narrower than this is taken for 0. Of a wider one, nothing is known


def _is_zero(x: arb) -> bool:
    return may_be_zero(x) and x.rad() < _ROUNDING


def reciprocal(x: arb) -> arb:
    if _is_zero(x):
        raise UndefinedError("a division by 0")
    return 1 / x


def _log(x: arb) -> arb:
    if x < 0 or _is_zero(x):
        raise UndefinedError("the logarithm of a number that is not positive")
    return x.log()


def _power(base: arb, exponent: arb) -> arb:
    if exponent < 0:
        return reciprocal(_power(base, -exponent))
    if exponent.rad() < _ROUNDING and exponent < 2**31 and (whole := exponent.unique_fmpz()) is not None:
        result = ONE
        for bit in f"{int(whole):b}":
            result = result * result * (base if bit == "1" else ONE)
        return result
    if base < 0:
        raise UndefinedError("a root of a negative number")
    return ZERO.union(base.abs_upper() ** exponent) if may_be_zero(base) else base**exponent


FUNCTIONS: dict[str, Callable[..., arb]] = {
    **{name: getattr(arb, name) for name in ("sin", "cos", "tan", "atan", "tanh", "exp")},
    "log": _log,
    "sqrt": lambda x: _power(x, arb(0.5)),
    "abs": abs,
    "min": lambda *values: reduce(arb.min, values),
    "max": lambda *values: reduce(arb.max, values),
    "**": _power,
}


def shares(knots: Sequence[arb], x: arb) -> dict[int, arb]:
    """Each knot's share in the value at x, by its number: linear between the knots, and held beyond them."""
    if not x.is_finite():
        return {0: arb.nan()}
    right = bisect_right(knots, x.mid(), key=arb.mid)
    if right in (0, len(knots)):
        return {max(right - 1, 0): ONE}
    share = (x - knots[right - 1]) / (knots[right] - knots[right - 1])
    return {right - 1: 1 - share, right: share}


class Table(NamedTuple):
    knots: list[arb]
    values: list[arb]

    @staticmethod
    def of(knots: list[arb], values: list[arb]) -> "Table":
        return Table(knots[::-1], values[::-1]) if knots[0] > knots[-1] else Table(knots, values)

    def __call__(self, x: arb) -> arb:
        return sum((share * self.values[i] for i, share in shares(self.knots, x).items()), ZERO)
