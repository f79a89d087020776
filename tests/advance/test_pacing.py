"""Choosing the iterations of NAME_advance from episodes and from the time budget."""

from dataclasses import replace

import numpy as np
import pytest
from projects import inside, run_stages, tiny_project
from support import cart, structure_of, uniform, write_problem
from variants import speed

from certmpc import CertmpcError, InputError, ecu
from certmpc.advance import Pace
from certmpc.checker.sources import Checker
from certmpc.cli import check
from certmpc.codegen.host import Controller
from certmpc.controller import controller_sources
from certmpc.pacing.choice import PaceSearch
from certmpc.pacing.costs import PaceCosts, TimeBudget
from certmpc.pacing.settings import AdvanceSettings
from certmpc.release.measurement import target_build
from certmpc.release.worst_runs import measure_advance
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.figures import violations
from certmpc.simulation.holdout import hold_out_episodes
from certmpc.simulation.loop import exact_mpc, simulate_all
from certmpc.simulation.sensing import Firmware

TARGET = ecu.Target("cortex_m4f", 1e6, 1.0, "thumb")  # an instruction takes a microsecond
pytestmark = pytest.mark.xdist_group("pacing")


@pytest.fixture(scope="module")
def design(tmp_path_factory):
    problem = cart(tmp_path_factory.mktemp("cart"), horizon=8, **speed())
    structure = replace(structure_of(problem, "active_set"), priced_rows=(), price_scales=(), tightening=4.0)
    return Checker(problem), structure


@pytest.fixture(scope="module")
def cost_of(design):
    return PaceCosts(*design, {}, TARGET)


@pytest.fixture(scope="module")
def search(design, cost_of):
    return PaceSearch(*design, {}, Episodes(design[0].problem, [], 100, 0, kicked=True), [], 60, (0,), cost_of)


def budget_of(instructions):
    return TimeBudget(TARGET, 1e-6 * (instructions + 0.5), 1.0)


def test_the_chosen_iterations_meet_the_goals_in_fresh_episodes_and_stricter_goals_take_more(design, search):
    checker, structure = design
    choice = search.choose(AdvanceSettings(), None)
    assert choice.shortfall is None
    sources = controller_sources(checker, structure, pace=choice.chosen.pace)
    firmware = Firmware(Controller(checker.problem, sources), sources, advances=True)
    fresh = hold_out_episodes(Episodes(checker.problem, [], 100, 0, kicked=True), firmware, 200, 0.5, (99,))
    assert fresh["certified_share"] >= 0.99
    assert fresh["unfinished"] == 0
    assert fresh["cost"] <= 1.01 * fresh["cost_exact"]
    strict = search.choose(AdvanceSettings(certified_share=0.9999), None)
    assert strict.chosen.pace.iterations > choice.chosen.pace.iterations


def test_a_budget_gets_the_most_iterations_that_fit_and_what_they_miss_is_said(search, cost_of):
    choice = search.choose(AdvanceSettings(), budget_of(cost_of(Pace(2, "memory"))))
    assert choice.chosen.pace == Pace(2, "memory")
    assert "with 2 iterations, the loop certifies" in choice.shortfall
    assert "over budgets.time_share" in choice.shortfall
    with pytest.raises(CertmpcError, match="no controller fits into"):
        search.choose(AdvanceSettings(), budget_of(cost_of(Pace(1, "memory")) - 1))


def test_the_users_own_iterations_stand(search):
    assert search.choose(AdvanceSettings(iterations=7), budget_of(10)).chosen.pace.iterations == 7


def test_the_bound_of_a_pace_is_that_of_the_code_that_ships_and_is_near_its_worst_call(design, cost_of):
    checker, structure = design
    problem, pace = checker.problem, Pace(4, "memory")
    sources = controller_sources(checker, structure, pace=pace)
    with target_build(problem, sources, TARGET) as build:
        runs, measured = measure_advance(build, [uniform(problem, 10)], uniform(problem, 10, 1), 150)
    bound, worst = measured.figures["instructions_bound"], measured.figures["instructions_max"]
    assert cost_of(pace) == pytest.approx(bound, rel=0.02)
    assert worst <= bound <= 1.7 * worst
    assert not runs.disagreements(problem, runs.on_host(Controller(problem, sources)), measured.steps)[:10].any()


def test_a_budget_that_nothing_meets_stops_the_first_stage_and_certmpc_check_warns(tmp_path, capsys):
    file = write_problem(tmp_path, dt=1e-5)
    project = tiny_project(tmp_path / "project", file, target="cortex_m4f")
    with pytest.raises(InputError, match=r"budgets.time_share: no controller fits into 10 us on the cortex_m4f"):
        run_stages(project, ["check"])
    with inside(project):
        check(file, None)
    assert "no controller fits into 10 us on the cortex_m4f" in capsys.readouterr().err


def test_a_kick_over_a_limit_is_no_violation_of_the_controllers(design):
    problem = design[0].problem
    (episode,) = next(Episodes(problem, [], 20, 0, kicked=True).batches(1, (0,)))
    kicks = np.zeros_like(episode.kicks)
    kicks[-1, 1] = 5.0
    (trace,) = simulate_all(problem, [replace(episode, kicks=kicks)], exact_mpc(problem))
    assert trace.states[-1, 1] > 4
    assert not violations(problem, trace).any()


@pytest.mark.parametrize(("key", "value"), [("iterations", 0), ("certified_share", 99), ("excess_cost", -1)])
def test_a_bad_setting_is_named(key, value):
    with pytest.raises(InputError, match=f"params.yaml: advance.{key}: must be from"):
        AdvanceSettings(**{key: value})
