"""How far rounding in float64 may move a plan's cost. That follows the cost's terms, however they cancel."""

import numpy as np

from certmpc.arrays import Array
from certmpc.model.problem import Problem
from certmpc.model.qp import apply
from certmpc.model.rollout import roll_out, trajectory
from certmpc.model.stage import LinearMap

_A_STEP = 2.0**-47  # of a sum's terms: twice what a constant may differ from the file's


def cost_noise(problem: Problem, points: Array, plans: Array) -> Array:
    """(N,). The states' errors add up over the steps. That an unstable plant multiplies them is not allowed for."""
    stack, rows, count = problem.stack, problem.rows, len(points)
    inputs = plans.astype(np.float64).reshape(count, problem.horizon, problem.n_inputs)
    noise = np.zeros(count)
    drift = np.zeros((count, problem.n_states))
    by_step = [np.zeros((count, problem.n_input_rows))]
    for k, (coefficients, stacks) in enumerate(trajectory(problem, problem.split(points), inputs)):
        errors = _A_STEP * (np.abs(stacks) + np.abs(problem.origin))
        drift += _through(problem.dynamics, coefficients, errors)
        errors[:, stack["x"]] += drift
        errors[:, stack["next"]] += drift
        by_step.append(_through(problem.constraint_map, coefficients, errors)[:, : len(problem.constraints_at(k))])
        noise += _through(problem.linear_cost, coefficients, errors)[:, 0]
        for squares in (problem.tracking_at(k), problem.effort):
            doubt = _through(squares.errors, coefficients, errors)
            size = np.abs(squares.errors.times(coefficients, stacks))
            noise += np.sum((2 * size + doubt) * _through(squares.weight, coefficients, doubt), axis=1)

    # A soft row adds its penalty's slope, where it is on its bound or beyond.
    doubts = np.concatenate(by_step, axis=1)
    values = roll_out(problem, points, plans).values
    beyond = np.maximum(np.maximum(values - rows.upper, rows.lower - values) + doubts, 0.0)
    return np.asarray(noise + np.sum((rows.linear * (beyond > 0) + 2 * rows.quadratic * beyond) * doubts, axis=1))


def _through(matrix: LinearMap, coefficients: Array, errors: Array) -> Array:
    return apply(np.abs(matrix.at(coefficients)), errors)
