"""A file without `t_max`: certmpc's own numbers are within reach, say something, and stay with the project."""

import re

import numpy as np
import pytest
from projects import run_stages, tiny_project
from reach.test_check import EDGE, GROWING
from support import CART, ROOT, cart, uniform, write_problem

from certmpc import Design, Probe, Structure, choose_accuracy, load_bundle, load_problem, solve
from certmpc.advice.survey import survey
from certmpc.assessment.trial import SweepDemands, Trial
from certmpc.backup.auto import Auto
from certmpc.checker.sources import Checker
from certmpc.cli import main
from certmpc.codegen.host import Controller
from certmpc.controller import controller_sources
from certmpc.guarantee.judge import judge
from certmpc.policy.protocol import Examples
from certmpc.release.summary import summary
from certmpc.simulation.figures import loop_cost
from certmpc.simulation.loop import exact_mpc, simulate_all
from certmpc.simulation.suite import default_scenarios

NAMES = [path.stem for path in sorted((ROOT / "problems").glob("*.yaml")) if "scenarios" not in path.name]
EXAMPLES = [name if name == "masses" else pytest.param(name, marks=pytest.mark.slow) for name in NAMES]
PLAIN = Structure("interior", "network", False, (), (), (), (), 0, refinements=30, tightening=2.0)
WALL = EDGE | {"t_max": None}


def without_numbers(folder, name):
    """An example with certmpc's own numbers in place of its own."""
    text = (ROOT / "problems" / f"{name}.yaml").read_text("utf-8")
    (folder / "bare.yaml").write_text(re.sub(r"(?m)^t_(max|rel):.*\n|, tolerance: [-.\de]+", "", text), "utf-8")
    return choose_accuracy(load_problem(folder / "bare.yaml"))


def interior_point(problem, points):
    """The plain method's answers, and the iterations that it took."""
    return Probe(Checker(problem), PLAIN).run(points, {}, PLAIN)


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_without_its_numbers_is_certified_at_about_the_same_iterations(tmp_path, name):
    chosen = without_numbers(tmp_path, name)
    points = uniform(chosen, 1000, seed=7)
    exact = solve(chosen, points)
    points, costs = points[exact.feasible], exact.cost[exact.feasible]
    steps, used = interior_point(chosen, points)
    judged = judge(chosen, points, costs, steps)
    assert steps.certified.all()
    assert not judged.false.any()
    assert judged.gap.max() < chosen.t_max / 3
    assert chosen.t_max + chosen.t_rel * np.median(costs) < 0.05 * np.median(np.abs(costs))
    assert (
        used.mean()
        < interior_point(choose_accuracy(load_problem(ROOT / "problems" / f"{name}.yaml")), points)[1].mean() + 1.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_its_loop_is_within_one_percent_of_exact_mpc(tmp_path, name):
    chosen = without_numbers(tmp_path, name)
    controller = Controller(chosen, controller_sources(Checker(chosen), PLAIN, Auto()))
    loops = (simulate_all(chosen, default_scenarios(chosen), policy) for policy in (controller, exact_mpc(chosen)))
    for ours, exact in zip(*loops, strict=True):
        assert loop_cost(chosen, ours) == pytest.approx(loop_cost(chosen, exact), rel=0.01)


def test_a_design_needs_no_t_max():
    found = Design(**{key: value for key, value in CART.items() if key != "t_max"}).check(epsilon=0.1)
    assert f"{found.suggested_t_max:g}" in re.findall(r"t_max +([^,;]+).*chosen", str(found))


def test_the_choice_follows_the_units_of_the_cost_and_not_epsilon(tmp_path):
    chosen = choose_accuracy(cart(tmp_path, **WALL))
    scaled = choose_accuracy(cart(tmp_path, **WALL, cost={"Q": [1e-5, 1e-6], "R": 1e-7}))
    assert scaled.t_max == pytest.approx(1e-6 * chosen.t_max)
    assert (scaled.t_rel, scaled.constraints) == (chosen.t_rel, chosen.constraints)
    assert survey(cart(tmp_path, **WALL), "file", allowed=0.05).problem.digest == chosen.digest


def test_its_file_states_the_choice_and_only_what_was_missing(tmp_path):
    states = {"x": {"range": [0.8, 1], "bounds": [None, 1]}, "v": {"range": [0, 1], "bounds": [-2, 2], "tolerance": 0}}
    written = cart(tmp_path, **WALL | {"states": states, "t_rel": 0.02})
    with pytest.raises(ValueError, match="no t_max yet"):
        Checker(written).sources()
    chosen = choose_accuracy(written)
    assert chosen.t_rel == 0.02
    assert [0 < c.tolerance < 1e-2 for c in chosen.constraints] == [True, False]
    again = load_problem(chosen.save(tmp_path / "copy"))
    assert (again.t_max, again.t_rel, again.constraints) == (chosen.t_max, chosen.t_rel, chosen.constraints)
    assert again.digest == chosen.digest
    assert choose_accuracy(again) is again


def test_a_hard_equality_gets_a_tolerance(tmp_path):
    ends = [{"expr": "v", "bounds": [0, 0]}]
    assert survey(cart(tmp_path, t_max=None, horizon=8, terminal_constraints=ends), "file", 0.01).best.misses == 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"t_max": 6000}, r"t_max = 6000 is so loose.* The cause is the file's own numbers; try t_max: "),
        ({"t_max": 1e-3, "t_rel": 0.9}, r"with t_rel 0.9, is .* The cause is the file's own numbers"),
        (GROWING | {"t_max": None}, r"The cause is the horizon: .*; horizon: \d+ works"),
    ],
)
def test_a_certificate_that_says_nothing_is_called_that(tmp_path, changes, words):
    (warning,) = survey(cart(tmp_path, **changes), "file", 0.01).warnings
    assert re.match(f"the certificate says nothing: .*{words}", warning), warning


