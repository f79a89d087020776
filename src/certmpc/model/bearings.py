"""References that are angles, and the short way round to them.

Such a reference is moved by whole turns before the problem is posed. Which turn is chosen, and how the result is
rounded, is part of the problem's meaning: the C does exactly these operations in float32. None of them is a rounded
product, so a fused multiply-add changes nothing.
"""

import math
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array

MOST_TURNS = 4096  # a reference that is further away stays where it is
_BITS = 12  # of each part of a period, so that its product with the turns is exact


@dataclass(frozen=True)
class Bearing:
    """The reference in the `columns` of a point, of an output that repeats after a `period`.

    The present output, in turns, is `offset` plus each of the `terms`: a column, divided by a number.
    """

    name: str
    columns: tuple[int, ...]
    period: float
    terms: tuple[tuple[int, float], ...]
    offset: float

    @property
    def parts(self) -> tuple[float, float]:
        """The period as a head and a tail, after Cody and Waite."""
        head = _shortened(self.period)
        return head, _shortened(self.period - head)

    def move(self, points: Array) -> None:
        """In place: the first value to within half a turn of the output, and each later one of the one before it."""
        period = np.float32(self.period)
        head, tail = map(np.float32, self.parts)
        near: Array = np.full(len(points), np.float32(self.offset))
        for column, divisor in self.terms:
            near = near + points[:, column].astype(np.float32) / np.float32(divisor)
        for column in self.columns:
            given = points[:, column].astype(np.float32)
            away = near - given / period
            whole = np.trunc(away)
            whole = whole + (away - whole > 0.5) - (away - whole < -0.5)
            whole = np.where(np.abs(away) < MOST_TURNS, whole, np.float32(0.0))
            moved = (given + whole * head) + whole * tail
            points[:, column] = np.where(whole == 0, points[:, column], moved + (points[:, column] - given))
            near = moved / period


def nearest_turn(values: Array, periods: Array, centres: Array) -> Array:
    """The values, moved by whole periods to within half a period of the centres. A period of 0 moves nothing."""
    if not np.any(periods):
        return values
    with np.errstate(all="ignore"):
        turns = np.round((values - centres) / periods)
    return np.asarray(values - periods * np.where(np.isfinite(turns), turns, 0.0))


def _shortened(value: float) -> float:
    fraction, exponent = math.frexp(value)
    return math.ldexp(round(fraction * 2**_BITS), exponent - _BITS)
