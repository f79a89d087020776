"""The `scheduling` section, and the scheduling that is derived: from the present states, and the step's index."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from certmpc.algebra.affine import Affine
from certmpc.io.document import Entry
from certmpc.model.problem import Signal
from certmpc.reader.declaration import read_keys
from certmpc.reader.keys import SchedulingKeys
from certmpc.reader.present import PresentScope, range_of
from certmpc.reader.signals import SignalReader
from certmpc.reader.steps import STEP_INDEX


@dataclass(frozen=True)
class Scheduling:
    """`given` and `derived` are the variables of the algebra. `named` has the range of each name in the section."""

    given: tuple[Signal, ...]
    derived: tuple[Signal, ...]
    named: dict[str, Signal]
    step_index: Affine | None

    @property
    def variables(self) -> tuple[Signal, ...]:
        return self.given + self.derived

    def refuse_step_index(self, forms: Sequence[Affine], entry: Entry) -> None:
        """For what describes the plant, which knows nothing of the horizon."""
        if self.step_index is not None and forms:
            program = self.step_index.algebra.program([factor for form in forms for factor in form.terms.values()])
            if len(self.variables) - 1 in program.variables():
                raise entry.error(
                    f"'{STEP_INDEX}' is the index of a step in the horizon, which only weights and limits may use; "
                    "if you mean a number of your own, define it under 'constants'"
                )


def define_scheduling(
    members: Mapping[str, Entry],
    definitions: Mapping[str, Entry],
    signals: SignalReader,
    transfer_signals: Mapping[str, Affine],
    steps: int,
) -> Scheduling:
    """Give the names their values in the scope. `steps` is the horizon, or 0 if the step's index is not needed.

    Each state that a `from` uses becomes a variable. The name itself is then only an expression of those, so the
    checker works it out, with its rounding, as it does any other.
    """
    scope = signals.scope
    states = signals.states
    algebra = scope.algebra
    fields = {name: read_keys(entry, SchedulingKeys) for name, entry in members.items()}
    sources = {name: own["from"] for name, own in fields.items() if "from" in own}
    given = tuple(signals.signal(name, entry, SchedulingKeys) for name, entry in members.items() if name not in sources)
    named = {signal.name: signal for signal in given}
    used: set[int] = set()
    for name, source in sources.items():
        program = signals.present.program(source)
        used.update(program.variables())
        named[name] = Signal(name, *range_of(program, states, source))
    derived = [Signal(s.name, s.low, s.high, unit=s.unit) for i, s in enumerate(states) if i in used]

    algebra.n_scheduling = len(given) + len(derived) + bool(steps)  # constants and tables have made no atom
    present = {state.name: algebra.number(state.high) for state in states}  # one that is not used has cancelled
    present |= {state.name: algebra.scheduling(i) for i, state in enumerate(derived, len(given))}
    of_states = PresentScope(scope, algebra, present, definitions)
    of_states.add_signals(transfer_signals)
    scope.values |= {signal.name: algebra.scheduling(i) for i, signal in enumerate(given)}
    scope.values |= {name: of_states.form(source) for name, source in sources.items()}
    step_index = None
    if steps:
        step_index = algebra.scheduling(algebra.n_scheduling - 1)
        derived.append(Signal(STEP_INDEX, 0.0, steps - 1.0, preview=True))
        if not scope.is_claimed(STEP_INDEX):
            scope.values[STEP_INDEX] = step_index
    return Scheduling(given, tuple(derived), named, step_index)
