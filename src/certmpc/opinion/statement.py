"""What a problem file states, key by key, with its expressions parsed and its constants worked out."""

import re
from collections.abc import Collection, Iterable, Iterator
from itertools import accumulate, starmap
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from flint import arb

from certmpc.arrays import Array
from certmpc.io.document import Entry, read_document
from certmpc.io.text import decode, read_bytes
from certmpc.opinion.arithmetic import ONE, ZERO, precise
from certmpc.opinion.expressions import Names, Scope
from certmpc.opinion.forms import Form
from certmpc.opinion.functions import Table
from certmpc.opinion.matrices import cells, is_from_a_file
from certmpc.opinion.syntax import Node, combined, cosine, named, negated, numeral, parse, substituted
from certmpc.opinion.transfer import Realisation, Term, snapped

Ends: TypeAlias = tuple[Node | None, Node | None]  # the lower limit and the upper one; None for one that is missing
_WITH_NAMES = (
    "constants",
    "tables",
    "states",
    "inputs",
    "variables",
    "scheduling",
    "disturbances",
    "transfer",
    "definitions",
)
_NOW = "present {}"  # a state as a scheduling variable
_INFINITY = re.compile(r"[-+]?\s*(\.?inf)", re.IGNORECASE)


class Signal(NamedTuple):
    """`columns` has the name of its parameter at each step. With `around`, its range is that at the states' middle."""

    low: arb
    high: arb
    columns: list[str]


class Input(NamedTuple):
    bounds: Ends
    rate: Ends
    target: Node
    delay: arb  # in steps
    steps: Collection[int]  # of the bounds
    accuracy: arb  # 0 if none is stated


class Firmness(NamedTuple):
    """A soft limit's weights, or a hard one's tolerance."""

    linear: arb = ZERO
    quadratic: arb = ZERO
    tolerance: arb = ZERO
    slack: str = ""  # the variable by which it may be broken, if it has one

    @property
    def soft(self) -> bool:
        return bool(self.linear > 0 or self.quadratic > 0)


class Constraint(NamedTuple):
    """It is taken at x_k if one of `parts` has an input in it."""

    label: str
    expression: Node
    bounds: Ends
    firmness: Firmness
    steps: Collection[int]
    parts: tuple[Node, ...]


def given(entry: Entry | None) -> dict[str, Entry]:
    """The keys of a mapping that have a value."""
    return {key: member for key, member in entry.members().items() if not member.is_empty} if entry else {}


