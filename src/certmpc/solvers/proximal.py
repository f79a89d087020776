"""Proximal regularisation: the curvature that a solver's Newton system gets in each flat input, which has none.

It is added to the Hessian and not to the gradient, so it shortens a step and does not move the solution.
"""

from functools import lru_cache

import numpy as np

from certmpc.arrays import Array
from certmpc.model.flat import flat_widths, linear_slacks
from certmpc.model.problem import Problem
from certmpc.model.qp import condense

_SHARE_OF_T_MAX = 1.0  # what it adds to the gap, if every input's last step were the width of its bounds
_SHARE_AT_START = 1000.0  # t_max is usually that much smaller than what is at stake
_SHARE_OF_DIAGONAL = 2e-6  # of the Hessian, so that float32 does not lose it there


@lru_cache(maxsize=4)
def proximal_weights(problem: Problem, at_start: bool = False) -> Array:
    """(nu,): what is added to each input's entry of the Hessian, at each step.

    At the start no barrier holds the plan, so they are larger, to keep it about as near as its bounds.
    """
    weights, flat = np.zeros(problem.n_inputs), list(problem.flat_inputs)
    if flat:
        diagonal = np.diag(condense(problem, problem.ranges.mean(axis=0)[None]).hessian[0])
        largest = diagonal.reshape(problem.n_moves, -1).max(axis=0)[flat]
        share = _SHARE_AT_START if at_start else _SHARE_OF_T_MAX
        by_width = share * problem.t_max / (problem.n_plan * flat_widths(problem)[flat] ** 2)
        weights[flat] = np.maximum(by_width, _SHARE_OF_DIAGONAL * largest)
    if not at_start:
        weights[linear_slacks(problem)] = 0.0  # with no upper bound it may start far out, and must be free to return
    return weights
