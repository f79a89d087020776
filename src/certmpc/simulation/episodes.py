"""Episodes: closed loops that are drawn at random, each independently of the others."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from certmpc.arrays import Array
from certmpc.data.sampling import all_placed, drawn_range, uniform_points
from certmpc.exact.solver import solve
from certmpc.model.problem import Parameters, Problem, Signal
from certmpc.simulation.loop import LoopTrace, exact_mpc, simulate_all
from certmpc.simulation.sensing import Episode
from certmpc.simulation.settings import EpisodeSettings
from certmpc.simulation.suite import own_scenarios, within_change

_KNOTS = 10  # the most levels of a signal in an episode; each lasts a tenth to a half of it
_REDRAWS = 20  # of a start from which no plan is feasible
_START_NOISE = 0.02  # of a state's range: the standard deviation about a scenario's own state
_SIGNAL_NOISE = 0.1  # the same for the factor on a scenario's references and disturbances
_KICKS = 2.0  # in an episode, on average
_KICK, _PROCESS_NOISE = 0.05, 0.001  # of a state's range: the standard deviations of a kick, and of the noise in a step
_BATCH_FLOATS = 10_000_000  # in the traces of the episodes that run side by side


class Episodes:
    """A share of them varies the user's scenarios, if there are any: `followed` has exact MPC's trace of each.

    If they are `kicked`, the state jumps now and then, and every other episode has process noise.
    """

    def __init__(
        self, problem: Problem, followed: Sequence[LoopTrace], steps: int, scenario_share: float, kicked: bool = False
    ) -> None:
        self.kicked = kicked
        self._widths = np.ptp(problem.ranges[:, : problem.n_states], axis=0) * _continuous(problem.states)
        self.problem, self.followed, self.steps = problem, followed, steps
        self.scenario_share = scenario_share if followed else 0.0

    @property
    def description(self) -> str:
        parts = (
            (1 - self.scenario_share, "from a random feasible start, with random signals within their ranges"),
            (self.scenario_share, "a stretch of one of the scenarios, with noise"),
        )
        kicks = "; all with kicks to the state, and half with process noise" * self.kicked
        return "; ".join(f"{share:.0%} {words}" for share, words in parts if share) + kicks

    @property
    def batch_size(self) -> int:
        floats = self.steps * (len(self.problem.columns) + 2 * self.problem.n_plan + 2 * self.problem.n_states)
        return max(1, _BATCH_FLOATS // floats)

    def batches(self, count: int, seed: tuple[int, ...]) -> Iterator[list[Episode]]:
        size = self.batch_size
        for number, start in enumerate(range(0, count, size)):
            random = np.random.default_rng([*seed, number])
            follows = random.random(min(size, count - start)) < self.scenario_share
            fresh = iter(self._random(int(np.sum(~follows)), random))
            batch = [self._varied(random) if own else next(fresh) for own in follows]
            yield [self._with_kicks(episode, random) for episode in batch] if self.kicked else batch

    def _with_kicks(self, episode: Episode, random: np.random.Generator) -> Episode:
        sizes = np.where(random.random(episode.steps) < _KICKS / self.steps, _KICK, _PROCESS_NOISE * random.integers(2))
        widths = self._widths
        return replace(episode, kicks=random.normal(size=(episode.steps, len(widths))) * sizes[:, None] * widths)

    def _random(self, count: int, random: np.random.Generator) -> list[Episode]:
        """References and disturbances step, and the scheduling sweeps. `around` refers to the first state."""
        problem, horizon = self.problem, self.problem.horizon
        groups = problem.scheduling, problem.disturbances, problem.references
        levels = [self._signals(group, count, random, sweeps=i == 0) for i, group in enumerate(groups)]
        scheduling, disturbance, reference = courses = [values.copy() for values in levels]
        state, previous = np.empty((count, problem.n_states)), np.empty((count, problem.n_inputs))
        left = np.arange(count)
        for _ in range(_REDRAWS):
            drawn = problem.split(uniform_points(problem, len(left), random))
            state[left], previous[left] = drawn.state, drawn.previous
            for group, values, course in zip(groups, levels, courses, strict=True):
                course[left] = all_placed(group, values[left], state[left, None])
            signals = scheduling[left, :horizon], disturbance[left, :horizon], reference[left, 1 : horizon + 1]
            past = np.repeat(previous[left, None], problem.memory, axis=1)
            left = left[~solve(problem, problem.join(Parameters(state[left], *signals, past))).feasible]
        parts = zip(state, previous, scheduling, disturbance, reference, strict=True)
        return [Episode("episode", self.steps, *own, seed=int(random.integers(2**62))) for own in parts]

    def _signals(
        self, signals: tuple[Signal, ...], count: int, random: np.random.Generator, sweeps: bool = False
    ) -> Array:
        """(count, time, signals), not yet `placed`.

        A previewed signal with `values` is a schedule, such as a gait. Each level lasts a part of the horizon.
        """
        time = np.arange(self.steps + self.problem.horizon + 1)
        values = np.empty((count, len(time), len(signals)))
        for own in values:
            for j, signal in enumerate(signals):
                if signal.values and signal.preview:
                    longest = max(1, self.problem.horizon // 2)
                    knots = np.append(0.0, np.cumsum(random.integers(1, longest, len(time), endpoint=True)))
                else:
                    knots = np.append(0.0, np.cumsum(random.uniform(1 / _KNOTS, 0.5, _KNOTS))) * self.steps
                levels = random.uniform(*drawn_range(signal), len(knots))
                held = levels[np.searchsorted(knots, time, side="right") - 1]
                own[:, j] = np.interp(time, knots, levels) if sweeps else held
        return within_change(signals, values)

    def _varied(self, random: np.random.Generator) -> Episode:
        """It starts at a random time, near where exact MPC is then."""
        problem = self.problem
        trace = self.followed[int(random.integers(len(self.followed)))]
        scenario, steps = trace.scenario, min(self.steps, trace.scenario.steps)
        first = int(random.integers(max(len(trace.points) - steps, 0), endpoint=True))
        stretch = slice(first, first + steps + problem.horizon + 1)
        groups = problem.disturbances, problem.references
        disturbance, reference = (
            values[0] + (values[stretch] - values[0]) * random.normal(1.0, _SIGNAL_NOISE * _continuous(signals))
            for signals, values in zip(groups, (scenario.disturbance, scenario.reference), strict=True)
        )
        state = trace.states[first] + random.normal(0.0, _START_NOISE * self._widths)
        previous = trace.steps.u[first - 1] if first else scenario.previous
        signals = scenario.scheduling[stretch], disturbance, reference
        own = () if trace.own_states is None else tuple(trace.own_states[first])
        seed = int(random.integers(2**62))
        return Episode(scenario.name, steps, state, previous, *signals, scenario.plant, seed, own_state=own)


def _continuous(signals: Sequence[Signal]) -> Array:
    """Which may get noise: those that are not kept to some `values`."""
    return np.array([not signal.values for signal in signals], dtype=bool)


def episodes_of(problem: Problem, folder: Path, settings: EpisodeSettings, kicked: bool = False) -> Episodes:
    """`folder` holds the user's scenario file, if there is one."""
    followed = simulate_all(
        problem, own_scenarios(problem, folder) if settings.scenario_share else [], exact_mpc(problem)
    )
    return Episodes(problem, followed, settings.steps, settings.scenario_share, kicked)
