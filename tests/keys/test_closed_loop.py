"""`NAME_advance` shifts its last answer by a step, onto rows that may be lifted there."""

from dataclasses import replace

import pytest
from support import STRICT, cart, structure_of
from variants import FEATURES

from certmpc.advance import Pace
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller
from certmpc.controller import controller_sources
from certmpc.simulation.figures import loop_cost
from certmpc.simulation.loop import exact_mpc, simulate_all
from certmpc.simulation.sensing import Firmware
from certmpc.simulation.suite import default_scenarios

MIXTURES = {
    "held": FEATURES["transfer"] | FEATURES["shared slack"] | FEATURES["variable"],
    "stepped": FEATURES["steps"] | FEATURES["from"] | FEATURES["norm"],
}


@pytest.mark.parametrize(
    ("name", "plan"),
    [
        ("held", "active_set"),
        pytest.param("held", "interior", marks=pytest.mark.slow),
        *(pytest.param("stepped", plan, marks=pytest.mark.slow) for plan in ("active_set", "interior")),
    ],
)
def test_a_few_iterations_follow_exact_mpc(tmp_path, name, plan):
    problem = cart(tmp_path, **MIXTURES[name])
    structure = replace(structure_of(problem, plan), refinements=20, tightening=4.0, priced_rows=())
    sources = controller_sources(Checker(problem), structure, pace=Pace(3, "memory"))
    firmware = Firmware(Controller(problem, sources, STRICT), sources, advances=True)
    loops = (simulate_all(problem, default_scenarios(problem), policy) for policy in (firmware, exact_mpc(problem)))
    for ours, exact in zip(*loops, strict=True):
        assert ours.steps.certified.mean() > 0.97
        assert loop_cost(problem, ours) == pytest.approx(loop_cost(problem, exact), rel=0.05)
