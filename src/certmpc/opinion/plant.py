"""One step of the file's dynamics."""

import itertools
import math
from collections.abc import Collection

import numpy as np
from flint import arb, arb_mat

from certmpc.arrays import Array
from certmpc.io.document import Entry
from certmpc.opinion.arithmetic import BITS, ZERO, UndefinedError, identity, largest, precise, to_array, to_matrix
from certmpc.opinion.expressions import Scope
from certmpc.opinion.forms import CONSTANT, Form
from certmpc.opinion.functions import shares
from certmpc.opinion.matrices import cells, is_from_matlab
from certmpc.opinion.statement import Statement, given
from certmpc.opinion.syntax import Node, numeral, parse

_ORDERS = {"euler": 1, "rk4": 4}
_SCALED_BITS = 16  # the exponential's series starts from a norm below 2^-16, so each term adds that many bits
_MOST_SQUARINGS = 1000


class Plant:
    """Its matrices have a row for each state, and a column for each of `variables`."""

    @precise()
    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        fields = given(statement.top["dynamics"])
        self.method = fields["method"].text().lower()
        self.grid = {name: statement.vector(entry) for name, entry in given(fields.get("grid")).items()}
        groups: dict[str, Collection[str]] = {
            "A": statement.states,
            "B": statement.inputs,
            "E": statement.disturbances,
            "offset": [CONSTANT],
        }
        self.variables = [name for group in groups.values() for name in group]
        equations = given(fields.get("equations"))
        self.equations = [parse(equations[name].text()) for name in statement.states] if equations else []
        self.cells = np.concatenate([self._cells(fields.get(key), len(group)) for key, group in groups.items()], -1)
        for axis, (name, knots) in enumerate(self.grid.items()):
            if knots[0] > knots[-1]:
                self.grid[name] = knots[::-1]
                self.cells = np.flip(self.cells, axis)
        self._at_grid_points: dict[tuple[int, ...], arb_mat] = {}

    @property
    def expressions(self) -> list[Node]:
        """Those that may depend on scheduling."""
        return [] if self.grid else self.equations or list(self.cells.flat)

    def step(self, scope: Scope) -> Array:
        """The matrix that gives the next state."""
        if self.grid:
            return to_array(self._interpolated(scope))
        if not self.equations:
            return to_array(self._discretised(scope.numbers(self.cells)))
        sides = [scope.form(equation).factors for equation in self.equations]
        matrix = np.array([[side.get(name, ZERO) for name in self.variables] for side in sides])
        return to_array(self._discretised(matrix))

    def next_states(self, scope: Scope) -> list[Form]:
        rows = (zip(self.variables, row, strict=True) for row in self.step(scope))
        return [Form({name: factor for name, factor in row if not factor.is_zero()}) for row in rows]

    def _cells(self, entry: Entry | None, columns: int) -> Array:
        """(*the grid's points, states, columns)."""
        points = tuple(map(len, self.grid.values()))
        shape = (len(self.statement.states), columns)
        stated = cells(entry, columns) if entry else np.full(shape, numeral("0"))
        if stated.size == math.prod(shape):
            return np.broadcast_to(stated.reshape(shape), points + shape)
        if entry and is_from_matlab(entry):
            return np.moveaxis(stated.reshape(shape + points), (0, 1), (-2, -1))
        return stated.reshape(points + shape)

    def _interpolated(self, scope: Scope) -> arb_mat:
        total = arb_mat(*self.cells.shape[-2:])
        axes = [shares(knots, scope(parse(name))).items() for name, knots in self.grid.items()]
        for corner in itertools.product(*axes):
            index, weights = zip(*corner, strict=True)
            if index not in self._at_grid_points:
                self._at_grid_points[index] = self._discretised(self.statement.constant.numbers(self.cells[index]))
            total += self._at_grid_points[index] * math.prod(weights)
        return total

    def _discretised(self, sides: Array) -> arb_mat:
        """Each method gives x+ = x + dt S (A x + b), with an S of its own that depends on A dt."""
        if self.method == "discrete":
            return to_matrix(sides)
        size = len(sides)
        generator = to_matrix(sides[:, :size]) * self.statement.dt
        if self.method == "zoh":
            averaging = _mean_exponential(generator)
        elif self.method == "tustin":
            averaging = _inverse(identity(size) - generator / 2)
        else:
            averaging = _series(generator, _ORDERS[self.method])
        return arb_mat(size, len(self.variables), 1) + averaging * to_matrix(sides) * self.statement.dt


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
