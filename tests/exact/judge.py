"""The promises of one answer, held against the file's meaning."""

from decimal import Decimal
from functools import cached_property

import numpy as np
from exact.arithmetic import ZERO, exactly, precise
from exact.optimum import optimum

CERTIFIED, BAD_INPUT, BAD_LIMITS = 0, 3, 4
_CLOSE = Decimal("1e-5")  # relative: float32 need not tell two limits apart that are this close
_SUBNORMAL = Decimal(2.0**-126)  # a previous input below this may count as 0, unless the plan has a gap
_TINY, _HUGE = Decimal("1e-29"), Decimal("1e30")  # beyond these a limit may be flushed, or overflow on the way


class Judge:
    """Of the answers at one point."""

    def __init__(self, reading, columns, values):
        self.reading, self.finite = reading, bool(np.isfinite(values).all())
        self.point = dict(zip(columns, exactly(np.where(np.isfinite(values), values, np.nan)), strict=True))
        self.limits = [reading.input_limits(self.point, k) for k in range(reading.horizon)]

    @cached_property
    def program(self):
        return self.reading.program(self.point)

    @cached_property
    def optimum(self):
        return optimum(self.program)

    @precise()
    def faults(self, status, u, plan, gap):
        """Each starts with its kind and a colon."""
        faults = [*self._status_faults(status), *self._input_faults(u)]
        if status == CERTIFIED and not (np.isfinite(gap) and np.array_equal(u, plan[: len(u)])):
            faults.append("input: certified, but not the first step of a plan with a gap")
        if np.isfinite(gap):
            faults += self._plan_faults(status, plan.reshape(-1, len(u)), Decimal(float(gap)))
        return faults

    def _plan_faults(self, status, plan, gap):
        reading = self.reading
        moves = plan[reading.first_steps]
        if not (self.finite and np.isfinite(plan).all() and np.array_equal(moves[reading.move_of], plan)):
            yield "infeasible: the plan is not finite, or not held over its blocks"
            return
        cost, broken = self.program.assess(exactly(moves.ravel()))
        if broken:
            yield f"infeasible: {broken}"
        if not cost - self.optimum <= gap:
            yield f"gap: {gap:.6e}, but the plan is {cost - self.optimum:.6e} above the optimum"
        if status == CERTIFIED and not gap <= reading.t_max + reading.t_rel * max(self.optimum, ZERO):
            yield f"allowance: certified with the gap {gap:.6e}, where the optimum is {self.optimum:.6e}"

    def _status_faults(self, status):
        pairs = [pair for step in self.limits for limits in step for pair in limits]
        if (status == BAD_INPUT) == self.finite:
            yield f"status: {status}, where the parameters are {'' if self.finite else 'not '}finite"
        elif status == BAD_LIMITS and all(low <= high for low, high in pairs):
            yield "status: the limits are in order"
        elif self.finite and status != BAD_LIMITS and any(_apart(high, low) for low, high in pairs):
            yield f"status: {status}, where limits are reversed"

    def _input_faults(self, u):
        """Bounds win over rates. A window counts if it has room, or if float32 holds it exactly."""
        for name, value, ((low, high), (down, up)) in zip(self.reading.inputs, exactly(u), self.limits[0], strict=True):
            if not value.is_finite():
                yield f"input: {name} is not finite"
            tame = all(end.is_infinite() or abs(end) < _HUGE for end in (low, high))
            if tame and (_apart(low, high) or low == high == 0) and not low <= value <= high:
                yield f"input: {name} = {value:.9e} is outside [{low:.9e}, {high:.9e}]"
            last = self.point.get(f"{name}_prev", ZERO)
            if tame and all(end.is_infinite() or abs(end) < _HUGE for end in (down, up, last)):
                floor, ceiling = max(low, last + down), min(high, last + up)
                may_stay = low < last < high and down <= 0 <= up and _apart(low, high)
                flushed = _SUBNORMAL if 0 < abs(last) < _SUBNORMAL else ZERO
                if (_apart(floor, ceiling) or may_stay) and not down - flushed <= value - last <= up + flushed:
                    yield f"input: {name} moves from {last:.9e} to {value:.9e}, at rates [{down:.9e}, {up:.9e}]"


def _apart(low, high):
    size = min(abs(low), abs(high))
    return size < _HUGE and high - low > _CLOSE * size + _TINY
