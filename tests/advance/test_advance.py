"""NAME_advance: whatever its memory holds it is as true as NAME_step, and it carries work from sample to sample."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import STRICT, cart, example, random_problem, structure_of, uniform, untrained_sources
from variants import COMBINED, DRAG, FEATURES, plant, speed

from certmpc import InputError, Status, solve
from certmpc.advance import Pace
from certmpc.backup.auto import Auto
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller, memory_floats
from certmpc.controller import controller_sources
from certmpc.data.scenarios import Scenario
from certmpc.guarantee.hostile import hostile_points
from certmpc.guarantee.judge import judge
from certmpc.model.rollout import roll_out
from certmpc.policy import fitting_policies
from certmpc.release.hostile import hostile_test
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.figures import breaches
from certmpc.simulation.holdout import hold_out_episodes
from certmpc.simulation.loop import exact_mpc, simulate
from certmpc.simulation.sensing import Firmware

FAST = [*STRICT, "-O0"]
SOLVERS = ["active_set", "interior"]


def bare_sources(problem, plan, pace, **changes):
    """With no network, so that nothing but iterations and the memory can do the work."""
    structure = replace(structure_of(problem, plan), priced_rows=(), price_scales=(), tightening=4.0, **changes)
    return controller_sources(Checker(problem), structure, Auto(), pace=pace)


def bare(problem, plan, pace, **changes):
    return Controller(problem, bare_sources(problem, plan, pace, **changes), FAST)


@cache
def aircraft():
    sources = bare_sources(example("aircraft"), "active_set", Pace(8, "memory"), working_rows=21)
    return Firmware(Controller(example("aircraft"), sources), sources, advances=True)


def assert_true(problem, points, steps):
    """By the exact solver and a simulation in float64."""
    proved = steps.certified | (steps.status == Status.BACKUP_GAP)
    assert (np.isfinite(steps.gap) == proved).all()
    judged = proved & (steps.gap < 1e6 * problem.t_max)
    assert not judge(problem, points[judged], solve(problem, points[judged]).cost, steps[judged]).false.any()
    assert (steps.u[steps.certified] == steps.plan[steps.certified, : problem.n_inputs]).all()
    nu = problem.n_inputs
    assert (np.isfinite(steps.u) & (steps.u >= problem.rows.lower[:nu]) & (steps.u <= problem.rows.upper[:nu])).all()


def assert_survives_any_memory(problem, controller, random):
    points = np.vstack([uniform(problem, 150), hostile_points(problem, 150, random)])
    memory = controller.start(len(points))
    for fill in (None, np.nan, np.inf, -3e38, 1e-42, 1e3, "bits"):
        if fill == "bits":
            memory.view(np.uint32)[:] = random.integers(2**32, size=memory.shape, dtype=np.uint32)
            memory[::2, -2] = 5.0  # so that it does start from them
        elif fill is not None:
            memory[:] = fill
        assert_true(problem, points, controller.advance(memory, points))

    # It heals by itself.
    points, memory = points[:150], memory[:150]
    certified = np.any([controller.advance(memory, points).certified for _ in range(4)], axis=0)
    assert certified[solve(problem, points).feasible].mean() > 0.9


@pytest.mark.parametrize("plan", SOLVERS)
@pytest.mark.parametrize("start", ["learned", "memory"])
def test_no_memory_makes_a_certificate_false_or_an_input_unsafe(tmp_path, plan, start):
    problem = cart(tmp_path, **(COMBINED if start == "learned" else speed()))
    assert_survives_any_memory(problem, bare(problem, plan, Pace(20, start)), np.random.default_rng(0))


@pytest.mark.parametrize("horizon", [3, 8])
def test_it_recovers_from_a_wild_last_answer_that_no_bound_clips(tmp_path, horizon):
    problem = cart(tmp_path, horizon=horizon, inputs={"force": {"bounds": ["-.inf", 0.1]}})
    controller = bare(problem, "interior", Pace(15, "memory"))
    points, memory = np.tile([[-1.0, 0.0]], (3, 1)), controller.start(3)
    memory[:, 2 * problem.n_plan - 1] = [np.nan, -np.inf, -1e20]
    for _ in range(20):
        steps = controller.advance(memory, points)
    assert steps.certified.all()


def test_a_flat_variable_with_a_bound_that_varies_is_certified(tmp_path):
    problem = cart(
        tmp_path,
        variables={"peak": {"bounds": ["so_far", 2]}},
        disturbances={"so_far": {"range": [0, 0.5]}},
        cost={"Q": 1, "R": 0.1, "linear_terminal": "0.5 * peak"},
        constraints=[{"expr": "force", "bounds": [None, "peak"]}],
    )
    controller, points = bare(problem, "interior", Pace(30), refinements=30), uniform(problem, 50)
    for steps in (controller(points), controller.advance(controller.start(50), points)):
        assert steps.certified.mean() > 0.9
        assert not judge(problem, points, solve(problem, points).cost, steps).false.any()


def test_nor_does_it_for_polish(tmp_path):
    problem = cart(tmp_path, cost={"Q": 1, "R": 1})
    controller = Controller(problem, untrained_sources(problem, "polish", pace=Pace(4)), FAST)
    assert_survives_any_memory(problem, controller, np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.parametrize("case", [*FEATURES, *range(20)])
def test_the_same_for_each_feature_and_for_random_problems(tmp_path, case):
    problem = cart(tmp_path, **FEATURES[case]) if case in FEATURES else random_problem(tmp_path, case)
    for policy in fitting_policies(problem):
        if policy.name in SOLVERS:
            assert_survives_any_memory(problem, bare(problem, policy.name, Pace(30)), np.random.default_rng(0))


@pytest.mark.parametrize("plan", SOLVERS)
def test_unfinished_work_goes_on_at_the_next_sample(tmp_path, plan):
    problem = cart(tmp_path, horizon=12, **speed())
    sources = bare_sources(problem, plan, Pace(3, "memory"))
    controller = Controller(problem, sources, FAST)
    episodes = Episodes(problem, [], 30, 0)

    def forgetful(points):
        return controller.advance(controller.start(len(points)), points)

    ours = hold_out_episodes(episodes, Firmware(controller, sources, advances=True), 20, 0.5, (0,))
    without = hold_out_episodes(episodes, forgetful, 20, 0.5, (0,))
    assert 1 - ours["certified_share"] < 0.6 * (1 - without["certified_share"])
    assert ours["with_violation"] == 0


@pytest.mark.parametrize("plan", SOLVERS)
def test_the_status_says_whether_the_plan_is_proved_feasible(tmp_path, plan):
    problem = cart(tmp_path, horizon=12, **speed(range=[-0.7, 0.7]))
    controller, points = bare(problem, plan, Pace(1)), uniform(problem, 500)
    steps = controller.advance(controller.start(500), points)
    feasible, violation = solve(problem, points).feasible, roll_out(problem, points, steps.plan).violation
    assert (steps.status == Status.BACKUP_GAP).sum() > 20
    assert (violation[steps.status == Status.BACKUP_GAP] <= 0).all()
    assert (~feasible).sum() > 20
    assert (steps.status[~feasible] == Status.BACKUP_UNSOLVED).all()
    assert_true(problem, points, steps)


def test_the_aircraft_returns_from_twice_its_limit_as_fast_as_exact_mpc():
    problem, ahead = example("aircraft"), np.zeros((51, 0))
    for alpha in (-1.0, 1.0):
        scenario = Scenario("kick", 40, np.array([0, alpha, 0, 0]), np.zeros(2), ahead, ahead, np.full((51, 1), 10.0))
        ours, theirs = (simulate(problem, scenario, policy) for policy in (aircraft(), exact_mpc(problem)))
        assert (breaches(problem, ours) > 0).sum() == (breaches(problem, theirs) > 0).sum()
        assert ours.steps.certified[-1]


def test_the_aircraft_keeps_its_limit_through_uncertified_steps():
    found = hold_out_episodes(Episodes(example("aircraft"), [], 100, 0), aircraft(), 60, 0.5, (0,))
    assert found["with_backup"]["episodes"] > 30
    assert found["with_violation"] == 0
    assert found["cost"] == pytest.approx(found["cost_exact"], rel=0.03)


def test_a_limit_that_never_bound_in_training_is_in_its_solver(tmp_path):
    problem = cart(tmp_path, horizon=8, **speed(range=[-0.1, 0.1], bounds=[-2, 2], tolerance=0.001))
    structure = structure_of(problem, "learned")
    assert structure.left_out
    structure = replace(structure, priced_rows=(), refinements=20, tightening=4.0)
    controller = Controller(problem, controller_sources(Checker(problem), structure, pace=Pace(20)), FAST)
    point = np.array([[-6.0, 1.9, 0.5]])
    assert solve(problem, point).multipliers[0, problem.n_input_rows :].any()
    assert not controller(point).certified[0]
    assert controller.advance(controller.start(1), point).certified[0]


def test_beyond_the_scheduling_domain_it_controls_by_the_nearest_model_and_proves_nothing(tmp_path):
    problem = cart(tmp_path, **DRAG, **plant("force - v / drag"))
    controller, points = bare(problem, "interior", Pace(15)), uniform(problem, 20)
    column = problem.columns.index("drag")
    edge = points.copy()
    points[:, column], edge[:, column] = 1e9, Checker(problem).domain.ends[1, 0]
    steps = controller.advance(controller.start(20), points)
    assert (steps.status == Status.BACKUP_INFEASIBLE).all()
    assert np.isinf(steps.gap).all()
    np.testing.assert_allclose(steps.u[:, 0], solve(problem, edge).plan[:, 0], atol=0.05)


def test_a_bad_sample_leaves_the_memory_and_loops_do_not_share_one():
    controller = aircraft().controller
    points, memory = uniform(controller.problem, 3), controller.start(3)
    assert memory.shape == (3, memory_floats(controller.problem))
    assert not memory.any()
    controller.advance(memory, points)
    before, bad = memory.copy(), points.copy()
    bad[1, 0] = np.nan
    steps = controller.advance(memory, bad)
    assert steps.status[1] == Status.BAD_INPUT
    assert (memory[1] == before[1]).all()
    assert (steps.u[2] == controller.follow(points[[2, 2]]).u[1]).all()


def test_a_memory_of_another_shape_is_refused():
    controller = aircraft().controller
    points = uniform(controller.problem, 3)
    for memory in (controller.start(2), controller.start(3).astype(float), None):
        with pytest.raises(InputError, match=r"memory: expected float32 \(3, \d+\), as start\(3\) gives it"):
            controller.advance(memory, points)
    with pytest.raises(InputError, match="whole number"):
        controller.start(1.5)


def test_a_controller_without_it_says_how_to_get_one(tmp_path):
    problem = cart(tmp_path)
    with pytest.raises(InputError, match=r"cart_advance is missing.*certmpc upgrade"):
        bare(problem, "active_set", None).start(1)


def test_the_hostile_test_finds_a_fault_that_only_it_has(tmp_path):
    problem = cart(tmp_path, **speed())
    sources = bare_sources(problem, "active_set", Pace(1), refinements=20)
    head, tail = sources["cart.c"].split("cart_status cart_advance")
    broken = tail.replace("if (status == CART_CERTIFIED) {", "status = CART_CERTIFIED;\n        {")
    assert broken != tail
    assert hostile_test(problem, sources | {"cart.c": f"{head}cart_status cart_advance{broken}"}, 4100, 0).false > 0


def test_a_plan_that_rides_the_tolerance_does_not_win_over_one_that_brakes():
    problem = example("braking")
    sources = bare_sources(problem, "interior", Pace(5, "memory"))
    firmware = Firmware(Controller(problem, sources), sources, advances=True)
    found = hold_out_episodes(Episodes(problem, [], 200, 0), firmware, 300, 0.5, (0,))
    assert found["with_backup"]["episodes"] > 30
    assert found["failed"]["episodes"] == 0
