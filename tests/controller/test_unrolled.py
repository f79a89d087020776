"""The solver that training differentiates is the controller's, and its derivative is right."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import cart, force_loops, structure_of, uniform
from variants import COMBINED, FEATURES

from certmpc import solve
from certmpc.checker.sources import Checker
from certmpc.controller.probe import Probe
from certmpc.guarantee.judge import allowance
from certmpc.policy import policy_of
from certmpc.policy.protocol import Examples

SHAPES = {
    "all together": COMBINED,
    "held inputs and terminal rows": FEATURES["blocks"]
    | FEATURES["linear penalty"]
    | {"terminal_constraints": [{"expr": "v", "bounds": [-0.6, 0.6], "soft": 30}]},
}
ALL = [*SHAPES, *(pytest.param(name, marks=pytest.mark.slow) for name in FEATURES)]
STEPS = 3


class Case:
    """A solver with a random table and random outputs, so that no entry is at a value that hides a mistake."""

    def __init__(self, folder, shape):
        self.problem = problem = cart(folder, **(SHAPES | FEATURES)[shape])
        points = uniform(problem, 300)
        solutions = solve(problem, points)
        examples = Examples(problem, points[solutions.feasible], solutions[solutions.feasible])
        plain, checker = replace(structure_of(problem, "interior"), tightening=2.0), Checker(problem)
        self.structure = policy_of(plain).learned(examples, plain)
        self.probe = Probe(checker, self.structure)
        asked = np.isfinite(self.probe.features(examples.points)).all(axis=1)
        self.examples = Examples(problem, examples.points[asked], examples.solutions[asked])
        self.solver = policy_of(plain).unrolled(checker, self.structure, self.examples)
        self.solver.largest_derivative = 1e30
        random = np.random.default_rng(0)
        table = self.solver.first_table + random.normal(0, 0.05, len(self.structure.table))
        self.table = np.clip(table, self.solver.lowest, self.solver.highest).astype(np.float32)
        self.outputs = random.normal(0, 0.2, (asked.sum(), self.probe.networks["dual"])).astype(np.float32)
        self.terms = np.tile([[1.0, 1.0], [0.3, 0.02]], (STEPS, 1, 1))

    def run(self, outputs, table, derives=False):
        allowances = allowance(self.problem, self.examples.solutions.cost)
        return self.solver(self.examples.points, allowances, outputs, table, self.terms, derives)

    def loss(self, outputs, table):
        misses = self.run(outputs, table).misses.astype(float)
        return (self.terms[..., 0] * np.log(self.terms[..., 1] + misses[..., None])).sum(axis=(1, 2))


@pytest.fixture(scope="module")
def case_of(tmp_path_factory):
    return cache(lambda shape: Case(tmp_path_factory.mktemp("unrolled"), shape))


@pytest.mark.parametrize("shape", ALL)
def test_its_miss_is_the_gap_that_the_checker_finds_in_the_controller(case_of, shape):
    case = case_of(shape)
    misses = case.run(case.outputs, case.table).misses
    for steps in range(1, STEPS + 1):
        tuned = replace(case.structure, table=tuple(case.table), refinements=steps)
        answers, used = case.probe.run(case.examples.points, {"dual": case.outputs}, tuned)
        gaps = answers.gap / allowance(case.problem, case.examples.solutions.cost)
        compared = np.isfinite(gaps) & (used == steps)
        assert compared.sum() > 20
        assert np.isclose(misses[compared, steps - 1], gaps[compared], rtol=0.03, atol=0.01).mean() > 0.9
        assert np.mean(answers.certified == (misses[:, steps - 1] <= 1)) > 0.97


@pytest.mark.parametrize("shape", ALL)
@pytest.mark.parametrize("moved", ["outputs", "table"])
def test_its_derivative_agrees_with_finite_differences(case_of, shape, moved):
    """The function has kinks, and a difference may span one."""
    case = case_of(shape)
    found, here = case.run(case.outputs, case.table, derives=True), {"outputs": case.outputs, "table": case.table}
    for seed in range(3):
        step = np.random.default_rng(seed).normal(0, 4e-5, here[moved].shape)
        ahead, behind = ((here[moved] + sign * step).astype(np.float32) for sign in (1, -1))
        difference = case.loss(**here | {moved: ahead}) - case.loss(**here | {moved: behind})
        predicted = np.sum(getattr(found, f"by_{moved}") * (ahead - behind), axis=1)
        assert np.median(np.abs(difference)) > 1e-5
        assert np.isclose(predicted, difference, rtol=0.02, atol=1e-6).mean() > 0.93


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_a_large_stages_loops_change_neither(case_of, tmp_path, monkeypatch, shape):
    straight = case_of(shape)
    force_loops(monkeypatch)
    found, expected = (case.run(case.outputs, case.table, derives=True) for case in (Case(tmp_path, shape), straight))
    assert np.isclose(found.misses, expected.misses, rtol=1e-3, atol=1e-5).mean() > 0.99
    assert np.isclose(found.by_outputs, expected.by_outputs, rtol=1e-2, atol=1e-4).mean() > 0.99
