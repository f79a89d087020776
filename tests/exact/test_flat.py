"""Costs that are convex but not strictly so: the checker's bound through the inputs' bounds, in 134 digits."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from unittest.mock import patch

import numpy as np
import pytest
import yaml
from exact.problems import write_random_problem
from exact.test_checker import edited
from exact.trial import Trial
from support import cart, write_problem

from certmpc import InputError, solve
from certmpc.checker.recursion import Recursion

KINDS = ("linear", "semidefinite", "mixed")
MORE = ("units", "origin", "scheduling", "preview", "t_rel", "tolerance", "input_limits", "rate_limits", "state_limits")
MORE += ("penalty", "target", "weights", "blocks", "delay", "feedthrough", "zoh", "linear_terminal", "norm", "uneven")
SEEDS = [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 30))]


def flattened(folder, seed):
    """A random problem in which no weight sees the last input at the last step."""
    random = np.random.default_rng([seed, 9])
    path = write_random_problem(folder, seed, {"linear", *(feature for feature in MORE if random.random() < 0.4)})
    document, kind = yaml.safe_load(path.read_text("utf-8")), KINDS[seed % 3]
    cost, inputs = document["cost"], document["inputs"]
    if kind == "mixed":
        inputs["spare"] = {"bounds": [-0.5, 1], "range": [-0.5, 1]}
        cost["linear"] += f" + {document['t_max']} * (spare + n_x0)"
        document["constraints"] = [{"expr": "spare + n_u0 - n_x0", "bounds": [-0.8, None], "soft": document["t_max"]}]
        cost |= {key: [*cost[key], 0] for key in ("R", "R_rate") if key in cost}
        del inputs["u0"]["bounds"]
    else:
        cost |= {"R": 0, "R_rate": 0, "Q_terminal": 0} | ({"Q": 0} if kind == "linear" else {})
    if kind == "semidefinite":
        document["control_horizon"] = None
    if seed % 2:  # a row that reads no state, for its own margin
        row = {"expr": "0.7 * n_u0 + 0.3 * n_w", "bounds": [-0.1, 0.1], "soft": {"linear": 1e3 * document["t_max"]}}
        document["constraints"] = [*document.get("constraints", []), row]
    path.write_text(yaml.safe_dump(document, sort_keys=False), "utf-8")
    return Trial(path, seed)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_answer_breaks_a_promise(tmp_path, seed):
    with patch("certmpc.checker.metric._ALWAYS_DENSE", seed % 2 * 32), patch.object(Recursion, "products", 0):
        trial = flattened(tmp_path, seed)
    assert trial.problem.flat_inputs
    verdict = trial.verdict(build=seed)
    assert verdict.faults == []
    exact = solve(trial.problem, trial.ordinary)
    assert verdict.certified < verdict.answers
    assert verdict.bounded or not exact.feasible.any()
    assert verdict.certified or seed >= len(KINDS)  # a later seed may draw a t_max that is out of reach
    assert not exact.unsolved.any()
    for judge, cost in zip(trial.judges, exact.cost, strict=False):
        assert np.isnan(cost) or float(judge.optimum) == pytest.approx(cost, rel=1e-5, abs=1e-4 * trial.problem.t_max)


class CornerTrial(Trial):
    """Plans at the corners of the bounds, with no multipliers. At the worst one, the bound is the true excess."""

    @cached_property
    def points(self):
        return np.array([[0.0, size] for size in (0.3, 1.0, 7.0, 3e38)], dtype=np.float32)

    @cached_property
    def candidates(self):
        corners = np.array([[a, b] * self.problem.horizon for a in (-1e38, 1e38) for b in (-1e38, 1e38)])
        numbers = np.repeat(np.arange(len(self.points)), len(corners))
        return numbers, np.tile(corners, (len(self.points), 1)), np.zeros((len(numbers), len(self.problem.rows)))


def corners(folder, price):
    """The slope by `a` is what is left of two large numbers."""
    path = write_problem(
        folder,
        horizon=1,
        states={"x": {"range": [0, 1]}},
        inputs={"a": {"bounds": [-1, "room"]}, "b": {"bounds": [0.1, 0.7]}},
        disturbances={"room": {"range": [0, 1]}},
        dynamics={"method": "discrete", "equations": {"x": "a"}},
        cost={"Q": 0, "R": 0, "linear": f"{price} * a + 0.3 * b", "linear_terminal": "-1000 * x"},
    )
    return CornerTrial(path)


def without_tilt(checker):
    checker.margins = replace(checker.margins, tilt=dict.fromkeys(checker.margins.tilt, 0.0))
    return checker.sources()


def with_narrower_bounds(checker):
    checker.metric = replace(checker.metric, widths=0.95 * checker.metric.widths)
    return checker.sources()


BROKEN = [None, without_tilt, with_narrower_bounds, edited("(widest * (slopes + tilt))", "(slopes + tilt)")]


@pytest.mark.parametrize("broken", BROKEN, ids=["whole", "no tilt", "narrower", "usual width"])
def test_the_bound_is_tight_and_a_broken_checker_is_found_out(tmp_path, broken):
    kinds = set()
    for price in (1000.00003, 1000.5):  # the first is 1000 in float32
        trial = corners(tmp_path, price)
        verdict = trial.verdict(0, broken and broken(copy(trial.checker)))
        assert verdict.bounded
        kinds |= {fault.partition(":")[0] for fault in verdict.faults}
    assert kinds == ({"gap"} if broken else set())


class RidingTrial(Trial):
    """Plans within a few float32s of a soft bound, whose value is what is left of two large numbers."""

    @cached_property
    def points(self):
        return np.array([[0.0, w] for w in np.linspace(1000, 1001, 8)], dtype=np.float32)

    @cached_property
    def candidates(self):
        numbers = np.repeat(np.arange(len(self.points)), 9)
        plans = self.points[numbers, 1:] * (7 / 3) + np.tile(np.arange(-4, 5), len(self.points))[:, None] * 2.0**-12
        return numbers, np.tile(plans, 3), np.tile([0, 0, 0, *[1 / 0.3] * 3], (len(numbers), 1))


def test_a_row_without_states_has_a_margin_from_its_own_step_and_needs_it(tmp_path):
    path = write_problem(
        tmp_path,
        horizon=3,
        states={"x": {"range": [0, 1]}},
        inputs={"a": {"bounds": [0, 2400]}},
        disturbances={"w": {"range": [0, 1001]}},
        dynamics={"method": "discrete", "equations": {"x": "x"}},
        constraints=[{"expr": "0.3 * a - 0.7 * w", "bounds": [None, 0], "soft": {"linear": 1e4}}],
        cost={"Q": 0, "R": 0, "linear": "-a"},
    )
    trial = RidingTrial(path)
    assert trial.verdict(0).faults == []
    broken = copy(trial.checker)
    broken.margins = replace(broken.margins, local={})
    assert {fault.partition(":")[0] for fault in trial.verdict(0, broken.sources()).faults} == {"gap"}


@pytest.mark.parametrize(
    ("force", "cause"),
    [
        ({"bounds": [-1, None]}, "give force such bounds"),
        ({"rate": 1, "range": [-1, 1]}, "give force such bounds"),
        ({"bounds": [-1, 1], "steps": [0, 1]}, "give force such bounds"),
        ({"bounds": [-1, 1], "accuracy": 0.1}, "accuracy: it rests on curvature"),
    ],
)
def test_what_the_bounds_cannot_certify_is_refused(tmp_path, force, cause):
    with pytest.raises(InputError, match=cause):
        cart(tmp_path, inputs={"force": force}, cost={"Q": 0, "R": 0, "linear": "x"})
