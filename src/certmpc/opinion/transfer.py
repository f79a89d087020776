"""The hidden states of the `transfer` section, as the format defines them."""

import math
from collections.abc import Collection
from typing import NamedTuple

from flint import arb, arb_poly

from certmpc.opinion.arithmetic import ONE, ZERO, may_be_zero
from certmpc.opinion.forms import Form


class Term(NamedTuple):
    """The transfer function from one source, in s or if `discrete` in z, with its whole dead time in steps."""

    source: str
    numerator: list[arb]
    denominator: list[arb]
    delay: arb
    discrete: bool


def snapped(steps: arb) -> arb:
    """A delay within 1e-9 of a whole number of steps is that number."""
    whole = round(float(steps))
    return arb(whole) if abs(float(steps - whole)) <= 1e-9 * float(steps) else steps


def past_column(name: str, steps: int) -> str:
    return f"{name}_prev" if steps == 1 else f"{name}_prev_{steps}"


class Realisation:
    """`derivatives` are those of the continuous states, and `updates` the next values of the others.

    Both are forms of those states and of `delayed` variables, each of which is a source that is some steps late.
    """

    def __init__(self, terms: dict[str, list[Term]], dt: arb, disturbances: Collection[str]) -> None:
        self.dt = dt
        self.disturbances = disturbances
        self.states: list[str] = []
        self.signals: dict[str, Form] = {}
        self.derivatives: dict[str, Form] = {}
        self.updates: dict[str, Form] = {}
        self.within_a_step: dict[str, Form] = {}  # what a state that holds direct terms stands for between samples
        self.delayed: dict[str, tuple[str, arb]] = {}
        for signal, own in terms.items():
            self._add(signal, own)
        for name in disturbances:
            oldest = max((float(delay) for source, delay in self.delayed.values() if source == name), default=0)
            for age in range(1, math.ceil(oldest) + 1):
                self.states.append(past_column(name, age))
                self.updates[past_column(name, age)] = self.late(name, arb(age - 1))

    def late(self, source: str, steps: arb) -> Form:
        name = f"delayed {len(self.delayed)}"
        self.delayed[name] = source, steps
        return Form({name: ONE})

    def _add(self, signal: str, terms: list[Term]) -> None:
        first = len(self.states)

        def new_state() -> str:
            self.states.append(f"{signal}_x{len(self.states) - first + 1}")
            return self.states[-1]

        total = Form({})
        groups: list[tuple[arb_poly, list[tuple[Term, arb_poly, arb_poly]]]] = []
        direct = []
        for term in terms:
            bottom = _in_steps(term.denominator, ONE if term.discrete else self.dt)
            top = _in_steps(term.numerator, ONE if term.discrete else self.dt) * (1 / bottom.coeffs()[-1])
            bottom = _monic(bottom)
            gain, rest = _divided(top, bottom)
            direct += [(term, value) for value in gain.coeffs()]
            if rest.length():
                alike = (i for i, (_, own) in enumerate(groups) if own[0][0].discrete == term.discrete)
                sharing = [i for i in alike if _gcd(groups[i][0], bottom).degree()]
                common, members = bottom, [(term, rest, bottom)]
                for other, own in (groups.pop(i) for i in reversed(sharing)):
                    common *= _divided(other, _gcd(other, common))[0]
                    members += own
                groups.insert(min(sharing, default=len(groups)), (common, members))

        for common, members in groups:
            order = common.degree()
            states = [new_state() for _ in range(order)]
            total += Form({states[0]: ONE})
            inputs = [(self.late(t.source, t.delay), top * _divided(common, bottom)[0]) for t, top, bottom in members]
            for i, state in enumerate(states, 1):
                slope = Form({states[0]: -common[order - i]}) + Form({states[i]: ONE} if i < order else {})
                slope = sum((u * top[order - i] for u, top in inputs), slope)
                if members[0][0].discrete:
                    self.updates[state] = slope
                else:
                    self.derivatives[state] = slope * (1 / self.dt)

        total = sum((Form({term.source: gain}) for term, gain in direct if term.delay.is_zero()), total)
        if late := [(term, gain) for term, gain in direct if not term.delay.is_zero()]:
            state = new_state()
            total += Form({state: ONE})
            samples = (self.late(t.source, arb(math.ceil(float(t.delay)) - 1)) * gain for t, gain in late)
            self.updates[state] = sum(samples, Form({}))
            self.within_a_step[state] = sum((self.late(t.source, t.delay) * gain for t, gain in late), Form({}))
        self.signals[signal] = total


def _in_steps(coefficients: list[arb], dt: arb) -> arb_poly:
    return _cleaned([c / dt**power for power, c in enumerate(reversed(coefficients))])


def _cleaned(rising: list[arb]) -> arb_poly:
    return arb_poly([ZERO if may_be_zero(c) else c for c in rising])


def _monic(polynomial: arb_poly) -> arb_poly:
    *lower, leading = polynomial.coeffs()
    return arb_poly([*(c / leading for c in lower), ONE])


def _divided(top: arb_poly, bottom: arb_poly) -> tuple[arb_poly, arb_poly]:
    quotient, rest = divmod(top, bottom)
    return quotient, _cleaned(rest.coeffs())


def _gcd(first: arb_poly, second: arb_poly) -> arb_poly:
    return _gcd(second, _divided(first, second)[1]) if second.length() else _monic(first)
