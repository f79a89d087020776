"""The scenarios that a controller is run on: the user's, or two that suit any problem."""

from pathlib import Path

import numpy as np

from certmpc.arrays import Array
from certmpc.data.sampling import SCENARIOS
from certmpc.problem.model import Problem, Signal
from certmpc.problem.scenarios import Scenario, load_scenarios
from certmpc.simulation.loop import exact_mpc, simulate

_STEPS = 200
_SIZES = (0.8, 0.4, 0.2, 0.1, 0.0)  # of the ranges


def scenarios_for(problem: Problem, folder: Path) -> list[Scenario]:
    """`folder` holds the user's scenario file, if there is one."""
    if (folder / SCENARIOS).exists():
        return load_scenarios(folder / SCENARIOS, problem)
    return [_largest_feasible(problem, name) for name in ("regulation", "tracking")]


def _largest_feasible(problem: Problem, name: str) -> Scenario:
    """The largest version of a scenario in which exact MPC always has a plan."""
    for size in _SIZES:
        scenario = _default(problem, name, size)
        if simulate(problem, scenario, exact_mpc(problem)).steps.certified.all():
            break
    return scenario


def _default(problem: Problem, name: str, size: float) -> Scenario:
    """regulation: from a far corner to rest. tracking: steps in every signal, as scheduling crosses its range."""
    time = np.arange(_STEPS + problem.horizon + 1)[:, None] / _STEPS

    def toward_ends(signals: tuple[Signal, ...], share: Array | float) -> Array:
        """From the value nearest to zero toward the high end, or the low end for every other signal."""
        low, high = np.array([s.low for s in signals]), np.array([s.high for s in signals])
        rest, share = np.clip(0.0, low, high), share * (-1.0) ** np.arange(len(signals))
        return np.asarray(rest + size * np.abs(share) * (np.where(share > 0, high, low) - rest))

    moving = name == "tracking"
    level = moving * np.select([time < 0.05, time < 0.35, time < 0.65], [0.0, 1.0, -1.0], 0.5)
    position = np.minimum(time, 1.0) if moving else np.full_like(time, 0.5)
    scheduling = [s.low for s in problem.scheduling] + position * [s.high - s.low for s in problem.scheduling]
    return Scenario(
        name=name,
        steps=_STEPS,
        state=toward_ends(problem.states, float(not moving)),
        previous=np.clip(
            problem.origin[problem.stack["u"]], *np.transpose([(u.lower, u.upper) for u in problem.inputs])
        ),
        scheduling=scheduling,
        disturbance=toward_ends(problem.disturbances, level / 4),
        reference=toward_ends(problem.references, level),
    )
