"""A function of scheduling, stored on a grid that is fine only where the function bends."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from certmpc.arrays import Array
from certmpc.problem.interpolation import interpolate

_AXES = 5  # an interpolation reads 2^axes points
_LINES = 4  # along an axis, with the other variables at random
_PROBES = (0.21, 0.5)  # of a cell; the middle alone would miss a sine
_FINEST = 2.0**-16  # of a range's largest value: float32 still has many values in such a cell


@dataclass(frozen=True)
class Tabulated:
    """`values` has an axis for each of the scheduling `variables`, with its `points`, and then the function's own."""

    variables: tuple[int, ...]
    points: tuple[tuple[float, ...], ...]
    values: Array

    def at(self, scheduling: Array) -> Array:
        """(N, n_scheduling) -> (N, ...): linear along each axis, and held beyond its ends."""
        grid, shape = self.values.shape[: len(self.points)], self.values.shape[len(self.points) :]
        entries = np.moveaxis(self.values.reshape(*grid, -1), -1, 0)
        arguments = [scheduling[:, i] for i in self.variables]
        columns = [np.broadcast_to(interpolate(self.points, entry, arguments), len(scheduling)) for entry in entries]
        return np.stack(columns, axis=1).reshape(len(scheduling), *shape)


def tabulate(
    function: Callable[[Array], Array],
    ranges: Array,
    variables: Sequence[int],
    tolerance: Array | float,
    most_points: int,
) -> Tabulated:
    """Halve the worst cell of any axis, until each entry is within its tolerance or the points run out.

    `ranges` is (2, n_scheduling). A variable that gets no axis stays at the middle of its range.
    """
    middle = ranges.mean(axis=0)
    variables = [i for i in variables if np.ptp(ranges[:, i]) > _FINEST * np.abs(ranges[:, i]).max()]
    bases = np.random.default_rng(0).uniform(ranges[0], ranges[1], (_LINES if len(variables) > 1 else 1, len(middle)))

    @cache
    def along(i: int, value: float) -> Array:
        return np.array([function(np.where(np.arange(len(middle)) == i, value, base)) for base in bases])

    @cache
    def error(i: int, left: float, right: float, held: bool) -> float:
        """In tolerances: of the line across a cell, or of holding the value at its middle."""
        if right - left < _FINEST * np.abs(ranges[:, i]).max():
            return 0.0
        worst = 0.0
        for share in (0.0, *_PROBES, 1.0):
            line = (1 - share) * along(i, left) + share * along(i, right)
            exact = along(i, (1 - share) * left + share * right)
            worst = max(worst, np.max(np.abs(exact - (along(i, (left + right) / 2) if held else line)) / tolerance))
        return worst

    axes: dict[int, list[float]] = {}
    while True:
        count, splits = math.prod(map(len, axes.values())), []
        for i in variables:
            if i in axes and count + count // len(axes[i]) <= most_points:
                splits += [(error(i, a, b, False), i, [(a + b) / 2]) for a, b in itertools.pairwise(axes[i])]
            elif i not in axes and len(axes) < _AXES and 2 * count <= most_points:
                splits.append((error(i, *ranges[:, i].tolist(), True), i, ranges[:, i].tolist()))
        worst, i, added = max(splits, default=(0.0, 0, []))
        if worst <= 1:
            break
        axes[i] = sorted(axes.get(i, []) + added)

    order = sorted(axes, key=lambda i: (len(axes[i]), i))  # the finest last
    nodes = np.tile(middle, (count, 1))
    nodes[:, order] = list(itertools.product(*(axes[i] for i in order)))
    values = np.array([function(node) for node in nodes])
    shape = (*(len(axes[i]) for i in order), *values.shape[1:])
    return Tabulated(tuple(order), tuple(tuple(axes[i]) for i in order), values.reshape(shape))
