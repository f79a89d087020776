"""The cart without limits, as a file's keys and in CVXPY."""

import cvxpy as cp
import numpy as np

T = 6
FREE = {"horizon": T, "inputs": {"force": {"range": [-1, 1]}}}
START = np.array([0.9, -0.4])
SPAN = {"range": [-1, 1]}


def by_cvxpy(limits=lambda x, u: [], cost=lambda x, u: 0, discount=1.0, effort=0.1):
    """The cart from START. x has the states 0 to T."""
    x, u = cp.Variable((T + 1, 2)), cp.Variable(T)
    steps = [x[0] == START, x[1:, 0] == x[:-1, 0] + 0.1 * x[:-1, 1], x[1:, 1] == x[:-1, 1] + 0.1 * u]
    total = discount ** np.arange(T) @ (cp.square(x[1:]) @ [10, 1]) + effort * cp.sum_squares(u) + cost(x, u)
    return cp.Problem(cp.Minimize(total), steps + limits(x, u)).solve(cp.CLARABEL)
