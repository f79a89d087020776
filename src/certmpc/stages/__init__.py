"""The stages of dvc.yaml. Each is a module with a `run(project)`, and may use every other package."""

import importlib
import signal
import sys
from pathlib import Path

from certmpc.console import exit_code_of


def run_stage(name: str) -> None:
    """Run a stage on the project in the working directory, and exit."""

    def work() -> None:
        from certmpc.project import Project

        importlib.import_module(f"{__name__}.{name}").run(Project(Path.cwd()))

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # no traceback after the work, while libraries shut down
    sys.exit(exit_code_of(work))
