"""A sweep that fails says whose fault it is, and does not train where that cannot help."""

import pytest
from projects import STAGES, configure, run_stages, tiny_project
from support import write_problem

from certmpc import CertmpcError, load_problem


def refusal(project, first="check"):
    with pytest.raises(CertmpcError) as raised:
        run_stages(project, STAGES[STAGES.index(first) : STAGES.index("compile")])
    assert not (project / "models" / "winner").exists()
    return str(raised.value)


def test_the_checker_is_blamed_before_any_training(tmp_path):
    """The check stage, which would stop it earlier, saw a problem that is within reach."""
    project = tiny_project(tmp_path / "project", write_problem(tmp_path))
    run_stages(project, ["check"])
    load_problem(write_problem(tmp_path, t_max=1e-12)).save(project / "build" / "problem")
    message = refusal(project, "sample")
    assert "no network can certify at t_max = 1e-12: perfect ones miss" in message
    assert "The checker is at fault, so larger networks cannot help" in message
    assert "  - t_max: " in message
    assert not (project / "models" / "candidates").exists()


def test_the_policy_is_blamed_where_exact_solutions_certify(tmp_path):
    project = tiny_project(tmp_path / "project", write_problem(tmp_path, t_max=1e-3), policy="from_dual")
    configure(project, {"conf/sweep/default.yaml": {"widths": [1], "refinements": {"dual": 0}}})
    message = refusal(project)
    assert "no candidate certifies" in message
    assert "The policy is at fault: exact solutions are certified at 100.000% of the points" in message
    assert all(text in message for text in ("width   1, depth 1", "add widths", "raise t_max", "raise epsilon"))
