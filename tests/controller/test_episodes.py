"""Episodes, what is said of them, and the gate's rules about the closed loop."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.stats import binom
from support import ROOT, cart, example, structure_of
from variants import plant, speed

from certmpc import Bundle, Status, solve
from certmpc.advance import Pace
from certmpc.backup import backup_record
from certmpc.backup.auto import Auto
from certmpc.backup.lqr import Lqr
from certmpc.budgets import Budgets
from certmpc.checker.sources import Checker
from certmpc.codegen.sources import write_sources
from certmpc.controller import controller_sources
from certmpc.data.scenarios import load_scenarios
from certmpc.release.closed_loop import loop_refusals
from certmpc.simulation.episodes import Episodes, episodes_of
from certmpc.simulation.figures import figures, loop_cost
from certmpc.simulation.findings import describe_exact, describe_exits, describe_tuning, largest_pole
from certmpc.simulation.holdout import hold_out_episodes, upper_bound
from certmpc.simulation.loop import exact_mpc, simulate, simulate_all
from certmpc.simulation.settings import EpisodeSettings
from certmpc.simulation.suite import default_scenarios
from certmpc.simulation.visits import visited_points


@cache
def checker_of(problem):
    return Checker(problem)


def bundle_of(folder, problem, backup, iterations):
    """An interior-point policy with no network, and all of a manifest that the loop's rules read."""
    bare = {"priced_rows": (), "refinements": iterations, "tightening": 2.0}
    write_sources(
        controller_sources(checker_of(problem), replace(structure_of(problem, "interior"), **bare), backup), folder
    )
    problem.save(folder)
    return Bundle(folder, {"problem": "problem.yaml", "files": {}, "backup": backup_record(backup)})


def test_the_gate_refuses_an_aircraft_whose_backup_breaks_its_limit(tmp_path):
    bundle = bundle_of(tmp_path, example("aircraft"), Lqr(), iterations=4)
    found = "\n".join(loop_refusals(bundle, Budgets()))
    assert "budgets.violations: in " in found
    assert "breaks alpha bounds by" in found
    assert "and exact MPC does not" in found
    assert "budgets.failed_episodes: in " in found
    assert "backup: auto keeps the limits on states" in found
    assert "q left its range [-2, 2] by" in found
    assert loop_refusals(bundle, Budgets(violations=None, failed_episodes=None, loop_cost=None)) == []


def test_the_gate_refuses_more_unfinished_episodes_than_chance_explains(tmp_path):
    problem = cart(tmp_path, **speed())
    structure = replace(structure_of(problem, "active_set"), priced_rows=(), tightening=4.0)
    write_sources(controller_sources(Checker(problem), structure, pace=Pace(12)), tmp_path)
    bound = {"at_most": 1.0, "share": 0.0}
    claim = {"count": 2000, "length": 10, "failed": bound, "with_backup": bound, "unfinished": 2}
    manifest = {"problem": "problem.yaml", "files": {}, "entry": "advance", "advance": {"iterations": 12}}
    bundle = Bundle(tmp_path, manifest | {"episodes": claim})
    assert loop_refusals(bundle, Budgets()) == []
    claim["unfinished"] = 3
    (rule,) = loop_refusals(bundle, Budgets())
    assert rule.startswith("budgets.failed_episodes: in 3 of 2,000 episodes it runs out of iterations")


def test_the_same_policy_passes_with_the_backup_auto_unless_its_manifest_lies(tmp_path):
    problem = example("aircraft")
    bundle = bundle_of(tmp_path, problem, Auto(), iterations=4)
    held_out = hold_out_episodes(Episodes(problem, [], 200, 0), bundle, 100, 1e-3, (1,))
    assert held_out["with_backup"]["episodes"] > 50
    assert held_out["with_violation"] == held_out["failed"]["episodes"] == 0
    assert held_out["cost"] == pytest.approx(held_out["cost_exact"], rel=0.01)
    bundle.manifest["episodes"] = held_out
    assert loop_refusals(bundle, Budgets()) == []
    held_out["with_backup"]["at_most"] = 0.01
    (rule, *_) = loop_refusals(bundle, Budgets())
    assert rule.startswith("manifest: it claims episodes.with_backup of at most 1.00%, and here it is")


