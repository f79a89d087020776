"""The `transfer` section, realised with hidden states. "Transfer functions" in docs/modelling.md says which."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from certmpc import limits
from certmpc.algebra.affine import Affine
from certmpc.algebra.rational import Powers, common_factor, divided, product, trimmed
from certmpc.algebra.real import UNITY, ZERO, Real
from certmpc.errors import ExpressionError
from certmpc.io.document import Entry, suggestion
from certmpc.model.discrete.exact import step_of_forms
from certmpc.reader.declaration import read_keys
from certmpc.reader.delays import Arrival, Delay, with_arrivals
from certmpc.reader.keys import TransferKeys
from certmpc.reader.lowering import earlier
from certmpc.reader.matrices import MatrixReader, describe_shape, is_vector


class _Term(NamedTuple):
    """`direct` + `top` / `bottom`, of the signal `arrival`. `bottom` has a leading 1, and time is in steps."""

    source: str
    delay: Delay
    arrival: str
    direct: Real
    top: Powers
    bottom: Powers
    discrete: bool


@dataclass
class _Group:
    """Terms that share their states. `bottom` is their least common denominator."""

    bottom: Powers
    terms: list[_Term]


class Transfer:
    """`delays` has each input's own, to which a term's is added.

    signals       each as a form of the hidden states, and of any source that it passes on at once
    next_states   of all hidden states, in their order
    derivatives   of those that are continuous, in terms of the `arrivals`
    passed_on     what each state that holds the delayed direct terms of a signal is, in terms of the same
    blocks        of each signal: its hidden states, in groups of which none reads another
    ages          for each input: how many steps old the samples are that the next states read
    """

    def __init__(
        self,
        members: Mapping[str, Entry],
        matrices: MatrixReader,
        dt: Real,
        delays: Mapping[str, Delay],
        disturbances: Collection[str],
    ) -> None:
        self._matrices = matrices
        self._algebra = matrices.scope.algebra
        self._dt = dt
        self._delays = dict(delays) | dict.fromkeys(disturbances, Delay())
        self._remembered = dict.fromkeys(disturbances, 0)  # how many past values of each are states
        self.signals: dict[str, Affine] = {}
        self.next_states: dict[str, Affine] = {}
        self.derivatives: dict[str, Affine] = {}
        self.passed_on: dict[str, Affine] = {}
        self.arrivals: dict[str, Arrival] = {}
        self.blocks: dict[str, list[list[str]]] = {}
        self.ages: dict[str, set[int]] = {name: set() for name in delays}
        self.pasts: dict[str, str] = {}  # the disturbance whose past each such state is

        for name, entry in members.items():
            if not entry.members():
                raise entry.error("expected at least one 'input: {num: [...], den: [...]}'")
            terms = [self._term(source, member) for source, member in entry.members().items()]
            with entry.blamed():
                self._realise(name, terms)
        for name, count in self._remembered.items():
            for age in range(1, count + 1):
                self.next_states[_past_name(name, age)] = self._sample(name, age - 1)
                self.pasts[_past_name(name, age)] = name

    def _term(self, source: str, entry: Entry) -> _Term:
        if source not in self._delays:
            raise entry.error(f"'{source}' is not an input or a disturbance{suggestion(source, self._delays)}")
        fields = read_keys(entry, TransferKeys)
        top = self._powers(fields["num"])
        bottom = self._powers(fields["den"])
        if not bottom:
            raise fields["den"].error("the denominator is 0")
        if len(top) > len(bottom):
            raise entry.error(
                "it is improper: 'num' has a higher power than 'den'; it would need the future of its input"
            )
        delay = self._delays[source]
        if "delay" in fields:
            scope = self._matrices.scope
            scope.not_negative(fields["delay"])
            delay = Delay.of(delay.total + scope.exact(fields["delay"]) / self._dt, fields["delay"])
        discrete = "discrete" in fields and fields["discrete"].flag()
        if discrete and not delay.fraction.is_zero:
            raise entry.error(f"a discrete term's dead time must be whole steps, and is {delay.total:g}")
        with entry.blamed():
            scales = [(UNITY if discrete else self._dt).power(Real.of(i)) / bottom[0] for i in range(len(bottom))]
            top = [c * scale for c, scale in zip([ZERO] * (len(bottom) - len(top)) + top, scales, strict=True)]
            bottom = [c * scale for c, scale in zip(bottom, scales, strict=True)]
            (direct,), rest = divided(top, bottom)
        return _Term(source, delay, f"{source} in {entry.key}", direct, rest, bottom, discrete)

    def _powers(self, entry: Entry) -> Powers:
        numbers = self._matrices.numbers(entry, 1, limits.STATES + 1)[0]
        if not is_vector(numbers, numbers.size) or not 1 <= numbers.size <= limits.STATES + 1:
            expected = f"a list of 1 to {limits.STATES + 1} coefficients, the highest power first"
            raise entry.error(f"wrong shape: expected {expected}, found {describe_shape(numbers)}")
        with entry.blamed():
            return trimmed(numbers.ravel().tolist())

    def _realise(self, signal: str, terms: Sequence[_Term]) -> None:
        algebra = self._algebra
        names = (f"{signal}_x{i}" for i in range(1, limits.STATES + 1))
        groups = _grouped([term for term in terms if not all(c.is_zero for c in term.top)])
        late = [term for term in terms if not term.direct.is_zero and term.delay.total]
        if len(self.next_states) + sum(len(group.bottom) - 1 for group in groups) + bool(late) > limits.STATES:
            raise ExpressionError(f"the hidden states are over the limit of {limits.STATES}")

        self.blocks[signal] = []
        for group in groups:
            states = [next(names) for _ in group.bottom[1:]]
            slopes = self._canonical_form(states, group)
            discrete = group.terms[0].discrete
            step = partial(_step, slopes, states, discrete)
            self.next_states |= zip(states, with_arrivals(step, self.arrivals), strict=True)
            if not discrete:
                self.derivatives |= {x: f / algebra.number(self._dt) for x, f in zip(states, slopes, strict=True)}
            self.blocks[signal].append(states)
        if late:
            state = next(names)
            self.next_states[state] = self._sum((t.direct, self._sample(t.source, t.delay.ages[-1] - 1)) for t in late)
            self.passed_on[state] = self._sum((term.direct, self._arriving(term)) for term in late)
            self.blocks[signal].append([state])
        parts = [(UNITY, algebra.signal(states[0])) for states in self.blocks[signal]]
        parts += [(term.direct, algebra.signal(term.source)) for term in terms if not term.delay.total]
        self.signals[signal] = self._sum(parts)

    def _canonical_form(self, states: list[str], group: _Group) -> list[Affine]:
        """The observable one: with time in steps, x_i' = x_{i+1} - a_i x_1 + b_i u."""
        signals = [self._algebra.signal(name) for name in states]
        following = [*signals[1:], self._algebra.number(0.0)]
        slopes = [self._sum([(UNITY, x), (-a, signals[0])]) for x, a in zip(following, group.bottom[1:], strict=True)]
        for term in group.terms:
            top = product(term.top, divided(group.bottom, term.bottom)[0])
            slopes = [slope + self._sum([(b, self._arriving(term))]) for slope, b in zip(slopes, top, strict=True)]
        return slopes

    def _arriving(self, term: _Term) -> Affine:
        samples = [self._sample(term.source, age) for age in term.delay.ages]
        self.arrivals[term.arrival] = Arrival(term.delay.fraction, samples[0], samples[-1])
        return self._algebra.signal(term.arrival)

    def _sample(self, source: str, age: int) -> Affine:
        if source in self.ages:
            self.ages[source].add(age)
            return self._algebra.signal(earlier(source, age))
        self._remembered[source] = max(self._remembered[source], age)
        return self._algebra.signal(_past_name(source, age) if age else source)

    def _sum(self, parts: Iterable[tuple[Real, Affine]]) -> Affine:
        return sum((self._algebra.number(factor) * form for factor, form in parts), self._algebra.number(0.0))


def _step(sides: list[Affine], states: list[str], discrete: bool, share: Real) -> list[Affine]:
    return sides if discrete else step_of_forms(sides, states, "zoh", share)


def _past_name(name: str, age: int) -> str:
    return f"{name}_prev" + f"_{age}" * (age > 1)


def _grouped(terms: Sequence[_Term]) -> list[_Group]:
    """A pole that two terms have must be one state: no sensor could tell two apart."""
    groups: list[_Group] = []
    for term in terms:
        joined = _Group(term.bottom, [term])
        place = len(groups)
        for i, group in reversed(list(enumerate(groups))):
            if group.terms[0].discrete != term.discrete:
                continue
            try:
                shared = common_factor(group.bottom, joined.bottom)
            except ExpressionError:
                raise ExpressionError(
                    "two denominators seem to have a common factor, but that cannot be proved; write both terms over "
                    "the same denominator"
                ) from None
            if len(shared) > 1:
                joined = _Group(product(group.bottom, divided(joined.bottom, shared)[0]), group.terms + joined.terms)
                place = i
                del groups[i]
        groups.insert(place, joined)
    return groups
