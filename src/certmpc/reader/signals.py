"""The sections that declare parameters and inputs, and the limits that may depend on them."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

from certmpc.algebra.affine import Affine
from certmpc.algebra.exact_values import exact_entries
from certmpc.algebra.real import ZERO, Real
from certmpc.errors import FileError
from certmpc.io.document import Entry
from certmpc.model.problem import SIDES, Around, Input, Signal
from certmpc.reader.declaration import read_keys
from certmpc.reader.delays import input_delay
from certmpc.reader.keys import InputKeys, SignalKeys, StateKeys
from certmpc.reader.present import PresentScope, range_of
from certmpc.reader.scope import Scope
from certmpc.reader.steps import read_steps

Limit: TypeAlias = float | Affine  # a Real, an infinite float for a missing limit, or a signal expression


@dataclass(frozen=True)
class StatedInput:
    """An input, with the expressions of its varying limits and of its target."""

    input: Input
    limits: list[Affine]
    target: Affine


class SignalReader:
    """`decided` names the states and the inputs, which a signal expression cannot use. It may use the `variables`."""

    def __init__(
        self, scope: Scope, decided: Collection[str], present: PresentScope, variables: Collection[str]
    ) -> None:
        self.scope = scope
        self.decided = set(decided)
        self.present = present
        self.variables = set(variables)
        self.states: list[Signal] = []  # those that have been read
        self.middles: dict[str, Real] = {}  # of each range, exactly

    def state(self, name: str, entry: Entry) -> None:
        signal = self.signal(name, entry, StateKeys)
        wraps = read_keys(entry, StateKeys).get("wraps")
        if wraps and wraps.flag():
            if signal.values or signal.around or signal.low == signal.high:
                raise wraps.error(
                    "the period is the width of the 'range', so that must be one whole turn, as [-pi, pi]"
                )
            signal = replace(signal, period=signal.high - signal.low)
        if uncertainty := read_keys(entry, StateKeys).get("uncertainty"):
            signal = replace(signal, uncertainty=self.scope.not_negative(uncertainty))
        self.states.append(signal)

    def hidden_state(self, state: Signal) -> None:
        """Its range is not the file's, so its value at rest stands for the middle."""
        self.present.values[state.name] = self.present.algebra.scheduling(len(self.states))
        self.decided.add(state.name)
        self.middles[state.name] = ZERO
        self.states.append(state)

    def signal(self, name: str, entry: Entry, keys: type = SignalKeys) -> Signal:
        fields = read_keys(entry, keys)
        preview = "preview" in fields and fields["preview"].flag()
        change = self.scope.not_negative(fields["change"]) if "change" in fields else None
        if "values" in fields:
            if not fields["values"].items():
                raise fields["values"].error("at least one is needed")
            exact = sorted(map(self.scope.exact, fields["values"].items()))
            self.middles[name] = Real.of((exact[0] + exact[-1]) / 2)
            values = tuple(dict.fromkeys(map(float, exact)))
            return Signal(name, values[0], values[-1], preview, _unit(fields), values=values)
        low, high = self.scope.range(fields["range"])
        self.middles[name] = Real.of(sum(self.scope.bounds(fields["range"])) / 2)
        if "around" not in fields:
            return Signal(name, low, high, preview, _unit(fields), change)
        centre = self.present.program(fields["around"])
        if max(centre.variables(), default=-1) >= len(self.states):
            raise fields["around"].error("a state can be sampled only around the states above it")
        least, most = range_of(centre, self.states, fields["around"])
        with fields["around"].blamed():
            self.middles[name] += exact_entries(centre, dict(enumerate(self.middles[s.name] for s in self.states)))[0]
        return Signal(name, least + low, most + high, preview, _unit(fields), change, around=Around(centre, low, high))

    def input(
        self,
        name: str,
        entry: Entry,
        has_rate_cost: bool,
        blocks: Sequence[int],
        ages: Collection[int],
        keys: type = InputKeys,
    ) -> StatedInput:
        """Transfer functions read it at these `ages`."""
        fields = read_keys(entry, keys)
        stated = dict(zip(SIDES, (*self.limits(fields.get("bounds")), *self._rate(fields.get("rate"))), strict=True))
        for form in (limit for limit in stated.values() if isinstance(limit, Affine)):
            for variable in self.variables.intersection(form.signals):
                raise entry.error(f"a limit that depends on the variable '{variable}' goes under 'constraints'")
        varying = {side: limit for side, limit in stated.items() if isinstance(limit, Affine)}
        lower, upper = _constant_ends(stated["lower"], stated["upper"])
        down, up = _constant_ends(stated["down"], stated["up"])
        if max(blocks) > 1 and not down <= 0 <= up:
            raise fields["rate"].error("it forbids holding the input, which the control horizon does")
        delay = input_delay(fields.get("delay"), self.scope)
        further = tuple(sorted({*ages, *delay.ages} - {0, delay.steps}))
        low, high = self.scope.range(fields["range"]) if "range" in fields else (lower, upper)
        count = max(delay.steps, *further, int("rate" in fields or has_rate_cost))
        if count and not math.isfinite(high - low):
            raise entry.error("its previous value is sampled, so it needs a 'range' or constant, finite 'bounds'")
        names = [f"{name}_prev" + f"_{j}" * (j > 1) for j in range(1, count + 1)]
        past = tuple(Signal(earlier, low, high, unit=_unit(fields)) for earlier in names)
        target = self.expression(fields["target"]) if "target" in fields else self.scope.algebra.number(0.0)
        steps = read_steps(fields.get("steps"), self.scope, sum(blocks))
        if steps is not None and 0 not in steps:
            raise fields["steps"].error(
                "it must include 0, since an input's own bounds hold for every input that is applied; "
                "a limit on later steps alone goes under 'constraints'"
            )
        accuracy = self.scope.positive(fields["accuracy"]) if "accuracy" in fields else math.inf
        if any((factor := target.factor(name).value) is None or not factor.is_faithful for name in self.variables):
            raise fields["target"].error("a variable's factor must be a number here; make this an output instead")
        described = Input(name, lower, upper, down, up, tuple(varying), past, delay.steps, _unit(fields), steps)
        described = replace(described, accuracy=accuracy, fraction=float(delay.fraction), further_delays=further)
        return StatedInput(described, list(varying.values()), target)

    def input_range(self, entry: Entry) -> tuple[float, float]:
        """Before any signal has a value."""
        fields = read_keys(entry, InputKeys)
        if "range" in fields:
            return self.scope.range(fields["range"])
        with suppress(FileError):
            if "bounds" in fields:
                return self.scope.range(fields["bounds"])
        raise entry.error(
            "a transfer function's states are sampled, so it needs a 'range' or constant, finite 'bounds'"
        )

    def expression(self, entry: Entry) -> Affine:
        form = self.scope.form(entry)
        for name in form.signals:
            if name in self.decided:
                raise entry.error(
                    f"this may use constants, scheduling, disturbances and references, but not '{name}'; "
                    "a limit that depends on a state or an input goes under 'constraints'"
                )
        return form

    def limits(self, entry: Entry | None) -> tuple[Limit, Limit]:
        if entry is None:
            return -math.inf, math.inf
        first, second = self.scope.pair(entry)
        return in_order(self.limit(first, -math.inf), self.limit(second, math.inf), entry)

    def _rate(self, entry: Entry | None) -> tuple[Limit, Limit]:
        if entry is None or entry.is_list:
            down, up = self.limits(entry)
            if entry is not None and isinstance(down, float) and down == up:
                raise entry.error("down and up are equal, which leaves the input no freedom")
            return down, up
        rate = self.limit(entry, math.inf)
        if isinstance(rate, float) and rate <= 0:
            raise entry.error(f"must be positive, found {rate:g}")
        return -rate, rate

    def limit(self, entry: Entry, missing: float) -> Limit:
        if entry.is_empty or self.scope.infinity(entry) or self.expression(entry).value is not None:
            return self.scope.bound(entry, missing)
        return self.expression(entry)


def in_order(lower: Limit, upper: Limit, entry: Entry, where: str = "") -> tuple[Limit, Limit]:
    if isinstance(lower, float) and isinstance(upper, float):
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise entry.error(f"reversed bounds{where}: nothing lies from {lower:g} up to {upper:g}")
    elif lower == math.inf or upper == -math.inf:
        raise entry.error(f"reversed bounds{where}: nothing lies beyond infinity")
    elif isinstance(lower, Affine) and isinstance(upper, Affine) and ((upper - lower).value or 0.0) < 0:
        raise entry.error(f"reversed bounds{where}: the lower one is always above the upper one")
    return lower, upper


def _constant_ends(lower: Limit, upper: Limit) -> tuple[float, float]:
    """Plain floats that admit no float32 which the exact limits do not. Infinite where a limit varies."""
    return (
        lower.beside_float32(side=1) if isinstance(lower, Real) else -math.inf,
        upper.beside_float32(side=-1) if isinstance(upper, Real) else math.inf,
    )


def _unit(fields: dict[str, Entry]) -> str:
    return fields["unit"].text() if "unit" in fields else ""
