"""The backup's gains: LQR that tracks held references against held disturbances, on a scheduling grid."""

import itertools
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.problem import Problem

_MOST_GAINS = 8
_MOST_CELLS = 4  # per scheduling variable
_MOST_STEPS = 2000
_SETTLED = 1e-9


@dataclass(frozen=True)
class Gains:
    """u = table[cell] (x, previous input, w_0, ref_1, 1). The first `gridded` scheduling variables each have
    `cells` equal cells over their range, and the last of them varies fastest in the table."""

    table: Array
    cells: int
    gridded: int


def lqr_gains(problem: Problem) -> Gains:
    gridded = min(len(problem.scheduling), 3) if problem.coefficients else 0
    cells = min(_MOST_CELLS, int(_MOST_GAINS ** (1 / max(gridded, 1)) + 1e-9))
    counts = [cells if i < gridded else 1 for i in range(len(problem.scheduling))]
    centres = [
        signal.low + (signal.high - signal.low) * (np.arange(count) + 0.5) / count
        for signal, count in zip(problem.scheduling, counts, strict=True)
    ]
    return Gains(np.array([_gain(problem, np.array([q])) for q in itertools.product(*centres)]), cells, gridded)


def _gain(problem: Problem, scheduling: Array) -> Array:
    """Riccati's recursion on z = (x, previous, w, ref, 1), until the gain settles.

    The held parts of z cannot be steered, so the algebraic equation has no solution, but the gain converges.
    """
    nx, nu, nw, nr = problem.n_states, problem.n_inputs, len(problem.disturbances), len(problem.references)
    size = nx + nu + nw + nr + 1
    x, previous, w, ref, one, u = np.split(np.eye(size + nu), np.cumsum([nx, nu, nw, nr, 1]))
    coefficients, tracking = problem.coefficients.at(scheduling), problem.tracking
    following = problem.dynamics.at(coefficients)[0] @ np.vstack([x, u, w, one])
    error = tracking.outputs.at(coefficients)[0] @ np.vstack([following, u, w, one]) - tracking.selector @ ref
    stage = error.T @ tracking.weight @ error + u.T @ problem.input_weight @ u
    stage += (u - previous).T @ problem.rate_weight @ (u - previous)
    step = np.vstack([following, u, w, ref, one])
    value, gain = np.zeros((size, size)), np.zeros((nu, size))
    for count in range(_MOST_STEPS):
        total = stage + step.T @ value @ step
        if not np.abs(total).max() < 1e100:  # a mode that no input reaches is growing
            break
        earlier, gain = gain, -np.linalg.lstsq(total[size:, size:], total[size:, :size], rcond=1e-14)[0]
        closed = np.vstack([np.eye(size), gain])
        value = closed.T @ total @ closed
        if count > size and np.allclose(gain, earlier, rtol=_SETTLED, atol=_SETTLED * np.abs(gain).max()):
            break
    return np.clip(gain, -1e25, 1e25)
