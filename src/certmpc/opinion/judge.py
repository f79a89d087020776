"""The promises of a controller's answer, held against the file's meaning."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import arb

from certmpc.arrays import Array
from certmpc.opinion.arithmetic import ZERO, UndefinedError, precise
from certmpc.opinion.optimum import solution
from certmpc.opinion.program import Program
from certmpc.opinion.reading import Point, Reading
from certmpc.opinion.statement import Ends, Input
from certmpc.opinion.transfer import past_column

_CLOSE = 1e-5  # relative: float32 need not tell two limits apart that are this close
_TINY = 1e-29  # nor two that differ by less than this
_HUGE = 1e38  # nor need it have a value between two that are both beyond this
_MISSING = arb(1e300)
_SUBNORMAL = 2.0**-126  # a previous input below this may count as 0, unless the plan has a gap
_UNDERFLOW = 1e-34  # a gap ignores this much
_VAGUE = 1e-12  # of the gap or t_max: a cost that is known less well than this cannot be judged


class Fault(NamedTuple):
    """`kind` is `input` for an unsafe input. For a false certificate it is `infeasible`, `gap`, `allowance` or
    `accuracy`."""

    kind: str
    text: str


class Judge:
    """Of the answers at one point."""

    def __init__(self, reading: Reading, columns: Sequence[str], values: Array) -> None:
        self.reading = reading
        self.point = dict(zip(columns, map(float, values), strict=True))
        self.finite = all(map(math.isfinite, self.point.values()))

    @property
    def knows_the_cost(self) -> bool:
        return not self.reading.cost_doubts

    @cached_property
    def program(self) -> Program:
        return self.reading.program(self.point)

    @cached_property
    def solution(self) -> tuple[arb, Array]:
        return solution(self.program)

    @property
    def optimum(self) -> arb:
        return self.solution[0]

    @precise()
    def plan_faults(self, certified: bool, plan: Array, gap: float) -> list[Fault]:
        """A finite gap is a claim, even if it is too large to certify. Raises ArithmeticError if it cannot judge."""
        if not math.isfinite(gap):
            return [Fault("gap", "certified without a gap")] * certified
        statement = self.reading.statement
        plan = plan.reshape(statement.horizon, -1)
        moves = plan[statement.first_steps]
        if not (self.finite and np.isfinite(plan).all()):
            return [Fault("infeasible", "the point or the plan is not finite")]
        if not np.array_equal(moves[self.reading.move_of], plan):
            return [Fault("infeasible", "the plan is not held over its blocks")]
        count = len(statement.inputs)
        if np.any(plan[:, count:] != plan[0, count:]):
            return [Fault("infeasible", "a variable changes along the horizon")]
        own = [] if "terminal" in statement.top else plan[0, count:].tolist()  # the others are artificial references
        decisions = [*moves[:, :count].ravel().tolist(), *own]
        try:
            cost, broken = self.program.assess(decisions)
        except UndefinedError as error:
            return [Fault("infeasible", f"the model is not defined here: {error}")]
        if broken:
            label, excess = broken[0]
            return [Fault("infeasible", f"the plan breaks the {label} by {float(excess):.3g}")]
        if not cost.rad() <= _VAGUE * statement.t_max.max(gap):
            raise ArithmeticError("the cost is not known well enough")
        if not self.knows_the_cost:
            return []
        faults = list(self._cost_faults(certified, cost, float(gap)))
        return faults + (list(self._accuracy_faults(decisions)) if certified else [])

    def _accuracy_faults(self, moves: list[float]) -> Iterator[Fault]:
        """A plan that uses a tolerance is held against the optimum under limits that are moved out to meet it."""
        inputs = self.reading.statement.inputs
        if not any(stated.accuracy > 0 for stated in inputs.values()):
            return
        widened = self.program.widened_to(moves)
        best = self.solution[1] if widened is self.program else solution(widened)[1]
        for (name, stated), u, optimal in zip(inputs.items(), moves, best, strict=False):
            if 0 < stated.accuracy < abs(u - optimal):
                yield Fault("accuracy", f"certified with {name} = {u:.9g}, where {float(optimal):.9g} is optimal")

    def _cost_faults(self, certified: bool, cost: arb, gap: float) -> Iterator[Fault]:
        statement = self.reading.statement
        excess = cost - self.optimum
        if excess > arb(gap) + _UNDERFLOW:
            yield Fault("gap", f"the gap is {gap:.6g}, but the plan is {float(excess):.6g} above the optimum")
        if certified and statement.t_max > 0 and gap > statement.t_max + statement.t_rel * self.optimum.max(ZERO):
            yield Fault("allowance", f"certified with the gap {gap:.6g}, where J* is {float(self.optimum):.6g}")

    @precise()
    def input_faults(self, certified: bool, u: Array, plan: Array) -> list[Fault]:
        """Whatever the status is, `u` must keep the limits of the first step."""
        texts = ["certified, but not the first step of the plan"] * bool(certified and np.any(u != plan[: len(u)]))
        for name, value, windows in zip(self.reading.statement.inputs, u.tolist(), self._windows, strict=False):
            if not math.isfinite(value):
                texts.append(f"{name} is not finite")
            for label, low, high in windows:
                if value < low or value > high:
                    texts.append(f"{name} = {value:.9g} is outside {label}, [{_shown(low)}, {_shown(high)}]")
        return [Fault("input", text) for text in texts]

    @precise()
    def limits(self, ends: Ends, k: int, point: Point | None = None) -> list[arb | None]:
        """The lower and the upper one. One that is undefined is None, and one that is missing or unknown is huge."""
        values: list[arb | None] = []
        for node, missing in zip(ends, (-_MISSING, _MISSING), strict=True):
            try:
                value = self.reading.limit(node, point or self.point, k) if node else missing
                values.append(value if value.is_finite() else missing)
            except UndefinedError:
                values.append(None)
        return values

    @cached_property
    def _windows(self) -> list[list[tuple[str, arb, arb]]]:
        """For each input: what it must lie between, and why."""
        return [list(self._windows_of(*item)) for item in self.reading.statement.inputs.items()]

    def _windows_of(self, name: str, stated: Input) -> Iterator[tuple[str, arb, arb]]:
        """A window counts if it has room, or if it ends at 0, which float32 holds exactly. Bounds win over rates."""
        low, high = self.limits(stated.bounds, 0)
        if low is None or high is None:
            yield from self._safe_window(stated.bounds, low, high)
            return
        if apart(low, high) or (low <= high and (low.is_zero() or high.is_zero())):
            yield "its bounds", low, high

        down, up = self.limits(stated.rate, 0)
        last = self.point.get(past_column(name, 1), 0.0)
        if down is not None and up is not None and abs(last) < _HUGE:
            may_stay = apart(low, arb(last)) and apart(arb(last), high) and down <= 0 <= up
            flushed = _SUBNORMAL if 0 < abs(last) < _SUBNORMAL else 0.0
            if may_stay or apart(low.max(last + down), high.min(last + up)):
                yield f"what its rate allows after {last:.9g}", last + down - flushed, last + up + flushed

    def _safe_window(self, bounds: Ends, low: arb | None, high: arb | None) -> Iterator[tuple[str, arb, arb]]:
        """A safe constant stands in for an undefined bound. It is no looser than the bound is within the ranges."""
        statement = self.reading.statement
        signals = (statement.scheduling | statement.disturbances | statement.references).values()
        usual = self.limits(bounds, 0, {s.columns[0]: float((s.low + s.high) / 2) for s in signals})
        if self.finite and (low is None) != (high is None):
            low = usual[0] if low is None else low
            high = usual[1] if high is None else high
            if low is not None and high is not None and apart(low, high):
                yield "its bounds, with the undefined one taken at the middle of the ranges", low, high


def apart(low: arb, high: arb) -> bool:
    """Whether float32 must see room between them."""
    return bool(low < _HUGE and high > -_HUGE and high - low > _CLOSE * abs(low).min(abs(high)) + _TINY)


def _shown(limit: arb) -> str:
    return f"{float(limit):.9g}" if abs(limit) < _MISSING / 2 else "inf" if limit > 0 else "-inf"
