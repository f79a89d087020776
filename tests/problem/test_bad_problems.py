"""A bad problem gets exit 2, and a message with the file, the key and the cause."""

import numpy as np
import pytest
from support import CART, write_problem

from certmpc.cli import main


def equations(v):
    return {"dynamics": {"method": "euler", "equations": {"x": "v", "v": v}}}


def scheduled(v, low, high):
    return equations(v) | {"scheduling": {"q": {"range": [low, high]}}}


def matrices(**given):
    return {"dynamics": {"method": "discrete", "A": [[1, 0.1], [0, 1]], "B": [[0], [1]]} | given}


def state_x(**fields):
    return {"states": CART["states"] | {"x": {"range": [-1, 1]} | fields}}


def force(**fields):
    return {"inputs": {"force": CART["inputs"]["force"] | fields}}


def cost(**fields):
    return {"cost": CART["cost"] | fields, "scheduling": {"q": {"range": [-1, 2]}}}


def preview(**fields):
    return {"references": {"x": {"range": [0, 1], "preview": True} | fields}}


def table(**fields):
    return {"tables": {"gain": {"at": [0, 1], "values": [1, 2]} | fields}}


LOAD = {"disturbances": {"load": {"range": [0, 1]}}}
CASES = [
    ({"horizn": 3}, "horizn", "did you mean 'horizon'"),
    (state_x(bound=[0, 1]), "states.x.bound", "did you mean 'bounds'"),
    ({"dt": None}, "", "the key 'dt' is missing"),
    ({"format": 2}, "format", "reads format 1"),
    ({"dt": -1}, "dt", "must be positive"),
    ({"dt": "0,1"}, "dt", "a decimal point is '.'"),
    ({"horizon": 2.5}, "horizon", "whole number"),
    ({"horizon": 10**9}, "horizon", "over the limit"),
    ({"name": "my plant"}, "name", "prefixes C symbols"),
    ({"name": "math"}, "name", "would hide"),
    ({"states": {f"s{i}": {"range": [0, 1]} for i in range(65)}}, "states", "over the limit"),
    ({"inputs": {}}, "inputs", "at least one"),
    (matrices(A=[[1, 0, 0], [0, 1, 0]]), "dynamics.A", "expected 2 x 2, found 2 x 3"),
    (matrices(A=[[1, 0], [0]]), "dynamics.A[1]", "wrong shape"),
    (matrices(A=[["x", 0], [0, 1]]), "dynamics.A", "not affine"),
    (matrices(A="absent.mat:A"), "dynamics.A", "No such file"),
    (matrices(A="plant.npz:Ax"), "dynamics.A", "did you mean 'A'"),
    (matrices(A="plant.npz:nan"), "dynamics.A", "finite real numbers"),
    (matrices(A="plant.npz:pickled"), "dynamics.A", "not a readable"),
    (matrices(A="damaged.mat:A"), "dynamics.A", "not a readable"),
    (matrices(A="../plant.npz:A"), "dynamics.A", "must lie in"),
    (matrices(method="zho"), "dynamics.method", "did you mean 'zoh'"),
    ({"cost": {"Q": [1, 2, 3], "R": 1}}, "cost.Q", "wrong shape"),
    ({"cost": {"Q": [[1, 2], [0, 1]], "R": 1}}, "cost.Q", "not symmetric"),
    ({"cost": {"Q": [1, -1], "R": 1}}, "cost.Q", "not convex"),
    ({"cost": {"Q": [1, 0], "R": 0}} | force(bounds=[0, None], range=[0, 1]), "cost", "not strictly convex"),
    ({"cost": {"Q": 0, "R": 0}}, "cost", "all plans cost the same"),
    (matrices(A=[[2, 0], [0, 1]]) | {"cost": {"Q": 1, "R": 1, "Q_terminal": "lqr"}}, "Q_terminal", "stabilisable"),
    (equations("forse"), "dynamics.equations.v", "undefined name 'forse'; did you mean 'force'"),
    (equations("x * force"), "dynamics.equations.v", "not affine"),
    (equations("sin(x) + force"), "dynamics.equations.v", "not affine"),
    (equations("force / v"), "dynamics.equations.v", "not affine"),
    (equations("x**2"), "dynamics.equations.v", "not affine"),
    (equations("force / (1 - 1)"), "dynamics.equations.v", "divides by zero"),
    (equations("force^2"), "dynamics.equations.v", "write a power as **"),
    (equations("__import__('os').system('true')"), "dynamics.equations.v", "not a function"),
    (equations("force.real"), "dynamics.equations.v", "unexpected '.'"),
    (equations("(" * 5000 + "force" + ")" * 5000), "dynamics.equations.v", "nested deeper"),
    (equations("force" + " + 1" * 6000), "dynamics.equations.v", "longer than the limit"),
    ({"constants": {"big": "9**9**9"}}, "constants.big", "too large"),
    ({"constants": {"big": "1e999"}}, "constants.big", "too large"),
    ({"constants": {"a": "b", "b": "c + 1", "c": "a"}}, "constants.a", "circular definition: a -> b -> c -> a"),
    ({"definitions": {"a": "a + x"}}, "definitions.a", "circular"),
    ({"definitions": {"a": "b", "b": "x"}}, "definitions.a", "above its definition"),
    ({"constants": {"x": 1}}, "states.x", "already used by constants.x"),
    ({"constants": {"a b": 1}}, "constants.a b", "letters, digits"),
    (scheduled("force / q", -1, 1), "scheduling", "divides by zero"),
    (scheduled("force / q", 0, 1), "scheduling", "divides by zero"),
    (scheduled("force / (q - 0.123456)", 0, 1), "scheduling", "divides by zero"),
    (scheduled("force * q / (1 + q**8)**0.125", 1e4, 1e5), "scheduling", "overflows float32"),
    ({"inputs": {"force": {"bounds": [0.1, 0.100000001]}}}, "inputs.force.bounds", "cannot tell them apart"),
    (scheduled("force * tan(q)", 0, 2), "scheduling", "pole of tan"),
    (scheduled("force * sqrt(q)", -1, 1), "scheduling", "square root"),
    (scheduled("force * q**1000", 1, 2), "dynamics.equations.v", "over the limit"),
    (state_x(bounds=[1, -1]), "states.x.bounds", "reversed bounds"),
    (state_x(range=[0, ".inf"]), "states.x.range", "finite"),
    (state_x(bounds=[0, 1e30]), "states.x.bounds[1]", "a missing bound is .inf"),
    (state_x(soft=10), "states.x.soft", "no 'bounds'"),
    (state_x(bounds=[0, 1], soft=True), "states.x.soft", "weight"),
    (state_x(bounds=[50, 60]), "constraints", "nothing is feasible"),
    ({"inputs": {"force": {"rate": 1}}}, "inputs.force", "needs a 'range'"),
    ({"references": {"z": {"range": [0, 1]}}}, "references.z", "not an output"),
    ({"outputs": {"y": "x + force"}, "cost": {"Q": 1, "R": 1, "Q_terminal": "lqr"}}, "Q_terminal", "without an input"),
    ({"terminal_constraints": [{"expr": "force", "bounds": [0, 1]}]}, "terminal_constraints[0].expr", "states only"),
    ({"terminal_constraints": [{"expr": "x", "bounds": [0, 0]}]}, "terminal_constraints[0]", "equality"),
    ({"disturbances": {"force_prev": {"range": [0, 1]}}}, "force_prev", "two CSV columns"),
    (scheduled("force * q", 1, 2) | {"cost": {"Q": 1, "R": 0}}, "cost", "R and R_rate"),
    ({"t_rel": -0.1}, "t_rel", "at least 0"),
    ({"t_rel": 5}, "t_rel", "0.01 is 1%"),
    ({"trel": 0.1}, "trel", "did you mean 't_rel'"),
    (state_x(bounds=[-2, 2], tolerance=-1), "states.x.tolerance", "at least 0"),
    (state_x(bounds=[-2, 2], tolerence=1), "states.x.tolerence", "did you mean 'tolerance'"),
    (state_x(bounds=[-2, 2], tolerance=1, soft=1), "states.x.tolerance", "this one is soft"),
    (state_x(tolerance=1), "states.x.tolerance", "no 'bounds'"),
    (state_x(bounds=[-2, 2], soft={"liner": 1}), "states.x.soft.liner", "did you mean 'linear'"),
    (state_x(bounds=[-2, 2], soft={"linear": -1}), "states.x.soft.linear", "at least 0"),
    (state_x(bounds=[-2, 2], soft={"linear": 0, "quadratic": 0}), "states.x.soft", "must be positive"),
    (force(bounds=[-1, "1 + x"]), "inputs.force.bounds[1]", "goes under 'constraints'"),
    (LOAD | force(bounds=[-1, "lod"]), "inputs.force.bounds[1]", "did you mean 'load'"),
    (LOAD | force(bounds=[-1, "load * load"]), "inputs.force.bounds[1]", "not affine"),
    (LOAD | force(bounds=["load + 1", "load"]), "inputs.force.bounds", "always above"),
    (LOAD | force(bounds=[-1, "load"]), "inputs.force", "needs a 'range' or constant"),
    (force(rate=[0.5, -0.5]), "inputs.force.rate", "reversed"),
    (force(rate=[0.5, 0.5]), "inputs.force.rate", "no freedom"),
    (force(rate=[-1, 0, 1]), "inputs.force.rate", "expected [lower, upper]"),
    (force(rate=[0.1, 0.5]) | {"control_horizon": 2}, "inputs.force.rate", "forbids holding"),
    (force(target="v"), "inputs.force.target", "not 'v'"),
    (force(traget=1), "inputs.force.traget", "did you mean 'target'"),
    (force(delay=-1), "inputs.force.delay", "at least 0"),
    (force(delay=0.3), "inputs.force.delay", "whole number"),
    (force(delay=10**6), "inputs.force.delay", "over the limit"),
    (force(dealy=1), "inputs.force.dealy", "did you mean 'delay'"),
    ({"inputs": {"force": {"delay": 1}}}, "inputs.force", "previous value is sampled"),
    (cost(R="q"), "cost.R", "as low as -1"),
    (cost(Q=[["2 + q", 0.1], [0.1, 1]]), "cost.Q", "scalar or a diagonal"),
    (cost(Q=["x", 1]), "cost.Q", "not on 'x'"),
    (cost(linear="x * force"), "cost.linear", "not affine"),
    (cost(lineal="x"), "cost.lineal", "did you mean 'linear'"),
    ({"control_horizon": 0}, "control_horizon", "must be positive"),
    ({"control_horizon": 5}, "control_horizon", "has only 4"),
    ({"control_horizon": [2, 3]}, "control_horizon", "covers 5 steps"),
    ({"control_horizon": [1, 1.5]}, "control_horizon[1]", "whole number"),
    ({"control_horizon": []}, "control_horizon", "at least one block"),
    ({"control_horizn": 2}, "control_horizn", "did you mean 'control_horizon'"),
    (preview(change=-1), "references.x.change", "at least 0"),
    (preview(change=1, preview=False), "references.x.change", "preview: true"),
    (preview(chnage=1), "references.x.chnage", "did you mean 'change'"),
    (table(values=[1, 2, 3]), "tables.gain.values", "3 values for the 2 points"),
    (table(at=[0], values=[1]), "tables.gain.at", "at least 2 points"),
    (table(vaules=[1]), "tables.gain.vaules", "did you mean 'values'"),
    (table() | scheduled("force * gian(q)", 0, 1), "dynamics.equations.v", "did you mean 'gain'"),
    (scheduled("force * log(q)", 0, 1), "scheduling", "logarithm"),
    (matrices(method="tustn"), "dynamics.method", "did you mean 'tustin'"),
    (scheduled("", 1, 2) | matrices(gird={"q": [1, 2]}), "dynamics.gird", "did you mean 'grid'"),
    (scheduled("", 1, 2) | matrices(grid={"qq": [1, 2]}), "dynamics.grid.qq", "did you mean 'q'"),
    ({"scheduling": {f"q{i}": {"range": [0, 1]} for i in range(33)}}, "scheduling", "over the limit of 32"),
]
BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1}, ' * 9}1]\n" for i in range(1, 30))
TEXTS = [
    (b"dt: 1\ndt: 2\n", "dt: duplicate key"),
    (BOMB.encode(), "aliases expanded"),
    (b"a: &a [*a]", "contains itself"),
    (b"a: " + b"[" * 50 + b"]" * 50, "nested deeper"),
    (b"a: " + b"[" * 100_000, "nest"),
    (b"#" * 2_000_000, "larger than the limit"),
    (b"states:\n\tx: 1\n", "not tabs"),
    (b"- 1\n", "expected a mapping"),
    (b"", "empty"),
    (bytes(range(1, 256)), "not valid YAML"),
]


