"""A problem as OSQP takes it, sparse or condensed, with each number that depends on the point as C."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from certmpc.arrays import Array
from certmpc.codegen.syntax import weighted_sum
from certmpc.policy.condensing import row_origins
from certmpc.problem import Problem
from certmpc.problem.qp import QP, apply, condense
from certmpc.problem.stage import LinearMap

_VARIABLE = "#"  # starts the name of a decision variable; every other name is a C expression
_NO_BOUND = 1e17  # OSQP's infinity in float32
_TYPICAL_POINTS = 32
_EQUILIBRATIONS = 10  # OSQP's default


@dataclass(frozen=True)
class Polynomial:
    """Maps sorted tuples of names to factors."""

    terms: dict[tuple[str, ...], float]

    def __add__(self, other: "Polynomial | float") -> "Polynomial":
        return total([self, other])

    def __sub__(self, other: "Polynomial | float") -> "Polynomial":
        return total([self, other * -1.0])

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        pairs = ((a, b) for a in self.terms.items() for b in _terms(other).items())
        return total(Polynomial({tuple(sorted(a[0] + b[0])): a[1] * b[1]}) for a, b in pairs)

    __radd__, __rmul__ = __add__, __mul__

    def at(self, values: dict[str, float]) -> float:
        return sum(factor * math.prod(values[name] for name in names) for names, factor in self.terms.items())

    def by_variables(self) -> dict[tuple[int, ...], "Polynomial"]:
        """The factor of each product of decision variables."""
        parts: dict[tuple[int, ...], dict[tuple[str, ...], float]] = defaultdict(dict)
        for names, factor in self.terms.items():
            variables = sorted(int(name[1:]) for name in names if name.startswith(_VARIABLE))
            parts[tuple(variables)][tuple(name for name in names if not name.startswith(_VARIABLE))] = factor
        return {variables: Polynomial(terms) for variables, terms in parts.items()}


def total(parts: Iterable[Polynomial | float]) -> Polynomial:
    terms: dict[tuple[str, ...], float] = defaultdict(float)
    for part in parts:
        for names, factor in _terms(part).items():
            terms[names] += factor
    return Polynomial({names: factor for names, factor in terms.items() if factor})


def _terms(value: Polynomial | float) -> dict[tuple[str, ...], float]:
    return value.terms if isinstance(value, Polynomial) else {(): float(value)}


@dataclass(frozen=True)
class ScaledQP:
    """min x'Px / 2 + q'x with lower <= Ax + shift <= upper. The head of `unit` * x is the plan's deviation.

    `entries` has P, q, A and shift, the matrices in the order of their `places`, which are (column, row).
    `values` are typical of the names in them.
    """

    form: str
    entries: dict[str, list[Polynomial]]
    places: dict[str, list[tuple[int, int]]]
    lower: Array
    upper: Array
    unit: Array
    values: dict[str, float]

    @property
    def scheduled(self) -> bool:
        return bool(self.varying("P") or self.varying("A"))

    def varying(self, array: str) -> dict[int, str]:
        """The entries that depend on the point, as C."""
        return {
            i: weighted_sum((factor, " * ".join(names)) for names, factor in entry.terms.items())
            for i, entry in enumerate(self.entries[array])
            if any(entry.terms)
        }

    def typical(self, array: str) -> Array:
        """One of the `entries`, or OSQP's l or u."""
        if array in ("l", "u"):
            return (self.lower if array == "l" else self.upper) - self.typical("shift")
        return np.array([entry.at(self.values) for entry in self.entries[array]], dtype=np.float64)

    def matrix(self, array: str) -> sparse.csc_matrix:
        columns, rows = np.array(self.places[array]).T
        shape = (len(self.unit if array == "P" else self.lower), len(self.unit))
        return sparse.csc_matrix((self.typical(array), (rows, columns)), shape)


def sparse_form(problem: Problem) -> ScaledQP:
    """The states are variables too, and the dynamics are equalities."""
    n, nx, layout, stack = problem.n_plan, problem.n_states, problem.layout, problem.stack
    point = np.append(_named("point->values[{}]", range(len(problem.columns))) - problem.operating_point, total([]))
    plan = _variables(0, n).reshape(problem.horizon, -1)
    states = np.vstack([point[layout.state], _variables(n, problem.horizon * nx).reshape(-1, nx)])
    inputs = np.vstack([point[layout.past[::-1]], plan])
    costs, dynamics, constraints = [], [], []
    for k, now in enumerate(range(problem.memory, len(inputs))):
        delayed = [inputs[now - entry.delay, i] for i, entry in enumerate(problem.inputs)]
        signals = point[layout.disturbance[k]], point[layout.reference[k]], [total([1.0])]
        stacked = np.concatenate([states[k], states[k + 1], inputs[now], inputs[now - 1], delayed, *signals])
        for squares in (problem.tracking_at(k), problem.effort):
            error = _at_step(problem, squares.errors, k) @ stacked
            costs.append(error @ _at_step(problem, squares.weight, k) @ error)
        costs += list(_at_step(problem, problem.linear_cost, k) @ stacked)
        dynamics += list(_at_step(problem, problem.dynamics, k) @ stacked - states[k + 1])
        constraints += list(_at_step(problem, problem.constraint_map, k) @ stacked)[: len(problem.constraints_at(k))]
    changes = np.diff(inputs[problem.memory - 1 :], axis=0)
    rows = [*(plan + problem.origin[stack["u"]]).ravel(), *changes[:, problem.rated].ravel(), *constraints]
    return _scaled("sparse", problem, total(costs), rows, dynamics, _typical_values(problem))


