"""A sweep does not train where that cannot help. tests/pipeline has the case in which the policy is at fault."""

import pytest
from projects import run_stages, tiny_project
from support import write_problem

from certmpc import CertmpcError, load_problem


def test_the_checker_is_blamed_before_any_training(tmp_path):
    """The check stage, which would stop it earlier, saw a problem that is within reach."""
    project = tiny_project(tmp_path / "project", write_problem(tmp_path))
    run_stages(project, ["check"])
    load_problem(write_problem(tmp_path, t_max=1e-12)).save(project / "build" / "problem")
    with pytest.raises(CertmpcError) as raised:
        run_stages(project, ["sample", "solve", "sweep"])
    message = str(raised.value)
    assert "no network can certify at t_max = 1e-12: perfect ones miss" in message
    assert "The checker is at fault, so larger networks cannot help" in message
    assert "  - t_max: " in message
    assert not (project / "models" / "candidates").exists()
