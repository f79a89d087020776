"""The backup `auto`, behind a policy that is of no use."""

import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import COMPILERS, STRICT, cart, example, force_loops, random_problem, uniform, without_policy
from variants import COMBINED, DRAG, FEATURES, plant, speed

from certmpc import InputError, Status, solve
from certmpc.backup.auto import Auto
from certmpc.backup.lqr import Lqr
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller, result_floats
from certmpc.codegen.sources import write_sources
from certmpc.data.softened import soften
from certmpc.ecu import Target, build_image, find_toolchain, run_image, static_bound
from certmpc.guarantee.hostile import hostile_points
from certmpc.model.rollout import next_state, past_after, roll_out, row_limits
from certmpc.simulation.figures import violations
from certmpc.simulation.loop import exact_mpc, simulate
from certmpc.simulation.suite import default_scenarios

QUICK = ["-O0"]


def backed(problem, backup=None, move="0.0f"):
    return Controller(problem, without_policy(problem, backup or Auto(), move), QUICK)


@cache
def aircraft():
    return example("aircraft"), backed(example("aircraft"))


def beyond_the_ranges(problem, count=300):
    """The states reach to five times their ranges."""
    points, nx = uniform(problem, count), problem.n_states
    middle = problem.ranges.mean(axis=0)[:nx]
    points[:, :nx] = middle + (points[:, :nx] - middle) * np.linspace(1, 5, count)[:, None]
    return points


def cost_after(problem, points, u):
    """Of the best plan that starts with u, give or take a rounding; NaN if none is feasible."""
    (lower, upper), nu = row_limits(problem, points), problem.n_inputs
    costs = []
    for point, first, low, high in zip(points, u, *np.broadcast_arrays(lower, upper, points[:, :1])[:2], strict=True):
        low, high = low.copy(), high.copy()
        low[:nu], high[:nu] = first - 1e-5, first + 1e-5
        pinned = replace(problem)
        vars(pinned)["rows"] = replace(problem.rows, lower=low, upper=high)
        costs.append(solve(pinned, point).cost[0])
    return np.array(costs)


def within_domain(problem, points):
    low, high = Checker(problem).domain.ends
    scheduling = problem.scheduling_at(points)[..., : len(low)]
    return ((scheduling >= low) & (scheduling <= high)).all(axis=(1, 2))


def assert_keeps_the_limits(problem, controller):
    points = beyond_the_ranges(problem)
    steps, exact = controller(points), solve(problem, points)
    penalties = np.where(problem.rows.soft, 0.0, soften(problem).problem.rows.linear)
    feasible = exact.feasible & ~((np.abs(exact.multipliers) > penalties) & (penalties > 0)).any(axis=1)
    assert feasible.sum() >= 0.95 * exact.feasible.sum()  # it promises nothing where a limit is worth its penalty
    assert feasible.sum() > 20
    assert not np.isin(steps.status[feasible], (Status.BACKUP_INFEASIBLE, Status.BACKUP_UNSOLVED)).any()

    # The first step is within every hard limit.
    plans = exact.plan[feasible].copy()
    plans[:, : problem.n_inputs * problem.blocks[0]] = np.tile(steps.u[feasible], problem.blocks[0])
    values, rows = roll_out(problem, points[feasible], plans).values, problem.rows
    first = [problem.constraint_row(0, j) for j in range(problem.n_path_constraints) if not problem.constraints[j].soft]
    assert np.all(np.maximum(values - rows.upper, rows.lower - values)[:, first] <= rows.tolerance[first])

    # It is the input of exact MPC, as nearly as t_max asks.
    distances = np.abs(steps.u - exact.plan[:, : problem.n_inputs])[
        feasible & (steps.gap > 4 * problem.t_max) & ~steps.certified
    ]
    assert np.quantile(distances, 0.9) < 0.15 * np.abs(exact.plan[feasible] - exact.plan[feasible].mean()).max()

    # Where no plan exists it says so, unless one all but does, or the scheduling has left its domain.
    far = ~solve(problem, points, -0.01 * ~rows.soft * (np.arange(len(rows)) >= problem.n_input_rows)).feasible
    far &= within_domain(problem, points)
    assert np.sum(steps.status[far] == Status.BACKUP_INFEASIBLE) >= 0.95 * far.sum()
    assert not np.isin(steps.status[far], (Status.CERTIFIED, Status.BACKUP_GAP)).any()
    return far.sum()


