"""One step of the file's dynamics."""

import itertools
import math
from collections.abc import Callable, Collection
from functools import cached_property, partial

import numpy as np
from flint import arb, arb_mat

from certmpc.arrays import Array
from certmpc.io.document import Entry
from certmpc.opinion.arithmetic import BITS, ONE, ZERO, UndefinedError, identity, largest, precise, to_array, to_matrix
from certmpc.opinion.expressions import Scope
from certmpc.opinion.forms import CONSTANT, Form
from certmpc.opinion.functions import shares
from certmpc.opinion.matrices import cells, is_from_matlab
from certmpc.opinion.statement import Statement, given
from certmpc.opinion.syntax import Node, numeral, parse
from certmpc.opinion.transfer import past_column

EARLIER = "{} of {} steps ago"  # the variable for an input's past value
_ORDERS = {"euler": 1, "rk4": 4}
_SCALED_BITS = 16  # the exponential's series starts from a norm below 2^-16, so each term adds that many bits
_MOST_SQUARINGS = 1000


class Plant:
    """The matrices of `dynamics` have a row for each of the file's own states, and a column for each of `variables`."""

    @precise()
    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        fields = given(statement.top.get("dynamics"))
        self.method = fields["method"].text().lower() if fields else "zoh"
        self.grid = {name: statement.vector(entry) for name, entry in given(fields.get("grid")).items()}
        groups: dict[str, Collection[str]] = {
            "A": statement.own_states,
            "B": statement.inputs,
            "E": statement.disturbances,
            "offset": [CONSTANT],
        }
        self.variables = [name for group in groups.values() for name in group]
        equations = given(fields.get("equations"))
        self.equations = [parse(equations[name].text()) for name in statement.own_states] if equations else []
        self.cells = np.concatenate([self._cells(fields.get(key), len(group)) for key, group in groups.items()], -1)
        for axis, (name, knots) in enumerate(self.grid.items()):
            if knots[0] > knots[-1]:
                self.grid[name] = knots[::-1]
                self.cells = np.flip(self.cells, axis)
        self._delayed = {name: (name, stated.delay) for name, stated in statement.inputs.items()}
        self._delayed |= statement.transfer.delayed
        self._at_grid_points: dict[object, arb_mat] = {}

    @property
    def expressions(self) -> list[Node]:
        """Those that may depend on scheduling."""
        return [] if self.grid else self.equations or list(self.cells.flat)

    def ages(self, name: str) -> set[int]:
        """Those at which the next states may have this input."""
        delays = [float(delay) for source, delay in self._delayed.values() if source == name]
        return {*map(math.floor, delays), *map(math.ceil, delays)}

    def next_states(self, scope: Scope) -> list[Form]:
        """Forms of the states, the disturbances and the EARLIER inputs."""
        forms = dict(zip(self.statement.own_states, self._sampled(partial(self._own, scope)), strict=False))
        return [(forms | self._hidden)[name] for name in self.statement.states]

    def step(self, scope: Scope) -> Array:
        """The factors of the states and then of the inputs, each of those at all its ages together."""
        statement = self.statement
        columns = [[name] for name in statement.states]
        columns += [[EARLIER.format(name, age) for age in self.ages(name)] for name in statement.inputs]
        columns += [[name] for name in (*statement.disturbances, CONSTANT)]
        forms = self.next_states(scope)
        return np.array([[sum(f.factors.get(name, ZERO) for name in names) for names in columns] for f in forms])

    @cached_property
    def _hidden(self) -> dict[str, Form]:
        transfer = self.statement.transfer
        continuous = self._sampled(partial(_step_of, transfer.derivatives, "zoh"))
        others = self._sampled(lambda _: list(transfer.updates.values()))
        return dict(zip([*transfer.derivatives, *transfer.updates], continuous + others, strict=True))

    def _sampled(self, step: Callable[[arb], list[Form]]) -> list[Form]:
        """`step` holds all signals for a time. One that is n + f steps late is n + 1 steps old, and changes to its
        value of n steps ago when 1 - f of the step is left. From then on, that change acts as any held signal does."""
        dt = self.statement.dt
        held = step(dt)
        forms = [form.renamed(dict.fromkeys(self._delayed)) for form in held]
        for name, (source, delay) in self._delayed.items():
            newer, older = math.floor(float(delay)), math.ceil(float(delay))
            if any(name in form.factors for form in held):
                value = self._sample(source, older)
                forms = [form + value * own.factors.get(name, ZERO) for form, own in zip(forms, held, strict=True)]
                if newer < older:
                    change = self._sample(source, newer) - value
                    ends = step(dt * (older - delay))
                    forms = [form + change * end.factors.get(name, ZERO) for form, end in zip(forms, ends, strict=True)]
        return forms

    def _sample(self, source: str, age: int) -> Form:
        if source in self.statement.inputs:
            return Form({EARLIER.format(source, age): ONE})
        return Form({past_column(source, age) if age else source: ONE})

    def _own(self, scope: Scope, dt: arb) -> list[Form]:
        """The file's own states after dt."""
        statement = self.statement
        if not statement.own_states:
            return []
        if self.grid:
            return _forms(self._interpolated(scope, dt), self.variables)
        if not self.equations:
            return _forms(_discretised(scope.numbers(self.cells), self.method, dt), self.variables)
        sides = dict(zip(statement.own_states, map(scope.form, self.equations), strict=True))
        if self.method != "discrete":
            for state, form in statement.transfer.within_a_step.items():
                sides = {x: f.renamed({state: None}) + form * f.factors.get(state, ZERO) for x, f in sides.items()}
            if any(name in side.factors for side in sides.values() for name in statement.transfer.derivatives):
                sides |= statement.transfer.derivatives
        return _step_of(sides, self.method, dt)[: len(statement.own_states)]

    def _cells(self, entry: Entry | None, columns: int) -> Array:
        """(*the grid's points, states, columns)."""
        points = tuple(map(len, self.grid.values()))
        shape = (len(self.statement.own_states), columns)
        stated = cells(entry, columns) if entry else np.full(shape, numeral("0"))
        if stated.size == math.prod(shape):
            return np.broadcast_to(stated.reshape(shape), points + shape)
        if entry and is_from_matlab(entry):
            return np.moveaxis(stated.reshape(shape + points), (0, 1), (-2, -1))
        return stated.reshape(points + shape)

    def _interpolated(self, scope: Scope, dt: arb) -> arb_mat:
        total = arb_mat(*self.cells.shape[-2:])
        axes = [shares(knots, scope(parse(name))).items() for name, knots in self.grid.items()]
        for corner in itertools.product(*axes):
            index, weights = zip(*corner, strict=True)
            key = index, dt.mid().man_exp()
            if key not in self._at_grid_points:
                numbers = self.statement.constant.numbers(self.cells[index])
                self._at_grid_points[key] = _discretised(numbers, self.method, dt)
            total += self._at_grid_points[key] * math.prod(weights)
        return total