def test_the_gate_refuses_a_loop_that_diverges_or_costs_much_more(tmp_path):
    problem = cart(tmp_path, **plant("force + 0.2 * x"), horizon=10, cost={"Q": [10, 1], "R": 0.1, "Q_terminal": "lqr"})
    bundle = bundle_of(tmp_path / "bundle", problem, Auto(), iterations=20)
    bundle.manifest["episodes"] = hold_out_episodes(Episodes(problem, [], 30, 0), bundle, 10, 1e-3, (1,))
    assert loop_refusals(bundle, Budgets()) == []
    good = bundle.controller
    for idle, rule in ((1.0, "budgets.violations: in regulation it diverges"), (0.0, "budgets.loop_cost: in ")):

        def weakened(points, idle=idle):
            """It gives no input at all, or aims a little beside the set point."""
            steps = good(points + np.array([0.4, 0, 0]))
            return replace(steps, u=(1 - idle) * steps.u)

        weakened.problem = problem
        vars(bundle)["controller"] = weakened
        assert rule in "\n".join(loop_refusals(bundle, Budgets()))


@pytest.mark.parametrize(("events", "count"), [(0, 2000), (3, 100), (99, 100)])
def test_a_share_is_bounded_at_the_stated_confidence(events, count):
    assert binom.cdf(events, count, upper_bound(events, count, 1e-7)) == pytest.approx(1e-7, rel=1e-4)


def test_an_episode_fails_only_where_exact_mpc_gets_through(tmp_path):
    problem = cart(tmp_path, **speed(), disturbances={"push": {"range": [-1.5, 1.5]}}, **plant("force + push"))
    episodes, exact = Episodes(problem, [], 30, 0), exact_mpc(problem)
    itself = hold_out_episodes(episodes, exact, 60, 0.1, (0,))
    assert 0 < itself["with_violation"] < 60  # a push above the force's limit breaks any controller
    assert itself["failed"]["episodes"] == 0
    idle = hold_out_episodes(episodes, lambda p: replace(exact(p), u=p[:, -1:].astype(float)), 60, 0.1, (0,))
    assert 0 < idle["failed"]["episodes"] <= 60 - itself["with_violation"]


def test_random_episodes_start_feasibly_and_move_every_signal_within_its_range():
    problem = example("building")
    batch = next(Episodes(problem, [], 60, 0.5).batches(20, (0,)))
    for key, signals in (("scheduling", problem.scheduling), ("disturbance", problem.disturbances)):
        for values, signal in zip(np.stack([getattr(e, key) for e in batch]).transpose(2, 0, 1), signals, strict=True):
            assert signal.low <= values.min() < values.max() <= signal.high
            assert np.ptp(values, axis=1).min() > 0
            assert np.abs(np.diff(values)).max() <= signal.change * (1 + 1e-9)
    masses = example("masses")
    starts = [np.append(e.state, e.previous) for e in next(Episodes(masses, [], 5, 0).batches(200, (0,)))]
    assert solve(masses, np.array(starts)).feasible.all()


def test_a_share_of_the_episodes_varies_the_users_scenarios_each_with_its_own_noise():
    problem = example("icc")
    scenario = replace(load_scenarios(ROOT / "problems" / "icc.scenarios.yaml", problem)[-1], steps=30)
    exact = exact_mpc(problem)
    batch = next(Episodes(problem, [simulate(problem, scenario, exact)], 10, 0.5).batches(40, (0,)))
    own = [episode for episode in batch if episode.plant is scenario.plant]
    assert 10 < len(own) < 30
    together, alone = (
        simulate_all(problem, batch, exact)[[episode.seed for episode in batch].index(own[1].seed)],
        simulate(problem, own[1], exact),
    )
    np.testing.assert_allclose(together.states, alone.states, rtol=1e-6, atol=1e-12)
    noise = [trace.points[:, :4] - trace.states[:-1] for trace in simulate_all(problem, own[:2], exact)]
    assert not np.allclose(*noise, atol=1e-6)


def test_training_points_come_from_where_the_loop_goes(tmp_path):
    problem = example("aircraft")
    points = visited_points(episodes_of(problem, tmp_path, EpisodeSettings(steps=50)), 490, (0,))
    assert points.shape == (490, len(problem.columns))
    assert np.mean(np.abs(points[:, 0]) > problem.states[0].high) > 0.5


