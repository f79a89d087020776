"""The problem as a dense quadratic program in C: worked out ahead where it can be, and else at each step.

The C works in deviations from the operating point.
"""

from dataclasses import dataclass, replace

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.passes import MULTIPLIERS, gradient_passes
from certmpc.checker.printing import PassCode, StepNames, pass_code
from certmpc.ctext.render import render
from certmpc.ctext.statements import arrays_read
from certmpc.model.problem import Problem
from certmpc.model.qp import QP, apply, condense
from certmpc.solvers.impulses import ImpulseHessian, impulse_hessian
from certmpc.solvers.proximal import proximal_weights

_UNROLLED_VARIABLES = 10  # loops over up to so many variables are unrolled
_UNROLLED_STEPS = 4
_TYPICAL_POINTS = 8


@dataclass(frozen=True)
class CondensingView:
    """For qp.h.j2 and qp.c.j2. The Hessian comes from `impulses` if it can, and else from `unit`."""

    has_constraints: bool
    has_path_constraints: bool
    has_hessian: bool
    unrolls_steps: bool
    first_state: str
    move: str
    free: PassCode
    free_reads_moves: bool
    unit: PassCode
    impulses: ImpulseHessian | None


def is_small(problem: Problem) -> bool:
    return problem.n_free <= _UNROLLED_VARIABLES


def condensing_sources(problem: Problem) -> dict[str, str]:
    """The files that define `NAME_gradient` and, unless the problem is `affine`, `NAME_hessian`."""
    names, free = StepNames(problem), gradient_passes(problem, zero=("u", *MULTIPLIERS))
    unit = gradient_passes(problem, zero=("w", "ref", "one", *MULTIPLIERS))
    view = CondensingView(
        has_constraints=bool(problem.constraints),
        has_path_constraints=problem.n_path_constraints > 0,
        has_hessian=not problem.affine,
        unrolls_steps=is_small(problem) and problem.horizon <= _UNROLLED_STEPS,
        first_state=names.first_state(),
        move=names.move("k"),
        free=pass_code(names, free),
        free_reads_moves=bool({"last", "delayed"} & arrays_read(free.advance + free.backward)),
        unit=pass_code(StepNames(problem, parameters=False), unit),
        impulses=impulse_hessian(problem, is_small(problem)),
    )
    return {f"{problem.name}_qp.{kind}": render(f"solvers/templates/qp.{kind}", problem.name, qp=view) for kind in "hc"}


def row_origins(problem: Problem) -> Array:
    """(m,): what is taken off each row's value and limits to make them deviations."""
    inputs = np.tile(problem.origin[problem.stack["u"]], problem.n_moves)
    return np.concatenate([inputs, np.zeros(len(problem.rows) - problem.n_free)])


def solved(problem: Problem, hessian: Array, right: Array) -> Array:
    """Hessian^-1 right, among the plans that hold each variable: the null-space method. Their rates then never bind."""
    if not problem.variables:
        return np.linalg.solve(hessian, right)
    basis = np.eye(problem.n_free)
    for i in problem.variables:
        basis[i :: problem.n_inputs] = basis[i]
    basis = basis[:, basis.any(axis=0)]
    return np.asarray(basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ right))


def unconstrained_response(problem: Problem) -> Array:
    """(n_columns + 1, m), for an `affine` problem: the rows' slopes by each parameter at the plan that is optimal
    without constraints, and last their values at the operating point."""
    size = len(problem.columns)
    qp = condense(replace(problem, bearings=()), problem.operating_point + np.vstack([np.eye(size), np.zeros(size)]))
    values = qp.offset - apply(qp.normals, solved(problem, qp.hessian[0], qp.gradient.T).T)
    values[:-1] -= values[-1]
    values[-1] -= row_origins(problem)
    return np.asarray(values)


def typical_qp(problem: Problem) -> QP:
    """With the proximal weights in its Hessian, so that it is definite."""
    low, high = problem.ranges
    qp = condense(problem, np.random.default_rng(0).uniform(low, high, (_TYPICAL_POINTS, len(low))))
    return replace(qp, hessian=qp.hessian + np.diag(np.kron(problem.blocks, proximal_weights(problem, at_start=True))))


def parameter_origins(problem: Problem) -> Array | None:
    """For parameters.c.j2."""
    return problem.operating_point if problem.operating_point.any() else None


def input_origins(problem: Problem) -> Array | None:
    origins = problem.origin[problem.stack["u"]]
    return origins if origins.any() else None
