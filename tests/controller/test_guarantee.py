"""The hold-out guarantee."""

import numpy as np
import pytest
from scipy.stats import binom
from support import cart, uniform, untrained_sources

from certmpc import InputError, solve
from certmpc.codegen.host import Controller
from certmpc.guarantee.holdout import fewest_samples, hold_out, order, risk_of_refusal
from certmpc.guarantee.judge import judge
from certmpc.guarantee.tally import Tally


@pytest.fixture(scope="module")
def population(tmp_path_factory):
    """A poor controller's judgement on so many points that they stand for the whole distribution."""
    problem = cart(tmp_path_factory.mktemp("cart"))
    points = uniform(problem, 30_000)
    optimal = solve(problem, points).cost
    steps = Controller(problem, untrained_sources(problem, "dual", refinements=1))(points)
    return problem, judge(problem, points, optimal, steps), optimal


def test_the_maximum_needs_315_points_at_the_papers_levels():
    assert fewest_samples(0.05, 1e-7) == 315
    assert (order(314, 0.05, 1e-7), order(315, 0.05, 1e-7)) == (0, 1)


def test_the_order_is_the_largest_that_is_valid():
    k = order(200_000, 5e-4, 1e-7)
    assert binom.cdf(k - 1, 200_000, 5e-4) <= 1e-7 < binom.cdf(k, 200_000, 5e-4)


def test_the_risk_of_a_refusal_is_how_often_one_follows_such_a_validation():
    random = np.random.default_rng(0)
    rates = random.uniform(0, 0.1, 400_000)  # no greater rate gives so few misses
    fresh = random.binomial(300, rates[random.binomial(200, rates) == 1])
    assert risk_of_refusal(1, 200, 300, 6) == pytest.approx(np.mean(fresh >= 6), abs=0.01)


def test_too_few_points_are_refused():
    with pytest.raises(InputError, match="at least 315"):
        hold_out(np.zeros(100), np.zeros(100), 100, 1.0, 0.1, 2e-7)


def test_infeasible_plans_count_as_infinite():
    primal = np.where(np.arange(1000) < 100, np.inf, 0.0)
    assert not hold_out(primal, np.zeros(1000), 1000, 1.0, 0.1, 1e-3).certified


def test_the_guarantee_fails_no_more_often_than_beta(population):
    _, judgement, _ = population
    epsilon, beta, trials, random = 0.1, 0.2, 1500, np.random.default_rng(0)
    failures = 0
    for _ in range(trials):
        drawn = random.integers(len(judgement.gap), size=300)
        claim = hold_out(judgement.primal[drawn], judgement.dual[drawn], 300, np.inf, epsilon, beta)
        shares = np.mean(judgement.primal > claim.t_p), np.mean(judgement.dual > claim.t_d)
        failures += max(shares) > epsilon / 2
    assert beta / 4 < failures / trials <= beta  # it does fail, so the experiment can tell


def test_a_tally_of_pieces_gives_the_statistics_of_the_whole(population):
    problem, judgement, optimal = population
    tally = Tally(problem.t_max, keep=7)
    for piece in np.array_split(np.arange(len(optimal)), 5):
        tally.add(type(judgement)(*(field[piece] for field in vars(judgement).values())), optimal[piece])
    np.testing.assert_array_equal(tally.largest["t_p"], np.sort(judgement.primal)[-7:])
    assert tally.mean("gap") == pytest.approx(judgement.gap.mean())
    assert tally.median("gap") == pytest.approx(np.median(judgement.gap), rel=0.02)
    assert tally.backup_rate == judgement.backup.mean()
