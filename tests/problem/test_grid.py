"""Plants given on a grid, judged by SciPy's discretisation and interpolation."""

import numpy as np
import pytest
from scipy import io
from scipy.interpolate import RegularGridInterpolator
from scipy.signal import cont2discrete
from support import write_problem

from certmpc import InputError, load_problem

AXES = {"w": [1.0, 2.0], "q": [-1.0, 0.5, 3.0]}  # not in the order of the scheduling
SCHEDULING = {"q": {"range": [-1, 3]}, "w": {"range": [1, 2]}}
ONE = [[0, 1], [-1, -1]]


def load(folder, **dynamics):
    plain = {"method": "zoh", "grid": {"q": AXES["q"]}, "A": [ONE] * 3, "B": [0, 1]}
    return load_problem(write_problem(folder, dt=0.1, scheduling=SCHEDULING, dynamics=plain | dynamics))


@pytest.mark.parametrize("names", ["q", "wq"])
@pytest.mark.parametrize(
    ("method", "source"), [("zoh", "list"), ("tustin", "npz"), ("zoh", "mat"), ("euler", "mat"), ("discrete", "npz")]
)
def test_steps_are_interpolated(tmp_path, names, method, source):
    random, grid = np.random.default_rng(0), {name: AXES[name] for name in names}
    shape = tuple(map(len, grid.values()))
    given = {key: random.normal(size=(*shape, 2, width)) for key, width in (("A", 2), ("B", 1), ("offset", 1))}
    np.savez(tmp_path / "plant.npz", **given)
    io.savemat(tmp_path / "plant.mat", {key: np.moveaxis(m, (-2, -1), (0, 1)) for key, m in given.items()})
    stated = {key: m.tolist() if source == "list" else f"plant.{source}:{key}" for key, m in given.items()}
    problem = load(tmp_path, method=method, grid=grid, **stated)

    steps = np.concatenate(list(given.values()), axis=-1)
    for index in np.ndindex(shape) if method != "discrete" else ():
        plant = steps[index][:, :2], steps[index][:, 2:], np.eye(2), np.zeros((2, 2))
        steps[index] = np.hstack(cont2discrete(plant, 0.1, method.replace("tustin", "bilinear"))[:2])
    points = random.uniform([-2, 0.5], [4, 2.5], (40, 2))
    held = np.clip(points, [-1, 1], [3, 2])[:, ["qw".index(name) for name in names]]
    whole = problem.dynamics.at(problem.coefficients.at(points))
    found = np.concatenate([whole[..., problem.stack["x"]], whole[..., problem.stack["u"]], whole[..., -1:]], axis=-1)
    np.testing.assert_allclose(found, RegularGridInterpolator(list(grid.values()), steps)(held), atol=1e-12)


def test_entries_that_do_not_change_are_numbers(tmp_path):
    problem = load(tmp_path, A=[[[-1, 0], [0, -a]] for a in (1, 30, 900)], B=[1, 1])
    assert len(problem.coefficients) == 2
    assert not problem.remarks.warnings


def test_range_beyond_the_grid_is_named(tmp_path):
    (warning,) = load(tmp_path, grid={"q": [0, 1, 3]}).remarks.warnings
    assert "the range of q, [-1, 3], exceeds its grid, [0, 3]" in warning


def test_stiff_point_is_named_if_the_range_reaches_it(tmp_path):
    plants = [[[0, 1], [0, -a]] for a in (50, 1, 1)]
    assert "unstable at q = -2" in load(tmp_path, method="euler", A=plants, grid={"q": [-2, 0, 3]}).remarks.warnings[0]
    assert not load(tmp_path, method="euler", A=plants, grid={"q": [-2, -1, 3]}).remarks.warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"qq": [0, 1, 2]}}, "grid.qq: 'qq' is not a scheduling variable; did you mean 'q'"),
        ({"grid": {}}, "grid: a grid has 1 or 2 scheduling variables, found 0"),
        ({"grid": {"q": [0]}}, "grid.q: wrong shape: expected a list of at least 2 points"),
        ({"grid": {"q": [0, 2, 1]}}, "grid.q: "),
        ({"grid": {"q": list(range(65)), "w": list(range(64))}}, "4,160 points are over the limit of 4,096"),
        ({"A": [ONE] * 2}, r"A: wrong shape: expected 3 x 2 x 2 \(q, rows, columns\).*found 2 x 2 x 2"),
        ({"A": [ONE, ONE, [[0, 1]]]}, r"A\[2\]: wrong shape: 1 x 2, and the first has 2 x 2"),
        ({"A": ["a.csv"] * 3}, "a file cannot stand in a list"),
        ({"B": [0, "q"]}, r"B\[1\]: expected a number"),
        ({"method": "tustin", "A": [ONE, [[20, 0], [0, 0]], ONE]}, "at q = 0.5, the plant has a pole at 2/dt"),
        ({"A": [ONE, [[1e5, 0], [0, 0]], ONE]}, "at q = 0.5, .* too large"),
        ({"A": None, "B": None, "equations": {"x": "v", "v": "force"}}, "a grid needs the matrices"),
    ],
)
def test_refusals(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, **change)
