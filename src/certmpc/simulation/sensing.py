"""What a controller is given in place of the truth: noisy states, or the estimates of the problem's observer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Controller, Steps
from certmpc.data.scenarios import Scenario
from certmpc.model.problem import Problem
from certmpc.observer import measure
from certmpc.observer.host import Observer
from certmpc.simulation.plant import arriving


@dataclass(frozen=True)
class Episode(Scenario):
    """A scenario that was drawn at random. Its noise has a seed of its own."""

    seed: int = 0
    kicks: Array | None = None  # (steps, n_states): added to the plant's state after each step


class Firmware:
    """A policy with its own observer's C. Any other policy runs through the observer that the problem generates.

    If it `advances`, a loop runs `NAME_advance` from a memory that was reset, and otherwise `NAME_step`.
    """

    def __init__(self, controller: Controller, sources: Mapping[str, str], advances: bool = False) -> None:
        self.controller = controller
        self.advances = advances
        self.observer = Observer(controller.problem, sources) if controller.problem.observer else None

    def __call__(self, points: Array) -> Steps:
        return self.controller(points)


def control_of(policy: Callable[[Array], Steps], count: int) -> Callable[[Array, Array], Steps]:
    """For so many loops side by side. It takes the numbers of those that still run, and their points."""
    if not (isinstance(policy, Firmware) and policy.advances):
        return lambda _, points: policy(points)
    memories = policy.controller.start(count)

    def control(live: Array, points: Array) -> Steps:
        memory = memories[live]
        steps = policy.controller.advance(memory, points)
        memories[live] = memory
        return steps

    return control


def kicks_of(problem: Problem, scenario: Scenario) -> Array:
    """(steps, n_states)"""
    if isinstance(scenario, Episode) and scenario.kicks is not None:
        return scenario.kicks
    return np.zeros((scenario.steps, problem.n_states))


class Sensing:
    """For scenarios of one plant and one length. `live` numbers those that still run.

    An observer starts from the first state, and with its unknown disturbances at the operating point.
    `samples` (N, steps, measurements) has what it was given, with NaN where nothing arrived.
    """

    def __init__(self, problem: Problem, scenarios: Sequence[Scenario], policy: object) -> None:
        self.problem, plant, design = problem, scenarios[0].plant, problem.observer
        self.observer = policy.observer if isinstance(policy, Firmware) else _generated(problem) if design else None
        randoms = [np.random.default_rng(s.seed if isinstance(s, Episode) else 0) for s in scenarios]

        def noise(deviations: Array) -> Array:
            drawn = np.stack([random.normal(size=(scenarios[0].steps, len(deviations))) for random in randoms])
            return np.asarray(drawn * deviations * np.array([s.noisy for s in scenarios])[:, None, None])

        self.state_noise = noise(plant.noise) if plant and plant.noise.any() else None
        self.sensors = design.measurements if design else ()
        self.samples = noise(np.array([sensor.noise * (self.state_noise is None) for sensor in self.sensors]))
        for j, sensor in enumerate(self.sensors):
            steps = np.arange(scenarios[0].steps)
            self.samples[:, (steps % sensor.every > 0) | (steps < sensor.delay), j] = np.nan
        self.acting = np.stack([scenario.previous for scenario in scenarios]).astype(np.float64)
        if design:
            unknown = [signal for signal in problem.disturbances if signal.name in design.unknown]
            self.unknown = [problem.columns.index(column) for s in unknown for column in problem.columns_of(s)]

    def given(self, live: Array, k: int, truth: Array) -> Array:
        points = truth.copy()
        if self.state_noise is not None:
            points[:, : self.problem.n_states] += self.state_noise[live, k]
        if not self.observer:
            return points
        readings = measure(self.problem, points, self.acting[live])
        for j, sensor in enumerate(self.sensors):
            if k + sensor.delay < self.samples.shape[1]:
                self.samples[live, k + sensor.delay, j] += readings[:, j]
        points[:, self.unknown] = self.problem.operating_point[self.unknown]
        if k == 0:
            self.memory = self.observer.start(points)
        memory = self.memory[live]
        points = self.observer.correct(memory, self.samples[live, k], points)
        self.memory[live] = memory
        return points

    def applied(self, live: Array, given: Array, u: Array) -> None:
        if self.observer:
            memory = self.memory[live]
            self.observer.predict(memory, given, u)
            self.memory[live] = memory
            self.acting[live] = arriving(self.problem, self.problem.split(given).past, u)


@lru_cache(maxsize=4)
def _generated(problem: Problem) -> Observer:
    return Observer(problem)
