"""The inputs' own limits in C. They are tested exactly, and clipping meets them exactly.

A constant limit is a literal. One that varies is an entry of `limits`, in which the step has put its roundings.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from certmpc.algebra.coefficients import Monomial
from certmpc.algebra.enclosure import UNIT_ROUNDOFF
from certmpc.ctext.syntax import among, at_least, at_most, literal, plus
from certmpc.model.problem import Input, Problem

# last + reach is rounded once, and its test once more: a reach stays short of its rate by these shares.
SHORTFALL_OF_RATE = 8 * UNIT_ROUNDOFF
SHORTFALL_OF_INPUT = 1.25 * UNIT_ROUNDOFF
WIDENING = 6 * UNIT_ROUNDOFF  # of a limit that a slack is taken against: for the change's and the products' rounding
_SMALL_SHORTFALL = 1e-3  # of the rate: so much is given up for a reach that is a literal
_NEAR_ZERO = 1e-30  # a limit below this is as good as 0, where a flushed subnormal could cross it
_UPPER_SIDES = ("upper", "up")


class Stage(NamedTuple):
    """Clip to the floor and then to the ceiling. Where `floor_prevails` is true at run time, to the floor again.

    With a `when`, the stage is only for the entries where that is true.
    """

    floor: str | None
    ceiling: str | None
    floor_prevails: str | None = None
    when: str | None = None


@dataclass(frozen=True)
class Clip:
    """u[index] goes through the stages in turn. If that can overflow, `ends` are the least and the most it may be."""

    index: int
    stages: list[Stage]
    ends: tuple[str, str] | None


@dataclass(frozen=True)
class InputRow:
    """A bound or a rate of one input: `holds` tests it, and `complementarity` is its multiplier times its slack.

    The policy's multiplier is `given`, and `signed` is that with 0 on the side of a missing limit.
    If the row has a `when`, it counts only at the moves where that is true.
    """

    multiplier: str
    given: str
    signed: str
    holds: str
    complementarity: str
    when: str | None = None


@dataclass(frozen=True)
class InputCheck:
    name: str
    rows: list[InputRow]


@dataclass(frozen=True)
class VaryingPair:
    """Two limits of one input, of which at least one varies. `lower` and `upper` number those that do.

    They are `opposed` if one is a negative multiple of the other.
    """

    lower: int | None
    upper: int | None
    outer_lower: str
    outer_upper: str
    opposed: bool

    @property
    def both_vary(self) -> bool:
        return self.lower is not None and self.upper is not None


class InputLimits:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.prefix = problem, problem.name
        signals = [*problem.disturbances, *problem.references]
        columns = {column for row in problem.exact_limits for column in row}
        slots = [int(slot) for slot in problem.limit_map.slots.flat if slot >= 0]
        used = [signal for column, signal in enumerate(signals) if column in columns]
        used += [problem.all_scheduling[i] for i in problem.coefficients.variables(slots)]
        stepped = any(entry.steps is not None for entry in problem.inputs)
        self.previewed = stepped or any(signal.preview for signal in used)  # whether they differ from step to step
        self.blocked = problem.n_moves < problem.horizon

    @property
    def entries(self) -> int:
        """Of `point->limits`: one for each move if they are previewed, and with blocks one more for step 0."""
        return self.problem.n_moves + self.blocked if self.previewed else 1

    @property
    def first_entry(self) -> int:
        """The entry with the limits of step 0 alone."""
        return self.problem.n_moves if self.previewed and self.blocked else 0

    @property
    def has_zero(self) -> bool:
        """Whether a subnormal input could pass for 0 at a limit."""
        ends = (end for entry in self.problem.inputs for end in (entry.lower, entry.upper))
        return bool(self.problem.varying_limits) or any(abs(end) < _NEAR_ZERO for end in ends)

    def end(self, i: int, side: str, rounding: str) -> str | None:
        """A limit as C, rounded to its "inner" or "outer" side, or as the step will "clip" to it."""
        entry = self.problem.inputs[i]
        if side in entry.varying:
            return f"limits[{self.problem.varying_limits.index((i, side))}].{rounding}"
        value, upper = getattr(entry, side), side in _UPPER_SIDES
        if not math.isfinite(value):
            return None
        if rounding != "outer":
            return at_most(value) if upper else at_least(value)
        room = WIDENING * abs(value) if side in ("down", "up") else 0.0
        return at_least(value + room) if upper else at_most(value - room)

    def clips(self) -> list[Clip]:
        """Rates first and then bounds, which so win any conflict. Of two sides, a constant one wins."""
        clips = []
        for i, entry in enumerate(self.problem.inputs):
            rates = self._stages(i, "down", "up", self._reached(i, "down"), self._reached(i, "up"))
            if entry.is_variable and entry.rated:
                rates = [Stage(f"last[{i}]", f"last[{i}]", when=among(self.problem.rated_moves(i), "entry"))]
            lower, upper = self.end(i, "lower", "clip"), self.end(i, "upper", "clip")
            moves = self.problem.bounded_moves(i)
            when = among(moves and moves | {self.first_entry}, "entry")
            bounds = [stage._replace(when=when) for stage in self._stages(i, "lower", "upper", lower, upper)]
            ends = None
            if (entry.rated or entry.varying) and not math.isfinite(entry.upper - entry.lower):
                least = lower if lower and math.isfinite(entry.lower) else "-FLT_MAX"
                most = upper if upper and math.isfinite(entry.upper) else "FLT_MAX"
                ends = least, most
            clips.append(Clip(i, rates + bounds, ends))
        return clips

    def checks(self, u: str, last: str) -> list[InputCheck]:
        """`u` and `last` name the arrays of the inputs themselves, not of their deviations."""
        return [
            InputCheck(
                entry.name,
                [self._bound_row(i, f"{u}[{i}]")] * entry.bounded
                + ([self._rate_row(i, f"{u}[{i}]", f"{last}[{i}]")] if entry.rated else []),
            )
            for i, entry in enumerate(self.problem.inputs)
            if entry.bounded or entry.rated
        ]

    def varying_pairs(self) -> list[VaryingPair]:
        pairs, numbers = [], {limit: number for number, limit in enumerate(self.problem.varying_limits)}
        for i in range(self.problem.n_inputs):
            for low, high in (("lower", "upper"), ("down", "up")):
                ends = self.end(i, low, "outer"), self.end(i, high, "outer")
                if ends[0] and ends[1] and {(i, low), (i, high)} & numbers.keys():
                    lower, upper = numbers.get((i, low)), numbers.get((i, high))
                    opposed = lower is not None and upper is not None and self._are_opposed(lower, upper)
                    pairs.append(VaryingPair(lower, upper, ends[0], ends[1], opposed))
        return pairs

    def _are_opposed(self, *rows: int) -> bool:
        lower, upper = ({(j, monomial): f for j, monomial, f in limit_terms(self.problem, row)} for row in rows)
        if lower.keys() != upper.keys() or not all(upper.values()):
            return False
        ratios = [float(lower[term]) / float(upper[term]) for term in lower]
        return all(ratio < 0 and math.isclose(ratio, ratios[0], rel_tol=1e-14) for ratio in ratios)

    def _stages(self, i: int, low: str, high: str, floor: str | None, ceiling: str | None) -> list[Stage]:
        """Two bounds that vary are in order by now. Two rates are too, but each is clipped early, so one must win."""
        varying = self.problem.inputs[i].varying
        if high in varying and low not in varying:
            return [Stage(None, ceiling), Stage(floor, None)]
        if high in varying and low == "down":
            return [Stage(floor, ceiling, self.end(i, low, "prevails"))]
        return [Stage(floor, ceiling)]

    def _reached(self, i: int, side: str) -> str | None:
        """How far the input may go from last[i]."""
        entry, limit = self.problem.inputs[i], self.end(i, side, "clip")
        sign, reach = 1 if side == "up" else -1, constant_reach(entry, side)
        if reach is not None:
            return plus(f"last[{i}]", sign * float(at_most(reach)[:-1]))
        outward = f"{limit}" if sign > 0 else f"-({limit})"
        return limit and f"last[{i}] {'+' if sign > 0 else '-'} {self.prefix}_reach({outward}, last[{i}])"

    def _bound_row(self, i: int, u: str) -> InputRow:
        entry, multiplier = self.problem.inputs[i], f"bound_multiplier[{i}]"
        lower, upper = self.end(i, "lower", "inner"), self.end(i, "upper", "inner")
        given = f"bound_multipliers[{i}]"
        signed = signed_multiplier(self.prefix, given, lower, upper)
        when = among(self.problem.bounded_moves(i), "move")
        if entry.lower == -entry.upper and math.isfinite(entry.upper):
            slack = self._symmetric_slack(multiplier, u, entry.upper)
            return InputRow(multiplier, given, signed, f"{self.prefix}_abs({u}) <= {upper}", slack, when)
        holds = _all([lower and f"{u} >= {lower}", upper and f"{u} <= {upper}"])
        return InputRow(multiplier, given, signed, holds, self._slack(multiplier, u, i, "lower", "upper"), when)

    def _rate_row(self, i: int, u: str, last: str) -> InputRow:
        """The test is strict, so that the rounding of the change hides nothing."""
        entry, multiplier, change = self.problem.inputs[i], f"rate_multiplier[{i}]", f"({u} - {last})"
        down, up = self.end(i, "down", "inner"), self.end(i, "up", "inner")
        given = f"rate_multipliers[{self.problem.rated.index(i)}]"
        signed = signed_multiplier(self.prefix, given, down, up)
        if entry.is_variable:
            same = f"{self.prefix}_order({u}) == {self.prefix}_order({last})"
            return InputRow(multiplier, "0.0f", "0.0f", same, "0.0f", among(self.problem.rated_moves(i), "move"))
        if entry.down == -entry.up and math.isfinite(entry.up):
            slack = self._symmetric_slack(multiplier, change, entry.up)
            return InputRow(multiplier, given, signed, f"{self.prefix}_abs{change} < {up}", slack)

        def test(limit: str | None, side: str, strict: str, exact: str) -> str | None:
            """A limit that may be 0 is also met by an input that does not move toward it at all."""
            if limit is None or _NEAR_ZERO <= abs(getattr(entry, side)) < math.inf:
                return limit and f"{change} {strict} {limit}"
            still = f"{self.prefix}_order({u}) {exact} {self.prefix}_order({last})"
            return f"({change} {strict} {limit}) || ((0.0f {exact} {limit}) && ({still}))"

        holds = _all([test(down, "down", ">", ">="), test(up, "up", "<", "<=")])
        return InputRow(multiplier, given, signed, holds, self._slack(multiplier, change, i, "down", "up"))

    def _symmetric_slack(self, multiplier: str, value: str, limit: float) -> str:
        return f"({self.prefix}_abs({multiplier}) * {at_least(limit * (1 + WIDENING))}) - ({multiplier} * {value})"

    def _slack(self, multiplier: str, value: str, i: int, low: str, high: str) -> str:
        lower, upper = self.end(i, low, "outer"), self.end(i, high, "outer")
        limit = f"(({multiplier} > 0.0f) ? {upper} : {lower})" if lower and upper else lower or upper
        return f"{multiplier} * ({limit} - {value})"


def limit_terms(problem: Problem, row: int) -> Iterator[tuple[int, Monomial, float]]:
    """Each term of a varying limit: its column in `limit_map`, its monomial in the scheduling, and its factor."""
    for column, polynomial in sorted(problem.exact_limits[row].items()):
        for monomial, factor in polynomial:
            yield column, monomial, factor


def signed_multiplier(prefix: str, given: str, lower: object, upper: object, most: float | None = None) -> str:
    """The policy's multiplier, with 0 on the side of a missing limit, and no larger than `most`."""
    largest = None if most is None else float(at_most(most)[:-1])
    floor, ceiling = (largest and -largest) if lower else 0.0, largest if upper else 0.0
    given = given if floor is None else f"{prefix}_max({given}, {literal(floor)})"
    return given if ceiling is None else f"{prefix}_min({given}, {literal(ceiling)})"


