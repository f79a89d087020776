"""Points that are meant to make a checker certify a bad plan."""

import numpy as np

from certmpc.arrays import Array
from certmpc.data.sampling import uniform_points
from certmpc.model.problem import Problem

_FLOAT = np.finfo(np.float32)
_SPECIAL = np.array([0.0, _FLOAT.smallest_subnormal, 1e-40, _FLOAT.tiny, 1e19, 1e30, _FLOAT.max, np.inf, np.nan])


def hostile_points(problem: Problem, count: int, random: np.random.Generator) -> Array:
    """(count, n_columns) in float32, a ninth of each kind below."""
    low, high = problem.ranges
    shape = (count, len(low))
    points = uniform_points(problem, count, random).astype(np.float64)
    kind = (np.arange(count) % 9)[:, None]
    linear = ~np.isin(np.arange(len(low)), problem.scheduling_columns)
    some = random.random(shape) < 2.0 / len(low)

    def power(least: float, most: float, size: tuple[int, int]) -> Array:
        return np.asarray(10.0 ** random.uniform(least, most, size))

    previous = points.copy()
    for entry, column in zip(problem.inputs, problem.layout.previous, strict=True):
        if column >= 0:
            edge = np.where(random.random(count) < 0.5, entry.lower, entry.upper)
            beyond = random.choice([0.0, 0.5, 1 - 1e-6, 1.0, 1 + 1e-6, 3.0], count) * min(
                max(-entry.down, entry.up), np.ptp(points[:, column])
            )
            previous[:, column] = np.where(
                np.isfinite(edge), edge + np.sign(edge - points[:, column]) * beyond, 1e4 * points[:, column]
            )
    resting = np.where(linear & (random.random(shape) < 0.8), 0.0, points)
    for constraint, row in zip(problem.constraints, problem.constraint_map.pattern, strict=True):
        for column in np.flatnonzero(row[problem.stack["next"]])[:1]:
            edge = random.choice([x for x in (constraint.lower, constraint.upper) if np.isfinite(x)], count)
            resting[:, column] = np.where(random.random(count) < 0.5, edge, resting[:, column])
    resting += some * random.choice([-1.0, 1.0], shape) * power(-45, -5, shape)
    special = random.choice(_SPECIAL, shape) * random.choice([-1.0, 1.0], shape)
    kinds = [
        np.where(random.random(shape) < 0.5, low, high),  # corners
        np.where(linear, points * power(0, 4, (count, 1)), points),  # far outside the ranges
        np.where(some, points * power(0, 12, shape), points),  # a few values far outside, scheduling too
        np.where(linear, points * power(-45, 0, (count, 1)), points),  # toward zero, down to subnormals
        previous,  # previous inputs at and beyond their bounds
        np.where(some, special, points),  # huge, subnormal and non-finite values
        low + (high - low) * random.uniform(-0.1, 1.1, shape),  # around the edges
        resting,  # at rest on a bound, or a hair to either side
        points,
    ]
    with np.errstate(over="ignore"):
        return np.select([kind == i for i in range(len(kinds))], kinds).astype(np.float32)
