"""A scenario's signals and its start."""

import numpy as np
import pytest
from support import CART, ROOT

from certmpc import Design, InputError, load_problem
from certmpc.data.scenario_files import ScenarioFiles, kept_digest
from certmpc.data.scenarios import kept_scenarios
from certmpc.files import sha256
from certmpc.project import Project
from certmpc.scaffold import init_project
from certmpc.stages import check

PUSHED = CART | {
    "dt": 0.3,
    "disturbances": {"push": {"range": [-0.1, 0.1], "preview": True}},
    "dynamics": {"method": "zoh", "equations": {"x": "v", "v": "force + push"}},
}
LOGS = {
    "log.csv": "Test drive\nTime [s];Wind Speed;T\n0;1,0;9\n0,6;2,0;9\n0,9;2,0;9\n0,9;-1,5;9\n",
    "data/rows.csv": "T,push\n" + "".join(f"20,{k}\n" for k in range(7)),
    "slow.csv": "time (ms),push\n0,1\n300,2\n",
    "short.csv": "push\n1\n2\n",
    "late.csv": "t,push\n1700000000,1\n1700000001,2\n",
}


@pytest.fixture
def pushed(tmp_path, monkeypatch):
    """A design whose one scenario has this signal."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    for name, text in LOGS.items():
        (tmp_path / name).write_text(text)
    return lambda push: Design(**PUSHED, scenarios={"run": {"duration": 1.8, "signals": {"push": push}}})


@pytest.mark.parametrize(
    ("push", "expected"),
    [
        ([[0.9, 1], [0.9, 2], [1.5, 4]], [1, 1, 1, 2, 3, 4, 4]),
        ([[0, 5], [0, 1], [1, 1], [1, 0]], [1, 1, 1, 1, 0, 0, 0]),
        ([[0.6, 7]], [7] * 7),
        ("step(t - 0.9)", [0, 0, 0, 1, 1, 1, 1]),
        ("step(t - 0.1 - 0.2) - step(t - 1.2) + sign(-3)", [-1, 0, 0, 0, -1, -1, -1]),
        ("sign(sin(pi * t / 0.9))", [0, 1, 1, 0, -1, -1, 0]),
        ("log.csv:wind_speed", [1, 1.5, 2, -1.5, -1.5, -1.5, -1.5]),
        ("data/rows.csv:push", range(7)),
        ("-2*log.csv:wind_speed + step(data/rows.csv:push - 5)/2", [-2, -3, -4, 3, 3, 3.5, 3.5]),
    ],
)
def test_a_signal_has_these_values_now_and_in_the_preview(pushed, push, expected):
    run = pushed(push).simulate()["run"]
    np.testing.assert_allclose(run["push"], expected[:6], atol=1e-12)
    np.testing.assert_allclose(run.problem.split(run._exact.points).disturbance[3, :, 0], expected[3:], atol=1e-6)


@pytest.mark.parametrize(
    ("push", "message"),
    [
        ([[1, 0], [1, 1], [1, 2]], "three points have the time 1"),
        ([[1, 0], [0.5, 1]], "rising times, found 0.5 after 1"),
        ("step(t, 1)", "step takes one argument"),
        ("log.csv", "say which column"),
        ("log.csv:wind_sped", "the column 'wind_sped' is missing"),
        ("none.csv:push", "signals.push: .*none.csv: No such file"),
        ("../log.csv:push", "must lie in the scenario file's folder"),
        ("slow.csv:push", "must be in seconds"),
        ("short.csv:push", "2 rows for 6 steps"),
        ("late.csv:push", "after the scenario has ended"),
    ],
)
def test_a_bad_signal_is_refused_with_the_cause(pushed, push, message):
    with pytest.raises(InputError, match=message):
        pushed(push)


def test_a_step_in_a_reference():
    run = Design.load(ROOT / "tests" / "faults" / "step_signal.yaml").simulate()["step"]
    assert run["x_ref"].tolist() == [1] * 10 + [2] * 10
    assert run["x"][[8, 19]] == pytest.approx([1, 2], abs=0.01)


def test_logs_go_with_the_scenarios_into_a_saved_design_and_a_project(pushed, tmp_path, monkeypatch):
    design = pushed("log.csv:wind_speed + data/rows.csv:push")
    expected = design.simulate()["run"]["push"]
    (tmp_path / "log.csv").unlink()
    saved = design.replace(scenarios={"run": {"initial": {"x": 0.1}}}).save(tmp_path / "saved" / "cart.yaml")
    np.testing.assert_array_equal(Design.load(saved).simulate()["run"]["push"], expected)

    init_project(tmp_path / "project", saved, quiet=True)
    monkeypatch.chdir(tmp_path / "project")
    project = Project(tmp_path / "project")
    check.run(project)
    np.testing.assert_array_equal(kept_scenarios(project.context, load_problem(saved))[0].disturbance[:6, 0], expected)
    assert not (project.context / "log.csv").exists()  # that name is the distribution's

    before = kept_digest(project.context)
    (project.context / "scenario_logs" / "log.csv").write_text(LOGS["log.csv"] + "2;0;9\n")
    assert kept_digest(project.context) != before
    ScenarioFiles(b"scenarios: {}", {}).keep(tmp_path / "plain")
    assert kept_digest(tmp_path / "plain") == sha256(tmp_path / "plain" / "scenarios.yaml")


@pytest.mark.parametrize(("bounds", "first"), [([2, 3], 2), ([-3, -2], -2), (["20 * push", 3], 2), ([-1, 1], 0)])
def test_an_input_starts_within_its_bounds(bounds, first):
    inputs = {"force": {"bounds": bounds, "rate": 0.1, "range": [-3, 3], "delay": 2}}
    design = Design(**PUSHED | {"inputs": inputs}, scenarios={"run": {"duration": 0.6, "signals": {"push": 0.1}}})
    run = design.simulate()["run"]
    assert run["v"][1] == pytest.approx(0.3 * (first + 0.1))
    assert run.uncertified_steps == 0
    assert not [line for line in run.findings if "broken" in line]
