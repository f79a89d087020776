"""The scenarios that a controller is run on: the user's, or two that suit any problem."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from certmpc.arrays import Array
from certmpc.data.sampling import all_placed, drawn_range, placed
from certmpc.data.scenarios import Scenario, kept_scenarios, resting_inputs
from certmpc.exact.solver import solve
from certmpc.model.problem import Problem, Signal
from certmpc.simulation.figures import diverged
from certmpc.simulation.loop import exact_mpc, simulate_all

_STEPS = 200
_SIZES = (0.8, 0.4, 0.2, 0.1, 0.03)  # of the ranges
_CORNERS = 32


def own_scenarios(problem: Problem, folder: Path) -> list[Scenario]:
    """`folder` holds the user's scenario file, if there is one."""
    return kept_scenarios(folder, problem)


def scenarios_for(problem: Problem, folder: Path) -> list[Scenario]:
    return own_scenarios(problem, folder) or default_scenarios(problem)


def default_scenarios(problem: Problem) -> list[Scenario]:
    return list(_defaults(problem))


def within_change(signals: tuple[Signal, ...], values: Array) -> Array:
    """(..., time, signals): follows the values, by no more than a signal's `change` in a step."""
    most = np.array([np.inf if signal.change is None else signal.change for signal in signals])
    values = values.copy()
    for k in range(1, values.shape[-2] if np.isfinite(most).any() else 0):
        values[..., k, :] = np.clip(values[..., k, :], values[..., k - 1, :] - most, values[..., k - 1, :] + most)
    return values


@lru_cache(maxsize=4)
def _defaults(problem: Problem) -> tuple[Scenario, ...]:
    """The largest version of each in which exact MPC always has a plan and does not diverge, or else the nearest."""
    names = ("regulation", "tracking")
    versions = [_default(problem, name, size) for name in names for size in _SIZES]
    traces = simulate_all(problem, versions, exact_mpc(problem), until_uncertified=True)
    faults = [(not trace.steps.certified.all(), diverged(problem, trace)) for trace in traces]
    own = ([i for i, version in enumerate(versions) if version.name == name] for name in names)
    return tuple(versions[min(numbers, key=faults.__getitem__)] for numbers in own)


def _default(problem: Problem, name: str, size: float) -> Scenario:
    """regulation: from the costliest corner to rest. tracking: steps in every signal, as scheduling crosses its range.

    Without a reference, `tracking` starts from the opposite corner.
    """
    time = np.arange(_STEPS + problem.horizon + 1)[:, None] / _STEPS

    def toward_ends(signals: tuple[Signal, ...], share: Array) -> Array:
        """From rest toward the high end, or toward the low one for a negative share."""
        low, high = np.array([drawn_range(s) for s in signals]).reshape(-1, 2).T
        rest = np.where((low <= 0) & (high >= 0), 0.0, (low + high) / 2)
        return np.asarray(rest + size * np.abs(share) * (np.where(share > 0, high, low) - rest))

    def first_states(share: Array) -> Array:
        states = toward_ends(problem.states, share)
        for i, signal in enumerate(problem.states):
            states[..., i] = placed(signal, states[..., i], states)
        return states

    def stepped(signals: tuple[Signal, ...], delay: float) -> Array:
        level = np.select([time < 0.05 + delay, time < 0.35 + delay, time < 0.65 + delay], [0.0, 1.0, -1.0], 0.5)
        return within_change(signals, toward_ends(signals, moving * level * (-1.0) ** np.arange(len(signals))))

    moving = name == "tracking"
    position = np.minimum(time, 1.0) if moving else np.full_like(time, 0.5)
    low, high = np.array([drawn_range(s) for s in problem.scheduling]).reshape(-1, 2).T
    scheduling = within_change(problem.scheduling, low + position * (high - low))
    disturbance, reference = stepped(problem.disturbances, 0.15), stepped(problem.references, 0.0)
    previous = resting_inputs(problem, problem.origin[problem.stack["u"]], scheduling[0], disturbance[0], reference[1])

    corners = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS, problem.n_states))
    groups = [(problem.scheduling, scheduling), (problem.disturbances, disturbance), (problem.references, reference)]
    states = first_states(corners)
    held = [all_placed(signals, np.tile(values[0], (_CORNERS, 1)), states) for signals, values in groups]
    held.append(np.tile(previous, (_CORNERS, 1)))
    costs = solve(problem, problem.join(problem.held(states, *held))).cost
    corner = corners[np.argmax(np.where(np.isfinite(costs), costs.astype(np.float32), -np.inf))]
    share = corner if not moving else 0 * corner if problem.references else -corner
    state = first_states(share)
    scheduling, disturbance, reference = (all_placed(signals, values, state) for signals, values in groups)
    return Scenario(name, _STEPS, state, previous, scheduling, disturbance, reference)
