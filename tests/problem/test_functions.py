"""Tables and functions in a problem file, and the enclosures of what is made of them."""

from fractions import Fraction

import numpy as np
import pytest

from certmpc.algebra.affine import OFFSET, Algebra
from certmpc.algebra.enclosure import enclose, enclose_cells
from certmpc.algebra.expression import parse
from certmpc.algebra.outward import Interval
from certmpc.data.scenarios import value_of
from certmpc.errors import ExpressionError, InputError
from certmpc.problem import load_problem

FILE = """
name: cart
dt: 0.1
horizon: 2
t_max: 1
constants: {{k: {constant}}}
tables: {{{tables}}}
states: {{x: {{range: [-1, 1]}}}}
inputs: {{u: {{bounds: {bounds}}}}}
scheduling: {{v: {{range: [0, 20]}}, c: {{range: [0, 1]}}{more}}}
disturbances: {{w: {{range: [0, 1]}}}}
dynamics: {{method: discrete, equations: {{x: "x + ({gain}) * u"}}}}
cost: {{Q: "{weight}", R: 1}}
"""
DRAG = "drag: {at: [0, 10, 10 * k], values: [0.7, 0, 0.1]}"


@pytest.fixture
def load(tmp_path):
    def load(gain="1", **holes):
        holes = {"tables": DRAG, "weight": 1, "constant": 2, "bounds": "[-1, 1]", "more": ""} | holes
        (tmp_path / "cart.yaml").write_text(FILE.format(gain=gain, **holes))
        return load_problem(tmp_path / "cart.yaml")

    return load


def drag(v):
    return np.interp(v, [0, 10, 20], [0.7, 0, 0.1])


EXPRESSIONS = {
    "drag(2 * v - 5)": lambda v, c: drag(2 * v - 5),
    "drag(5) * v + drag(-1)": lambda v, c: 0.35 * v + 0.7,
    "drag(30 * drag(v)) / (1 + c)": lambda v, c: drag(30 * drag(v)) / (1 + c),
    "atan(v - 3) * tanh(c - 0.5)": lambda v, c: np.arctan(v - 3) * np.tanh(c - 0.5),
    "log(1 + v) - exp(c)": lambda v, c: np.log1p(v) - np.exp(c),
    "min(v, 7, 20 * c) - max(1, 2, c)": lambda v, c: np.minimum(np.minimum(v, 7), 20 * c) - 2,
    "sin(v) * cos(9 * c) + tan(c)": lambda v, c: np.sin(v) * np.cos(9 * c) + np.tan(c),
    "sqrt(1 - c**2) * (v - 4)**3": lambda v, c: np.sqrt(1 - c**2) * (v - 4) ** 3,
    "1 / (2 + sin(1e4 * v)) + c": lambda v, c: 1 / (2 + np.sin(1e4 * v)) + c,
}


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_an_expression_has_its_value_and_stays_in_its_cells(load, text):
    coefficients, low, high = load(text).coefficients, np.zeros(2), np.array([20.0, 1.0])
    points = np.random.default_rng(0).uniform(low, high, (5000, 2))
    expected = EXPRESSIONS[text](*points.T)
    assert coefficients.at(points)[:, 0] == pytest.approx(expected, abs=1e-9)
    variables, cells = enclose_cells(coefficients, [0], low, high)
    cell = (*(points / high * len(cells.low)).astype(int).T[variables], 0)
    assert np.all((cells.low[cell] <= expected + 1e-12) & (expected - 1e-12 <= cells.high[cell]))
    whole = enclose(coefficients, low, high)
    assert (whole.low, whole.high, whole.error) == (cells.low.min(), cells.high.max(), cells.error.max())
    assert whole.high - whole.low <= 1.3 * np.ptp(expected)


@pytest.mark.parametrize(
    "weight",
    [
        *("0.3 * v**2", "max(v - 7, 0)", "drag(v)", "drag(v)**3 * c", "1 - c", "0.3 * (1 - c)", "(v - 3)**2"),
        *("1 - cos(v)", "exp(v) - 1", "sin(c)", "log(1 + v)", "1 - sqrt(c)", "1 - 1 / (1 + v)", "1 - tanh(v)"),
    ],
)
def test_a_weight_may_touch_zero(load, weight):
    assert enclose(load(weight=weight).coefficients, np.zeros(2), np.array([20.0, 1.0])).low.min() >= 0


def test_a_root_may_touch_zero_through_rounded_constants(load):
    load("sqrt(0.1 * (p - 3))", more=", p: {range: [3, 4]}")


def test_float64_is_rounded_outward():
    rng = np.random.default_rng(1)
    ends = np.sort(rng.normal(0, 1, (2, 2, 300)) * 10.0 ** rng.choice([-170, -3, 0, 0, 20], (2, 1, 300)), axis=1)
    x, y = Interval(*ends[0]), Interval(*ends[1])
    cases = [(x.plus(y), lambda a, b: a + b), (x.times(y), lambda a, b: a * b), (x.power(3), lambda a, b: a**3)]
    cases += [(x.power(4), lambda a, b: a**4), (x.scaled(-0.1), lambda a, b: Fraction(-0.1) * a)]
    for result, operation in cases:
        for i in range(300):
            exact = [operation(Fraction(a), Fraction(b)) for a in ends[0, :, i] for b in ends[1, :, i]]
            assert Fraction(result.low[i]) <= min(exact) and max(exact) <= Fraction(result.high[i])
    positive = Interval(*np.sort(np.abs(ends[0]), axis=0))
    for a, b, *results in np.vectorize(Fraction)([*positive, *positive.root(), *positive.reciprocal()]).T:
        assert results[0] ** 2 <= a and b <= results[1] ** 2 and results[2] <= 1 / b and 1 / a <= results[3]