@pytest.mark.parametrize("name", ["masses", "cruise", "building", "path_tracking"])
def test_both_default_scenarios_cost_something_and_have_a_plan_throughout(name):
    problem = example(name)
    for trace in simulate_all(problem, [replace(s, steps=40) for s in default_scenarios(problem)], exact_mpc(problem)):
        assert trace.steps.certified.all()
        assert loop_cost(problem, trace) > 10 * problem.t_max


def test_a_short_horizon_is_blamed_on_the_tuning(tmp_path):
    changes = {"inputs": {"force": {}}, "cost": {"Q": [1, 0], "R": 1}} | plant("force + 2 * x")
    short, long = (cart(tmp_path, horizon=horizon, **changes) for horizon in (2, 60))
    assert largest_pole(long) < 1 < largest_pole(short)
    trace = simulate(short, default_scenarios(short)[0], exact_mpc(short))
    growth = np.abs(trace.states[-1, 0] / trace.states[-2, 0])
    assert largest_pole(short) == pytest.approx(growth, rel=1e-4)
    loops, none = {"regulation": figures(short, trace, trace)}, {"exact": {"episodes": 10, "diverged": 0}}
    for lines in (describe_exact(short, trace), describe_tuning(short, loops, none)):
        assert "exact MPC itself diverges" in lines[0]
        assert "the tuning is at fault" in lines[0]
    assert describe_tuning(long, {}, none) == []


def test_a_signal_that_leaves_its_range_is_named_with_the_range_that_covers_it(tmp_path):
    problem = cart(tmp_path, states={"x": {"range": [-1, 1], "unit": "m"}, "v": {"range": [-9, 9]}})
    scenario = replace(default_scenarios(problem)[0], state=np.array([1.456, 0.0]), steps=3)
    exact = simulate(problem, scenario, exact_mpc(problem))
    shifted = replace(exact, steps=replace(exact.steps, u=exact.steps.u + 0.125))
    row = figures(problem, shifted, exact)
    assert describe_exits(row["range_exits"]) == ["x left its range [-1, 1] by 0.456 m; [-1, 1.46] would cover it"]
    assert row["input_distance"] == [
        {"input": "force", "unit": "", "max": pytest.approx(0.125), "rms": pytest.approx(0.125)}
    ]


def test_the_loop_runs_through_the_observer_and_is_not_told_the_load(tmp_path):
    observed = {"measurements": {"x": {"noise": 0.001}}, "unknown": ["load"]}
    changes = {"disturbances": {"load": {"range": [-0.4, 0.4]}}, "references": {"x": {"range": [-1, 1]}}}
    problem = cart(tmp_path, horizon=10, observer=observed, **changes, **plant("force - load"))
    rest = default_scenarios(problem)[0]
    scenario = replace(rest, disturbance=rest.disturbance + 0.3, reference=rest.reference + 0.5, noisy=False)
    trace, load = simulate(problem, scenario, exact_mpc(problem)), problem.columns.index("load")
    assert trace.points[0, load] == pytest.approx(0, abs=1e-6)
    assert trace.points[-1, load] == pytest.approx(0.3, abs=1e-4)
    assert trace.states[-1, 0] == pytest.approx(0.5, abs=1e-4)
    noisy = simulate_all(problem, next(Episodes(problem, [], 5, 0).batches(2, (0,))), exact_mpc(problem))[0]
    assert 0 < abs(noisy.points[0, 0] - noisy.states[0, 0]) < 0.005


def test_a_rare_costly_episode_counts_for_itself_in_the_mean_cost(tmp_path):
    problem = cart(tmp_path)
    episodes, exact = Episodes(problem, [], 10, 0), exact_mpc(problem)

    def lost_in_one_episode(points):
        steps = exact(points)
        steps.u[150], steps.status[150] = problem.inputs[0].upper, Status.BACKUP_GAP
        return steps

    found = hold_out_episodes(episodes, lost_in_one_episode, 200, 0.5, (0,))
    (batch,) = episodes.batches(200, (0,))
    ours, theirs = (simulate_all(problem, batch, policy) for policy in (lost_in_one_episode, exact))
    excess = np.mean([loop_cost(problem, a) - loop_cost(problem, b) for a, b in zip(ours, theirs, strict=True)])
    assert excess > 0
    assert found["compared"] == 11
    assert found["exact"]["got_through"] == 10
    assert found["cost"] - found["cost_exact"] == pytest.approx(excess, rel=1e-6)
