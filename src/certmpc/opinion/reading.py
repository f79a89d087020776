"""What a problem file means at one point."""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

from flint import arb, arb_mat

from certmpc.arrays import Array
from certmpc.opinion.arithmetic import ONE, ZERO, UndefinedError, may_be_zero, precise, to_matrix
from certmpc.opinion.expressions import Generic, Scope
from certmpc.opinion.forms import CONSTANT, Form
from certmpc.opinion.lqr import lqr_cost
from certmpc.opinion.plant import EARLIER, Plant
from certmpc.opinion.program import Program, Side
from certmpc.opinion.statement import Ends, Firmness, Statement, given
from certmpc.opinion.syntax import Node
from certmpc.opinion.transfer import past_column
from certmpc.opinion.turns import Turns

Point: TypeAlias = Mapping[str, float]  # by the names of the columns
Excess: TypeAlias = tuple[Side, Form, Collection[int]]  # by how much a side is broken, and the steps at which it counts
# Beside the file's own names, which stand for x_k and u_k, the forms of a stage have these variables:
_NEXT = "next {}"  # x_{k+1}
_LAST = "last {}"  # u_{k-1}


class Stage(NamedTuple):
    """One step of the horizon. Each of `squares` is some errors and their weight."""

    next_states: list[Form]
    squares: list[tuple[list[Form], arb_mat]]
    linear: Form
    excesses: list[Excess]


