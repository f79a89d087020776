"""Put a bundle before the gate. `certmpc promote` is this same function."""

from pathlib import Path

from certmpc.console import say
from certmpc.project import Project
from certmpc.release.firmware import check_only, promote
from certmpc.release.gate import Demands
from certmpc.release.summary import summary
from certmpc.sweep.runs import restore_runs


def run(
    project: Project, candidate: Path | None = None, check: bool = False, allow_weaker_evidence: bool = False
) -> None:
    """With `check`, the verdict alone: neither the project nor MLflow's store is written to."""
    params = project.params
    demands = Demands(params.budgets, params.epsilon, params.beta, project.build("target"))
    candidate = candidate or project.candidate
    if check:
        firmware = check_only(project.root, candidate, demands, allow_weaker_evidence)
        beside = f"beside the firmware {firmware.digest}" if firmware else "with no firmware to compare it with"
        say(f"{candidate} passes the gate, {beside}; nothing was changed")
        return
    restore_runs(project)
    say(summary(*promote(project.root, candidate, demands, allow_weaker_evidence)))
