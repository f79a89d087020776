"""The stages of dvc.yaml. Each is a module with a `run(project)`, and may use every other package."""

import importlib
import signal
import sys
from pathlib import Path

from certmpc.console import exit_code_of
from certmpc.dvc_adapter.running import noted_stage


def run_stage(name: str) -> None:
    """Run a stage on the project in the working directory, and exit. The scripts in pipelines/ call this.

    Args:
        name: The stage's, as in dvc.yaml.

    Example:
        >>> certmpc.run_stage("check")  # doctest: +SKIP
    """
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # no traceback after the work, while libraries shut down
    with noted_stage() as note_failure:
        code = exit_code_of(lambda: run_in(Path.cwd(), name), note_failure)
    sys.exit(code)


def run_in(root: Path, name: str) -> None:
    from certmpc.project import Project
    from certmpc.stamps.record import check_release

    check_release(root)
    importlib.import_module(f"{__name__}.{name}").run(Project(root))
