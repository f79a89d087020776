"""Put a bundle before the gate. `certmpc promote` is this same function."""

from pathlib import Path

from certmpc.console import say
from certmpc.project import Project
from certmpc.release.firmware import promote
from certmpc.release.gate import Demands
from certmpc.release.summary import summary
from certmpc.sweep.runs import restore_runs


def run(project: Project, candidate: Path | None = None) -> None:
    params = project.params
    demands = Demands(params.budgets, params.epsilon, params.beta, project.build("target"))
    restore_runs(project)
    say(summary(*promote(project.root, candidate or project.candidate, demands)))