def test_a_steep_penalty_that_plans_ride_is_certified_as_written():
    problem = load_problem(ROOT / "tests" / "faults" / "ridden_penalty.yaml")
    surveyed = survey(problem, "file", 0.01)
    assert (surveyed.best.misses, surveyed.warnings, surveyed.suggestions) == (0, [], {})
    assert surveyed.binding["element bounds"] > 0.3
    steps, _ = interior_point(problem, surveyed.best.points)
    assert steps.certified.all()
    assert not judge(problem, surveyed.best.points, surveyed.costs, steps).false.any()


@pytest.mark.parametrize(
    ("file", "is_tightened"), [("tests/faults/ridden_penalty", True), ("problems/building", False)]
)
def test_the_sweep_aims_inside_a_soft_limit_only_where_its_penalty_needs_that(file, is_tightened):
    problem = load_problem(ROOT / f"{file}.yaml")
    points = uniform(problem, 200, seed=7)
    demands = SweepDemands(0.01, 0.0, 0.0025, {"interior": 30}, [0.5, 1, 2, 4])
    structure, verdict = Trial(
        Checker(problem), PLAIN, Examples(problem, points, solve(problem, points)), demands
    ).ceiling
    assert (structure.tightening > 0, verdict["certified"]) == (is_tightened, True)
    assert is_tightened or verdict["accurate"]


@pytest.mark.slow
def test_a_bundle_keeps_and_states_the_choice(tmp_path, capsys):
    file = write_problem(tmp_path, **WALL)
    project = tiny_project(tmp_path / "project", file)
    run_stages(project)
    assert (project / "problems" / "cart.yaml").read_bytes() == file.read_bytes()
    bundle, chosen = load_bundle(project / "deploy" / "firmware" / "cart"), choose_accuracy(load_problem(file))
    assert bundle.problem.digest == chosen.digest
    claim = bundle.manifest["certificate"]
    assert (claim["t_max"], claim["tolerances"]) == (chosen.t_max, {"x bounds": chosen.constraints[0].tolerance})
    sentence = f"force is within {claim['accuracy']['force']['within']:g} of the optimal one"
    assert sentence in summary(bundle, 1)
    assert sentence in (bundle.folder / "report.html").read_text("utf-8")
    capsys.readouterr()
    assert main(["check", str(file)]) == 0
    assert sentence in capsys.readouterr().out
    assert main(["stress", str(bundle.folder), "--points", "500", "--second-opinion", "10"]) == 0
