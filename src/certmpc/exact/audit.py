"""A second opinion on the solver: the uncondensed problem, stated in CVXPY and solved by Clarabel.

Clarabel's tolerances presume numbers near 1, so the problem is stated in units that make them so. The cost under audit
and the solver's plan suggest those units. Units move no optimum, so a wrong suggestion cannot confirm itself.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from certmpc.arrays import Array
from certmpc.errors import CertmpcError
from certmpc.exact.solver import solve
from certmpc.io.table import point_text
from certmpc.model.problem import Problem
from certmpc.model.rollout import input_limits, trajectory

RELATIVE_TOLERANCE = 1e-5
_ABSOLUTE_TOLERANCE = 1e-5  # as a share of t_max
_ACCURACY = 1e-10  # asked of Clarabel
_REMOTE = 1e9  # times a row's size: such a limit cannot bind, and only spoils Clarabel's scaling
_NO_LIMITS = (-np.inf, np.inf, 0.0, 0.0)


@dataclass(frozen=True)
class _Units:
    """Of the states x_1 .. x_T (T, nx), of the inputs (nu,), and of the cost."""

    states: Array
    inputs: Array
    cost: float


@dataclass(frozen=True)
class _Affine:
    """matrix @ variables + offset"""

    matrix: sparse.csr_array
    offset: Array

    def __getitem__(self, rows: Array) -> "_Affine":
        return _Affine(self.matrix[rows], self.offset[rows])

    def mapped(self, blocks: list[Array]) -> "_Affine":
        """Each step's part times its own matrix."""
        diagonal = sparse.csr_array(sparse.block_diag(blocks))
        return _Affine(diagonal @ self.matrix, diagonal @ self.offset)

    @property
    def sizes(self) -> Array:
        sizes = abs(self.matrix).sum(axis=1) + np.abs(self.offset)
        return np.where(sizes > 0, sizes, 1.0)

    def of(self, variables: cp.Variable, unit: Array | float) -> cp.Expression:
        factors = np.ones(len(self.offset)) / unit
        value: cp.Expression = (sparse.diags_array(factors) @ self.matrix) @ variables + factors * self.offset
        return value


def reference_cost(problem: Problem, point: Array) -> float:
    """J* at one point: infinite where no plan is feasible, NaN where Clarabel cannot tell."""
    opinions = list(_opinions(problem, point, float(solve(problem, point).cost[0])))
    return next((cost for cost in opinions if np.isfinite(cost)), opinions[0] if opinions else np.nan)


def audit(problem: Problem, points: Array, costs: Array) -> float:
    """Compare costs (NaN where infeasible) with CVXPY's, and return the worst relative difference.

    A cost passes if CVXPY finds it in any units. It fails if CVXPY finds one and the same other cost in two, or in
    the only ones that give an answer. Unsolved points are left out.
    """
    floor = problem.t_max * _ABSOLUTE_TOLERANCE / RELATIVE_TOLERANCE

    def difference(a: float, b: float) -> float:
        return 0.0 if a == b else abs(a - b) / max(min(abs(a), abs(b)), floor)

    solved, differences = ~np.isposinf(costs), []
    for point, cost in zip(points[solved], np.where(np.isnan(costs), np.inf, costs)[solved], strict=True):
        others: list[float] = []
        for opinion in _opinions(problem, point, cost):
            if difference(cost, opinion) <= RELATIVE_TOLERANCE:
                differences.append(difference(cost, opinion))
                break
            others.append(opinion)
        else:
            for other in others:
                if sum(difference(other, second) <= RELATIVE_TOLERANCE for second in others) >= min(2, len(others)):
                    values = point_text(problem.columns, point)
                    raise CertmpcError(f"audit failed: the exact cost is {cost:.9g}, CVXPY's {other:.9g}, at\n{values}")
    if 2 * len(differences) < np.count_nonzero(solved):
        raise CertmpcError("audit failed: CVXPY solved under half of the points; is the problem badly scaled?")
    return max(differences, default=0.0)


def _opinions(problem: Problem, point: Array, cost: float) -> Iterator[float]:
    """Clarabel's answers in several units, the most promising first."""
    stack, plan = problem.stack, solve(problem, point).plan.reshape(1, problem.horizon, problem.n_inputs)
    widths = np.tile([s.high - s.low or 1.0 for s in problem.states], (problem.horizon, 1))
    spans = [min(u.upper - u.lower, u.up - u.down, *(s.high - s.low for s in u.past)) for u in problem.inputs]
    inputs = np.array([span if 0 < span < np.inf else 1.0 for span in spans])
    size = max(abs(cost), problem.t_max) if np.isfinite(cost) else problem.t_max
    candidates = [_Units(widths, inputs, size), _Units(widths, inputs, 1.0)]
    if np.isfinite(plan).all():
        stacks = np.vstack([stacks for _, stacks in trajectory(problem, problem.split(point[None]), plan)])
        reached, used = np.abs(stacks[:, stack["next"]]), np.abs(stacks[:, stack["u"]]).max(axis=0)
        candidates.insert(0, _Units(np.maximum(widths, reached), np.where(used > 0, used, inputs), size))
    for units in candidates:
        if not np.isnan(opinion := _solve_in(units, problem, point)):
            yield opinion


