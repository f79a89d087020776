"""The constant that stands in for a run-time limit of an input where that limit is undefined."""

import numpy as np

from certmpc.algebra.enclosure import enclose, enclose_cells
from certmpc.algebra.outward import Interval
from certmpc.ctext.syntax import at_least, at_most
from certmpc.errors import ExpressionError
from certmpc.model.problem import Problem

_LARGEST = 3e38


def fallbacks(problem: Problem) -> list[float]:
    """For each varying limit, a float32 that is no looser than the limit is anywhere within the ranges.

    That of a rate is eased until it allows holding the input.
    """
    found = []
    for row, (_, side) in enumerate(problem.varying_limits):
        least, most = np.clip(_extremes(problem, row), -_LARGEST, _LARGEST).tolist()
        tightest = {"lower": most, "upper": least, "down": min(most, 0.0), "up": max(least, 0.0)}[side]
        rounded = at_least if side in ("lower", "down") else at_most
        found.append(float(rounded(tightest)[:-1]))
    return found


def _extremes(problem: Problem, row: int) -> tuple[float, float]:
    """Cell by cell of the scheduling, so that two terms with one variable do not both count at their worst."""
    limit = problem.limit_map[row]
    slots = [int(slot) for slot in limit.slots if slot >= 0]
    box = np.array([(s.low, s.high) for s in problem.all_scheduling]).reshape(-1, 2).T
    try:
        cells = enclose_cells(problem.coefficients, slots, *box)[1]
    except ExpressionError:  # one grid for all the variables is coarser than one for each coefficient's own
        cells = enclose(problem.coefficients.select(slots), *box)

    signals = [(s.low, s.high) for s in problem.disturbances + problem.references]
    total = Interval(np.zeros(1), np.zeros(1))
    for ends, slot, constant in zip([*signals, (1.0, 1.0)], limit.slots, limit.constant, strict=True):
        signal = Interval(*np.array(ends, dtype=float))
        if slot < 0:
            total = total.plus(signal.scaled(float(constant)))
        else:
            place = slots.index(slot)
            total = total.plus(signal.times(Interval(cells.low[..., place], cells.high[..., place])))
    return float(total.low.min()), float(total.high.max())
