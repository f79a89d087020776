"""The exact backup: a problem posed as DAQP's least-distance problem. See ldp.c.j2."""

import math
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.backup.daqp.library import daqp_sources
from certmpc.codegen.render import render
from certmpc.data.solver import NO_BOUND
from certmpc.problem import Problem
from certmpc.problem.qp import apply, condense

# A distance is the square root of twice a cost. These are in units of sqrt(t_max).
TOLERANCE = 1e-4  # the violation of a row that DAQP accepts
_DUAL_TOLERANCE = 1e-6  # a multiplier of the wrong sign
_LARGEST_START = 1e4  # of a multiplier from the policy: a wild one would drown the others in rounding

_SINGULAR = 1e-7  # a pivot of rows of unit length
_ZERO = 1e-6  # an entry of a singular direction
_UNAFFECTED = 1e-30  # the squared length of a row that no input moves


@dataclass(frozen=True)
class FixedLDP:
    """For a model without scheduling, in the names of ldp.c.j2: root (n (n + 1) / 2,), rows (m - n, n),
    scale and softness (m,), response (m, n_columns + 1)."""

    root: Array
    rows: Array
    scale: Array
    softness: Array
    response: Array


def solver_sources(problem: Problem, iterations: int) -> dict[str, str]:
    """The files that define `NAME_solve`, and DAQP's licence."""
    name, largest = problem.name, _LARGEST_START * math.sqrt(problem.t_max)
    text = render("solver.c", name, p=problem, ldp=ldp_source(problem, iterations), largest_start=largest)
    return {f"{name}_solver.c": text} | daqp_sources(name, soft=bool(problem.rows.soft.any()))


def ldp_source(problem: Problem, iterations: int, tolerance: float = TOLERANCE) -> str:
    """Static functions that pose the problem and read DAQP's answer, for the head of a C file."""
    rows = problem.rows
    return render(
        "ldp.c",
        problem.name,
        p=problem,
        lower=np.maximum(rows.lower, -NO_BOUND),
        upper=np.minimum(rows.upper, NO_BOUND),
        soft=bool(rows.soft.any()),
        general=len(rows) > problem.n_plan,
        fixed=None if problem.coefficients else _fixed_ldp(problem),
        settings=tolerances(problem, tolerance),
        iterations=iterations,
        unaffected=_UNAFFECTED,
    )


def tolerances(problem: Problem, tolerance: float) -> dict[str, float]:
    """DAQP's settings. Its defaults are for float64."""
    unit = math.sqrt(problem.t_max)
    return {
        "primal_tol": tolerance * unit,
        "dual_tol": _DUAL_TOLERANCE * unit,
        "zero_tol": _ZERO,
        "sing_tol": _SINGULAR,
        "progress_tol": (_DUAL_TOLERANCE * unit) ** 2,
    }


def _fixed_ldp(problem: Problem) -> FixedLDP:
    size, n, compliance = len(problem.columns), problem.n_plan, problem.rows.compliance
    qp = condense(problem, np.vstack([np.eye(size), np.zeros(size)]))
    values = qp.offset - apply(qp.normals, np.linalg.solve(qp.hessian[0], qp.gradient.T).T)
    values[:-1] -= values[-1]
    rows = qp.normals[0] @ np.linalg.inv(np.linalg.cholesky(qp.hessian[0])).T
    squares = np.sum(rows**2, axis=1) + compliance
    scale = np.where(squares > _UNAFFECTED, np.maximum(squares, _UNAFFECTED) ** -0.5, 0.0)
    rows *= scale[:, None]
    return FixedLDP(rows[np.triu_indices(n)], rows[n:], scale, compliance * scale**2, values.T)
