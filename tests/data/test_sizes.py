"""The sizes that params.yaml leaves open."""

import pytest
from scipy.stats import binom

from certmpc.data.sampling import Shares, load_distribution
from certmpc.data.sizes import Samples, sized
from certmpc.exact.solver import solve
from certmpc.problem import load_problem

OPEN = Samples(None, None, None, None)
TEXT = """
name: drift
dt: 0.1
horizon: {horizon}
states:
  x: {{range: [-{reach}, {reach}], bounds: [-1, 1]}}
inputs:
  u: {{bounds: [-0.001, 0.001]}}
dynamics: {{method: discrete, A: [[1]], B: [[1]]}}
cost: {{Q: [1], R: [1]}}
t_max: 0.1
"""


def distribution_of(tmp_path, reach=1, shares=None, horizon=3):
    (tmp_path / "drift.yaml").write_text(TEXT.format(reach=reach, horizon=horizon))
    return load_distribution(load_problem(tmp_path / "drift.yaml"), shares or Shares())


@pytest.mark.parametrize(("epsilon", "beta", "reach"), [(1e-3, 2e-7, 1), (1e-4, 1e-3, 1), (1e-2, 1e-9, 8)])
def test_a_controller_that_meets_the_sweeps_goal_earns_the_guarantee(tmp_path, epsilon, beta, reach):
    distribution = distribution_of(tmp_path, reach)
    share = solve(distribution.problem, distribution.draw(2000, (1,))).feasible.mean()
    feasible = round(share * sized(OPEN, distribution, epsilon, beta).certification)
    allowed = binom.ppf(beta / 2, feasible, epsilon / 2)
    assert binom.sf(allowed - 1, feasible, epsilon / 20) < 1e-5
    assert allowed < 0.3 * epsilon * feasible  # with many more points it would be near a half


def test_a_given_size_stays_and_costly_points_are_fewer(tmp_path):
    given = Samples(None, 123, None, None)
    cheap = sized(given, distribution_of(tmp_path), 1e-3, 2e-7)
    loops = Shares(closed_loop=1.0, uniform=0.0, rollout_steps=20)
    costly = sized(given, distribution_of(tmp_path, shares=loops, horizon=60), 1e-3, 2e-7)
    assert cheap.validation == costly.validation == 123
    assert costly.train < cheap.train / 2
    assert costly.certification < cheap.certification
