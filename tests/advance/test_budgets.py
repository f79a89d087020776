"""Examples that fit the default budgets only since a controller is printed for its own problem."""

import shutil
from dataclasses import replace

import pytest
from support import ROOT, STRICT, example, structure_of, uniform

from certmpc import choose_accuracy, ecu, solve
from certmpc.advance import Pace
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller, memory_floats
from certmpc.codegen.sources import compilable
from certmpc.controller import controller_sources
from certmpc.data.scenarios import load_scenarios
from certmpc.guarantee.judge import judge
from certmpc.pacing.costs import TimeBudget
from certmpc.policy import policy_of
from certmpc.policy.protocol import Examples
from certmpc.project import Project
from certmpc.simulation.loop import exact_mpc, simulate
from certmpc.simulation.sensing import Firmware

FAST = [*STRICT, "-O0"]

with_tricore = pytest.mark.skipif(
    not (shutil.which("tricore-elf-gcc") or shutil.which("tricore-gcc")), reason="no TriCore compiler"
)


def without_network(problem, plan, **changes):
    return replace(structure_of(problem, plan), priced_rows=(), price_scales=(), **changes)


def advance_bound(problem, structure, pace):
    sources = controller_sources(Checker(problem), structure, pace=pace)
    toolchain = ecu.find_toolchain(Project(ROOT).build("target"))
    with ecu.image_builder(toolchain) as builder, compilable(sources) as files:
        return ecu.static_bound(builder.link(files, f"{problem.name}_advance"))


def certified_share(problem, structure, count):
    points = uniform(problem, count, seed=1)
    exact = solve(problem, points)
    steps = Controller(problem, controller_sources(Checker(problem), structure), FAST)(points)
    assert not judge(problem, points, exact.cost, steps).false.any()
    return steps.certified[exact.feasible].mean()


@pytest.fixture(scope="module")
def buck():
    return choose_accuracy(example("buck"))


@pytest.mark.xdist_group("buck")
def test_two_limits_on_the_first_move_alone_need_a_working_set_of_two(buck):
    structure = without_network(buck, "active_set", refinements=3)
    assert structure.working_rows == 2
    assert not structure.corrects_rounding
    assert certified_share(buck, structure, 2000) == 1


@pytest.mark.slow
@with_tricore
def test_the_converter_fits_its_sample_time(buck):
    budget = TimeBudget(Project(ROOT).build("target"), buck.dt, 1.0)
    bound = advance_bound(buck, without_network(buck, "active_set"), Pace(1, "memory"))
    assert bound.instructions <= budget.instructions


@pytest.mark.slow
def test_the_fractionator_is_certified_only_with_its_rounding_corrected():
    problem = choose_accuracy(example("shell"))
    structure = without_network(problem, "active_set", refinements=76)
    assert structure.corrects_rounding
    assert certified_share(problem, structure, 1000) == 1
    assert certified_share(problem, replace(structure, corrects_rounding=False), 1000) < 0.99


@pytest.mark.slow
def test_a_day_of_the_battery_fits_the_default_ram():
    problem = choose_accuracy(example("home_battery"))
    points = uniform(problem, 20)
    plain = without_network(problem, "interior")
    learned = policy_of(plain).learned(Examples(problem, points, solve(problem, points)), plain)
    bound = advance_bound(problem, replace(learned, priced_rows=()), Pace(1))
    assert bound.stack_bytes + 4 * memory_floats(problem) <= Project(ROOT).params.budgets.ram_bytes


@pytest.mark.slow
@with_tricore
def test_the_quadruped_trots_at_its_height_within_its_sample_time():
    problem = choose_accuracy(example("cheetah"))
    structure = replace(structure_of(problem, "learned"), priced_rows=(), tightening=0.5, refinements=7)
    pace = Pace(7)
    budget = TimeBudget(Project(ROOT).build("target"), problem.dt, 1.0)
    assert advance_bound(problem, structure, pace).instructions <= budget.instructions
    sources = controller_sources(Checker(problem), structure, pace=pace)
    (trot,) = load_scenarios(ROOT / "problems" / "cheetah.scenarios.yaml", problem)
    trace = simulate(problem, trot, Firmware(Controller(problem, sources, FAST), sources, advances=True))
    assert trace.steps.certified.all()
    z = problem.columns.index("z")
    exact = simulate(problem, trot, exact_mpc(problem)).states[:, z]
    assert trace.states[:, z] == pytest.approx(exact, abs=1e-3)
    assert exact == pytest.approx(0.29, abs=0.015)  # the tuning itself rides 11 mm high
