"""Tables of one or two arguments: linear along each axis between its points, and held beyond the ends."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from certmpc import limits
from certmpc.algebra.real import ABSOLUTE_DOUBT, RELATIVE_DOUBT, UNITY, ZERO, Real
from certmpc.arrays import Array
from certmpc.errors import ExpressionError

_FAINT = ABSOLUTE_DOUBT / RELATIVE_DOUBT


@dataclass(frozen=True)
class Table:
    """`points` has a rising tuple for each axis. `values` is flat, with the last axis running fastest.

    Each number is a faithful `Real`.
    """

    points: tuple[tuple[Real, ...], ...]
    values: tuple[Real, ...]

    @staticmethod
    def of(points: Sequence[Sequence[float]], values: Array) -> Table:
        """Raises ExpressionError for a table that float32 cannot hold."""
        shape = tuple(map(len, points))
        if values.shape != shape:
            raise ExpressionError(f"wrong shape: a table on {shape} points has {values.shape} values")
        for axis in points:
            check_points(axis)
        _check_magnitude(values.astype(float))
        table = Table(tuple(tuple(map(Real.of, axis)) for axis in points), tuple(map(Real.of, values.flat)))
        for number in itertools.chain(*table.points, table.values):
            number.require_faithful()
        return table

    @cached_property
    def array(self) -> Array:
        return np.reshape(self.values, [len(axis) for axis in self.points])

    @cached_property
    def exact(self) -> Array:
        return np.array(self.values, dtype=object).reshape(self.array.shape)

    @cached_property
    def identity(self) -> object:
        """Two tables with the same identity are exactly equal."""
        return tuple(tuple(number.identity for number in numbers) for numbers in (*self.points, self.values))

    @cached_property
    def faint_doubt(self) -> float:
        """Of values so small that their doubt is not a share of their size."""
        return 2 * ABSOLUTE_DOUBT * any(abs(value) < _FAINT and not value.is_zero for value in self.values)

    @cached_property
    def ends(self) -> tuple[float, float]:
        """Below and above all exact values. Only one whose float is about the least or the largest can decide that."""
        room = 4 * (RELATIVE_DOUBT * np.abs(self.array).max() + ABSOLUTE_DOUBT)
        least = self.exact[self.array <= self.array.min() + room]
        largest = self.exact[self.array >= self.array.max() - room]
        return min(value.ends[0] for value in least), max(value.ends[1] for value in largest)

    @cached_property
    def point_doubts(self) -> list[Array]:
        return [np.array([point.doubt for point in axis]) for axis in self.points]

    def at(self, *arguments: Array) -> Array:
        return interpolate(self.points, self.array, arguments)


def interpolate(points: Sequence[Sequence[float]], values: Array, arguments: Sequence[Array]) -> Array:
    """A weighted mean of the values at the corners around each argument. No weight suffers cancellation."""
    sides = []
    for axis, argument in zip(map(np.array, points), arguments, strict=True):
        x = np.clip(argument, axis[0], axis[-1])
        left = np.clip(np.searchsorted(axis, x, side="right") - 1, 0, len(axis) - 2)
        width = axis[left + 1] - axis[left]
        sides.append([(left, (axis[left + 1] - x) / width), (left + 1, (x - axis[left]) / width)])
    total = np.asarray(0.0)
    for corner in itertools.product(*sides):
        term = values[tuple(index for index, _ in corner)]
        for _, weight in corner:
            term = term * weight
        total = total + term
    return np.asarray(total)


def interpolate_exactly(points: Sequence[Real], layers: Array, x: Real) -> Array:
    """Along the first axis of `layers`, of `Real`s. Each piece adds the share of its rise that lies below x."""
    first = max(int(np.searchsorted(points, x.require_faithful())) - 2, 0)
    total = layers[first : first + 1]
    for i in range(first, min(first + 3, len(points) - 1)):
        share = ((x - points[i]) / (points[i + 1] - points[i])).extreme("max", ZERO).extreme("min", UNITY)
        is_passed = share.identity == UNITY.identity
        total = (
            layers[i + 1 : i + 2]
            if is_passed
            else total + np.multiply(layers[i + 1 : i + 2] - layers[i : i + 1], np.array(share, dtype=object))
        )
    return total.reshape(layers.shape[1:])


def rising_order(points: Sequence[float]) -> slice:
    """What puts points that all rise, or all fall, in rising order. Raises as `check_points` does."""
    falls = all(after < before for before, after in itertools.pairwise(points))
    order = slice(None, None, -1 if falls else 1)
    check_points(points[order])
    return order


def check_points(points: Sequence[float]) -> None:
    if len(points) > limits.TABLE_POINTS:
        raise ExpressionError(f"{len(points):,} points are over the limit of {limits.TABLE_POINTS:,}")
    _check_magnitude(np.array(points))
    for before, after in itertools.pairwise(points):
        if after <= before:
            raise ExpressionError(f"the points must all rise or all fall, but {after:g} follows {before:g}")
        if np.float32(after) - np.float32(before) < 1 / limits.MAGNITUDE:
            raise ExpressionError(f"the points {before:.12g} and {after:.12g} are too close for float32 to tell apart")


def _check_magnitude(numbers: Array) -> None:
    if not np.all(np.abs(numbers) <= limits.MAGNITUDE):
        raise ExpressionError(f"{np.abs(numbers).max():g} is over the limit of {limits.MAGNITUDE:g}")
