"""The points that exact MPC visits in episodes, for training."""

import numpy as np

from certmpc.arrays import Array
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.loop import exact_mpc, simulate_all, state_sizes

_FARTHEST = 1000.0  # times a state's range: beyond that the loop is lost, and teaches nothing


def visited_points(episodes: Episodes, count: int, seed: tuple[int, ...]) -> Array:
    """(n, n_columns) in float32 and in random order. An episode counts until it has no plan."""
    problem, found = episodes.problem, []
    for batch in episodes.batches(count, seed):
        for trace in simulate_all(problem, batch, exact_mpc(problem), until_uncertified=True):
            near = (np.abs(trace.points[:, : problem.n_states]) < _FARTHEST * state_sizes(problem)).all(axis=1)
            found.append(trace.points[trace.steps.certified & near])
    return np.random.default_rng(seed).permutation(np.concatenate(found))
