"""Figures are of the inputs that were applied, and a message blames what is at fault."""

from dataclasses import replace

import numpy as np
import pytest
from reach.test_choice import PLAIN
from reach.test_unsolved import UNSOLVED, solved_from_message
from support import cart, uniform

from certmpc import CertmpcError, Design, load_problem, solve
from certmpc.backup.auto import Auto
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller
from certmpc.codegen.results import disagreements
from certmpc.controller import controller_sources
from certmpc.guarantee.judge import judge
from certmpc.guarantee.referee import Referee
from certmpc.guarantee.tally import Tally
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.holdout import hold_out_episodes
from certmpc.simulation.loop import exact_mpc
from certmpc.stages.measure import _require_agreement


def test_rejected_plans_are_not_in_the_relative_suboptimality(tmp_path):
    problem = cart(tmp_path, t_max=1e-3)
    points = uniform(problem, 200)
    exact = solve(problem, points)
    plans = exact.plan.copy()
    plans[::2] *= -1
    steps = Referee(problem, Checker(problem).sources())(points, plans, exact.multipliers, clip=True)
    table = Tally(problem.t_max).add(judge(problem, points, exact.cost, steps), exact.cost).table()
    assert table["backup_rate"] > 0.4
    assert table["t_p"]["mean"] > 0.1
    assert table["relative_suboptimality"]["max"] < 1e-5


@pytest.mark.slow
def test_rounding_where_no_plan_exists_is_not_blamed_on_the_compiler(tmp_path, capsys):
    problem = load_problem(UNSOLVED)
    controller = Controller(problem, controller_sources(Checker(problem), PLAIN, Auto()))
    points = uniform(problem, 6000).astype(np.float32)
    points = points[~solve(problem, points).feasible]
    host, rounded = controller(points), controller(np.nextafter(points, np.float32(np.inf)))
    different = disagreements(problem, host, rounded)
    mostly = np.argsort(~different, kind="stable")[: 10 * different.sum()]
    assert different[mostly].mean() == pytest.approx(0.1)
    _require_agreement(problem, points[mostly], host[mostly], rounded[mostly], different[mostly], len(mostly))

    wrong = replace(host, u=-host.u)
    with pytest.raises(CertmpcError, match="check the compiler") as raised:
        _require_agreement(problem, points, host, wrong, disagreements(problem, host, wrong), len(points))
    assert solved_from_message(problem.save(tmp_path), str(raised.value), capsys) == "infeasible"


def test_a_broken_limit_is_named_with_the_amount(tmp_path):
    """From a speed of 1.5, full braking leaves 1.4 after the first step."""
    states = {"x": {"range": [-1, 1]}, "v": {"range": [-1, 1], "bounds": [-1, 1]}}
    problem = cart(tmp_path, states=states, inputs={"force": {"bounds": [-1, 1]}})
    design = Design.load(tmp_path / "problem.yaml").replace(scenarios={"fast": {"duration": 1, "initial": {"v": 1.5}}})
    assert "a hard limit is broken at 4 steps (v bounds by up to 0.4)" in design.simulate()["fast"].findings

    def pushing(points):
        return replace(exact_mpc(problem)(points), u=np.full((len(points), 1), 1.25))

    found = hold_out_episodes(Episodes(problem, [], 20, 0.0), pushing, 4, 0.5, (0,))
    amounts = {entry["limit"]: entry["by"] for entry in found["broken"]}
    assert amounts["force bounds"] == pytest.approx(0.25)
    assert 0.5 < amounts["v bounds"] < 2.5
