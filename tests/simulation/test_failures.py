"""Where exact MPC itself fails, and where it only seems to."""

from dataclasses import replace

import pytest
from support import ROOT, example, structure_of

from certmpc import Bundle, load_problem
from certmpc.budgets import Budgets
from certmpc.checker.sources import Checker
from certmpc.codegen.sources import write_sources
from certmpc.controller import controller_sources
from certmpc.release.closed_loop import loop_refusals
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.failures import describe_failures, exact_failures

UNTUNED = ROOT / "tests" / "expected"


def failures(problem, steps):
    return exact_failures(Episodes(problem, [], steps, 0, kicked=True))


def test_walking_diverges_without_its_tuning_and_not_with_it():
    words = describe_failures(failures(load_problem(UNTUNED / "walking.yaml"), 200))
    assert "it diverges in 1" in words
    assert "Q_terminal" in words
    assert failures(example("walking"), 200)["failed"] == 0


def test_a_noisy_estimate_is_blamed_with_the_limit_and_the_amount():
    found = failures(load_problem(UNTUNED / "quad_tank.yaml"), 40)
    worst = found["limits"][0]
    assert f"breaks constraints[1] by up to {worst['by']:.3g} in {worst['episodes']}" in describe_failures(found)
    assert describe_failures(found).endswith("Set `observer.confidence`")


def test_a_load_that_no_input_can_carry_is_blamed_on_the_ranges():
    words = describe_failures(exact_failures(Episodes(example("buck"), [], 200, 0), count=20))
    assert "breaks peak_current" in words
    assert "Narrow the `range`" in words


def test_the_hardest_episodes_that_are_compared_too_do_not_hide_its_failures():
    episodes = Episodes(example("walking"), [], 5, 0)
    held_out = {"compared": 140, "exact": {"episodes": 100, "diverged": 30, "got_through": 70}}
    assert exact_failures(episodes, held_out, count=4)["episodes"] == 4
    held_out["exact"]["got_through"] = 100
    assert exact_failures(episodes, held_out, count=4) is None


@pytest.mark.slow
def test_kicks_and_a_lead_car_that_jumps_are_no_fault_of_the_tuning():
    found = failures(example("braking"), 200)
    assert found["episodes"] > 190
    assert describe_failures(found) == ""


@pytest.mark.slow
def test_only_a_gate_with_the_budget_refuses(tmp_path):
    problem = load_problem(UNTUNED / "walking.yaml")
    structure = replace(structure_of(problem, "interior"), priced_rows=(), refinements=20, tightening=2.0)
    write_sources(controller_sources(Checker(problem), structure), tmp_path)
    problem.save(tmp_path)
    bundle = Bundle(tmp_path, {"problem": "problem.yaml", "files": {}, "backup": {"kind": "auto"}})
    others = Budgets(violations=None, failed_episodes=None, loop_cost=None)
    assert loop_refusals(bundle, others) == []
    (rule,) = loop_refusals(bundle, replace(others, exact_failures=0.1))
    assert rule.startswith("budgets.exact_failures: exact MPC itself fails in 1")