class Statement:
    @precise()
    def __init__(self, path: Path) -> None:
        self.top = top = given(read_document(path))
        sections = {key: top[key].members() if key in top else {} for key in _WITH_NAMES}
        self.own_names = {name for section in sections.values() for name in section}
        self.may_count_steps = "k" not in self.own_names and bool(re.search(r"\bk\b", decode(read_bytes(path))))
        self.names = names = Names()
        self.constant = Scope(names, {})
        for name, entry in sections["constants"].items():
            names.constants[name] = self.number(entry)
        for name, entry in sections["tables"].items():
            names.tables[name] = Table.of(*(self.vector(given(entry)[key]) for key in ("at", "values")))

        self.dt = self.number(top["dt"])
        self.horizon = self._whole(top["horizon"])
        self.first_steps = self._first_steps()  # of the moves
        self.t_max = self.number(top.get("t_max"))  # 0 if it is yet to be chosen
        self.t_rel = self.number(top.get("t_rel"))

        self._definitions = {name: parse(entry.text()) for name, entry in sections["definitions"].items()}
        self.states: dict[str, Signal] = {}
        for name, entry in sections["states"].items():
            self.states[name] = self._signal(name, entry)
        self.own_states = list(self.states)
        self.inputs = {name: self._input(given(entry)) for name, entry in sections["inputs"].items()}
        terms = {
            name: list(starmap(self._term, entry.members().items())) for name, entry in sections["transfer"].items()
        }
        self.transfer = Realisation(terms, self.dt, sections["disturbances"])
        self.states |= {name: Signal(-ONE, ONE, [name] * self.horizon) for name in self.transfer.states}
        self._definitions = {
            name: self._as_node(name, form) for name, form in self.transfer.signals.items()
        } | self._definitions
        self.scheduling: dict[str, Signal] = {}  # with the present value of each state that a `from` uses
        for name, entry in sections["scheduling"].items():
            if "from" in given(entry):
                names.definitions[name] = node = self._of_present_states(given(entry)["from"])
                self.scheduling |= {_NOW.format(x): s for x, s in self.states.items() if _NOW.format(x) in node.names}
            else:
                self.scheduling[name] = self._signal(name, entry)
        self.disturbances = {name: self._signal(name, entry) for name, entry in sections["disturbances"].items()}
        self.references = {
            f"{name}_ref": self._signal(f"{name}_ref", entry, first=1)
            for name, entry in given(top.get("references")).items()
        }
        names.variables |= {*self.states, *sections["inputs"], *sections["variables"], *self.disturbances}
        names.variables |= self.references.keys() - self.own_names
        names.definitions |= self._definitions

        self.outputs = self._outputs()
        self.variables = {name: self._ends(given(entry).get("bounds")) for name, entry in sections["variables"].items()}
        self.slacks: dict[
            str, Firmness
        ] = {}  # the variables that are the largest violation of a limit, with its weights
        self.constraints = list(self._constraints())
        cost = given(top["cost"])
        self.linear = parse(cost["linear"].text()) if "linear" in cost else numeral("0")
        self.linear_terminal = parse(cost["linear_terminal"].text()) if "linear_terminal" in cost else numeral("0")
        terminal = cost.get("Q_terminal", cost["Q"])
        self.by_lqr = terminal.is_text and terminal.text() == "lqr" and "lqr" not in self.own_names
        self.weights = {
            "Q": _weight(cost["Q"], len(self.outputs)),
            "R": _weight(cost["R"], len(self.inputs)),
            "R_rate": _weight(cost.get("R_rate"), len(self.inputs)),
        }
        if "Q_terminal" in cost and not self.by_lqr:
            self.weights["Q_terminal"] = _weight(terminal, len(self.outputs))

    def number(self, entry: Entry | None) -> arb:
        return self.constant.number(parse(entry.text())) if entry else ZERO

    def vector(self, entry: Entry) -> list[arb]:
        return list(self.constant.numbers(cells(entry, 1)).flat)

    @precise()
    def middle(self) -> Scope:
        """At the middle of the scheduling ranges, and at the last step."""
        middles = {name: (signal.low + signal.high) / 2 for name, signal in self.scheduling.items()}
        return Scope(self.names, middles | self.step_index(arb(self.horizon - 1)))

    def step_index(self, value: Any) -> dict[str, Any]:
        """The built-in name with that value, unless the file has its own."""
        return {} if "k" in self.own_names else {"k": value}

    @property
    def derives_targets(self) -> bool:
        """Whether an observer may add its steady state to the cost."""
        observer = given(self.top.get("observer"))
        offset_free = "offset_free" not in observer or observer["offset_free"].flag()
        return offset_free and "unknown" in observer and bool(observer["unknown"].node.value)

    def _whole(self, entry: Entry | None) -> int:
        return round(float(self.number(entry)))

    def _first_steps(self) -> list[int]:
        entry = self.top.get("control_horizon", self.top["horizon"])
        if entry.is_list:
            return list(accumulate(map(self._whole, entry.items()[:-1]), initial=0))
        return list(range(self._whole(entry)))

    def _signal(self, name: str, entry: Entry, first: int = 0) -> Signal:
        fields = given(entry)
        numbers = sorted(map(self.number, fields.get("values", fields.get("range", entry)).items()), key=float)
        centre = ZERO
        if "around" in fields:
            middles = {_NOW.format(name): (state.low + state.high) / 2 for name, state in self.states.items()}
            centre = Scope(self.names, middles).number(self._of_present_states(fields["around"]))
        low, high = centre + numbers[0], centre + numbers[-1]
        previewed = "preview" in fields and fields["preview"].flag()
        return Signal(low, high, [f"{name}_{k + first}" if previewed else name for k in range(self.horizon)])

    def _term(self, source: str, entry: Entry) -> Term:
        fields = given(entry)
        own = self.inputs[source].delay if source in self.inputs else ZERO
        delay = snapped(own + self.number(fields.get("delay")) / self.dt)
        discrete = "discrete" in fields and fields["discrete"].flag()
        return Term(source, self.vector(fields["num"]), self.vector(fields["den"]), delay, discrete)

    def _as_node(self, signal: str, form: Form) -> Node:
        factors = {f"{name} in {signal}": factor for name, factor in form.factors.items()}
        self.names.constants |= factors
        return _dot([numeral("0"), *map(named, factors)], [numeral("0"), *map(named, form.factors)])

    def _of_present_states(self, entry: Entry) -> Node:
        def present(node: Node) -> Node:
            if node.text in self._definitions:
                return substituted(self._definitions[node.text], present)
            return named(_NOW.format(node.text)) if node.text in self.states else node

        return substituted(parse(entry.text()), present)

    def _steps(self, entry: Entry | None) -> Collection[int]:
        if entry and entry.is_list:
            return [self._whole(item) for item in entry.items()]
        stated = {key: self._whole(value) for key, value in given(entry).items()}
        return range(stated.get("from", 0), stated.get("to", self.horizon - 1) + 1, stated.get("every", 1))

    def _limit(self, entry: Entry) -> Node | None:
        infinite = _INFINITY.fullmatch(entry.text())
        return None if entry.is_empty or (infinite and infinite[1] not in self.own_names) else parse(entry.text())

    def _ends(self, entry: Entry | None) -> Ends:
        if entry is None:
            return None, None
        if entry.is_list:
            low, high = map(self._limit, entry.items())
            return low, high
        rate = self._limit(entry)
        return rate and negated(rate), rate

    def _input(self, fields: dict[str, Entry]) -> Input:
        return Input(
            bounds=self._ends(fields.get("bounds")),
            rate=self._ends(fields.get("rate")),
            target=parse(fields["target"].text()) if "target" in fields else numeral("0"),
            delay=snapped(self.number(fields.get("delay"))),
            accuracy=self.number(fields.get("accuracy")),
            steps=self._steps(fields.get("steps")),
        )

    def _outputs(self) -> dict[str, Node]:
        entry = self.top.get("outputs")
        if entry and not entry.is_list:
            return {name: parse(member.text()) for name, member in entry.members().items()}
        names = [item.text() for item in entry.items()] if entry else [*self.own_states, *self.transfer.signals]
        return {name: parse(name) for name in names}

    def _constraints(self) -> Iterator[Constraint]:
        for name, entry in given(self.top.get("states")).items():
            if "bounds" in (fields := given(entry)):
                steps = self._steps(fields.get("steps"))
                yield Constraint(name, parse(name), self._ends(fields["bounds"]), self._firmness(fields), steps, ())
        for key in ("constraints", "terminal_constraints"):
            for entry in self.top[key].items() if key in self.top else []:
                fields = given(entry)
                steps = [self.horizon - 1] if key == "terminal_constraints" else self._steps(fields.get("steps"))
                label = f"'{fields['name'].text()}'" if "name" in fields else entry.key
                firmness = self._firmness(fields)
                for expression, ends, parts in self._rows(fields):
                    yield Constraint(label, expression, ends, firmness, steps, parts or (expression,))

    def _rows(self, fields: dict[str, Entry]) -> Iterator[tuple[Node, Ends, tuple[Node, ...]]]:
        if "expr" in fields:
            yield parse(fields["expr"].text()), self._ends(fields["bounds"]), ()
        elif "norm" in fields:
            parts = tuple(parse(entry.text()) for entry in (*fields["norm"].items(), fields["at_most"]))
            n = self._whole(fields["sides"]) if "sides" in fields else 8
            for j in range(n):
                factors = cosine(2 * j, n), cosine(n - 4 * j, 2 * n), negated(cosine(1, n))
                yield _dot(factors, parts), (None, numeral("0")), parts
        else:
            columns = [parse(item.text()) for item in fields["of"].items()]
            matrix = cells(fields["matrix"], len(columns)).reshape(-1, len(columns))
            bounds = fields["bounds"]
            sides = [self._side(side) for side in bounds.items()] if bounds.is_list else cells(bounds, 2).T
            for row, low, high in zip(matrix, *(np.broadcast_to(side, len(matrix)) for side in sides), strict=True):
                yield _dot(row, columns), (low, high), ()

    def _side(self, entry: Entry) -> Array:
        """The lower or the upper limits of a matrix's rows."""
        if entry.is_list:
            return np.concatenate([self._side(item) for item in entry.items()])
        return cells(entry, 1).ravel() if is_from_a_file(entry) else np.array([self._limit(entry)], dtype=object)

    def _firmness(self, fields: dict[str, Entry]) -> Firmness:
        if "soft" not in fields:
            return Firmness(tolerance=self.number(fields.get("tolerance")))
        weights = {"quadratic": fields["soft"]} if fields["soft"].is_text else given(fields["soft"])
        firmness = Firmness(self.number(weights.get("linear")), self.number(weights.get("quadratic")))
        if "shared" not in weights or not weights["shared"].flag():
            return firmness
        slack = f"slack of {fields['soft'].key}"
        self.variables[slack] = numeral("0"), None
        self.slacks[slack] = firmness
        return Firmness(slack=slack)


def _dot(factors: Iterable[Node], terms: Iterable[Node]) -> Node:
    return combined("+", *(combined("*", factor, term) for factor, term in zip(factors, terms, strict=True)))


def _weight(entry: Entry | None, size: int) -> Array:
    """A matrix of expressions, also from a scalar or a diagonal."""
    matrix = np.full((size, size), numeral("0"))
    if entry:
        stated = cells(entry, size)
        if stated.shape == matrix.shape:
            return stated
        matrix[np.diag_indices(size)] = stated.ravel()
    return matrix
