"""Closed loops from Python and from `certmpc simulate`, and their pictures."""

import dataclasses
import re
from pathlib import Path

import control
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import CART, write_problem

from certmpc import Design, InputError, load_bundle
from certmpc.cli import main

PNG = b"\x89PNG"
WIDE = {"range": (-1, 1)}


def lines(figure, title):
    (panel,) = (axes for axes in figure.axes if axes.get_title() == title)
    found = {}
    for line in panel.lines:
        found.setdefault(line.get_label(), []).append(line.get_ydata())
    return found


def test_without_limits_the_loop_is_python_controls_lqr():
    plant = control.c2d(control.ss([[0, 1], [2, -1]], [[0], [1]], np.eye(2), 0), 0.1)
    design = Design(
        plant,
        **CART | {"dynamics": None, "inputs": {"force": {}}, "cost": {"Q": [10, 1], "R": 0.1, "Q_terminal": "lqr"}},
        scenarios={"kick": {"duration": 3, "initial": {"x": 0.5}}},
    )
    run = design.simulate()["kick"]
    gain = control.dlqr(plant, np.diag([10, 1]), 0.1)[0]
    x = control.initial_response(control.ss(plant.A - plant.B @ gain, plant.B, plant.C, 0, 0.1), 3, [0.5, 0]).states
    u = -(gain @ x)[0, :-1]
    np.testing.assert_allclose(run.time, 0.1 * np.arange(30))
    np.testing.assert_allclose([run["x"], run["v"], run["force"]], [*x[:, :-1], u], atol=1e-5)
    assert run.cost == pytest.approx(([10, 1] @ x[:, 1:] ** 2).sum() + 0.1 * u @ u, rel=1e-5)
    assert (run.uncertified_steps, run.diverged) == (0, False)
    with pytest.raises(KeyError, match="did you mean 'force'"):
        run["forse"]


def test_the_picture_has_outputs_references_and_limits_that_move():
    signals = {"q": 1.5, "wall": "0.1 * t", "ahead_ref": [[0, 3], [2, 4.5]], "push_ref": 0.05, "load": 0.1}
    design = Design.load(Path(__file__).with_name("everything.yaml"))
    simulation = design.replace(scenarios={"ramp": {"duration": 4, "signals": signals}}).simulate()
    run = simulation["ramp"]
    np.testing.assert_allclose(run["ahead"], run["x"] + 0.5 * run["β"] + 3, atol=1e-9)
    np.testing.assert_allclose(run["push"], 2 * run["force"] - run["level"], atol=1e-9)

    figure = run.plot()
    titles = ["x [m]", "β [1.0]", "ahead [m]", "push", "force [N]", "trim", "level", "load", "wall"]
    titles += ["constraints[0]", "circle: room"]
    assert [axes.get_title() for axes in figure.axes] == titles
    assert figure.legends[0].get_title().get_text() == "Constant: q = 1.5."
    constraint = lines(figure, "constraints[0]")
    np.testing.assert_allclose(constraint["exact MPC"][0][:-1], run["x"] + run["force"], atol=1e-9)
    assert set(constraint["limit"][0]) == {5}
    np.testing.assert_allclose(lines(figure, "ahead [m]")["reference"][0][:-1], np.interp(run.time, [0, 2], [3, 4.5]))
    np.testing.assert_allclose(lines(figure, "x [m]")["limit"][-1][1:], 0.1 * run.time + 1, atol=1e-6)
    assert figure._repr_png_().startswith(PNG)
    assert 'src="data:image/png;base64,iVBOR' in simulation._repr_html_()
    own = Figure()
    assert run.plot(own) is own


