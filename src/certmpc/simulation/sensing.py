"""What a controller is given in place of the truth: noisy states, or the estimates of the problem's observer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from certmpc.arrays import Array
from certmpc.problem import Problem
from certmpc.problem.scenarios import Scenario


@dataclass(frozen=True)
class Episode(Scenario):
    """A scenario that was drawn at random. Its noise has a seed of its own, and includes that of the observer."""

    seed: int = 0


class Sensing:
    """For scenarios of one plant and one length. `live` numbers those that still run."""

    def __init__(self, problem: Problem, scenarios: Sequence[Scenario], policy: object) -> None:
        self.problem, plant, steps = problem, scenarios[0].plant, scenarios[0].steps
        randoms = [np.random.default_rng(s.seed if isinstance(s, Episode) else 0) for s in scenarios]
        self.state_noise = None
        if plant and plant.noise.any():
            self.state_noise = np.stack([r.normal(size=(steps, problem.n_states)) * plant.noise for r in randoms])

    def given(self, live: Array, k: int, truth: Array) -> Array:
        points = truth.copy()
        if self.state_noise is not None:
            points[:, : self.problem.n_states] += self.state_noise[live, k]
        return points

    def applied(self, live: Array, given: Array, u: Array) -> None:
        pass