def constant_reach(entry: Input, side: str) -> float | None:
    """The largest change that is safely within a rate for any input near the bounds, if that loses little."""
    rate = entry.up if side == "up" else -entry.down
    largest = max(abs(entry.lower), abs(entry.upper)) + 2 * max(abs(entry.down), abs(entry.up))
    shortfall = SHORTFALL_OF_RATE * rate + SHORTFALL_OF_INPUT * largest
    return rate - shortfall if shortfall < _SMALL_SHORTFALL * rate and entry.steps is None else None


def usual_shortfall(entry: Input, down: float, up: float) -> float:
    """A little more than clipping takes off the input's rate. `down` and `up` are the sizes of limits that vary."""
    if entry.is_variable:
        return 0.0
    rate = max(size for size in (abs(entry.down), abs(entry.up), down, up) if size < math.inf)
    ends = (entry.lower, entry.upper, entry.past[0].low, entry.past[0].high)
    largest = max(abs(end) for end in ends if math.isfinite(end)) + 2 * rate
    return 1.5 * (SHORTFALL_OF_RATE * rate + SHORTFALL_OF_INPUT * largest)


def _all(tests: list[str | None]) -> str:
    present = [test for test in tests if test]
    return present[0] if len(present) == 1 else " && ".join(f"({test})" for test in present)
