"""Dead times, and the exact step under a zero-order hold when one is not a whole number of steps."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from certmpc import limits
from certmpc.algebra.affine import Affine
from certmpc.algebra.real import UNITY, ZERO, Real
from certmpc.io.document import Entry
from certmpc.reader.scope import Scope

_WHOLE = 1e-9  # relative: a delay this near to a whole number of steps is that number


class Delay(NamedTuple):
    steps: int = 0
    fraction: Real = ZERO  # of one more step

    @staticmethod
    def of(steps: Real, entry: Entry) -> "Delay":
        if steps > limits.DELAY:
            raise entry.error(f"{steps:,g} steps are over the limit of {limits.DELAY}")
        if abs(steps - round(steps)) <= _WHOLE * steps:
            return Delay(round(steps))
        return Delay(math.floor(steps), steps - math.floor(steps))

    @property
    def total(self) -> Real:
        return Real.of(self.fraction + self.steps)

    @property
    def ages(self) -> tuple[int, ...]:
        """Of the samples that arrive within a step."""
        return (self.steps,) if self.fraction.is_zero else (self.steps, self.steps + 1)


class Arrival(NamedTuple):
    """What a delayed signal is made of within a step: an `older` sample for a `fraction` of it, and then a `newer`."""

    fraction: Real
    newer: Affine
    older: Affine


def input_delay(entry: Entry | None, scope: Scope) -> Delay:
    if entry is None or entry.is_empty:
        return Delay()
    scope.not_negative(entry)
    return Delay.of(scope.exact(entry), entry)


def with_arrivals(step: Callable[[Real], list[Affine]], arrivals: Mapping[str, Arrival]) -> list[Affine]:
    """The next states in terms of samples. `step` gives the states after a share of a step, with all signals held.

    The newer sample acts only over the end of the step, so its factor is that of a shorter step. The older one has
    the rest. This is the modified z-transform.
    """
    forms = step(UNITY)
    ends: dict[object, list[Affine]] = {}
    for name, (fraction, newer, older) in arrivals.items():
        if not any(name in form.terms for form in forms):
            continue
        if fraction.identity not in ends:
            ends[fraction.identity] = forms if fraction.is_zero else step(UNITY - fraction)
        forms = [
            Affine(form.algebra, {other: factor for other, factor in form.terms.items() if other != name})
            + end.factor(name) * newer
            + (form.factor(name) - end.factor(name)) * older
            for form, end in zip(forms, ends[fraction.identity], strict=True)
        ]
    return forms
