"""The second reading of a file: against known values, and against the loader in each spelling of the format."""

import mpmath
import numpy as np
import pytest
from scipy.io import savemat
from support import ROOT, uniform, write_problem

from certmpc import load_problem, solve
from certmpc.opinion.arithmetic import precise
from certmpc.opinion.judge import Judge
from certmpc.opinion.reading import Reading
from certmpc.opinion.search import special_scheduling

SCALAR = {"horizon": 1, "states": {"x": {"range": [-1, 1]}}, "inputs": {"u": {"bounds": [-1, 1]}}}
SCALAR |= {"cost": {"Q": 1, "R": 1}, "dynamics": {"method": "discrete", "equations": {"x": "x + u"}}}
SPELLINGS = """\
format: 1
name: spelt
dt: 1e-1
horizon: 2 * 2
control_horizon: [1, 2]
t_max: .5
t_rel:
constants: {lambda: 2., pi: 3, inf: 0.8, β: −2**2 / -8, on: +2**-1**2, y_ref: 0.1, top: "max(1, 2, 1.5)"}
tables:
  first: {at: at.csv, values: plant.npz:values}
  second: {at: [[0], [2]], values: [first(1), pi]}
states:
  x: &state {range: [-1, 1], bounds: [~, inf], soft: {linear: 2, quadratic: }}
  I: {<<: *state, bounds: [-.inf, 0.5 + w], soft: 3}
inputs:
  u: {bounds: [-top, null], rate: [-.Inf, first(v)], range: [-1, 1], delay: 2, target: x_ref - y_ref}
  int: {bounds: [-1, 1], rate: second(v) / 4}
scheduling: {v: {range: [0.5, 2], preview: Yes, change: 0.1}, q: {range: [0, 1], preview: off}}
disturbances: {w: {range: [-0.2, 0.2], preview: true}}
definitions: {y: (x + w - w + lambda * I)**1 * (x - x + β), m: on + sin(v)**2}
dynamics: DYNAMICS
outputs: [x, y]
references: {x: {range: [-1, 1], preview: true}, y: {range: [-1, 1]}}
cost: {Q: sub\\Q.CSV, R: [v**1.5, abs(q - 0.3) + 1], R_rate: 0.1 * v, Q_terminal: TERMINAL, linear: w * 0 + 0.1 * I}
constraints:
  - {expr: m * ((u - x) / m) - u, bounds: [-0.6, 0.6], soft: 10}
  - {expr: "x + max(0, v - 5) * u", bounds: [-0.3, 0.3], soft: 10}
terminal_constraints: [{expr: I + 0 * u, bounds: [-0.1, 0.1], soft: {quadratic: 5}}]
"""
DYNAMICS = [
    "{method: ZOH, grid: {v: [0.5, 1, 2], q: at.csv}, A: plant.mat:sys.A, B: plant.npz:B, E: [1, 0], offset: [0, 0.1]}",
    "{method: tustin, A: [[-v, 1], [0, -q]], B: 'plant.mat : B', E: plant.npz:E}",
    "{method: rk4, equations: {I: int - tan(q) * I, x: log(1 + v) * I + u + w + 1}}",
]


def assert_same_optimum(path):
    problem, reading = load_problem(path), Reading(path)
    points = uniform(problem, 4)
    solutions = solve(problem, points)
    assert solutions.feasible.any()
    for point, cost in zip(points[solutions.feasible], solutions.cost[solutions.feasible], strict=True):
        assert float(Judge(reading, problem.columns, point).optimum) == pytest.approx(cost, rel=2e-6)


@pytest.mark.parametrize(
    "path", [p for p in sorted(ROOT.glob("problems/*.yaml")) if "." not in p.stem], ids=lambda p: p.stem
)
def test_the_examples_have_the_loaders_optimum(path):
    if path.stem == "home_battery":
        pytest.skip("too large a linear program for the second opinion; tests/keys has CVXPY's optimum")
    if any("tightens" in doubt for doubt in Reading(path).cost_doubts):
        pytest.skip("the second opinion reads the limits as they are written; tests/invariance judges the tightening")
    assert_same_optimum(path)


@pytest.mark.parametrize(("dynamics", "terminal"), list(zip(DYNAMICS, ["lqr", "[[2, 1], [1, 2]]", "v"], strict=True)))
def test_each_spelling_has_the_loaders_optimum(tmp_path, dynamics, terminal):
    random = np.random.default_rng(0)
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "Q.CSV").write_text("weights\n2,5;0,1\n0,1;1\n")
    (tmp_path / "at.csv").write_text("0\n1,1\n")
    savemat(tmp_path / "plant.mat", {"sys": {"A": random.normal(size=(2, 2, 3, 2))}, "B": np.eye(2, dtype=np.int8)})
    arrays = {"values": np.float32([0.3, 0.7]), "B": random.normal(size=(3, 2, 2, 2)), "E": np.array([True, False])}
    np.savez(tmp_path / "plant.npz", **arrays)
    path = tmp_path / "spelt.yaml"
    path.write_text(SPELLINGS.replace("DYNAMICS", dynamics).replace("TERMINAL", terminal), encoding="utf-16")
    assert_same_optimum(path)


