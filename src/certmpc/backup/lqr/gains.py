"""The backup's gains: LQR that tracks held references against held disturbances, on a scheduling grid."""

import itertools
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.model.memory import augmented, remembered, stage_matrix
from certmpc.model.problem import Problem

_MOST_GAINS = 8
_MOST_CELLS = 4  # per scheduling variable
_MOST_STEPS = 2000
_SETTLED = 1e-9


@dataclass(frozen=True)
class Gains:
    """u = table[cell] (x, past inputs, w_0, ref_1, 1). The first `gridded` scheduling variables each have
    `cells` equal cells over their range, and the last of them varies fastest in the table."""

    table: Array
    cells: int
    gridded: int


def gain_columns(problem: Problem) -> Array:
    """The parameter that each gain but the constant acts on; -1 for a past input that is none, whose gain is 0."""
    layout = problem.layout
    past = np.array([layout.past[age, i] for i, age in remembered(problem)], dtype=int)
    return np.concatenate([layout.state, past, layout.disturbance[0], layout.reference[0]])


def lqr_gains(problem: Problem) -> Gains:
    has_column = problem.scheduling_columns[0] >= 0  # the step's index has none, and is taken as 0
    gridded = 0 if problem.affine else min(int(has_column.sum()), 3)
    cells = min(_MOST_CELLS, int(_MOST_GAINS ** (1 / max(gridded, 1)) + 1e-9))
    counts = [cells if i < gridded else 1 for i in range(len(has_column))]
    centres = [
        signal.low + (signal.high - signal.low) * (np.arange(count) + 0.5) / count * varies
        for signal, count, varies in zip(problem.all_scheduling, counts, has_column, strict=True)
    ]
    return Gains(np.array([_gain(problem, np.array(q)) for q in itertools.product(*centres)]), cells, gridded)


def _gain(problem: Problem, scheduling: Array) -> Array:
    """Riccati's recursion on the state, the past inputs and the held signals, until the gain settles.

    The held parts cannot be steered, so the algebraic equation has no solution, but the gain converges.
    """
    coefficients, nu = problem.coefficients.at(scheduling), problem.n_inputs
    step = augmented(problem, coefficients)
    stage = stage_matrix(problem, step, coefficients)
    inputs = np.arange(step.size, step.size + nu)
    others = np.delete(np.arange(len(stage)), inputs)
    following = np.vstack([step.following, np.eye(len(stage))[step.size + nu :]])
    value, gain = np.zeros((len(others), len(others))), np.zeros((nu, len(others)))
    for count in range(_MOST_STEPS):
        total = stage + following.T @ value @ following
        if not np.abs(total).max() < 1e100:  # a mode that no input reaches is growing
            break
        earlier, gain = (
            gain,
            -np.linalg.lstsq(total[np.ix_(inputs, inputs)], total[np.ix_(inputs, others)], rcond=1e-14)[0],
        )
        closed = np.insert(np.eye(len(others)), step.size, gain, axis=0)
        value = closed.T @ total @ closed
        if count > len(others) and np.allclose(gain, earlier, rtol=_SETTLED, atol=_SETTLED * np.abs(gain).max()):
            break

    # From deviations to the parameters themselves.
    columns = gain_columns(problem)
    gain[:, -1] += problem.origin[problem.stack["u"]] - gain[:, :-1] @ np.append(problem.operating_point, 0.0)[columns]
    return np.clip(gain, -1e25, 1e25)
