"""Points that are placed from the file, where a fault on the way from the file to the C would show."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest

import numpy as np

from certmpc.arrays import Array
from certmpc.opinion.arithmetic import UndefinedError
from certmpc.opinion.reading import Reading
from certmpc.opinion.search import special_scheduling
from certmpc.opinion.statement import Signal

_JUST_BEYOND = (0.0, 1e-4, 0.01, 0.03, 0.049, 0.1, 0.3)  # widths of a range
_FAR = (1.0, 3.0, 30.0, 1e4, 1e12)
_ANYWHERE = (0.0, 1e-42, 1e-36, -1e-36, 1e-20, 1e30, -1e30)
_ASIDE = (0.0, 0.0, 0.0, 1e-7, 1e-5, 1e-3)  # widths of a range: how far a point may lie beside its place
_INSIDE = (0.0, 1e-6, 1e-3, 0.02, 0.1)  # the same, for a state and its bound


def placed_points(
    reading: Reading, columns: Sequence[str], ranges: Array, each: int, random: np.random.Generator
) -> Array:
    """(places, each, columns) in float32. A place fixes a few variables, and the others are drawn `each` times.

    `ranges` (2, columns) are those to draw from. The kinds of place take turns, so that any first few have all kinds.
    """
    statement = reading.statement
    signals = statement.states | statement.scheduling | statement.disturbances | statement.references
    others = [name for name in signals if name not in statement.scheduling]
    kinds = [
        special_scheduling(reading, random),
        [{name: float(knot)} for name, knots in reading.plant.grid.items() for knot in knots if name in signals],
        [{name: x} for name in statement.scheduling for x in _outside(signals[name], _JUST_BEYOND)],
        [{name: x} for name in statement.scheduling for x in (*_outside(signals[name], _FAR), *_ANYWHERE)],
        [{name: x} for name in others for x in _outside(signals[name], (0.0, *_FAR))],
    ]
    shuffled = ([kind[i] for i in random.permutation(len(kind))] for kind in kinds)
    places = [place for turn in zip_longest(*shuffled) for place in turn if place]

    position = {column: i for i, column in enumerate(columns)}
    low, high = ranges
    points = random.uniform(low, high, (len(places), each, len(columns)))
    for place, group in zip(places, points, strict=True):
        # Some are at corners, and some near the middle, where more of them have a feasible plan.
        group[1::4] = np.where(random.random(group[1::4].shape) < 0.5, low, high)
        group[2::4] += 0.8 * ((low + high) / 2 - group[2::4])
        for name, value in place.items():
            used = [position[column] for column in signals[name].columns]
            aside = random.choice(_ASIDE, (each, 1)) * random.normal(size=(each, 1)) * (high - low)[used[0]]
            aside[:2] = 0.0
            group[:, used] = value + aside
        for point in group[3::4]:
            _put_on_a_bound(reading, position, point, high - low, random)
    with np.errstate(over="ignore"):
        return points.astype(np.float32)


def _outside(signal: Signal, shares: Sequence[float]) -> Iterator[float]:
    low = float(signal.low)
    high = float(signal.high)
    width = high - low or abs(high) or 1.0
    for share in shares:
        yield low - share * width
        yield high + share * width


def _put_on_a_bound(
    reading: Reading, position: dict[str, int], point: Array, widths: Array, random: np.random.Generator
) -> None:
    """One state goes on one of its bounds, or a little inside."""
    statement = reading.statement
    bounds = [
        (position[row.label], node, inward)
        for row in statement.constraints
        for node, inward in zip(row.bounds, (1, -1), strict=True)
        if node and row.label in statement.states
    ]
    if bounds:
        column, node, inward = bounds[random.integers(len(bounds))]
        with suppress(UndefinedError):
            bound = float(reading.limit(node, dict(zip(position, point.tolist(), strict=True)), 0))
            point[column] = bound + inward * random.choice(_INSIDE) * widths[column]
