"""A polytopic enclosure of scheduled coefficients: a few vertices, and a small box around their hull."""

import itertools
from dataclasses import dataclass

import numpy as np

from certmpc.algebra.enclosure import enclose_cells
from certmpc.arrays import Array
from certmpc.checker.domain import Domain
from certmpc.errors import ExpressionError
from certmpc.model.problem import Problem

_MOST_AXES = 4  # so 16 vertices
_LEFT_OVER = 0.01  # of a coefficient's own spread: what is not worth another axis
_FLOAT64 = 2.0**-40  # of a coefficient's size: covers the arithmetic here


@dataclass(frozen=True)
class Hull:
    """Over the domain, the coefficients are within `radius` of a convex combination of the `vertices` (count, all)."""

    vertices: Array
    radius: Array


def hull_of(problem: Problem, domain: Domain, slots: list[int]) -> Hull:
    """A box in the coefficients themselves, or else along their principal axes. Other slots than these are 0."""
    low, high = _cells(problem, domain, slots)
    middle = (low.min(axis=0) + high.max(axis=0)) / 2
    size = np.maximum(np.abs(low), np.abs(high)).max(axis=0)
    spread = np.maximum(high.max(axis=0) - middle, _FLOAT64 * size + np.finfo(float).tiny)
    centres = ((low + high) / 2 - middle) / spread

    axes = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)[2]
    for count in range(min(_MOST_AXES, len(axes)) + 1):
        left = centres - centres @ axes[:count].T @ axes[:count]
        if np.ptp(left, axis=0).max(initial=0.0) <= _LEFT_OVER:
            break
    if count == len(slots) or (len(low) == 1 and len(slots) <= _MOST_AXES):
        corners = np.array(list(itertools.product(*zip(low.min(axis=0), high.max(axis=0), strict=True))))
        radius = np.zeros(len(slots))
    else:
        along = centres @ axes[:count].T
        ends = np.array(list(itertools.product(*zip(along.min(axis=0), along.max(axis=0), strict=True))))
        rest = (left.min(axis=0) + left.max(axis=0)) / 2
        corners = middle + (ends @ axes[:count] + rest) * spread
        radius = (np.abs(left - rest) * spread + (high - low) / 2).max(axis=0) + _FLOAT64 * size

    hull = Hull(np.zeros((len(corners), len(problem.coefficients))), np.zeros(len(problem.coefficients)))
    hull.vertices[:, slots] = corners
    hull.radius[slots] = radius
    return hull


def _cells(problem: Problem, domain: Domain, slots: list[int]) -> tuple[Array, Array]:
    """(cells, slots): the least and the most on each cell of the domain."""
    whole = domain.enclosure.low[None, slots], domain.enclosure.high[None, slots]
    if not slots:
        return whole
    try:
        cells = enclose_cells(problem.coefficients, slots, *domain.ends)[1]
    except ExpressionError:
        return whole
    low, high = (np.clip(ends.reshape(-1, len(slots)), *whole) for ends in (cells.low, cells.high))
    return low, high
