"""Checkers that work out W r by Riccati's recursion, against the exact meaning of their problems."""

from copy import copy
from dataclasses import replace

import pytest
from exact.problems import FEATURES, features_of
from exact.trial import by_recursion, drawn

QUICK, MORE, LONG = (28, 31, 44), (0, 2, 3, 7, 20, 21, 30, 33, 35, 36, 38, 39), (31,)


def test_the_quick_seeds_draw_what_shapes_the_recursion():
    assert set().union(*map(features_of, QUICK)) >= {"blocks", "control_horizon", "delay", "weights", "lqr", "units"}
    assert {by_recursion(seed).checker.metric.complete for seed in QUICK} == {False, True}


def keeps_its_promises(trial, build):
    assert trial.checker.metric.recursion
    verdict = trial.verdict(build)
    assert verdict.faults == []
    assert 0 < verdict.certified < verdict.answers


@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in MORE)])
def test_no_answer_breaks_a_promise(seed):
    keeps_its_promises(by_recursion(seed), build=seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", LONG)
def test_no_answer_for_a_long_plan_breaks_a_promise(seed):
    keeps_its_promises(drawn(seed, long=True), build=seed)


def test_too_much_curvature_is_found_out():
    trial = by_recursion(FEATURES.index("dense"))
    checker = copy(trial.checker)
    checker.metric = replace(checker.metric, stretch=0.95 * checker.metric.stretch)
    assert "gap" in {fault.partition(":")[0] for fault in trial.verdict(0, checker.sources()).faults}
