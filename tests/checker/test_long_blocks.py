"""A control horizon with more moves than a byte can number."""

import numpy as np
from support import STRICT, cart, without_policy

from certmpc.backup.lqr import Lqr
from certmpc.codegen.host import Controller


def test_each_step_applies_its_own_move(tmp_path):
    dynamics = {"method": "discrete", "equations": {"x": "0.5 * x + u"}}
    signals = {"states": {"x": {"range": [-1, 1]}}, "inputs": {"u": {"bounds": [-1, 1]}}}
    problem = cart(tmp_path, horizon=262, control_horizon=260, dynamics=dynamics, cost={"Q": 0, "R": 1}, **signals)
    controller = Controller(problem, without_policy(problem, Lqr(), move="(float)i / 512.0f"), [*STRICT, "-O0"])
    assert (512 * controller(np.zeros((1, 1))).plan[0] == [*range(260), 259, 259]).all()