def _stacks(units: _Units, problem: Problem, point: Array) -> _Affine:
    """The stacks of all steps, in the variables: the moves, then the states x_1 .. x_T, each in its unit."""
    stack, parts, nx, nu = problem.stack, problem.split(point[None]), problem.n_states, problem.n_inputs
    variable, known = np.full((problem.horizon, len(stack)), -1), np.zeros((problem.horizon, len(stack)))
    states = problem.n_free + np.arange(problem.horizon * nx).reshape(-1, nx)
    variable[:, stack["next"]], variable[1:, stack["x"]], known[0, stack["x"]] = states, states[:-1], parts.state[0]
    known[:, stack["w"]], known[:, stack["ref"]], known[:, -1] = parts.disturbance[0], parts.reference[0], 1.0
    lags = [(i, lag) for lag in (0, 1) for i in range(nu)] + problem.taps
    for place, (i, lag) in enumerate(lags, stack["u"].start):
        for k in range(problem.horizon):
            if k >= lag:
                variable[k, place] = problem.move_of[k - lag] * nu + i
            else:
                known[k, place] = parts.past[0, lag - k - 1, i]
    unit = np.concatenate([np.tile(units.inputs, problem.n_moves), units.states.ravel()])
    rows = np.flatnonzero(variable >= 0)
    columns = variable.ravel()[rows]
    matrix = sparse.csr_array((unit[columns], (rows, columns)), shape=(variable.size, len(unit)))
    return _Affine(matrix, np.where(variable >= 0, 0.0, known - problem.origin).ravel())


def _solve_in(units: _Units, problem: Problem, point: Array) -> float:
    stack, parts, steps = problem.stack, problem.split(point[None]), range(problem.horizon)
    coefficients = [problem.coefficients.at(parts.scheduling[:, k]) for k in steps]
    stacks, pick = _stacks(units, problem, point), np.eye(len(stack))
    variables = cp.Variable(stacks.matrix.shape[1])

    # The dynamics.
    defects = stacks.mapped([problem.dynamics.at(here)[0] - pick[stack["next"]] for here in coefficients])
    constraints = [defects.of(variables, defects.sizes) == 0]

    # The cost.
    errors = stacks.mapped(
        [
            np.vstack(
                [_root(s.weight.at(here)[0]) @ s.errors.at(here)[0] for s in (problem.tracking_at(k), problem.effort)]
            )
            for k, here in enumerate(coefficients)
        ]
    )
    linear = stacks.mapped([problem.linear_cost.at(here)[0] for here in coefficients])
    cost = cp.sum_squares(errors.of(variables, np.sqrt(units.cost))) + cp.sum(linear.of(variables, units.cost))

    # Every step's rows: the inputs, their changes, and the constraints.
    lowest, highest, down, up = input_limits(problem, parts)[:, 0]
    blocks, table, origin = [], [], problem.origin[stack["u"]]
    for k, here in enumerate(coefficients):
        present, u = problem.constraints_at(k), pick[stack["u"]]
        blocks.append(np.vstack([u, u - pick[stack["last"]], problem.constraint_map.at(here)[0, : len(present)]]))
        table += [(low, high, 0.0, 0.0) for low, high in zip(lowest[k] - origin, highest[k] - origin, strict=True)]
        table += [(low, high, 0.0, 0.0) for low, high in zip(down[k], up[k], strict=True)]
        table += [
            (c.lower - c.shift, c.upper - c.shift, c.linear, c.quadratic) if c.holds_at(k) else _NO_LIMITS
            for c in present
        ]
    values, (lower, upper, slope, curvature) = stacks.mapped(blocks), np.array(table).T
    soft = (slope > 0) | (curvature > 0)
    for sign, limit in ((-1.0, lower), (1.0, upper)):
        near = sign * limit < _REMOTE * values.sizes
        for rows in filter(len, (np.flatnonzero(near & ~soft), np.flatnonzero(near & soft))):
            unit = values.sizes[rows] + np.abs(limit[rows])
            excess = sign * (values[rows].of(variables, unit) - limit[rows] / unit)
            if soft[rows[0]]:  # a violation's unit is at most about one that costs as much as everything
                share = 1 / np.maximum(
                    slope[rows] * unit / units.cost + np.sqrt(curvature[rows] / units.cost) * unit, 1
                )
                violation = cp.Variable(len(rows), nonneg=True)
                excess -= cp.multiply(share, violation)
                cost += (slope[rows] * unit * share / units.cost) @ violation
                cost += cp.sum_squares(cp.multiply(np.sqrt(curvature[rows] / units.cost) * unit * share, violation))
            constraints.append(excess <= 0)

    program = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate answer shows in the status
        try:
            program.solve(solver=cp.CLARABEL, tol_gap_abs=_ACCURACY, tol_gap_rel=_ACCURACY, tol_feas=_ACCURACY)
        except cp.SolverError:
            return np.nan
    return units.cost * float(program.value) if program.status in (cp.OPTIMAL, cp.INFEASIBLE) else np.nan


def _root(weight: Array) -> Array:
    """A matrix S with S'S = weight. The diagonal is scaled to 1 first, or light weights would be lost."""
    scale = np.sqrt(np.where(np.diag(weight) > 0, np.diag(weight), 1.0))
    values, vectors = np.linalg.eigh(weight / np.outer(scale, scale))
    return np.asarray((np.sqrt(np.maximum(values, 0.0)) * vectors).T * scale)
