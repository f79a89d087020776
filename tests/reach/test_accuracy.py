"""`accuracy` on an input: no certified u_0 is further than that from the optimal one."""

import math
from dataclasses import replace

import numpy as np
import pytest
from exact.judge import Judge
from support import cart, uniform, write_problem

from certmpc import InputError, choose_accuracy, load_problem, solve
from certmpc.advice.survey import survey
from certmpc.checker.sources import Checker
from certmpc.guarantee.referee import Referee
from certmpc.model.qp import condense
from certmpc.opinion.reading import Reading

ACCURACY = 0.02
INPUTS = {"force": {"bounds": [-50, 50], "accuracy": ACCURACY}}


def pushed(problem, points, distances):
    """Exact plans, with u_0 moved by `distances` in the way that costs least."""
    direction = np.linalg.inv(condense(problem, points[:1]).hessian[0])[0]
    exact = solve(problem, points)
    return exact.plan + distances[:, None] * direction / direction[0], exact.multipliers


@pytest.mark.parametrize(
    "changes", [{"t_max": 100}, {"t_max": 1e-6, "t_rel": 1}, {"t_max": 100, "horizon": 60}], ids=str
)
def test_it_is_kept_and_little_is_given_away(tmp_path, changes):
    problem = cart(tmp_path, inputs=INPUTS, **changes)
    points, distances = uniform(problem, 400), ACCURACY * np.linspace(-2, 2, 400)
    steps = Referee(problem, Checker(problem).sources())(points, *pushed(problem, points, distances))
    assert 0.8 * ACCURACY < np.abs(distances[steps.certified]).max() <= ACCURACY


def test_the_second_opinion_finds_a_checker_that_ignores_it(tmp_path):
    file = write_problem(tmp_path, inputs=INPUTS, t_max=100)
    problem = replace(load_problem(file), t_max=100.0, t_cap=math.inf)
    points = uniform(problem, 2)
    plans, multipliers = pushed(problem, points, ACCURACY * np.array([0.99, 1.01]))
    steps = Referee(problem, Checker(problem).sources())(points, plans, multipliers)
    answers = zip(points, steps.status, steps.u, steps.plan, steps.gap, strict=True)
    near, far = (Judge(Reading(file), problem.columns, point).faults(*answer) for point, *answer in answers)
    assert near == []
    assert [fault.partition(":")[0] for fault in far] == ["accuracy"]


def test_no_tolerance_is_added_to_it(tmp_path):
    states = {"x": {"range": [-1, 1], "bounds": [-1.2, 1.2]}, "v": {"range": [-1, 1]}}
    chosen = choose_accuracy(cart(tmp_path, inputs=INPUTS, states=states, t_max=None))
    assert chosen.t_max <= chosen.t_cap < math.inf
    assert not chosen.rows.tolerance.any()


def test_one_that_is_out_of_reach_is_named_with_one_that_is_not(tmp_path):
    inputs = {"force": {"bounds": [-50, 50], "accuracy": 1e-8}}
    with pytest.raises(InputError, match=r"(?s)inputs.force.accuracy: 1e-08 is out of reach.*- accuracy: \S+ on force"):
        survey(cart(tmp_path, inputs=inputs, t_max=None), "file", 0.01).require_reach()


@pytest.mark.parametrize(("accuracy", "cause"), [(0, "must be positive"), (1e-20, "float32 cannot prove")])
def test_a_bad_one_is_refused(tmp_path, accuracy, cause):
    with pytest.raises(InputError, match=f"inputs.force.accuracy: .*{cause}"):
        cart(tmp_path, inputs={"force": {"accuracy": accuracy}})