def test_the_command_reports_a_bad_tuning(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    states = {"x": WIDE | {"bounds": (-2, 2), "unit": "$\\bad{$"}, "v": WIDE}
    unstable = {"method": "euler", "equations": {"x": "v", "v": "40 * x + force"}}
    scenarios = {"falls": {"duration": 20, "initial": {"x": 0.5}}, "strays": {"duration": 0.1, "initial": {"v": 1.5}}}
    scenarios["rests"] = {"duration": 1}
    Design(**CART | {"states": states, "dynamics": unstable}, scenarios=scenarios).save("cart.yaml")
    assert main(["simulate", "cart.yaml"]) == 0
    falls, strays, rests = re.split("strays: |rests: ", capsys.readouterr().out)
    assert "the tuning is at fault" in falls
    assert "v left its range [-1, 1] by 0.5" in strays
    assert " 0 of them" not in falls
    assert rests.startswith("cost 0 in 10 steps, 0 of them without a feasible plan\nplots: ")
    assert [path.read_bytes()[:4] for path in Path("cart_plots").iterdir()] == [PNG] * 3


def test_the_command_has_default_scenarios_and_names_a_missing_file(tmp_path, capsys):
    path = str(write_problem(tmp_path))
    assert main(["simulate", path, "--plots", str(tmp_path / "plots")]) == 0
    assert (tmp_path / "plots" / "regulation.png").exists()
    assert main(["simulate", path, "--scenarios", str(tmp_path / "none.yaml")]) == 2
    assert "none.yaml: No such file" in capsys.readouterr().err


def test_with_an_observer_the_outputs_are_the_stated_ones_and_the_estimates_are_drawn():
    design = Design(
        control.ss([[-1, 1], [0, -2]], [[0, 1], [2, 0]], [[1, 0], [0, 3]], 0, outputs=["level", "flow"]),
        **CART | {"dynamics": None},
        disturbances={"load": WIDE},
        references={"level": WIDE},
        observer={"measurements": {"level": {"noise": 1e-3}}, "unknown": ["load"]},
        scenarios={"step": {"duration": 8, "signals": {"level_ref": 0.5, "load": [[1, 0], [1.1, 0.2]]}}},
    )
    run = design.simulate()["step"]
    np.testing.assert_allclose([run["level"], run["flow"]], [run["x"], 3 * run["v"]], atol=1e-7)
    load = lines(run.plot(), "load")
    assert load["given"][0][12] == 0.2
    assert load["estimate"][0][12] < 0.19
    assert load["estimate"][0][-20:].mean() == pytest.approx(0.2, abs=0.01)


def test_a_bundle_runs_beside_exact_mpc_if_it_fits(released):
    bundle = load_bundle(next(released.glob("deploy/firmware/*")))
    state, signals = bundle.problem.states[0], {s.name: s.high for s in bundle.problem.scheduling}
    scenario = {"duration": 20 * bundle.problem.dt, "initial": {state.name: state.high / 2}, "signals": signals}
    design = Design.load(bundle.folder / bundle.manifest["problem"]).replace(scenarios={"back": scenario})
    run, exact = design.simulate(bundle)["back"], design.simulate()["back"]
    assert run.cost != exact.cost
    assert run.cost == pytest.approx(exact.cost, rel=0.05)
    assert f"without a certificate; with exact MPC, cost {exact.cost:.6g}" in repr(run)
    assert "compiled C" in lines(run.plot(), "duality gap and its allowance")
    with pytest.raises(InputError, match="the bundle has the horizon"):
        design.replace(horizon=bundle.problem.horizon + 1).simulate(bundle)


def test_the_gap_is_drawn_against_an_allowance_that_follows_the_optimal_cost():
    scenario = {"duration": 0.5, "initial": {"x": 1000}}
    keys = {"states": {"x": {"range": (-1, 1)}}, "inputs": {"u": {"range": (-1, 1)}}, "cost": {"Q": 1, "R": 1}}
    keys |= {"dynamics": {"method": "discrete", "equations": {"x": "x + u"}}, "scenarios": {"far": scenario}}
    run = Design(name="sum", dt=0.1, horizon=1, t_max=0.01, t_rel=0.1, **keys).simulate()["far"]
    figure = dataclasses.replace(run, _compiled=run._exact).plot()
    (limit,) = lines(figure, "duality gap and its allowance")["limit"]
    np.testing.assert_allclose(limit[:5], 0.01 + 0.1 * (1000 / 2 ** np.arange(5)) ** 2 / 2)  # J* = x^2 / 2
    assert figure.axes[-1].get_ylim()[1] > limit[0]


def test_what_is_constant_but_for_rounding_is_named_and_not_drawn():
    scenarios = {"far": {"duration": 0.5, "initial": {"x": 50}}, "rests": {"duration": 0.5}}
    far, rests = Design(**CART | {"inputs": {"force": {"bounds": (-1, 1)}}}, scenarios=scenarios).simulate().values()
    far._exact.steps.u[2] += 1e-13
    for run, titles, remark in ((far, ["x", "v"], "force = -1"), (rests, ["x"], "v = 0, force = 0")):
        figure = run.plot()
        assert [axes.get_title() for axes in figure.axes] == titles
        assert f"Constant: {remark}." == figure.legends[0].get_title().get_text()


def test_of_many_constraints_those_nearest_to_their_limits_are_drawn():
    constraints = [{"expr": "x + v", "bounds": [None, 30 - i]} for i in range(20)]
    run = Design(**CART, constraints=constraints, scenarios={"back": {"duration": 1, "initial": {"x": 1}}}).simulate()
    assert [axes.get_title() for axes in run["back"].plot().axes[3:]] == [f"constraints[{i}]" for i in range(4, 20)]


def test_a_polygon_is_drawn_as_the_room_that_it_leaves():
    circle = [{"name": "circle", "norm": ["x", "v"], "at_most": 2, "sides": 4}]
    run = Design(**CART, constraints=circle, scenarios={"back": {"duration": 1, "initial": {"x": 1}}}).simulate()[
        "back"
    ]
    room = lines(run.plot(), "circle: room")["exact MPC"][0][:-1]
    np.testing.assert_allclose(room, np.sqrt(2) - np.maximum(np.abs(run["x"]), np.abs(run["v"])), atol=1e-9)


def test_rounding_around_zero_is_neither_drawn_nor_a_broken_limit():
    inputs = {"force": {"bounds": (-1, 1)}, "side": {}, "grip": {"bounds": (0, 0)}}
    cone = [{"expr": "grip - side", "bounds": (0, None)}]
    back = {"back": {"duration": 1, "initial": {"x": 0.5}}}
    run = Design(**CART | {"inputs": inputs}, constraints=cone, scenarios=back).simulate()["back"]
    run._exact.steps.u[::2, 1] = 1e-14
    assert run.findings == []
    assert run.plot().legends[0].get_title().get_text() == "Constant: side = 0, grip = 0, constraints[0] = 0."
