"""The metric M <= Hessian in which the checker measures the Lagrangian's gradient."""

import numpy as np

from certmpc.arrays import Array
from certmpc.problem import Problem
from certmpc.problem.qp import condense, input_hessian


def whitening(problem: Problem) -> Array:
    """The lower triangular W, (n, n), with r' M^-1 r = |W r|^2.

    M is the part of the Hessian that R and R_rate give if the problem is `scheduled`, and else all of it.
    """
    from scipy.linalg import solve_triangular

    middle = problem.ranges.mean(axis=0)[None]
    metric = input_hessian(problem) if problem.scheduled else condense(problem, middle).hessian[0]
    inverse = solve_triangular(np.linalg.cholesky(metric), np.eye(problem.n_plan), lower=True)
    # A factorisation is only approximate: stretch W until W M W' >= I holds as computed.
    return np.asarray(inverse / np.sqrt(min(1.0, np.linalg.eigvalsh(inverse @ metric @ inverse.T)[0])))
