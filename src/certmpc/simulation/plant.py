"""A user's plant, integrated from one sample to the next."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from certmpc.algebra.coefficients import NUMPY_FUNCTIONS
from certmpc.algebra.expression import Expression
from certmpc.arrays import Array
from certmpc.data.scenarios import Scenario, TruePlant
from certmpc.data.time_signals import SWITCHES, value_of
from certmpc.model.problem import Problem
from certmpc.observer.design.numbers import spreads
from certmpc.simulation.integrator import Integrator

_SWITCH_WIDTH = 1e-5  # of what the argument of sign() or step() moves by, over the sizes of the states
_PROBE = 1e-3  # of those sizes: the change by which that is found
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
        self.names = [*(state.name for state in problem.states), *plant.own_states]
        self.held_names = [u.name for u in problem.inputs] + [s.name for s in problem.scheduling + problem.disturbances]
        self.own_states = np.zeros((len(scenarios), scenarios[0].steps + 1, len(plant.own_states)))
        for states, scenario in zip(self.own_states, scenarios, strict=True):
            states[0, : len(scenario.own_state)] = scenario.own_state
        widths = spreads([(state.low, state.high) for state in problem.states])
        self.sizes = np.tile(np.append(widths, [_LEAST_SIZE] * len(plant.own_states)), (len(scenarios), 1))
        self.integrator = Integrator(len(scenarios))
        self._switches = any(map(_has_switch, (*plant.definitions.values(), *plant.derivatives)))
        self._widths: list[Array] = []  # (N,) for each switch, in the order of evaluation
        self._held = np.empty((len(scenarios), len(self.held_names)))

    def step(self, live: Array, k: int, states: Array, inputs: Callable[[float], Array], signals: Array) -> Array:
        """The problem's states one step later. `inputs` gives those that arrive at a share of the step.

        The columns of `signals` are the scheduling and the disturbances.
        """
        first = self.problem.n_states
        states = np.hstack([states, self.own_states[live, k]])
        self.sizes[live, first:] = np.maximum(self.sizes[live, first:], np.abs(states[:, first:]))
        for start, end in pairwise(sorted({0.0, 1.0, *(entry.fraction for entry in self.problem.inputs)})):
            self._held[live] = np.hstack([inputs(start), signals])
            if self._switches:
                self._measure_switches(live, states)
            duration = (end - start) * self.problem.dt
            states = self.integrator.advance(self._slope, live, states, self.sizes[live], duration)
        self.own_states[live, k + 1] = states[:, first:]
        return states[:, :first]

    def _measure_switches(self, live: Array, states: Array) -> None:
        def measured(name: str, argument: Array) -> Array:
            moved = np.broadcast_to(argument, (len(self.names) + 1, len(live)))
            self._widths.append(np.zeros(len(self.sizes)))
            self._widths[-1][live] = np.nansum(np.abs(moved[1:] - moved[0]), axis=0) * _SWITCH_WIDTH / _PROBE
            return SWITCHES[name](argument)

        self._widths = []
        nudges = _PROBE * np.eye(len(self.names) + 1, len(self.names), -1)[:, None] * self.sizes[live]
        self._derivatives(states + nudges, live, measured)

    def _slope(self, states: Array, copies: Array) -> Array:
        """A switch is a steep ramp. A true jump would chatter without end where it holds a state, as friction does."""
        widths = iter(self._widths)

        def ramp(name: str, argument: Array) -> Array:
            width = next(widths)[copies]
            share = argument / width
            steep = np.clip(share, -1.0, 1.0) if name == "sign" else np.clip(share + 1.0, 0.0, 1.0)
            return np.where(width > 0, steep, SWITCHES[name](argument))

        return self._derivatives(states, copies, ramp)

    def _derivatives(self, states: Array, copies: Array, switch: Callable[[str, Array], Array]) -> Array:
        functions = NUMPY_FUNCTIONS | {name: partial(switch, name) for name in SWITCHES}
        values = self.plant.constants | dict(zip(self.held_names, self._held[copies].T, strict=True))
        values |= {name: states[..., i] for i, name in enumerate(self.names)}
        for name, expression in self.plant.definitions.items():
            values[name] = value_of(expression, values, functions)
        slopes = np.empty_like(states)
        for i, expression in enumerate(self.plant.derivatives):
            slopes[..., i] = value_of(expression, values, functions)
        return slopes


def _has_switch(expression: Expression) -> bool:
    return (expression.kind == "call" and expression.text in SWITCHES) or any(map(_has_switch, expression.operands))
