"""What changes along the horizon: the `steps` at which bounds hold, and the built-in name `k`."""

from collections.abc import Iterable
from contextlib import suppress

from certmpc.errors import ExpressionError
from certmpc.io.document import Entry
from certmpc.model.problem import Steps
from certmpc.reader.declaration import read_keys
from certmpc.reader.keys import StepKeys
from certmpc.reader.scope import Scope

STEP_INDEX = "k"
_LABELS = (".unit", "].name")  # the keys whose text is no expression


def read_steps(entry: Entry | None, scope: Scope, horizon: int) -> Steps:
    if entry is None:
        return None

    def step(item: Entry) -> int:
        value = scope.whole(item, 0)
        if value >= horizon:
            raise item.error(f"the steps are 0 to {horizon - 1}, and there is no step {value}")
        return value

    if entry.is_text:
        raise entry.error(f"expected a list of steps, as [{entry.text()}], or {{from: 0, to: 3, every: 1}}")
    if entry.is_list:
        steps = frozenset(map(step, entry.items()))
    else:
        fields = read_keys(entry, StepKeys)
        first = step(fields["from"]) if "from" in fields else 0
        last = step(fields["to"]) if "to" in fields else horizon - 1
        steps = frozenset(range(first, last + 1, scope.whole(fields["every"], 1) if "every" in fields else 1))
    if not steps:
        raise entry.error("it has no step in it")
    return steps if len(steps) < horizon else None


def uses_step_index(entries: Iterable[Entry], scope: Scope) -> bool:
    """Whether an expression anywhere in them has the built-in name."""
    if scope.is_claimed(STEP_INDEX):
        return False
    for entry in entries:
        if not entry.is_text:
            if uses_step_index(entry.items() if entry.is_list else entry.members().values(), scope):
                return True
        elif STEP_INDEX in entry.text() and not entry.key.endswith(_LABELS):
            with suppress(ExpressionError):  # a file's name, or a fault that its own reader reports
                if STEP_INDEX in scope.parse(entry).names():
                    return True
    return False
