"""The points that exact MPC visits in episodes, for training."""

import math

import numpy as np

from certmpc.arrays import Array
from certmpc.data.sampling import uniform_points
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.figures import diverged
from certmpc.simulation.loop import exact_mpc, simulate_all, state_sizes

_NEAR = 3.0  # times a state's range: how far an episode counts that then diverges, or ends with no plan


def visited_points(episodes: Episodes, count: int, seed: tuple[int, ...]) -> Array:
    """(count, n_columns) in float32 and in random order. Uniform points stand in for the steps that do not count."""
    problem = episodes.problem
    found = []
    for batch in episodes.batches(math.ceil(count / episodes.steps), seed):
        for trace in simulate_all(problem, batch, exact_mpc(problem), until_uncertified=True):
            near = (np.abs(trace.points[:, : problem.n_states]) < _NEAR * state_sizes(problem)).all(axis=1)
            found.append(trace.points[trace.steps.certified & (near | (not diverged(problem, trace)))])
    random = np.random.default_rng(seed)
    found.append(uniform_points(problem, max(count - sum(map(len, found)), 0), random))
    return random.permutation(np.concatenate(found))[:count]