@pytest.mark.parametrize("name", ["aircraft", "masses", "lane_keeping"])
def test_it_keeps_the_limits_where_a_plan_exists_and_says_where_none_does(name):
    assert assert_keeps_the_limits(*(aircraft() if name == "aircraft" else (example(name), backed(example(name))))) > 5


@pytest.mark.parametrize("feature", ["combined", *(pytest.param(name, marks=pytest.mark.slow) for name in FEATURES)])
def test_so_it_does_with_each_feature(tmp_path, feature):
    changes = dict(COMBINED if feature == "combined" else FEATURES[feature])
    changes["constraints"] = [*changes.get("constraints", []), {"expr": "v", "bounds": [-1.2, 1.2]}]
    problem = cart(tmp_path, **changes)
    assert_keeps_the_limits(problem, backed(problem))


@pytest.mark.slow
def test_so_it_does_with_a_large_stages_loops(tmp_path, monkeypatch):
    force_loops(monkeypatch)
    problem = cart(tmp_path, **COMBINED, constraints=[{"expr": "v", "bounds": [-1.2, 1.2]}])
    assert_keeps_the_limits(problem, backed(problem))


@pytest.mark.parametrize("seed", [pytest.param(n, marks=[pytest.mark.slow] * (n != 130)) for n in range(100, 140)])
def test_so_it_does_on_random_problems(tmp_path, seed):
    problem = random_problem(tmp_path, seed)
    if all(constraint.soft for constraint in problem.constraints):
        pytest.skip("this one has no hard limit on its states")
    assert_keeps_the_limits(problem, backed(problem))


def test_its_input_is_the_start_of_a_nearly_optimal_plan():
    problem, controller = aircraft()
    points = uniform(problem, 30)
    optimal = solve(problem, points).cost
    assert np.all(cost_after(problem, points, controller(points).u) <= optimal + 4 * problem.t_max)


def test_too_few_iterations_find_no_plan_and_do_not_say_that_none_exists():
    problem = example("aircraft")
    points = uniform(problem, 200)
    assert solve(problem, points).feasible.all()
    status = backed(problem, Auto(iterations=2))(points).status
    assert np.mean(status == Status.BACKUP_UNSOLVED) > 0.5
    assert Status.BACKUP_INFEASIBLE not in status


@pytest.mark.parametrize("alpha", [1.0, -1.0, 3.0])
def test_from_beyond_its_limit_the_aircraft_returns_as_fast_as_the_softened_problem(alpha):
    problem, controller = aircraft()
    scenario = replace(default_scenarios(problem)[0], state=np.array([0, alpha, 0, 0]), steps=40)
    ours, exact = (violations(problem, simulate(problem, scenario, c)) for c in (controller, exact_mpc(problem)))
    assert ours.tolist() == exact.tolist()
    assert not ours[5:].any()
    assert ours[0] or abs(alpha) == 1


def test_outside_the_scheduling_range_it_keeps_the_limits_of_the_nearest_model(tmp_path):
    problem = cart(tmp_path, **DRAG, **plant("force - 0.01 * drag * v"), **speed())
    point = np.array([[-1.0, 0.45, 3.0, 0.5]])
    ours, lqr = (backed(problem, backup)(point) for backup in (Auto(), Lqr()))
    assert ours.status.tolist() == lqr.status.tolist() == [Status.BACKUP_GAP]
    assert next_state(problem, point, ours.u)[0, 1] <= 0.5 < next_state(problem, point, lqr.u)[0, 1]


