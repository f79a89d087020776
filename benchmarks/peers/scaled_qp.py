"""A quadratic program as a general solver takes it: with slack variables, equilibrated, its entries as C."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.peers.polynomial import Polynomial, total, variables
from certmpc.arrays import Array
from certmpc.problem import Problem

_NO_BOUND = 1e17  # OSQP's infinity in float32
_EQUILIBRATIONS = 10  # OSQP's default


class Row(NamedTuple):
    """A limit that is missing is None."""

    lower: Polynomial | None
    value: Polynomial
    upper: Polynomial | None


@dataclass(frozen=True)
class ScaledQP:
    """min x'Px / 2 + q'x with lower <= Ax + shift <= upper. The head of `unit` * x is the moves' deviation.

    `entries` has those six, the matrices in the order of their `places`, which are (column, row). The last rows
    are `equalities`. `values` are typical of the names in the entries.
    """

    form: str
    entries: dict[str, list[Polynomial]]
    places: dict[str, list[tuple[int, int]]]
    equalities: int
    unit: Array
    values: dict[str, float]

    @property
    def scheduled(self) -> bool:
        return bool(self.varying("P") or self.varying("A"))

    @property
    def moving_rows(self) -> list[int]:
        """Those whose limits on Ax depend on the point."""
        return sorted({i for array in ("lower", "shift", "upper") for i in self.varying(array)})

    def has(self, side: str) -> Array:
        """Which rows have a "lower" or an "upper" limit."""
        return np.asarray(np.abs(self.typical(side)) < _NO_BOUND)

    def varying(self, array: str) -> dict[int, str]:
        """The entries that depend on the point, as C."""
        return {i: entry.text for i, entry in enumerate(self.entries[array]) if entry.varies}

    def typical(self, array: str) -> Array:
        """One of the `entries`, or OSQP's l or u."""
        if array in ("l", "u"):
            return self.typical("lower" if array == "l" else "upper") - self.typical("shift")
        return np.array([entry.at(self.values) for entry in self.entries[array]], dtype=np.float64)

    def matrix(self, array: str) -> sparse.csc_matrix:
        columns, rows = np.array(self.places[array]).T
        shape = (len(self.unit if array == "P" else self.entries["shift"]), len(self.unit))
        return sparse.csc_matrix((self.typical(array), (rows, columns)), shape)


def scaled_qp(
    form: str,
    problem: Problem,
    cost: Polynomial,
    rows: list[Row],
    equalities: list[Polynomial],
    values: dict[str, float],
) -> ScaledQP:
    """`rows` are the problem's. There is a variable for each free input and for each of the `equalities`."""
    count, zero = problem.n_free + len(equalities), total([])
    penalty, rows = _softened(problem, rows, count)
    rows += [Row(zero, equality, zero) for equality in equalities]
    parts = [row.value.by_variables() for row in rows]
    terms, size = (cost + penalty).by_variables(), count + int(problem.rows.soft.sum())
    matrices = {
        "P": {(key[1], key[0]): entry * (1.0 + (key[0] == key[1])) for key, entry in terms.items() if len(key) == 2},
        "A": {(key[0], i): entry for i, part in enumerate(parts) for key, entry in part.items() if key},
    }
    places = {name: sorted(matrix) for name, matrix in matrices.items()}

    def scaled_by(unit: Array, weight: Array) -> ScaledQP:
        weighted = list(zip(rows, weight, strict=True))
        entries = {
            "P": [matrices["P"][j, i] * (unit[i] * unit[j]) for j, i in places["P"]],
            "A": [matrices["A"][j, i] * (weight[i] * unit[j]) for j, i in places["A"]],
            "q": [terms.get((j,), zero) * factor for j, factor in enumerate(unit)],
            "shift": [part.get((), zero) * factor for part, factor in zip(parts, weight, strict=True)],
            "lower": [row.lower * factor if row.lower else total([-_NO_BOUND]) for row, factor in weighted],
            "upper": [row.upper * factor if row.upper else total([_NO_BOUND]) for row, factor in weighted],
        }
        return ScaledQP(form, entries, places, len(equalities), unit, values)

    plain = scaled_by(np.ones(size), np.ones(len(parts)))
    return scaled_by(*_equilibrated(abs(plain.matrix("P")).toarray(), abs(plain.matrix("A")).toarray()))


def _softened(problem: Problem, rows: list[Row], first: int) -> tuple[Polynomial, list[Row]]:
    """The penalties, and the rows that have a limit, each soft one with a slack variable.

    A quadratic penalty needs only a free slack. Under a linear one the slack is positive, and widens both limits.
    """
    limits, penalties, softened = problem.rows, [], []
    slacks = iter(variables(first, int(limits.soft.sum())))
    for (lower, value, upper), linear, quadratic in zip(rows, limits.linear, limits.quadratic, strict=True):
        slack = next(slacks) if linear or quadratic else total([])
        penalties.append(slack * slack * quadratic + slack * linear)
        if linear:
            softened += [Row(lower, value + slack, None), Row(None, value - slack, upper), Row(total([]), slack, None)]
        else:
            softened.append(Row(lower, value + slack, upper))
    return total(penalties), [row for row in softened if row.lower or row.upper]


def _equilibrated(triangle: Array, normals: Array) -> tuple[Array, Array]:
    """Ruiz's scaling of the variables and the rows, as OSQP does it, but once and for all points.

    It starts from a Hessian with a unit diagonal: from the problem's own units it settles far from that.
    """
    hessian, curvature = np.maximum(triangle, triangle.T), np.diag(triangle)
    unit = np.where(curvature > 0, curvature, curvature.max()) ** -0.5

    def largest(matrix: Array) -> Array:
        return np.where(matrix.any(axis=1), matrix.max(axis=1), 1.0)

    weight = 1.0 / largest(normals * unit)
    for _ in range(_EQUILIBRATIONS):
        rows = weight[:, None] * normals * unit
        unit, weight = (
            unit / np.sqrt(largest(np.hstack([unit[:, None] * hessian * unit, rows.T]))),
            weight / np.sqrt(largest(rows)),
        )
    return unit, weight
