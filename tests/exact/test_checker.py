"""The generated checker, on random problems, against their exact meaning."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from exact.problems import FEATURES, KEYS, features_of
from exact.trial import SEEDS, TOGETHER, drawn


def test_the_quick_seeds_draw_every_feature():
    assert set().union(*map(features_of, TOGETHER)) == {*FEATURES, *KEYS}


@pytest.mark.parametrize("seed", SEEDS)
def test_no_answer_breaks_a_promise(seed):
    verdict = drawn(seed).verdict(build=seed)
    assert verdict.faults == []
    assert 0 < verdict.certified < verdict.answers


def without_noise(checker):
    checker.margins = replace(checker.margins, noise=dict.fromkeys(checker.margins.noise, 0.0))
    return checker.sources()


def without_row_margins(checker):
    none = np.zeros_like(checker.margins.row_factor)
    checker.margins = replace(checker.margins, row_factor=none, row_offset=none)
    return checker.sources()


def with_too_much_curvature(checker):
    checker.metric = replace(checker.metric, whitening=0.95 * checker.metric.whitening)
    return checker.sources()


def edited(old, new):
    def sources(checker):
        assert any(old in text for text in checker.sources().values())
        return {name: text.replace(old, new) for name, text in checker.sources().items()}

    return sources


BROKEN = {
    "no noise": (without_noise, "missing", "gap"),
    "no row margins": (without_row_margins, "state_limits", "infeasible"),
    "too much curvature": (with_too_much_curvature, "dense", "gap"),
    "no linear penalty": (edited("+ unpaid +", "+ (0.0f * unpaid) +"), "penalty", "gap"),
    "too high an optimum": (edited("* proved)", "* (4.0f * proved))"), "t_rel", "allowance"),
    "any subnormal at rest": (
        edited("return (size == bits) ?", "return (size < 0x800000u) ? 0 : (size == bits) ?"),
        "rest",
        "infeasible",
    ),
    "no last clip": (edited("drawn_limit(&point,", "if (0) drawn_limit(&point,"), "input_limits", "input"),
    "any order of limits": (edited("findings |= DRAWN_CROSSED;", ""), "input_limits", "status"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_checker_is_found_out(name):
    broken, feature, kind = BROKEN[name]
    trial = drawn(FEATURES.index(feature))
    faults = trial.verdict(0, broken(copy(trial.checker))).faults
    assert kind in {fault.partition(":")[0] for fault in faults}
