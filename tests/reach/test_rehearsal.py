"""`check` tries in small what could stop a later stage, and the sweep goes on to another policy before it gives up."""

import re
from dataclasses import replace

import pytest
from projects import configure, inside, manifest, run_stages, tiny_project
from reach.test_choice import PLAIN
from reach.test_unsolved import solved_from_message
from support import ROOT, cart, uniform, write_problem

from certmpc import InputError, load_problem
from certmpc.advice import choice
from certmpc.advice.rehearsal import PolicyOptions
from certmpc.advice.settings import stated
from certmpc.advice.survey import survey
from certmpc.checker.sources import Checker
from certmpc.cli import main
from certmpc.codegen.host import Controller
from certmpc.controller import controller_sources

ITERATIONS = 4
HURRIED = PolicyOptions("interior", "network", {"interior": ITERATIONS})
ALLOWED = 0.002


def missed_in_a_hurry(problem):
    """The share of fresh points."""
    plain = replace(PLAIN, refinements=ITERATIONS)
    return (
        1 - Controller(problem, controller_sources(Checker(problem), plain))(uniform(problem, 1000, 3)).certified.mean()
    )


@pytest.mark.slow
def test_a_policy_that_cannot_certify_is_named_with_a_point_and_a_t_max_that_works(tmp_path, capsys):
    file = write_problem(tmp_path, t_max=1e-3)
    problem = load_problem(file)
    surveyed = survey(problem, file, ALLOWED, options=HURRIED)
    assert surveyed.reachable
    with pytest.raises(InputError, match=r"t_max: 0.001 is out of reach: .* The best, interior with 4") as raised:
        surveyed.require_reach()
    point, _, advice = str(raised.value).partition("\nTry one of these:")
    assert solved_from_message(file, point, capsys) == "optimal"
    assert "set t_max: " in advice
    assert "set policy: auto" in advice
    assert missed_in_a_hurry(problem) > 10 * ALLOWED
    assert missed_in_a_hurry(stated(problem, surveyed.suggestions)) <= 3 * ALLOWED
    survey(problem, file, ALLOWED).require_reach()


@pytest.mark.slow
def test_the_choice_is_raised_until_a_policy_certifies(tmp_path, monkeypatch):
    assert missed_in_a_hurry(choice.choose_accuracy(cart(tmp_path, t_max=None))) > 3 * ALLOWED
    monkeypatch.setattr(choice, "PolicyOptions", lambda: HURRIED)
    assert missed_in_a_hurry(choice.choose_accuracy(cart(tmp_path, t_max=None, name="again"))) <= ALLOWED


def test_too_few_refinements_stop_the_first_stage(tmp_path):
    project = tiny_project(tmp_path / "project", write_problem(tmp_path, t_max=1e-4), policy="interior")
    configure(project, {"conf/sweep/default.yaml": {"refinements": {"interior": 2}}})
    with pytest.raises(InputError, match=r"no policy gets near enough .* interior with 2 refinements"):
        run_stages(project, ["check"])


@pytest.mark.slow
def test_a_controller_beyond_the_ram_stops_the_first_stage(tmp_path):
    file = write_problem(tmp_path, horizon=100)
    project = tiny_project(tmp_path / "project", file, target="cortex_m4f", budgets={"ram_bytes": 4000})
    with pytest.raises(InputError, match=r"budgets.ram_bytes: .* takes [\d,]+ bytes .* over the budget of 4,000"):
        run_stages(project, ["check"])
    configure(project, {"params.yaml": {"budgets": {"ram_bytes": 30_000}}})
    run_stages(project, ["check"])


def test_a_tuning_that_the_gate_would_refuse_is_foretold_by_the_first_stage(tmp_path, capsys):
    """The horizon is too short to brake before the wall."""
    states = {"x": {"range": [0, 0.5], "bounds": [None, 1]}, "v": {"range": [0, 0.5]}}
    keys = {"horizon": 2, "states": states, "outputs": ["x"], "references": {"x": {"range": [2, 3]}}}
    file = write_problem(tmp_path, **keys, cost={"Q": 100, "R": 0.01})
    project = tiny_project(tmp_path / "project", file, episodes={"steps": 30})
    words = r"budgets.exact_failures: exact MPC itself fails in \d+ of \d+ episodes.* breaks x bounds by up to \d"
    run_stages(project, ["check"])
    assert re.search(f"the gate will refuse this controller. {words}", capsys.readouterr().err)
    with inside(project):
        assert main(["check", str(file), "--epsilon", "0.1"]) == 0
    assert re.search(words, capsys.readouterr().err)


@pytest.mark.slow
def test_auto_goes_on_where_no_candidate_of_the_first_kind_certifies(tmp_path, capsys):
    """A network of four neurons and one pass of polishing do not reach this t_max, though a perfect network would."""
    keys = {"t_max": 3e-5, "cost": {"Q": [10, 1], "R": 0.03}}
    project = tiny_project(tmp_path / "project", write_problem(tmp_path, **keys))
    configure(project, {"conf/sweep/default.yaml": {"refinements": {"polish": 1}}})
    run_stages(project)
    assert "no candidate of polish certifies, so the sweep goes on" in capsys.readouterr().out
    assert manifest(project)["policy"]["structure"]["plan"] in ("active_set", "interior")


@pytest.mark.slow
def test_the_ill_conditioned_problem_reaches_firmware(tmp_path):
    project = tiny_project(tmp_path / "project", ROOT / "tests" / "faults" / "auto_gives_up.yaml")
    run_stages(project)
    assert (project / "deploy" / "firmware" / "shell" / "manifest.json").exists()