def test_a_stiff_step_is_exact(tmp_path):
    dynamics = {"method": "zoh", "A": [[-0.3, 2], [1e9, -1e9]], "B": [0.7, 0]}
    reading = Reading(write_problem(tmp_path, dynamics=dynamics))
    with precise(), mpmath.workdps(150):
        step = reading.plant.step(reading.statement.middle())
        exact = mpmath.expm(mpmath.matrix([["-0.03", "0.2", "0.07"], [10**8, -(10**8), 0], [0, 0, 0]]))
        errors = [mpmath.mpf(step[i, j].str(120, radius=False)) - exact[i, j] for i, j in np.ndindex(2, 3)]
        assert max(map(abs, errors)) < 1e-100


def test_a_numeral_is_decimal_and_a_stored_number_binary(tmp_path):
    (tmp_path / "a.csv").write_text("0.1")
    np.savez(tmp_path / "a.npz", a=0.1)
    dynamics = {"method": "discrete", "A": "a.csv", "B": "a.npz", "offset": 0.1}
    reading = Reading(write_problem(tmp_path, **SCALAR | {"dynamics": dynamics}))
    with precise():
        errors = 10 * reading.plant.step(reading.statement.middle())[0] - 1
    assert errors.astype(float) == pytest.approx([0, 2.0**-54, 0], abs=1e-100)


@pytest.mark.parametrize(
    ("a", "q", "hidden", "value"),
    [
        (1, 1, 0.5, (1 + 5**0.5) / 2),
        (1, 1, 1, (1 + 5**0.5) / 2),
        (1, 1, 2, (1 + 5**0.5) / 2),
        (2, 0, 0.5, 3),
        (2, 0, 1, 0),
    ],
)
def test_lqr_stabilises_if_it_can_and_is_otherwise_the_limit(tmp_path, a, q, hidden, value):
    """No input reaches v. With P for x, the optimum from x = 1 is a^2 P / (1 + P)."""
    dynamics = {"method": "discrete", "A": [[a, 0], [0, hidden]], "B": [1, 0]}
    cost = {"Q": [q, 0], "R": 1, "Q_terminal": "lqr"}
    reading = Reading(write_problem(tmp_path, horizon=1, inputs={"u": None}, dynamics=dynamics, cost=cost))
    optimum = Judge(reading, ["x", "v"], [1, 1]).optimum
    assert float(optimum) == pytest.approx(a**2 * value / (1 + value), rel=1e-14, abs=1e-60)


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({"cost": {"Q": [[0.01, 0.03], [0.03, 0.09]], "R": 1}}, None),
        ({"cost": {"Q": [[0.01, 0.03], [0.03, 0.089999999]], "R": 1}}, "cost.Q is not convex"),
        ({"observer": {"measurements": {"x": {"noise": 1}}}}, None),
        ({"observer": {"unknown": ["d"]}}, "steady state"),
        ({"observer": {"unknown": {"d": None}, "offset_free": False}}, None),
    ],
)
def test_a_cost_that_certmpc_changes_is_left_out(tmp_path, changes, doubt):
    judge = Judge(Reading(write_problem(tmp_path, **changes)), ["x", "v", "force_prev"], [0, 0, 0])
    assert [doubt in text for text in judge.reading.cost_doubts] == [True] * bool(doubt)
    assert [fault.kind for fault in judge.plan_faults(True, np.full(4, 0.25), 0.0)] == ["gap"] * (not doubt)
    assert [fault.kind for fault in judge.plan_faults(True, np.full(4, 0.75), 0.0)] == ["infeasible"]


def test_the_search_finds_a_narrow_peak_a_pole_and_a_knot(tmp_path):
    factor = "exp(-((v - 0.3137) / 1e-6)**2) + 1 / (v**2 - 1.21) + level(2 * v)"
    changes = {
        "scheduling": {"v": {"range": [0, 1]}},
        "tables": {"level": {"at": [3, 5], "values": [0, 1]}},
        "dynamics": {"method": "zoh", "equations": {"x": f"({factor}) * x + u"}},
    }
    places = special_scheduling(Reading(write_problem(tmp_path, **SCALAR | changes)), np.random.default_rng(0))
    found = np.abs([place["v"] for place in places])
    assert all(np.abs(found - wanted).min() < 3e-7 for wanted in (0.3137, 1.1, 1.5, 2.5))