class Reading:
    def __init__(self, path: Path) -> None:
        self.statement = statement = Statement(path)
        self.plant = Plant(statement)
        self.turns = Turns(statement)
        self.move_of = [bisect_right(statement.first_steps, k) - 1 for k in range(statement.horizon)]
        self._following: dict[str, str | None] = {name: _NEXT.format(name) for name in statement.states}
        self._following |= dict.fromkeys(statement.inputs)
        self._has_input = lru_cache(maxsize=None)(self._find_input)
        self._stage = lru_cache(maxsize=2)(self._make_stage)
        self._next_states = lru_cache(maxsize=1)(self._make_next_states)

    @cached_property
    def cost_doubts(self) -> list[str]:
        """Why the cost that is certified is not quite the one that is written."""
        statement = self.statement
        with precise():
            middle = statement.middle()
            rounded = [key for key, weight in statement.weights.items() if not _is_convex(middle.numbers(weight))]
        doubts = [f"cost.{key} is not convex as written, and certmpc projects it" for key in rounded]
        observer = given(statement.top.get("observer"))
        states = given(statement.top.get("states")).values()
        if "terminal" in statement.top or "confidence" in observer or any("uncertainty" in given(x) for x in states):
            doubts.append("certmpc tightens the limits, and the optimum is that of the tightened ones")
        return doubts + ["the observer's steady state is part of the cost"] * statement.derives_targets

    @precise()
    def limit(self, node: Node, point: Point, k: int) -> arb:
        """The value of a signal expression. Raises UndefinedError."""
        point = self.turns.moved(point)
        form = self._scope(self._scheduling(point, k), k).form(node)
        values = self._signals(point, k) | {CONSTANT: 1.0}
        used = {name: values.get(name, 0.0) for name in (*form.factors, CONSTANT)}  # a state has cancelled
        if not all(map(math.isfinite, used.values())):
            raise UndefinedError("a parameter is not finite")
        return form.at({name: arb(value) for name, value in used.items()})

    @precise()
    def program(self, point: Point) -> Program:
        """Condensed: each form is a row of factors: of the moves, the file's variables and 1. Raises UndefinedError."""
        statement = self.statement
        point = self.turns.moved(point)
        width = len(statement.first_steps) * len(statement.inputs) + len(statement.variables) + 1
        *moves, one = (arb_mat([row]) for row in arb_mat(width, width, 1).tolist())

        def input_at(i: int, name: str, k: int) -> arb_mat:
            if k < 0:
                return one * arb(point.get(past_column(name, -k), 0.0))
            return moves[self.move_of[k] * len(statement.inputs) + i]

        errors: list[arb] = []
        weighted: list[arb] = []
        excesses: list[arb] = []
        sides: list[Side] = []
        linear = one * 0
        values = {CONSTANT: one} | {name: one * arb(point[name]) for name in statement.states}
        values |= zip(statement.variables, moves[len(moves) - len(statement.variables) :], strict=True)
        for k in range(statement.horizon):
            stage = self._stage(self._scheduling(point, k), k * statement.may_count_steps, k == statement.horizon - 1)
            values |= {name: one * arb(value) for name, value in self._signals(point, k).items()}
            for i, name in enumerate(statement.inputs):
                values[name] = input_at(i, name, k)
                values[_LAST.format(name)] = input_at(i, name, k - 1)
                values |= {EARLIER.format(name, n): input_at(i, name, k - n) for n in self.plant.ages(name)}
            following = {name: x.at(values) for name, x in zip(statement.states, stage.next_states, strict=True)}
            values |= {_NEXT.format(name): row for name, row in following.items()}

            for forms, weight in stage.squares:
                entries = [entry for form in forms for entry in form.at(values).entries()]
                errors += entries
                weighted += (weight * arb_mat(len(forms), width, entries)).entries()
            linear += stage.linear.at(values)
            for side, form, steps in stage.excesses:
                if k in steps:
                    excesses += form.at(values).entries()
                    sides.append(side._replace(label=f"{side.label} at step {k}"))
            values |= following

        count = len(errors) // width
        cost = arb_mat(count, width, errors).transpose() * arb_mat(count, width, weighted) + one.transpose() * linear
        return Program((cost + cost.transpose()) / 2, arb_mat(len(sides), width, excesses), sides)

    def _scheduling(self, point: Point, k: int) -> tuple[float, ...]:
        return tuple(point[signal.columns[k]] for signal in self.statement.scheduling.values())

    def _signals(self, point: Point, k: int) -> dict[str, float]:
        signals = self.statement.disturbances | self.statement.references
        return {name: point[signal.columns[k]] for name, signal in signals.items()}

    def _scope(self, scheduling: tuple[float, ...], k: int) -> Scope:
        statement = self.statement
        values = (arb(value) if math.isfinite(value) else None for value in scheduling)
        return Scope(
            statement.names, dict(zip(statement.scheduling, values, strict=True)) | statement.step_index(arb(k))
        )

    def _make_next_states(self, scheduling: tuple[float, ...]) -> list[Form]:
        return self.plant.next_states(self._scope(scheduling, 0))

    def _make_stage(self, scheduling: tuple[float, ...], k: int, is_last: bool) -> Stage:
        statement = self.statement
        scope = self._scope(scheduling, k)
        inputs = {name: Form({name: ONE}) for name in statement.inputs}
        changes = {name: u - Form({_LAST.format(name): ONE}) for name, u in inputs.items()}
        efforts = [u - self._signal(scope, statement.inputs[name].target) for name, u in inputs.items()]
        weighted = {"R": efforts, "R_rate": list(changes.values())}
        if not (is_last and statement.by_lqr):
            weighted["Q_terminal" if is_last and "Q_terminal" in statement.weights else "Q"] = self._errors(
                scope, timed=True
            )
        squares = [(forms, to_matrix(scope.numbers(statement.weights[key]))) for key, forms in weighted.items()]
        if is_last and statement.by_lqr:
            squares.append(self._lqr)

        always = range(statement.horizon)
        excesses: list[Excess] = []
        for name, stated in statement.inputs.items():
            excesses += self._excesses(scope, f"bound of {name}", inputs[name], stated.bounds, Firmness(), stated.steps)
            excesses += self._excesses(scope, f"rate of {name}", changes[name], stated.rate, Firmness(), always)
        for row in statement.constraints:
            if is_last or min(row.steps) < statement.horizon - 1:
                value = scope.form(row.expression)
                value = value if any(map(self._has_input, row.parts)) else value.renamed(self._following)
                excesses += self._excesses(scope, f"bound of {row.label}", value, row.bounds, row.firmness, row.steps)

        linear = self._timed(scope, statement.linear)
        if is_last:
            linear += self._timed(scope, statement.linear_terminal)
            for name, ends in statement.variables.items():
                excesses += self._excesses(scope, f"bound of {name}", Form({name: ONE}), ends, Firmness(), always)
            for name, weights in statement.slacks.items():
                linear += Form({name: weights.linear})
                squares.append(([Form({name: ONE})], arb_mat([[weights.quadratic]])))
        return Stage(self._next_states(scheduling), squares, linear, excesses)

    def _excesses(
        self, scope: Scope, label: str, value: Form, ends: Ends, firmness: Firmness, steps: Collection[int]
    ) -> Iterator[Excess]:
        low, high = ends
        slack = Form({firmness.slack: ONE} if firmness.slack else {})
        if low:
            yield Side(f"lower {label}", firmness), self._signal(scope, low) - value - slack, steps
        if high:
            yield Side(f"upper {label}", firmness), value - self._signal(scope, high) - slack, steps

    def _signal(self, scope: Scope, node: Node) -> Form:
        """Any state or input in it has cancelled."""
        return scope.form(node).renamed(dict.fromkeys(self._following))

    def _errors(self, scope: Scope, timed: bool) -> list[Form]:
        """Each output less its reference."""
        errors = []
        for name, node in self.statement.outputs.items():
            output = self._timed(scope, node) if timed else scope.form(node)
            tracked = f"{name}_ref" in self.statement.references
            errors.append(output - Form({f"{name}_ref": ONE}) if tracked else output)
        return errors

    def _timed(self, scope: Scope, node: Node) -> Form:
        """An expression with an input in it is taken at x_k, and any other at x_{k+1}."""
        return scope.form(node) if self._has_input(node) else scope.form(node).renamed(self._following)

    def _find_input(self, node: Node) -> bool:
        ranges = {name: (signal.low, signal.high) for name, signal in self.statement.scheduling.items()}
        ranges |= self.statement.step_index((ZERO, arb(self.statement.horizon - 1)))
        factors = Generic(self.statement.names, ranges).form(node).factors
        return not all(may_be_zero(factors.get(name, ZERO)) for name in self.statement.inputs)

    @cached_property
    def _lqr(self) -> tuple[list[Form], arb_mat]:
        errors = self._errors(self.statement.middle(), timed=False)
        distances, weight = lqr_cost(self.statement, self.plant, errors)
        return [distance.renamed(self._following) for distance in distances], weight


def _is_convex(weight: Array) -> bool:
    """By Gaussian elimination: no pivot is negative, and one of 0 has a row of zeros."""
    rest = weight + weight.T
    while len(rest):
        pivot = rest[0, 0]
        row = rest[0, 1:]
        rest = rest[1:, 1:]
        if pivot > 0:
            rest = rest - row[:, None] * row / pivot
        elif pivot < 0 or not all(map(may_be_zero, row)):
            return False
    return True
