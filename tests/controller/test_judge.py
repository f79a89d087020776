"""The judge in float64 does not take its own rounding for a false certificate, and finds a small true fault."""

import numpy as np
from support import cart

from certmpc import solve
from certmpc.checker.sources import Checker
from certmpc.guarantee.judge import judge
from certmpc.guarantee.referee import Referee
from certmpc.model.rollout import roll_out


def test_a_cost_near_zero_whose_terms_are_large(tmp_path):
    """The plant rests, and the bill's terms cancel. So the optimum is 0, and the gap far below float64's rounding."""
    flows = {name: {"range": [0, 1]} for name in "abc"}
    cost = {"Q": [10, 1], "R": 0.1, "linear": "100 * c - 70.1 * a - 29.9 * b"}
    problem = cart(tmp_path, disturbances=flows, cost=cost)
    points = np.outer(np.linspace(0, 1, 50), [0, 0, 1, 1, 1, 0]).astype(np.float32)
    exact = solve(problem, points)
    optimal = exact.cost
    steps = Referee(problem, Checker(problem).sources(), ["-O0"])(points, exact.plan, exact.multipliers)
    assert steps.certified.all()
    assert (roll_out(problem, points, steps.plan).cost - optimal > steps.gap).any()
    assert not judge(problem, points, optimal, steps).false.any()
    assert judge(problem, points, optimal - 1e-10, steps).false.all()