def condensed_form(problem: Problem) -> ScaledQP:
    """Without scheduling, condensing is done ahead. With it, the controller's own C does it at each step."""
    n, size, first = problem.n_plan, len(problem.columns), problem.n_input_rows
    values, plan, origins = _typical_values(problem), _variables(0, n), row_origins(problem)
    point = _named("point->values[{}]", range(size))

    def affine(samples: Array) -> Array:
        """From its values at the unit points and at zero."""
        return np.asarray(point @ (samples[:-1] - samples[-1]) + samples[-1])

    def computed(name: str, typical: Array) -> Array:
        names = [f"{name}[{i}]" for i in range(typical.size)]
        values.update(zip(names, typical.ravel().tolist(), strict=True))
        return _named("{}", names).reshape(typical.shape)

    if not problem.affine:
        qp = _in_deviations(problem, _typical_points(problem))
        hessian, gradient = computed("hessian", qp.hessian.mean(axis=0)), computed("gradient", qp.gradient.mean(axis=0))
        typical = qp.normals.mean(axis=0)
        normals = np.vstack([typical[:first], computed("normals", typical[first:].T).T * (typical[first:] != 0)])
        offsets = np.concatenate([origins[:first], computed("offsets", qp.offset.mean(axis=0)[first:])])
        previous = point[problem.layout.previous[problem.rated]] - origins[problem.rated]
        offsets[n : n + len(problem.rated)] = previous * -1.0
    else:
        qp = _in_deviations(problem, np.vstack([np.eye(size), np.zeros(size)]))
        hessian, normals, gradient, offsets = qp.hessian[0], qp.normals[0], affine(qp.gradient), affine(qp.offset)
    squares = (plan[i] * plan[j] * hessian[j, i] * (0.5 if i == j else 1.0) for j in range(n) for i in range(j + 1))
    rows = [total([*(plan * normal), offset]) for normal, offset in zip(normals, offsets, strict=True)]
    return _scaled("condensed", problem, total([*squares, *(plan * gradient)]), rows, [], values)


def _in_deviations(problem: Problem, points: Array) -> QP:
    qp, origin = condense(problem, points), np.tile(row_origins(problem)[: problem.n_plan], (len(points), 1))
    return QP(qp.hessian, qp.gradient + apply(qp.hessian, origin), qp.normals, qp.offset + apply(qp.normals, origin))


def _scaled(
    form: str,
    problem: Problem,
    cost: Polynomial,
    rows: list[Polynomial],
    equalities: list[Polynomial],
    values: dict[str, float],
) -> ScaledQP:
    """Give each soft row a slack variable, drop the rows without a bound, and equilibrate."""
    limits, count = problem.rows, problem.n_plan + len(equalities)
    soft = np.flatnonzero(limits.soft)
    slacks = dict(zip(soft, _variables(count, len(soft)), strict=True))
    cost = total([cost, *(slack * slack * limits.quadratic[i] for i, slack in slacks.items())])
    kept = np.flatnonzero(np.isfinite(limits.lower) | np.isfinite(limits.upper))
    parts = [row.by_variables() for row in [*(rows[i] + slacks.get(i, 0.0) for i in kept), *equalities]]
    lower, upper = (np.append(side[kept], np.zeros(len(equalities))) for side in (limits.lower, limits.upper))
    terms, size, nothing = cost.by_variables(), count + len(soft), total([])
    matrices = {
        "P": {(key[1], key[0]): entry * (1.0 + (key[0] == key[1])) for key, entry in terms.items() if len(key) == 2},
        "A": {(key[0], i): entry for i, part in enumerate(parts) for key, entry in part.items() if key},
    }
    places = {name: sorted(matrix) for name, matrix in matrices.items()}
    linear, shift = [terms.get((j,), nothing) for j in range(size)], [part.get((), nothing) for part in parts]

    def scaled_by(unit: Array, weight: Array) -> ScaledQP:
        entries = {
            "P": [matrices["P"][j, i] * (unit[i] * unit[j]) for j, i in places["P"]],
            "A": [matrices["A"][j, i] * (weight[i] * unit[j]) for j, i in places["A"]],
            "q": [entry * factor for entry, factor in zip(linear, unit, strict=True)],
            "shift": [entry * factor for entry, factor in zip(shift, weight, strict=True)],
        }
        bounds = np.maximum(weight * lower, -_NO_BOUND), np.minimum(weight * upper, _NO_BOUND)
        return ScaledQP(form, entries, places, *bounds, unit, values)

    plain = scaled_by(np.ones(size), np.ones(len(parts)))
    return scaled_by(*_equilibrated(abs(plain.matrix("P")).toarray(), abs(plain.matrix("A")).toarray()))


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


def _named(pattern: str, keys: Iterable[object]) -> Array:
    return np.array([Polynomial({(pattern.format(key),): 1.0}) for key in keys], dtype=object)


def _variables(first: int, count: int) -> Array:
    return _named(_VARIABLE + "{}", range(first, first + count))


def _at_step(problem: Problem, linear_map: LinearMap, k: int) -> Array:
    step = k if any(signal.preview for signal in problem.scheduling) else 0
    matrix, scheduled = linear_map.constant.astype(object), linear_map.slots >= 0
    matrix[scheduled] = _named(f"point->coefficients[{step}][{{}}]", linear_map.slots[scheduled])
    return matrix


def _typical_points(problem: Problem) -> Array:
    return np.random.default_rng(0).uniform(*problem.ranges, (_TYPICAL_POINTS, len(problem.columns)))


def _typical_values(problem: Problem) -> dict[str, float]:
    points = _typical_points(problem)
    coefficients = problem.coefficients.at(problem.split(points).scheduling).mean(axis=0)
    values = {f"point->values[{i}]": value for i, value in enumerate(points.mean(axis=0).tolist())}
    return values | {f"point->coefficients[{k}][{i}]": float(x) for (k, i), x in np.ndenumerate(coefficients)}