def test_32_scheduling_variables(load):
    more = "".join(f", p{i}: {{range: [1, 2]}}" for i in range(30))
    problem = load(" + ".join(["v * c", *(f"1 / p{i}" for i in range(30))]), more=more, weight="p7**2 - 2 * p7 + 1.01")
    low, high = np.array([(s.low, s.high) for s in problem.scheduling]).T
    assert problem.coefficients.variables([1]) == [9]
    assert enclose(problem.coefficients, low, high).high == pytest.approx([50, 1.01], abs=1e-3)
    variables, cells = enclose_cells(problem.coefficients, [0, 1], low, high)
    assert variables == list(range(32)) and cells.low.shape == (1,) * 32 + (2,)


def test_a_table_loses_the_axes_that_do_not_matter():
    algebra, points = Algebra(2), [[0, 1], [0, 2, 4]]
    v, p, values = algebra.scheduling(0), algebra.scheduling(1), np.array([[0, 2, 4], [10, 12, 18]])
    assert algebra.table(points, np.full((2, 3), 0.1), [v, p]).value == 0.1
    assert algebra.table(points, values, [algebra.number(0.5), algebra.number(9)]).value == 11
    along_p = algebra.program([algebra.table(points, values[[1, 1]], [v, p]).terms[OFFSET]])
    assert along_p.variables() == [1] and along_p.at(np.array([0.3, 3.0])) == 15
    with pytest.raises(ExpressionError, match="wrong shape"):
        algebra.table(points, values.T, [v, p])


def test_a_table_comes_from_files(load, tmp_path):
    np.savez(tmp_path / "map.npz", speed=[[0.0, 10.0, 20.0]])
    (tmp_path / "drag.csv").write_text("0.7\n0\n0.1\n")
    problem = load("drag(v)", tables="drag: {at: 'map.npz:speed', values: drag.csv}")
    assert problem.coefficients.at(np.array([15.0, 0.0])) == pytest.approx([0.05])
    assert set(problem.files) == {"cart.yaml", "map.npz", "drag.csv"}


def test_scenarios_have_the_functions():
    t = np.linspace(1, 3, 5)
    expected = np.clip(t, 1.5, 2) + np.arctan(t) * np.tanh(t) * np.log(t)
    assert value_of(parse("min(max(t, 1.5), 2, 9) + atan(t) * tanh(t) * log(t)"), {"t": t}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("holes", "message"),
    [
        (
            {"tables": "t: {at: [0, 2, 1], values: [1, 2, 3]}"},
            "tables.t.at: the points must all rise or all fall, but 1 follows 2",
        ),
        ({"tables": "t: {at: [1, 1.00000001], values: [1, 2]}"}, "tables.t.at: .* too close for float32"),
        ({"tables": "t: {at: [0, 1], values: [1, 2, 3]}"}, "tables.t.values: .*3 values for the 2 points"),
        ({"tables": "t: {at: [0], values: [1]}"}, "tables.t.at: a table needs at least 2 points"),
        ({"tables": "t: {at: [], values: []}"}, "tables.t.at: a table needs at least 2 points"),
        ({"tables": "t: {at: [0, 1], values: [[1, 2], [3, 4]]}"}, "tables.t.values: .*one row or one column"),
        ({"tables": "t: {at: [0, 1], values: [1, 1e30]}"}, "tables.t.values: .* over the limit"),
        ({"tables": "t: {at: [0, 1], values: [1, v]}"}, r"tables.t.values\[1\]: 'v' .* is not a constant"),
        ({"tables": "t: {at: [0, 1], value: [1, 2]}"}, "did you mean 'values'"),
        ({"tables": "t: [1, 2]"}, "tables.t: expected {at"),
        ({"tables": f"t: {{at: {list(range(1025))}, values: 1}}"}, "tables.t.at: 1,025 points are over the limit"),
        ({"tables": ", ".join(DRAG.replace("drag", f"t{i}") for i in range(65))}, "65 tables are over the limit"),
        ({"tables": DRAG.replace("drag", "max")}, "tables.max: 'max' is a built-in function"),
        ({"tables": DRAG.replace("drag", "v")}, "scheduling.v: the name is already used by tables.v"),
        ({"constant": "drag(1)"}, "constants.k: the table 'drag' is not known yet"),
        ({"gain": "drag"}, "equations.x: 'drag' is a table"),
        ({"gain": "drag(w)"}, "read at 'w', which is not a scheduling variable"),
        ({"gain": "drg(v)"}, "'drg' is not a function; there are .*drag"),
        ({"gain": "drag(v, c)"}, "drag takes one argument"),
        ({"gain": "sin(1,5 * v)"}, "a decimal point is '.'"),
        ({"gain": "1,5 * v"}, "a decimal point is '.'"),
        ({"gain": "max(v)"}, "max takes two or more arguments"),
        ({"gain": "max(x, 0)"}, "not affine .* max of 'x'"),
        ({"gain": "log(v)"}, "scheduling: .* takes its logarithm"),
        ({"gain": "log(0)"}, r"log\(0\) is not finite"),
        ({"bounds": "[0, max(v, 1)]"}, "inputs.u.bounds: .* put the expression in quotes"),
    ],
)
def test_a_mistake_is_named(load, holes, message):
    with pytest.raises(InputError, match=rf"cart.yaml:\d+: .*{message}"):
        load(**holes)