def test_a_previous_input_that_no_rate_brings_back_has_no_plan(tmp_path):
    steps = backed(cart(tmp_path, **speed()))(np.array([[0, 0, 1.4], [0, 0, 1.6]]))
    assert steps.status.tolist() == [Status.BACKUP_GAP, Status.BACKUP_INFEASIBLE]
    assert steps.u[1] == 1


@pytest.mark.parametrize(
    "feature",
    [
        "combined",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("blocks", "delay", "operating point", "varying rate")
        ),
    ],
)
def test_with_limits_on_inputs_alone_it_takes_the_cheaper_of_the_plan_and_lqr(tmp_path, feature):
    free = {"states": {"x": {"range": [299, 301]}, "v": {"range": [-0.4, 0.4]}}}
    problem = cart(tmp_path, **(COMBINED | free if feature == "combined" else {"horizon": 6} | FEATURES[feature]))
    move = f"{problem.origin[problem.stack['u']][0] + 0.4}f"
    points, lqr = uniform(problem, 400), backed(problem, Lqr(), "1.0e30f")
    steps = backed(problem, move=move)(points)

    # LQR's plan, from its own C a step at a time.
    parts, inputs, usable = problem.split(points), [], ~steps.certified
    for k in range(problem.horizon):
        now = problem.join(parts)
        answer = lqr(now)
        usable &= ~answer.certified
        highest = row_limits(problem, points)[1][:, problem.move_of[k], None]  # of all steps that hold the move
        inputs.append(np.minimum(answer.u, highest) if k in problem.first_steps else inputs[-1])
        later = {key: np.roll(getattr(parts, key), -1, axis=1) for key in ("scheduling", "disturbance", "reference")}
        parts = replace(
            parts, state=next_state(problem, now, inputs[-1]), past=past_after(parts.past, inputs[-1]), **later
        )
    saving = roll_out(problem, points, steps.plan).cost - roll_out(problem, points, np.hstack(inputs)).cost
    by_lqr, by_plan = usable & (saving > 1e-3), usable & (saving < -1e-3)
    assert by_lqr.sum() > 20
    np.testing.assert_allclose(steps.u[by_lqr], inputs[0][by_lqr], atol=1e-6)
    np.testing.assert_array_equal(steps.u[by_plan], steps.plan[by_plan, :1])
    assert by_plan.any() or feature != "combined"


def test_at_a_short_horizon_it_keeps_a_feasible_plan_and_else_takes_lqr(tmp_path):
    problem, points = cart(tmp_path), np.array([[1.0, 1.0, 0.0], [1e30, 0.0, 0.0]])
    steps = backed(problem, move="0.25f")(points)
    assert steps.status.tolist() == [Status.BACKUP_GAP] * 2
    assert steps.u[:, 0].tolist() == [0.25, pytest.approx(-0.5)]


@pytest.mark.parametrize("limited", [True, False])
def test_its_c_is_strict_and_statically_bounded(tmp_path, limited):
    free = {"states": {"x": {"range": [299, 301]}, "v": {"range": [-0.4, 0.4]}}}
    problem = cart(tmp_path, **(COMBINED if limited else COMBINED | free))
    files = write_sources(without_policy(problem, Auto()), tmp_path)
    command = [*COMPILERS[-1], *STRICT, "-shared", "-fPIC", "-nostdlib", *files, "-o", tmp_path / "out.so"]
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    image = build_image(find_toolchain(Target("tc", 2e8, 1, "tricore")), files, "cart_step", tmp_path / "image.elf")
    points = np.vstack([beyond_the_ranges(problem, 20), hostile_points(problem, 40, np.random.default_rng(0))])
    bound, seen = static_bound(image), run_image(image, points, result_floats(problem))
    assert seen.instructions.max() <= bound.instructions
    assert seen.stack_bytes <= bound.stack_bytes
    assert image.ram_bytes == 0
    assert np.isfinite(seen.results[:, 0]).all()


@pytest.mark.parametrize("iterations", [0, 201, 2.5, "many"])
def test_a_bad_count_of_iterations_is_refused(iterations):
    with pytest.raises(InputError, match="iterations"):
        Auto(iterations)
