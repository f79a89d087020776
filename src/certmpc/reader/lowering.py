"""Affine forms, as a file states them, turned into the linear maps of `stage`."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from certmpc import limits
from certmpc.algebra.affine import OFFSET, Affine, Algebra, constant_value
from certmpc.algebra.coefficients import Coefficients, Monomial, Polynomial, numbers_in
from certmpc.algebra.exact_values import seems_to_cancel, vanishes
from certmpc.algebra.real import Real
from certmpc.errors import ExpressionError
from certmpc.io.document import Entry
from certmpc.model.problem import Input, Signal, taps_of
from certmpc.model.stage import ONE, LinearMap, Stack, Variable

Row: TypeAlias = dict[Variable, Polynomial]
_FAR = 4.0  # widths of a range: one that lies further from 0 gets an operating point


def number(value: float) -> Polynomial:
    return () if Real.of(value).is_zero else (((), Real.of(value)),)


def earlier(name: str, steps: int) -> str:
    """In a next state, this signal is the input u_{k-steps}. The input's own name stands for it at its own delay."""
    return f"{name}@{steps}"


class Lowering:
    """Knows the stack and the operating point, and gives each distinct scheduled entry a slot."""

    def __init__(
        self,
        algebra: Algebra,
        states: Sequence[Signal],
        inputs: Sequence[Input],
        disturbances: Sequence[Signal],
        references: Sequence[Signal],
        scheduling: Sequence[Signal],
        stored: bool = False,
    ) -> None:
        """Unless the problem is a `stored` one, a factor of an input that may or may not cancel is refused."""
        self._ranges = np.array([(s.low, s.high) for s in scheduling]).reshape(-1, 2).T
        self._stored = stored
        self.algebra = algebra
        taps = taps_of(inputs)
        further = tuple(i for i, _ in taps[len(inputs) :])
        self.stack = Stack(len(states), len(inputs), len(disturbances), len(references), further)
        self._inputs = {entry.name: i for i, entry in enumerate(inputs)}
        self._applied = {entry.name for entry in inputs if not entry.is_variable}  # a variable decides no time
        self._delayed = [entry.delay > 0 for entry in inputs]
        self._states = {signal.name: i for i, signal in enumerate(states)}
        self._known: dict[str, Variable] = {signal.name: ("w", i) for i, signal in enumerate(disturbances)}
        self._known |= {signal.name: ("ref", i) for i, signal in enumerate(references)} | {OFFSET: ONE}
        self._earlier: dict[str, Variable] = {
            earlier(inputs[i].name, n): ("delayed", j) for j, (i, n) in enumerate(taps)
        }
        self._earlier |= {earlier(entry.name, 0): ("u", i) for i, entry in enumerate(inputs)}
        self._slots: dict[Polynomial, int] = {}
        self._entries: list[Polynomial] = []  # by slot

        x, w, ref = ([_middle(s.low, s.high) for s in group] for group in (states, disturbances, references))
        u = [_middle(e.past[0].low, e.past[0].high) if e.past else _middle(e.lower, e.upper) for e in inputs]
        self.origin = np.array([*self.stack.held(np.array(x), np.array(u)), *w, *ref, 0.0])

    @property
    def coefficients(self) -> Coefficients:
        """All scheduled entries so far."""
        return self.algebra.program(self._entries)

    def has_input(self, form: Affine) -> bool:
        """An input whose factor cancels does not count, whatever rounding would have left of it."""
        names = [name for name in form.signals if name in self._applied]
        factors = self.algebra.program([form.terms[name] for name in names])
        if vanishes(factors, self._ranges):
            return False
        if not self._stored and seems_to_cancel(factors, self._ranges):
            raise ExpressionError(
                f"the factor of '{names[0]}' seems to cancel, which decides the step at which this "
                "is taken, but that cannot be proved; write the expression without that input"
            )
        return True

    def row(self, form: Affine) -> Row:
        """The rule for time: a form with an input in it is taken at x_k, and any other at x_{k+1}."""
        return self.timed(form, self.has_input(form))

    def timed(self, form: Affine, has_input: bool) -> Row:
        if has_input:
            return self._placed(form, "x", delays=False)
        kept = {name: factor for name, factor in form.terms.items() if name not in self._applied}
        return self._placed(Affine(self.algebra, kept), "next", delays=False)

    @property
    def operating_point(self) -> dict[str, float]:
        """Of each state, input and disturbance whose origin is not 0."""
        places = {name: ("x", i) for name, i in self._states.items()} | {
            name: ("u", i) for name, i in self._inputs.items()
        }
        places |= {name: place for name, place in self._known.items() if place[0] == "w"}
        values = {name: float(self.origin[self.stack.variables.index(place)]) for name, place in places.items()}
        return {name: value for name, value in values.items() if value}

    def present(self, form: Affine) -> Row:
        """A form taken at x_k, as a sensor reads it."""
        return self.centred(self._placed(form, "x", delays=False))

    def dynamics(self, forms: Sequence[Affine], entry: Entry) -> LinearMap:
        pairs = zip(self.step_rows(forms), self.origin, strict=False)
        return self.linear_map([self.centred(row, -x) for row, x in pairs], entry)

    def step_rows(self, forms: Sequence[Affine]) -> list[Row]:
        return [self._placed(form, "x", delays=True) for form in forms]

    def centred(self, row: Row, added: float = 0.0) -> Row:
        """The same function, plus a number, of the deviations from the operating point."""
        terms: list[tuple[Monomial, float]] = [((), added), *row.get(ONE, ())]
        for variable, polynomial in row.items():
            if value := float(self.origin[self.stack.variables.index(variable)]):
                terms += [(monomial, Real.of(factor) * value) for monomial, factor in polynomial]
        return row | {ONE: self.algebra.collect(terms)}

    def linear_map(self, rows: Sequence[Row], entry: Entry) -> LinearMap:
        return self.matrix(self.by_column(rows), len(self.stack), entry)

    def by_column(self, rows: Sequence[Row]) -> list[dict[int, Polynomial]]:
        return [{self.stack.variables.index(variable): factor for variable, factor in row.items()} for row in rows]

    def signal_rows(self, forms: Sequence[Affine]) -> list[dict[int, Polynomial]]:
        """For forms of the disturbances and references alone, with a column for each of those and one for 1."""
        rows = self.by_column([self.row(form) for form in forms])
        return [{j - self.stack.moving.stop: factor for j, factor in row.items()} for row in rows]

    def matrix(self, rows: Sequence[Mapping[int, Polynomial]], width: int, entry: Entry) -> LinearMap:
        """A number that is not faithful gets a slot too, since the analysis of those allows for any doubt."""
        result = LinearMap.fixed(np.zeros((len(rows), width)))
        for i, row in enumerate(rows):
            for j, polynomial in row.items():
                if any(abs(factor) > limits.MAGNITUDE for _, factor in polynomial):
                    raise entry.error(f"a coefficient is over the limit of {limits.MAGNITUDE:g}")
                value = constant_value(polynomial)
                if value is None or not value.is_faithful:
                    result.slots[i, j] = self._slot(polynomial)
                else:
                    result.constant[i, j] = value
                    result.doubt[i, j] = value.doubt
        return result

    def cells(self, matrix: LinearMap) -> list[dict[int, Polynomial]]:
        """The inverse of `matrix`, but that a constant is taken as exact."""
        return [
            {j: self._entries[slot] if slot >= 0 else number(float(row[j])) for j, slot in enumerate(slots.tolist())}
            for row, slots in zip(matrix.constant, matrix.slots, strict=True)
        ]

    def _slot(self, polynomial: Polynomial) -> int:
        """Entries that the C would work out alike share a slot, whose exact value may be that of any of them."""
        errors = {n for n in numbers_in([polynomial]) if n in self.algebra.atoms and self.algebra.atoms[n].error}
        computed = tuple(term for term in polynomial if errors.isdisjoint(term[0]))
        slot = self._slots.setdefault(computed, len(self._slots))
        if slot == len(self._entries):
            self._entries.append(polynomial)
        else:
            shared = dict(self._entries[slot])
            for monomial, factor in polynomial:
                shared[monomial] = Real.of(shared.get(monomial, factor)).hull(Real.of(factor))
            self._entries[slot] = tuple(sorted(shared.items()))
        return slot

    def _placed(self, form: Affine, state: str, delays: bool) -> Row:
        def variable(name: str) -> Variable:
            if name in self._inputs:
                return "delayed" if delays and self._delayed[self._inputs[name]] else "u", self._inputs[name]
            return (state, self._states[name]) if name in self._states else self._known[name]

        row: Row = {}
        for name, polynomial in form.terms.items():
            place = self._earlier.get(name) or variable(name)
            row[place] = self.algebra.collect(row[place] + polynomial) if place in row else polynomial
        return row


def _middle(low: float, high: float) -> float:
    """In float32, whose subtraction is exact between neighbours. 0 for a range that is not far from 0."""
    far = math.isfinite(high - low) and min(abs(low), abs(high)) > _FAR * (high - low)
    return float(np.float32((low + high) / 2)) if far else 0.0
