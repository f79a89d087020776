"""What a problem needs, beyond being solvable, before a float32 checker can certify its plans."""

import numpy as np

from certmpc.errors import InputError
from certmpc.problem import Problem
from certmpc.problem.qp import conditioning, input_hessian

_SINGULAR = 1e12
_NARROWEST = 1e-5  # of an input's size


def require_certifiable(problem: Problem, file: object) -> None:
    for constraint in problem.constraints:
        if constraint.lower == constraint.upper and not constraint.soft:
            raise InputError(
                f"{file}: {constraint.label}: float32 cannot meet an equality exactly, so no plan could be "
                "certified; give the bounds a width, or make the constraint soft"
            )
    for entry in problem.inputs:
        if entry.upper - entry.lower <= _NARROWEST * min(abs(entry.lower), abs(entry.upper)) + 1e-30:
            raise InputError(f"{file}: inputs.{entry.name}.bounds: float32 cannot tell them apart; use a constant")
    if problem.scheduled and not np.all(conditioning(input_hessian(problem)[None]) < _SINGULAR):
        raise InputError(
            f"{file}: cost: with scheduled dynamics the checker takes its curvature from R and R_rate, "
            "so their sum must be positive definite"
        )
