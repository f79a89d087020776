"""Where the checker cannot reach t_max, `check` names the cause, and each setting that it suggests works."""

import copy
import re

import pytest
import yaml
from projects import run_stages, tiny_project
from support import cart, uniform, untrained_sources, write_problem
from variants import plant

from certmpc import InputError, solve
from certmpc.advice.survey import survey
from certmpc.cli import main
from certmpc.codegen.host import Controller
from certmpc.guarantee.judge import judge

ALLOWED = 0.002
# A weak input has to stop the cart before a wall.
EDGE = {
    "t_max": 1e-4,
    "horizon": 6,
    "states": {"x": {"range": [0.8, 1], "bounds": [None, 1]}, "v": {"range": [0, 1]}},
    "inputs": {"force": {"bounds": [-1, 1]}},
    "references": {"x": {"range": [1, 5]}},
    "dynamics": {"method": "zoh", "equations": {"x": "v", "v": "force"}},
}
LARGE = {"t_max": 1e-4, "states": {"x": {"range": [-3000, 3000]}, "v": {"range": [-1, 1]}}}
GROWING = {"horizon": 30, "inputs": {"force": {}}, **plant("60 * x + force")}
CASES = {
    "row": (EDGE, "the row 'x bounds': .* near the edge of the feasible set", {"tolerance", "t_rel", "t_max"}),
    "operating point": (LARGE, "float32's rounding at this operating point: x is about", {"t_rel", "t_max"}),
    "horizon": (GROWING, "the horizon: over 30 steps", {"horizon"}),
}


def with_setting(changes, setting):
    """As a user would follow one line of the advice."""
    changed = copy.deepcopy(changes)
    for key, value, state in re.findall(r"(\w+): ([-+.\de]+)(?: on (\w+) bounds)?", setting):
        (changed["states"][state] if state else changed)[key] = yaml.safe_load(value)
    return changed


def backup_rate(problem, plan):
    """Of a whole controller, on fresh points. The sweep too tries one kind of policy after another."""
    points = uniform(problem, 2000, seed=1)
    solutions, steps = solve(problem, points), Controller(problem, untrained_sources(problem, plan))(points)
    assert not judge(problem, points, solutions.cost, steps).false.any()
    return 1 - steps.certified[solutions.feasible].mean()


@pytest.mark.parametrize("case", CASES)
def test_check_names_the_cause_and_each_of_its_settings_works(tmp_path, capsys, case):
    changes, cause, keys = CASES[case]
    assert main(["check", str(write_problem(tmp_path, **changes)), "--epsilon", str(8 * ALLOWED)]) == 2
    message = capsys.readouterr().err
    assert re.search(r"problem.yaml: t_max: .* is out of reach: even exact solutions", message)
    assert re.search(f"The cause is {cause}", message), message
    settings = re.findall(r"(?m)^  - (.*)", message)
    assert keys <= {setting.partition(":")[0] for setting in settings}, message
    for setting in settings:
        problem = cart(tmp_path, **with_setting(changes, setting))
        assert survey(problem, "file", ALLOWED).reachable, setting
        assert any(backup_rate(problem, plan) <= 2 * ALLOWED for plan in ("dual", "interior")), setting


def test_the_suggested_t_max_is_within_reach(tmp_path):
    suggested = survey(cart(tmp_path, **EDGE), "file", ALLOWED).suggested_t_max
    assert suggested > EDGE["t_max"]
    assert survey(cart(tmp_path, **EDGE | {"t_max": suggested}), "file", ALLOWED).best.misses == 0


def test_init_warns_and_the_pipeline_stops_before_it_samples(tmp_path, capsys):
    project = tiny_project(tmp_path / "project", write_problem(tmp_path, **LARGE))
    assert "`dvc repro` will stop until" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"problems/cart\.yaml: t_max: 0\.0001 is out of reach"):
        run_stages(project)
    assert not (project / "data").exists()
    assert not (project / "build" / "problem").exists()