def _step_of(sides: dict[str, Form], method: str, dt: arb) -> list[Form]:
    """`sides` has the right side of each state's equation."""
    variables = list(dict.fromkeys([*sides, *(name for side in sides.values() for name in side.factors)]))
    matrix = np.array([[side.factors.get(name, ZERO) for name in variables] for side in sides.values()])
    return _forms(_discretised(matrix, method, dt), variables) if sides else []


def _forms(matrix: arb_mat, variables: list[str]) -> list[Form]:
    rows = (zip(variables, row, strict=True) for row in to_array(matrix))
    return [Form({name: factor for name, factor in row if not factor.is_zero()}) for row in rows]


def _discretised(sides: Array, method: str, dt: arb) -> arb_mat:
    """Each method gives x+ = x + dt S (A x + b), with an S of its own that depends on A dt."""
    if method == "discrete":
        return to_matrix(sides)
    size = len(sides)
    generator = to_matrix(sides[:, :size]) * dt
    if method == "zoh":
        averaging = _mean_exponential(generator)
    elif method == "tustin":
        averaging = _inverse(identity(size) - generator / 2)
    else:
        averaging = _series(generator, _ORDERS[method])
    return arb_mat(size, sides.shape[1], 1) + averaging * to_matrix(sides) * dt


def _inverse(matrix: arb_mat) -> arb_mat:
    try:
        return matrix.inv()
    except ZeroDivisionError:
        raise UndefinedError("Tustin's step is singular") from None


def _series(generator: arb_mat, terms: int) -> arb_mat:
    """I + M / 2! + M^2 / 3! + ..., by Horner's scheme. Euler's method and RK4 cut this series of the exact step."""
    unit = total = identity(generator.nrows())
    for order in range(terms, 1, -1):
        total = unit + generator * total / order
    return total


def _mean_exponential(generator: arb_mat) -> arb_mat:
    """S(M), the mean of exp(M t) for t from 0 to 1, by scaling and squaring: S(2M) = S(M) + S(M) M S(M) / 2."""
    norm = largest(generator) * generator.nrows()
    if not norm < arb(2) ** _MOST_SQUARINGS:
        raise ArithmeticError("the plant is too fast for its exponential")
    squarings = max(math.frexp(float(norm))[1] + _SCALED_BITS, 0)
    generator = generator / arb(2) ** squarings
    mean = _series(generator, BITS // _SCALED_BITS)
    for _ in range(squarings):
        mean += mean * generator * mean / 2
        generator *= 2
    return mean
