"""The problem with its states eliminated: a dense quadratic program in the moves, for many points at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.model.problem import Problem
from certmpc.model.rollout import trajectory

_BATCH_FLOATS = 2_000_000


@dataclass(frozen=True)
class QP:
    """min U' hessian U / 2 + gradient' U, with the problem's `rows` on the values normals U + offset.

    U holds the inputs of each move, which is the plan itself unless inputs are held over blocks.
    hessian (N, n, n), gradient (N, n), normals (N, m, n), offset (N, m). The two matrices have N = 1 where
    they are the same for all points. Soft rows and the constant term are not part of this cost.
    """

    hessian: Array
    gradient: Array
    normals: Array
    offset: Array


def batch_size(problem: Problem) -> int:
    """How many points to condense at once, for a few tens of megabytes."""
    height = len(problem.rows) + problem.horizon * problem.n_states
    return max(1, min(4096, _BATCH_FLOATS // (height * (problem.n_free if problem.scheduled else 1))))


def apply(matrices: Array, vectors: Array) -> Array:
    """(N or 1, a, b) times (N, b) -> (N, a)."""
    return np.asarray(vectors @ matrices[0].T if len(matrices) == 1 else np.matvec(matrices, vectors))


def difference_matrix(problem: Problem) -> Array:
    """(n, n): maps the moves to their increments, with the previous input at 0."""
    return np.eye(problem.n_free) - np.eye(problem.n_free, k=-problem.n_inputs)


def input_hessian(problem: Problem, weight: Array) -> Array:
    """(n, n): the part of the Hessian that R and R_rate give, where `weight` is the effort's."""
    nu, difference = problem.n_inputs, difference_matrix(problem)
    rate = difference.T @ np.kron(np.eye(problem.n_moves), weight[nu:, nu:]) @ difference
    return np.asarray(2.0 * (np.kron(np.diag(problem.blocks), weight[:nu, :nu]) + rate))


def conditioning(hessians: Array) -> Array:
    """(N, n, n) -> (N,): condition numbers with the diagonal scaled to 1; infinite where singular."""
    scale = np.sqrt(np.abs(np.diagonal(hessians, axis1=1, axis2=2)))
    scale = np.where(scale > 0, scale, 1.0)
    scaled = hessians / (scale[:, :, None] * scale[:, None, :])
    eigenvalues = np.linalg.eigvalsh(np.where(np.isfinite(scaled).all(axis=(1, 2), keepdims=True), scaled, 0.0))
    least, most = eigenvalues[:, 0], eigenvalues[:, -1]
    return np.divide(most, least, out=np.full(len(most), np.inf), where=least > 0)


def responses(problem: Problem, coefficients: Array, directions: Array) -> Iterator[Array]:
    """For each step, how the moving parts of the stack change along some directions of the moves.

    coefficients (N, T, n_coefficients) and directions (n, d) give (N or 1, moving, d).
    """
    stack = problem.stack
    dynamics = problem.dynamics[:, stack.moving]
    inputs = directions.reshape(problem.n_moves, problem.n_inputs, -1)[problem.move_of]
    state = np.zeros((len(coefficients) if dynamics.scheduled else 1, problem.n_states, directions.shape[1]))
    for k in range(problem.horizon):
        response = np.zeros((len(state), stack.moving.stop, directions.shape[1]))
        response[:, stack["x"]], response[:, stack["u"]] = state, inputs[k]
        response[:, stack["last"]] = inputs[k - 1] if k else 0.0
        for place, (i, delay) in enumerate(problem.taps, stack["delayed"].start):
            response[:, place] = inputs[k - delay, i] if k >= delay else 0.0
        state = response[:, stack["next"]] = dynamics.at(coefficients[:, k]) @ response
        yield response


def condense(problem: Problem, points: Array) -> QP:
    parts, moving = problem.split(points), problem.stack.moving
    count, n = len(points), problem.n_free
    hessian, gradient = np.zeros((1, n, n)), np.zeros((count, n))
    rated = [move * problem.n_inputs + i for move in range(problem.n_moves) for i in problem.rated]
    normals = [np.eye(n)[None], difference_matrix(problem)[None, rated]]
    offset = np.zeros((count, len(problem.rows)))
    offset[:, n : n + len(problem.rated)] = -parts.previous[:, problem.rated]

    free = list(trajectory(problem, parts, np.zeros((count, problem.horizon, problem.n_inputs))))
    slopes = responses(problem, np.stack([coefficients for coefficients, _ in free], axis=1), np.eye(n))
    for k, ((coefficients, stacks), response) in enumerate(zip(free, slopes, strict=True)):
        # The effort does not depend on the state, so its slope is the same at all points.
        for squares, change in ((problem.tracking_at(k), response), (problem.effort, response[:1])):
            slope = squares.errors[:, moving].at(coefficients) @ change
            weighted = np.swapaxes(2.0 * squares.weight.at(coefficients) @ slope, 1, 2)
            hessian = hessian + weighted @ slope
            gradient += apply(weighted, squares.errors.times(coefficients, stacks))
        if problem.linear_cost.pattern.any():
            gradient += (problem.linear_cost[:, moving].at(coefficients) @ response)[:, 0]
        if present := len(problem.constraints_at(k)):
            constraint_map, first = problem.constraint_map[:present], problem.constraint_row(k, 0)
            normals.append(constraint_map[:, moving].at(coefficients) @ response)
            offset[:, first : first + present] = constraint_map.times(coefficients, stacks)
    copies = max(len(block) for block in normals)
    stacked = np.concatenate([np.broadcast_to(block, (copies, *block.shape[1:])) for block in normals], axis=1)
    return QP((hessian + np.swapaxes(hessian, 1, 2)) / 2, gradient, stacked, offset)
