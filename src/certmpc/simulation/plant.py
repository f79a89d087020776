"""A user's plant, integrated from one sample to the next."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from certmpc.arrays import Array
from certmpc.data.scenarios import Scenario, TruePlant
from certmpc.model.problem import Problem
from certmpc.observer.design.numbers import spreads
from certmpc.simulation.formulas import Formulas
from certmpc.simulation.integrator import Integrator

_LEAST_SIZE = 1e-3  # of a state that has no range


def arriving(problem: Problem, past: Array, u: Array, share: float = 1.0) -> Array:
    """(N, n_inputs): what reaches the plant at this share of the step in which u follows the `past` inputs."""
    delays = [entry.delay + (share < entry.fraction) for entry in problem.inputs]
    return np.append(u[:, None], past, axis=1)[:, delays, range(problem.n_inputs)]


class Integration:
    """For scenarios of one plant and one length. `own_states` (N, steps + 1, .) has those that only the plant has."""

    def __init__(self, problem: Problem, plant: TruePlant, scenarios: Sequence[Scenario]) -> None:
        self.problem = problem
        self.plant = plant
        names = [*(state.name for state in problem.states), *plant.own_states]
        held_names = [u.name for u in problem.inputs] + [s.name for s in problem.scheduling + problem.disturbances]
        self.own_states = np.zeros((len(scenarios), scenarios[0].steps + 1, len(plant.own_states)))
        for states, scenario in zip(self.own_states, scenarios, strict=True):
            states[0, : len(scenario.own_state)] = scenario.own_state
        widths = spreads([(state.low, state.high) for state in problem.states])
        self.sizes = np.tile(np.append(widths, [_LEAST_SIZE] * len(plant.own_states)), (len(scenarios), 1))
        self.integrator = Integrator(Formulas(plant, names, held_names), len(scenarios))

    def step(self, live: Array, k: int, states: Array, inputs: Callable[[float], Array], signals: Array) -> Array:
        """The problem's states one step later. `inputs` gives those that arrive at a share of the step.

        The columns of `signals` are the scheduling and the disturbances.
        """
        first = self.problem.n_states
        states = np.hstack([states, self.own_states[live, k]])
        self.sizes[live, first:] = np.maximum(self.sizes[live, first:], np.abs(states[:, first:]))
        for start, end in pairwise(sorted({0.0, 1.0, *(entry.fraction for entry in self.problem.inputs)})):
            held = np.hstack([inputs(start), signals])
            duration = (end - start) * self.problem.dt
            states = self.integrator.advance(live, states, self.sizes[live], held, duration)
        self.own_states[live, k + 1] = states[:, first:]
        return states[:, :first]
