"""`dynamics.grid`: a plant given at points of its scheduling, discretised at each, and interpolated between them."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from certmpc import limits
from certmpc.algebra.affine import OFFSET, Affine
from certmpc.algebra.exact_values import exact_entries
from certmpc.algebra.interpolation import rising_order
from certmpc.algebra.real import Real
from certmpc.arrays import Array
from certmpc.errors import ExpressionError
from certmpc.io.document import Entry, suggestion
from certmpc.model.discrete import exact, numeric
from certmpc.model.discrete.stiffness import stiffness_warnings
from certmpc.model.problem import Remarks, Signal
from certmpc.reader.matrices import MatrixReader, describe_shape, is_vector

_POINTS = 4_096
_NUMBERS = 250_000  # points x the entries of A, B, E and offset
_SAME = 1e-12  # values that agree to this share differ only by rounding


class Grid:
    def __init__(self, entry: Entry, matrices: MatrixReader, scheduling: Sequence[Signal], remarks: Remarks) -> None:
        self.entry, self.matrices, self.remarks = entry, matrices, remarks
        self.ranges = {signal.name: signal for signal in scheduling}
        members = entry.members()
        if not 1 <= len(members) <= limits.GRID_VARIABLES:
            raise entry.error(f"a grid has 1 or {limits.GRID_VARIABLES} scheduling variables, found {len(members)}")
        self.orders: list[slice] = []  # what makes each axis rise
        self.axes = {name: self._axis(name, member) for name, member in members.items()}
        self.shape = tuple(map(len, self.axes.values()))
        if math.prod(self.shape) > _POINTS:
            raise entry.error(f"{math.prod(self.shape):,} points are over the limit of {_POINTS:,}")

    def next_states(
        self, fields: dict[str, Entry], columns: dict[str, Sequence[str]], method: str, dt: Real
    ) -> tuple[list[Affine], Callable[[Mapping[int, Real]], list[Affine]]]:
        """As the fields of `Dynamics`. `columns` has the signals that each of the matrices in `fields` multiplies."""
        scope, n = self.matrices.scope, len(columns["A"])
        given = {key: names for key, names in columns.items() if key in fields}
        names = [name for group in given.values() for name in group]
        if (count := math.prod(self.shape) * n * len(names)) > _NUMBERS:
            raise self.entry.error(f"its matrices hold {count:,} numbers, over the limit of {_NUMBERS:,}")
        plants = np.concatenate([self._matrices(fields[key], n, len(group)) for key, group in given.items()], axis=-1)
        plants = plants[tuple(self.orders)]
        if method in numeric.TAYLOR_ORDERS:
            self._warn_if_stiff(plants[..., :n].astype(float), method, float(dt))
        steps = plants if method == "discrete" else self._steps(plants, fields["method"], method, dt)

        def interpolated(arguments: Sequence[Affine], tidied: Callable[[Array], Array]) -> list[Affine]:
            forms = [scope.algebra.number(0.0)] * n
            with self.entry.blamed():
                for i, j in np.ndindex(n, len(names)):
                    factor = scope.algebra.table(list(self.axes.values()), tidied(steps[..., i, j]), arguments)
                    forms[i] += factor * scope.algebra.signal(names[j])
            return forms

        def at(scheduling: Mapping[int, Real]) -> list[Affine]:
            program = scope.algebra.program([scope.values[name].terms.get(OFFSET, ()) for name in self.axes])
            return interpolated([scope.algebra.number(x) for x in exact_entries(program, scheduling)], np.asarray)

        return interpolated([scope.values[name] for name in self.axes], _levelled), at

    def _axis(self, name: str, entry: Entry) -> list[float]:
        if name not in self.ranges:
            raise entry.error(f"'{name}' is not a scheduling variable{suggestion(name, self.ranges)}")
        numbers = self.matrices.numbers(entry, 1, _POINTS)[0]
        if numbers.size < 2 or not is_vector(numbers, numbers.size):
            raise entry.error(f"wrong shape: expected a list of at least 2 points, found {describe_shape(numbers)}")
        points = numbers.ravel().tolist()
        with entry.blamed():
            self.orders.append(rising_order(points))
        points = points[self.orders[-1]]
        low, high = self.ranges[name].low, self.ranges[name].high
        if max(points[0] - low, high - points[-1]) > 1e-6 * (high - low):
            self.remarks.warnings.append(
                f"the range of {name}, [{low:g}, {high:g}], exceeds its grid, [{points[0]:g}, {points[-1]:g}]: "
                "beyond the grid the model is held at that of the nearest end"
            )
        return list(points)

    def _matrices(self, entry: Entry, rows: int, columns: int) -> Array:
        """(*points, rows, columns). Axes of length 1 may be left out, and one matrix may stand for all points."""
        numbers, from_matlab = self.matrices.numbers(entry, columns, _NUMBERS)
        wanted = (rows, columns, *self.shape) if from_matlab else (*self.shape, rows, columns)
        if _squeezed(numbers.shape) == _squeezed((rows, columns)):
            return np.broadcast_to(numbers.reshape(rows, columns), (*self.shape, rows, columns))
        if _squeezed(numbers.shape) != _squeezed(wanted):
            meaning = ["rows", "columns", *self.axes] if from_matlab else [*self.axes, "rows", "columns"]
            raise entry.error(
                f"wrong shape: expected {' x '.join(map(str, wanted))} ({', '.join(meaning)}), "
                f"or {rows} x {columns} for all points; found {describe_shape(numbers)}"
            )
        return np.moveaxis(numbers.reshape(wanted), (0, 1), (-2, -1)) if from_matlab else numbers.reshape(wanted)

    def _steps(self, plants: Array, entry: Entry, method: str, dt: Real) -> Array:
        steps = np.empty(plants.shape, dtype=object)
        for index in np.ndindex(self.shape):
            try:
                steps[index] = exact.step(plants[index], method, dt)
            except ExpressionError as error:
                raise entry.error(f"at {self._place(index)}, {error}") from None
        return steps

    def _warn_if_stiff(self, a: Array, method: str, dt: float) -> None:
        """At the points that have a share in the model somewhere within the ranges."""
        used = []
        for name, points in self.axes.items():
            first = int(np.searchsorted(points, self.ranges[name].low, side="right")) - 1
            last = int(np.searchsorted(points, self.ranges[name].high))
            used.append(range(max(first, 0), min(last + 1, len(points))))
        indices = [i for i in np.ndindex(self.shape) if all(k in span for k, span in zip(i, used, strict=True))]
        generators = dt * np.array([a[index] for index in indices])
        self.remarks.warnings.extend(stiffness_warnings(method, dt, generators, lambda i: self._place(indices[i])))

    def _place(self, index: tuple[int, ...]) -> str:
        return ", ".join(f"{name} = {points[i]:g}" for (name, points), i in zip(self.axes.items(), index, strict=True))


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _levelled(values: Array) -> Array:
    """Along each axis on which only rounding tells them apart, all become one number that may be any of them.

    The table can then drop that axis.
    """
    for axis in range(values.ndim):
        numbers = values.astype(float)
        first = np.take(numbers, [0], axis)
        if np.all(np.abs(numbers - first) <= _SAME * np.abs(first)):
            hull: Array = np.frompyfunc(Real.hull, 2, 1).reduce(values, axis=axis, keepdims=True)
            if all(number.is_faithful for number in hull.flat):
                values = np.broadcast_to(hull, values.shape)
    return values
