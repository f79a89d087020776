"""Exact MPC, by DAQP."""

from dataclasses import dataclass

import daqp
import numpy as np

from certmpc.arrays import Array
from certmpc.errors import CertmpcError
from certmpc.problem import Problem
from certmpc.problem.qp import QP, batch_size, condense
from certmpc.problem.rollout import roll_out, row_limits

_OPTIMAL, _INFEASIBLE = 1, -1  # DAQP's exit flags
NO_BOUND = 1e30  # DAQP's word for a missing bound
_TOLERANCES = (1e-10, 1e-8, 1e-6)  # on scaled rows; a looser one is tried only if DAQP cycles
_UNAFFECTED = 1e-13  # a row this much shorter than its constraint's longest has no input in it


@dataclass(frozen=True)
class Solutions:
    """feasible (N,), cost (N,), plan (N, n), multipliers (N, m). The last three are NaN where infeasible."""

    feasible: Array
    cost: Array
    plan: Array
    multipliers: Array

    @property
    def unsolved(self) -> Array:
        """(N,): where no solver has an answer."""
        return np.asarray(np.isposinf(self.cost))

    def __getitem__(self, index: Array | slice) -> "Solutions":
        return Solutions(self.feasible[index], self.cost[index], self.plan[index], self.multipliers[index])


def solve(problem: Problem, points: Array, inward: Array | None = None) -> Solutions:
    """Solve the MPC at each row of `points`, whose columns are `problem.columns`.

    `inward`, (m,) or (N, m), moves both limits of each row inward. The cost is still the stated one of the plan.
    """
    points = check_shape(problem.columns, points).astype(np.float64)
    plan = np.full((len(points), problem.n_plan), np.nan)
    multipliers = np.full((len(points), len(problem.rows)), np.nan)
    cost = np.full(len(points), np.nan)
    size = batch_size(problem)
    inward = np.broadcast_to(0.0 if inward is None else inward, multipliers.shape)
    for start in range(0, len(points), size):
        batch = slice(start, start + size)
        with np.errstate(all="ignore"):
            qp = condense(problem, points[batch])
        finite = np.isfinite(points[batch]).all(axis=1) & np.isfinite(qp.hessian).all(axis=(1, 2))
        finite &= (np.abs(qp.gradient) < NO_BOUND).all(axis=1) & (np.abs(qp.offset) < NO_BOUND).all(axis=1)
        if not finite.all():
            raise UnsolvableError(start + int(np.argmin(finite)), "the model is not finite there")
        lower, upper = row_limits(problem, points[batch])
        moves, multipliers[batch] = _solve_batch(problem, qp, lower + inward[batch], upper - inward[batch], start)
        plan[batch] = problem.plan_of(np.clip(moves, lower[:, : problem.n_free], upper[:, : problem.n_free]))
        cost[batch] = roll_out(problem, points[batch], plan[batch]).cost
    return Solutions(np.isfinite(cost), cost, plan, multipliers)


class UnsolvableError(CertmpcError, ValueError):
    """A point at which the problem has no meaning, or at which the solver gives no answer."""

    exit_code = 2

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(index, cause)
        self.index, self.cause = index, cause

    def __str__(self) -> str:
        return f"data row {self.index + 1}: {self.cause}"


def check_shape(columns: tuple[str, ...], points: Array) -> Array:
    """`points` as a matrix with these columns; one point may come as a vector."""
    matrix = np.atleast_2d(points)
    if matrix.ndim != 2 or matrix.shape[1] != len(columns):
        raise ValueError(f"points need the {len(columns)} columns {', '.join(columns)}; got {np.shape(points)}")
    return matrix


def _solve_batch(problem: Problem, qp: QP, lower: Array, upper: Array, first: int) -> tuple[Array, Array]:
    """Scale the variables and rows, give each soft row a slack variable, and solve point by point."""
    rows, n, count = problem.rows, problem.n_free, len(qp.gradient)
    smooth, kinked = np.flatnonzero(rows.soft & (rows.linear == 0)), np.flatnonzero(rows.linear > 0)
    soft = np.concatenate([kinked, kinked, smooth])
    signs = np.where(np.arange(len(soft)) < len(kinked), -1.0, 1.0)
    unit = np.sqrt(rows.compliance[soft]) + np.where(rows.quadratic[soft] > 0, 0.0, 1.0)
    scale = 1.0 / np.sqrt(np.diagonal(qp.hessian, axis1=1, axis2=2))
    hessian = np.tile(np.eye(n + len(soft)), (len(scale), 1, 1))
    hessian[:, :n, :n] = qp.hessian * scale[:, :, None] * scale[:, None, :]
    gradient = np.hstack([qp.gradient * scale, np.tile(rows.linear[soft] * unit, (count, 1))])
    hessian[:, n:, n:] *= rows.quadratic[soft] > 0
    prox = -1e-6 if np.any(rows.quadratic[soft] == 0) else 0
    signed = 2 * len(kinked)
    normals = np.zeros((max(len(scale), len(qp.normals)), len(rows), n + len(soft)))
    normals[:, :, :n] = qp.normals * scale[:, None, :]
    normals[:, soft, n + np.arange(len(soft))] = -signs * unit

    length = np.linalg.norm(normals, axis=2)
    unaffected = np.zeros(length.shape, dtype=bool)
    for label in {constraint.label for constraint in problem.constraints}:
        group = np.array(rows.labels) == label
        unaffected[:, group] = length[:, group] <= _UNAFFECTED * length[:, group].max(axis=1, keepdims=True)
    lower, upper = lower - qp.offset, upper - qp.offset
    rounding = 1e-12 * np.abs(qp.offset)
    hopeless = (unaffected & ((lower > rounding) | (upper < -rounding)) | (lower > upper)).any(axis=1)
    length = np.where(unaffected, 1.0, length)
    normals = np.ascontiguousarray((normals / length[:, :, None])[:, n:])
    lower = np.where(unaffected, -NO_BOUND, np.maximum(lower / length, -NO_BOUND))
    upper = np.where(unaffected, NO_BOUND, np.minimum(upper / length, NO_BOUND))

    lower = np.insert(lower, [n] * signed, 0.0, axis=1)
    upper = np.insert(upper, [n] * signed, NO_BOUND, axis=1)

    plan, multipliers = np.full((count, n), np.nan), np.full((count, len(rows)), np.nan)
    for i in np.flatnonzero(~hopeless):
        data = hessian[i % len(hessian)], gradient[i], normals[i % len(normals)], upper[i], lower[i]
        for tolerance in _TOLERANCES:
            x, _, flag, info = daqp.solve(*data, primal_tol=tolerance, eps_prox=prox, iter_limit=20_000)
            if flag in (_OPTIMAL, _INFEASIBLE):
                break
        else:
            raise UnsolvableError(first + int(i), f"DAQP gives no answer there (exit flag {flag})")
        if flag == _OPTIMAL:
            plan[i], multipliers[i] = x[:n], np.delete(info["lam"], slice(n, n + signed))
    return plan * scale, multipliers / length
