"""`observer.confidence`, against the share of the steps at which a noisy loop breaks its limit."""

import numpy as np
import pytest
from support import cart

from certmpc import InputError
from certmpc.simulation.loop import exact_mpc, simulate_all
from certmpc.simulation.sensing import Episode


def at_a_wall(folder, confidence, bounds=(-1, 0.5), **sensor):
    """The reference is far beyond the limit, and the input can always bring the estimate back to it."""
    return cart(
        folder,
        horizon=2,
        states={"x": {"range": [-1, 1], "bounds": list(bounds)}},
        inputs={"force": {}},
        dynamics={"method": "discrete", "equations": {"x": "0.9 * x + force"}},
        references={"x": {"range": [0, 2]}},
        cost={"Q": 1, "R": 0.01},
        observer={
            "measurements": {"x": {"noise": 0.05, **sensor}},
            "process_noise": {"x": 0.03},
            "confidence": confidence,
        },
    )


@pytest.mark.parametrize("sensor", [{}, pytest.param({"delay": 2, "every": 3}, marks=pytest.mark.slow)])
def test_a_limit_that_is_ridden_breaks_at_the_stated_rate(tmp_path, sensor):
    problem = at_a_wall(tmp_path, 0.9, **sensor)
    none, wanted = np.zeros((103, 0)), np.full((103, 1), 2.0)
    episodes = [Episode("wall", 100, np.zeros(1), np.zeros(1), none, none, wanted, seed=i) for i in range(400)]
    states = np.array([trace.states[20:98, 0] for trace in simulate_all(problem, episodes, exact_mpc(problem))])
    by_phase = (states > 0.5).reshape(400, -1, sensor.get("every", 1)).mean(axis=(0, 1))
    assert by_phase.max() == pytest.approx(0.1, abs=0.012)


def test_a_confidence_that_cannot_be_had_is_refused(tmp_path):
    with pytest.raises(InputError, match="confidence: it is a probability"):
        at_a_wall(tmp_path, 99)
    with pytest.raises(InputError, match=r"moves x bounds by a standard deviation of 0\.0"):
        at_a_wall(tmp_path, 0.999, bounds=(0.45, 0.5))
