"""Expressions of the present states: what scheduling comes `from`, and what a signal is sampled `around`.

They may be nonlinear, since here a state is a number that is known, and is treated just as a scheduling variable is.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from certmpc import limits
from certmpc.algebra.affine import OFFSET, Affine, Algebra
from certmpc.algebra.coefficients import Coefficients
from certmpc.algebra.enclosure import enclose
from certmpc.errors import ExpressionError
from certmpc.io.document import Entry
from certmpc.model.problem import Signal
from certmpc.reader.scope import Scope


class PresentScope(Scope):
    """Has the constants and tables that `outer` has by now, the `states`, and the `definitions` made of those."""

    def __init__(
        self, outer: Scope, algebra: Algebra, states: Mapping[str, Affine], definitions: Mapping[str, Entry]
    ) -> None:
        super().__init__(algebra)
        self.claim(outer.owners)
        self.tables = outer.tables
        self.values = {
            name: algebra.number(form.value) for name, form in outer.values.items() if form.value is not None
        }
        self.values |= states
        self._waiting = dict(definitions)

    @staticmethod
    def of_all(outer: Scope, states: Sequence[str], definitions: Mapping[str, Entry]) -> "PresentScope":
        """With an algebra of its own, whose variables are the states."""
        algebra = Algebra(limits.STATES)  # hidden ones may follow
        return PresentScope(outer, algebra, {name: algebra.scheduling(i) for i, name in enumerate(states)}, definitions)

    def add_signals(self, signals: Mapping[str, Affine]) -> None:
        """Those of the transfer signals that are made of states alone."""
        for name, form in signals.items():
            if all(state in self.values for state in form.signals):
                parts = (self.algebra.number(form.factor(x).constant_term) * self.values[x] for x in form.signals)
                self.values[name] = sum(parts, self.algebra.number(0.0))

    def program(self, entry: Entry) -> Coefficients:
        return self.algebra.program([self.form(entry).terms.get(OFFSET, ())])

    def _value(self, name: str) -> Affine:
        if name in self._waiting:
            self.values[name] = self.form(self._waiting.pop(name))
        if name in self.owners and name not in self.values and name not in self.tables:
            raise ExpressionError(f"'from' and 'around' may use states and constants, but not {self.owners[name].key}")
        return super()._value(name)


def range_of(program: Coefficients, states: Sequence[Signal], entry: Entry) -> tuple[float, float]:
    """Of an expression, over the ranges of the states."""
    try:
        enclosure = enclose(program, np.array([s.low for s in states]), np.array([s.high for s in states]))
    except ExpressionError as error:
        raise entry.error(f"within the ranges of the states, it {error}") from None
    return float(enclosure.low[0]), float(enclosure.high[0])
