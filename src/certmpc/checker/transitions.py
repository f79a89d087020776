"""How far the plant can carry an error in its state: bounds on products of its matrices A(q).

Products of |A| would grow exponentially for a plant that only oscillates. These bounds do not.
"""

import numpy as np

from certmpc.algebra.enclosure import enclose_cells
from certmpc.arrays import Array
from certmpc.checker.domain import Domain
from certmpc.model.problem import Problem

_HELD_CELLS = 32  # over the held scheduling variables together
_MIXED_CELLS = 4  # the same, where previewed ones enter too
_SAMPLES = 16  # of the previewed cells, from which a norm is shaped
_SPANS = (0.25, 1, 4, 16)  # of the horizon: the numbers of steps over which each norm is shaped
_HUGE = 1e100  # a bound this large is useless, and is kept finite so that a structural zero stays 0


def transition_bounds(problem: Problem, domain: Domain) -> Array:
    """(T + 1, nx, nx): entry l bounds the size of each entry of any product of l matrices A(q_k)."""
    low, high = _matrix_cells(problem, domain)
    with np.errstate(all="ignore"):
        bounds = _about_centre(low.min(axis=1), high.max(axis=1), problem.horizon)
        if low.shape[1] > 1:
            spread = np.array([state.high - state.low or 1.0 for state in problem.states])
            for cell, least, most in zip(bounds.swapaxes(0, 1), low, high, strict=True):
                cell[:] = np.fmin(cell, _in_ellipsoids(least, most, spread, problem.horizon))
                for steps in range(2, len(cell)):
                    cell[steps] = np.fmin(cell[steps], np.fmin(cell[1] @ cell[steps - 1], cell[steps - 1] @ cell[1]))
    return np.asarray(bounds.max(axis=1))


def _matrix_cells(problem: Problem, domain: Domain) -> tuple[Array, Array]:
    """The ends of A on each cell of the domain, (held cells, previewed cells, nx, nx) each."""
    matrix = problem.dynamics[:, problem.stack["x"]]
    if not matrix.scheduled:
        return matrix.constant[None, None], matrix.constant[None, None]
    slots = np.unique(matrix.slots[matrix.slots >= 0])
    variables, cells = enclose_cells(problem.coefficients, slots.tolist(), *domain.ends)
    held = [axis for axis, i in enumerate(variables) if not problem.all_scheduling[i].preview]
    budget = _HELD_CELLS if len(held) == len(variables) else _MIXED_CELLS
    pieces = max(1, int(budget ** (1 / max(len(held), 1)) + 1e-9))

    def matrices(values: Array, merge: np.ufunc) -> Array:
        for axis in held:
            values = merge.reduceat(
                values, np.unique(np.linspace(0, values.shape[axis], pieces, False, dtype=int)), axis
            )
        values = np.moveaxis(values, held, range(len(held)))
        coefficients = np.zeros((values.size // len(slots), len(problem.coefficients)))
        coefficients[:, slots] = values.reshape(-1, len(slots))
        return matrix.at(coefficients).reshape(int(np.prod(values.shape[: len(held)])), -1, *matrix.slots.shape)

    return matrices(cells.low, np.minimum), matrices(cells.high, np.maximum)


def _about_centre(low: Array, high: Array, horizon: int) -> Array:
    """(cells, nx, nx) -> (T + 1, cells, nx, nx). With A = C + D, a product is C^l + sum of C^(l-1-j) D (j factors)."""
    centre, radius = (low + high) / 2, (high - low) / 2
    powers = [np.broadcast_to(np.eye(low.shape[1]), low.shape)]
    for _ in range(horizon):
        powers.append(np.clip(centre @ powers[-1], -_HUGE, _HUGE))
    bounds = np.abs(powers)
    spreading = bounds @ radius
    for steps in range(1, horizon + 1) if radius.any() else ():
        bounds[steps] = np.minimum(bounds[steps] + (spreading[steps - 1 :: -1] @ bounds[:steps]).sum(axis=0), _HUGE)
    return np.asarray(bounds)


def _in_ellipsoids(low: Array, high: Array, spread: Array, horizon: int) -> Array:
    """(cells, nx, nx) -> (T + 1, nx, nx). If every matrix has at most the gain g in the norm |L x|, a product
    of l of them has at most g^l. Any L gives a true bound; a mean of the squared products gives a good one."""
    centre, radius = (low + high) / 2, (high - low) / 2
    samples = centre[np.linspace(0, len(centre) - 1, _SAMPLES, dtype=int)]
    samples = samples / max(np.abs(np.linalg.eigvals(samples)).max(), 1e-3)
    bounds = np.full((horizon + 1, *low.shape[1:]), _HUGE)
    square, shape = np.diag(spread**-2.0), np.zeros(low.shape[1:])
    ends = [max(1, round(span * horizon)) for span in _SPANS]
    for steps in range(1, ends[-1] + 1):
        shape, square = shape + square, (samples.swapaxes(1, 2) @ square @ samples).mean(axis=0)
        if steps in ends and np.abs(shape).max() < _HUGE:
            root = np.linalg.cholesky(shape + 1e-9 * np.diag(np.diag(shape))).T
            inverse = np.linalg.inv(root)
            gains = np.linalg.norm(root @ centre @ inverse, 2, axis=(1, 2))
            gains += np.linalg.norm(np.abs(root) @ radius @ np.abs(inverse), axis=(1, 2))
            entries = np.outer(np.linalg.norm(inverse, axis=1), np.linalg.norm(root, axis=0))
            bounds = np.fmin(bounds, gains.max() ** np.arange(horizon + 1)[:, None, None] * entries)
    return bounds
