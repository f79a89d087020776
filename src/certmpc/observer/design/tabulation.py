"""A function of scheduling, stored on a grid that is fine only where the function bends."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from certmpc.algebra.coefficients import Coefficients
from certmpc.algebra.interpolation import interpolate
from certmpc.arrays import Array

_AXES = 5  # an interpolation reads 2^axes points
_LINES = 4  # along an axis, with the other variables at random
_ASIDE = 0.21  # a cell is probed here too, since its middle alone would miss a sine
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

    def nodes(self, others: Array) -> Array:
        """(nodes, n_scheduling), in the order of `values`. A variable without an axis has its value in `others`."""
        nodes = np.tile(others, (math.prod(map(len, self.points)), 1))
        nodes[:, list(self.variables)] = list(itertools.product(*self.points))
        return nodes


def corners(program: Coefficients, variables: Sequence[int], ranges: Array) -> dict[int, list[float]]:
    """For each variable, the points within its range of the tables that are read at it. A narrow peak lies on one."""
    found: dict[int, set[float]] = {i: set() for i in variables}
    for atom, i in itertools.product(program.atoms.values(), variables):
        for points, argument in zip(atom.table.points if atom.table else (), atom.arguments, strict=False):
            if argument == (((i,), 1.0),):
                found[i].update(x for x in points if ranges[0, i] < x < ranges[1, i])
    return {i: sorted(points) for i, points in found.items()}


def tabulate(
    function: Callable[[Array], Array],
    ranges: Array,
    kinks: Mapping[int, Sequence[float]],
    tolerance: Array | float,
    most_points: int,
) -> Tabulated:
    """Split the worst cell of any axis, until each entry is within its tolerance or the points run out.

    `ranges` is (2, n_scheduling). `kinks` has the variables on which the function depends, each with its `corners`.
    A variable that gets no axis stays at the middle of its range.
    """
    middle = ranges.mean(axis=0)
    finest = _FINEST * np.abs(ranges).max(axis=0)
    variables = [i for i in kinks if np.ptp(ranges[:, i]) > finest[i]]
    bases = np.random.default_rng(0).uniform(ranges[0], ranges[1], (_LINES if len(variables) > 1 else 1, len(middle)))

    @cache
    def along(i: int, value: float) -> Array:
        return np.array([function(np.where(np.arange(len(middle)) == i, value, base)) for base in bases])

    @cache
    def split(i: int, left: float, right: float, held: bool) -> tuple[float, int, list[float]]:
        """The error in tolerances, of the line across a cell or of holding its middle, and the nodes to add."""
        centre, inside = (left + right) / 2, [x for x in kinks[i] if left + finest[i] < x < right - finest[i]]
        if right - left < finest[i]:
            return 0.0, i, []

        def error(x: float) -> float:
            line = along(i, left) + (along(i, right) - along(i, left)) * (x - left) / (right - left)
            return float(np.max(np.abs(along(i, x) - (along(i, centre) if held else line)) / tolerance))

        worst = max([left, left + _ASIDE * (right - left), centre, right, *inside], key=error)
        return error(worst), i, [left, right] if held else [max(inside, key=error, default=centre)]

    axes: dict[int, list[float]] = {}
    while True:
        count, splits = math.prod(map(len, axes.values())), []
        for i in variables:
            if i in axes and count + count // len(axes[i]) <= most_points:
                splits += [split(i, left, right, False) for left, right in itertools.pairwise(axes[i])]
            elif i not in axes and len(axes) < _AXES and 2 * count <= most_points:
                splits.append(split(i, *ranges[:, i].tolist(), True))
        worst, i, added = max(splits, default=(0.0, 0, []))
        if worst <= 1:
            break
        axes[i] = sorted(axes.get(i, []) + added)

    order = sorted(axes, key=lambda i: (len(axes[i]), i))  # the finest last
    grid = Tabulated(tuple(order), tuple(tuple(axes[i]) for i in order), np.empty(0))
    values = np.array([function(node) for node in grid.nodes(middle)])
    return replace(grid, values=values.reshape(*map(len, grid.points), *values.shape[1:]))
