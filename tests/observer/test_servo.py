"""The tutorial's servo, from the text of the docs."""

import re
import subprocess

import numpy as np
import pytest
import yaml
from observer.observed import point_of, settle
from support import COMPILERS, ROOT, STRICT

from certmpc import load_problem, solve
from certmpc.advice.offset import steady_offset
from certmpc.checker.sources import Checker
from certmpc.codegen.sources import write_sources
from certmpc.data.scenarios import load_scenarios
from certmpc.errors import InputError
from certmpc.model.rollout import next_state, past_after
from certmpc.observer import measure, observer_sources
from certmpc.observer.host import Observer


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), flags=re.DOTALL)


@pytest.fixture
def servo(tmp_path, monkeypatch):
    """Loads the problem of the last step, with some of its sections replaced."""
    monkeypatch.chdir(tmp_path)
    (script,) = re.findall(r"<<'END'\n(.*)END", "".join(blocks("tutorial.md", "sh")), flags=re.DOTALL)
    exec(script, {})
    first, added, scenarios = blocks("tutorial.md", "yaml")
    (tmp_path / "scenarios.yaml").write_text(scenarios)

    def load(**changes):
        content = yaml.safe_load(first) | yaml.safe_load(added) | changes
        (tmp_path / "servo.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
        return load_problem(tmp_path / "servo.yaml")

    return load


def test_measuring_only_its_angle_it_holds_its_set_point_under_an_unknown_load(servo, tmp_path):
    """Two loops: with a perfect sensor, and with the stated noise."""
    problem = servo()
    assert [m.name for m in problem.observer.measurements] == ["angle"]
    assert (problem.remarks.warnings, steady_offset(problem)) == ([], None)
    (scenario,), observer = load_scenarios(tmp_path / "scenarios.yaml", problem), Observer(problem)
    hidden = np.isin(problem.columns, ["angle", "speed", "current", "load"])
    noise = np.random.default_rng(0).normal(size=(scenario.steps, 2, 1)) * [
        [0],
        [problem.observer.measurements[0].noise],
    ]
    states, past = [np.zeros((2, 3))], np.zeros((2, 1, 1))
    memory = observer.start(np.zeros((2, len(problem.columns))))
    for k in range(scenario.steps):
        truth = scenario.points(problem, np.array([k, k]), states[-1], past)
        estimate = observer.correct(memory, measure(problem, truth) + noise[k], np.where(hidden, np.nan, truth))
        u = solve(problem, estimate).plan[:, :1]
        observer.predict(memory, estimate, u)
        states.append(next_state(problem, truth, u))
        past = past_after(past, u)
    errors = np.abs(np.array(states)[:, :, 0] - 0.5)
    assert errors[100:150].max(axis=0).min() > 0.01  # the load is felt
    assert np.all(errors[-50:].max(axis=0) < [1e-5, 0.005])
    assert estimate[0, problem.columns.index("load")] == pytest.approx(25, abs=0.01)


def test_it_holds_it_on_a_motor_that_is_not_the_model(servo):
    a, b = [[0, 1, 0], [0, -0.9, 16], [0, -3.2, -60]], [0, 0, 44]
    real, problem = servo(dynamics={"method": "zoh", "A": a, "B": b, "E": [0, -0.8, 0]}), servo()
    truth, _ = settle(problem, point_of(problem, angle_ref=0.5, load=20), 250, real)
    assert truth[0, 0] == pytest.approx(0.5, abs=1e-5)


def test_its_speed_alone_is_refused(servo):
    with pytest.raises(InputError, match="no measurement sees the state 'angle'"):
        servo(observer={"measurements": {"speed": {"noise": 0.001}}, "unknown": ["load"]})


def test_the_examples_of_the_observers_page_work(servo, tmp_path):
    problem = servo()
    sources = Checker(problem).sources(advances=True) | observer_sources(problem)
    sources["main.c"] = blocks("observer.md", "c")[0]
    write_sources(sources, tmp_path)
    finished = subprocess.run([*COMPILERS[-1], *STRICT, "-c", "main.c", "-o", "main.o"], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    disturbances = {"load": {"range": [-30, 30]}, "bias": {"range": [-0.1, 0.1]}}
    dynamics = {"method": "zoh", "A": "plant.npz:A", "B": "plant.npz:B", "E": [[0, 0], [-1, 0], [0, 0]]}
    problem = servo(**yaml.safe_load(blocks("observer.md", "yaml")[0]), disturbances=disturbances, dynamics=dynamics)
    units = {m.name: m.unit for m in problem.observer.measurements}
    assert units == {"angle": "rad", "tacho": "V", "camera": "rad"}
    assert problem.observer.unknown == ("load", "bias")
