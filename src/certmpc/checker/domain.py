"""The scheduling values at which the checker will judge a plan, and what the model is there."""

from dataclasses import dataclass, replace

import numpy as np

from certmpc.algebra.enclosure import Enclosure, enclose, just_inside
from certmpc.arrays import Array
from certmpc.errors import CertmpcError, ExpressionError
from certmpc.model.problem import Problem
from certmpc.model.stage import LinearMap

_BEYOND_RANGE = 0.05  # how far the domain reaches past a scheduling range, where the model allows it
_TAME = 2.0  # the factor by which that may raise the largest coefficient, or lower a weight


class UncertifiableError(CertmpcError):
    """No checker can be made for the problem. The message is the cause, without the file's name."""


@dataclass(frozen=True)
class Domain:
    """`ends` (2, n_scheduling) are float32 values. `enclosure` (n_coefficients,) holds between them."""

    ends: Array
    enclosure: Enclosure

    def least(self, matrix: LinearMap) -> Array:
        return np.asarray(matrix.at(self.enclosure.low[None])[0])

    def most(self, matrix: LinearMap) -> Array:
        return np.asarray(matrix.at(self.enclosure.high[None])[0])

    def error(self, matrix: LinearMap) -> Array:
        """Of the scheduled entries, as float32 evaluates them."""
        return np.asarray(replace(matrix, constant=0 * matrix.constant).at(self.enclosure.error[None])[0])


def scheduling_domain(problem: Problem) -> Domain:
    """The ranges, widened without crossing zero, and never beyond where the errors of the model are proved.

    Every weight is at least 0 there.
    """
    ranges = np.array([(s.low, s.high) for s in problem.all_scheduling]).reshape(-1, 2).T
    room = np.minimum(np.abs(ranges), np.where(ranges[1] > ranges[0], ranges[1] - ranges[0], np.inf))
    is_step = problem.scheduling_columns[0] < 0  # its range is all that it takes, and both ends are needed
    room[:, is_step] = 0.0
    stated = enclose(problem.coefficients, *ranges)
    proved = _in_float32(problem.coefficients.proved_box(len(problem.all_scheduling)))
    squares = (problem.tracking, problem.terminal_tracking, problem.effort)
    weights = [slot for part in squares for slot in part.weight.slots.flat if slot >= 0]
    for share in (_BEYOND_RANGE, 0.0) if np.all(proved[0] <= proved[1]) else ():
        ends = (ranges + share * room * np.array([[-1.0], [1.0]])).astype(np.float32).astype(np.float64)
        ends = np.clip(ends, *proved)
        try:
            wider = enclose(problem.coefficients, *ends)
        except ExpressionError:
            continue
        convex = np.all(wider.low[weights] >= np.maximum(stated.low[weights], 0.0) / _TAME)
        if convex and wider.size.max(initial=0.0) <= _TAME * stated.size.max(initial=0.0):
            return Domain(ends, wider)
    inward = np.where(is_step, ranges, just_inside(ranges))
    for signal, ends in zip(problem.all_scheduling, inward.T.tolist(), strict=True):
        if not signal.low <= min(ends) <= max(ends) <= signal.high:
            raise UncertifiableError(
                f"{'states' if signal in problem.derived else 'scheduling'}.{signal.name}.range: float32 has no value "
                "well inside it, and the model is not defined or not convex just outside; widen it, or use a constant"
            )
    enclosure = stated if np.all(stated.low[weights] >= 0) else enclose(problem.coefficients, *inward)
    if np.any(enclosure.low[weights] < 0):
        raise UncertifiableError("cost: a weight cannot be proved to be at least 0; write it as max(..., 0)")
    return Domain(inward, enclosure)


def _in_float32(box: Array) -> Array:
    """(2, n), rounded inward."""
    nearest = box.astype(np.float32)
    inward = np.array([[np.inf], [-np.inf]], dtype=np.float32)
    is_outside = np.array([nearest[0] < box[0], nearest[1] > box[1]])
    return np.where(is_outside, np.nextafter(nearest, inward), nearest).astype(np.float64)