@pytest.mark.parametrize(("changes", "key", "cause"), CASES, ids=[f"{key}-{cause}" for _, key, cause in CASES])
def test_bad_problem(tmp_path, capsys, changes, key, cause):
    np.savez(tmp_path / "plant.npz", A=np.eye(2), nan=np.full((2, 2), np.nan), pickled=np.array([{}]))
    (tmp_path / "damaged.mat").write_bytes(b"MATLAB 5.0" * 30)
    path = write_problem(tmp_path, **changes)
    assert main(["check", str(path)]) == 2
    message = capsys.readouterr().err.replace(str(path), "FILE")
    assert "FILE" in message
    assert key in message
    assert cause in message


@pytest.mark.parametrize(("content", "cause"), TEXTS, ids=[cause for _, cause in TEXTS])
def test_bad_file(tmp_path, capsys, content, cause):
    path = tmp_path / "problem.yaml"
    path.write_bytes(content)
    assert main(["check", str(path)]) == 2
    assert cause in capsys.readouterr().err.partition(str(path))[2]


def test_init_makes_nothing_of_a_bad_problem(tmp_path):
    assert main(["init", str(tmp_path / "new"), "--problem", str(write_problem(tmp_path, dt=0))]) == 2
    assert not (tmp_path / "new").exists()
