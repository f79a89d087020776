"""The names of a problem file, and the values of the expressions that use them."""

import math
import re

from certmpc import limits
from certmpc.algebra.affine import Affine, Algebra
from certmpc.algebra.expression import QUOTE_HINT, Expression, parse
from certmpc.algebra.interpolation import Table
from certmpc.algebra.real import Real
from certmpc.errors import ExpressionError
from certmpc.io.document import Entry, suggestion

_NAME = re.compile(r"[^\W\d]\w*")
_INFINITY = re.compile(r"([-+]?)\s*\.?inf", re.IGNORECASE)


def check_name(name: str, entry: Entry) -> None:
    if "\ufffd" in name:
        raise entry.error("the file is not in UTF-8 or UTF-16; save it as UTF-8")
    if not _NAME.fullmatch(name):
        raise entry.error("a name has only letters, digits and '_', and does not start with a digit")
    if len(name) > limits.NAME_CHARACTERS:
        raise entry.error(f"the name is longer than the limit of {limits.NAME_CHARACTERS} characters")


class Scope:
    def __init__(self, algebra: Algebra) -> None:
        self.algebra = algebra
        self.values: dict[str, Affine] = {}
        self.tables: dict[str, Table] = {}
        self.owners: dict[str, Entry] = {}
        self._table_names: list[str] = []  # claimed, and in `tables` once they are defined

    def claim(self, members: dict[str, Entry]) -> None:
        """Reserve names, before any is defined, so that a user's `pi` is never read as the built-in one."""
        for name, entry in members.items():
            check_name(name, entry)
            if name in self.owners:
                raise entry.error(f"the name is already used by {self.owners[name].key}")
            self.owners[name] = entry
            if entry.key == f"tables.{name}":
                self._table_names.append(name)

    def is_claimed(self, name: str) -> bool:
        return name in self.owners

    def define(self, members: dict[str, Entry]) -> None:
        """Evaluate claimed names in order, each from those above it."""
        for name, entry in members.items():
            with entry.blamed():
                early = [n for n in self.parse(entry).names() if n in members and n not in self.values]
                if early:
                    raise ExpressionError(self._why_too_early(name, early[0], members))
            self.values[name] = self.form(entry)

    def form(self, entry: Entry) -> Affine:
        with entry.blamed():
            value: Affine = self.parse(entry).evaluate(self._numeral, self._value, self._call)
            return value

    def number(self, entry: Entry) -> float:
        """A plain float, which rounds to float32 as the exact value does."""
        return self.exact(entry).beside_float32()

    def exact(self, entry: Entry) -> Real:
        value = self.form(entry).value
        if value is None:
            raise entry.error("expected a number, or an expression of constants")
        if abs(value) > limits.MAGNITUDE:
            raise entry.error(f"{value:g} is over the limit of {limits.MAGNITUDE:g}; a missing bound is .inf")
        with entry.blamed():
            return value.require_faithful()

    def positive(self, entry: Entry) -> float:
        value = self.number(entry)
        if value < 1 / limits.MAGNITUDE:
            raise entry.error(f"must be positive, found {value:g}")
        return value

    def not_negative(self, entry: Entry) -> float:
        value = self.number(entry)
        if value < 0:
            raise entry.error(f"must be at least 0, found {value:g}")
        return value

    def whole(self, entry: Entry, least: int) -> int:
        value = self.positive(entry) if least else self.not_negative(entry)
        if abs(value - round(value)) > 1e-9 * value:
            raise entry.error(f"expected a whole number, found {value:g}")
        return round(value)

    def infinity(self, entry: Entry) -> float | None:
        match = _INFINITY.fullmatch(entry.text())
        if match and entry.text().lstrip("+- ") not in self.owners:
            return -math.inf if match[1] == "-" else math.inf
        return None

    def bound(self, entry: Entry, missing: float) -> float:
        return self.infinity(entry) or (missing if entry.is_empty else self.exact(entry))

    def pair(self, entry: Entry) -> list[Entry]:
        if not entry.is_list or len(entry.items()) != 2:
            texts = [item.text() for item in entry.items() if item.is_text] if entry.is_list else []
            split = any(text.count("(") > text.count(")") for text in texts)
            raise entry.error("wrong shape: expected [lower, upper]" + (f"; {QUOTE_HINT}" if split else ""))
        return entry.items()

    def bounds(self, entry: Entry) -> tuple[float, float]:
        """Each is a `Real`, or infinite."""
        first, second = self.pair(entry)
        lower, upper = self.bound(first, -math.inf), self.bound(second, math.inf)
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise entry.error(f"reversed bounds: nothing lies from {lower:g} up to {upper:g}")
        return lower, upper

    def range(self, entry: Entry) -> tuple[float, float]:
        low, high = self.bounds(entry)
        if not math.isfinite(high - low):
            raise entry.error("a range is sampled, so both its ends must be finite")
        return float(low), float(high)

    def parse(self, entry: Entry) -> Expression:
        return parse(entry.text(), self._table_names)

    def _numeral(self, text: str) -> Affine:
        return self.algebra.number(Real.parse(text))

    def _value(self, name: str) -> Affine:
        if name in self.values:
            return self.values[name]
        if name in self._table_names:
            raise ExpressionError(f"'{name}' is a table; say where to read it, as in {name}(v)")
        if name in self.owners:
            raise ExpressionError(f"'{name}' ({self.owners[name].key}) is not a constant")
        if name == "pi":
            return self.algebra.number(Real.pi())
        raise ExpressionError(f"undefined name '{name}'{suggestion(name, self.owners)}")

    def _call(self, function: str, argument: Affine, other: Affine | None = None) -> Affine:
        if function in self._table_names:
            return self._read_table(function, argument)
        if function in self.owners:
            raise ExpressionError(f"'{function}' is your own name here ({self.owners[function].key})")
        return argument.apply(function) if other is None else self.algebra.extreme(function, argument, other)

    def _read_table(self, name: str, argument: Affine) -> Affine:
        if name not in self.tables:
            raise ExpressionError(
                f"the table '{name}' is not known yet: constants come first, then each table in turn; "
                "move this under 'definitions', or below the table"
            )
        if argument.signals:
            raise ExpressionError(
                f"the table '{name}' is read at '{argument.signals[0]}', which is not a scheduling variable; "
                "its argument may use only scheduling and constants"
            )
        table = self.tables[name]
        return self.algebra.table(table.points, table.exact, [argument])

    def _why_too_early(self, name: str, used: str, members: dict[str, Entry]) -> str:
        paths, seen = [[name, used]], {used}
        for path in paths:
            if path[-1] == name:
                return f"circular definition: {' -> '.join(path)}"
            fresh = [n for n in self.parse(members[path[-1]]).names() if n in members and n not in seen]
            seen.update(fresh)
            paths += [[*path, following] for following in fresh]
        return f"'{used}' is used above its definition; move it up"
