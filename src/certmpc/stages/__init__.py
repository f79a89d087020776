"""The stages of dvc.yaml. Each is a module with a `run(project)`, and may use every other package."""

import importlib
import signal
import sys
from pathlib import Path

from certmpc.console import exit_code_of
from certmpc.errors import CertmpcError

_TRAIN_AGAIN = (
    "The stored weights were chosen with an earlier checker, so first train again with this one: delete the folder "
    "models, and run `dvc repro`. The samples, the solutions and the firmware stay meanwhile"
)


def run_stage(name: str) -> None:
    """Run a stage on the project in the working directory, and exit."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # no traceback after the work, while libraries shut down
    sys.exit(exit_code_of(lambda: run_in(Path.cwd(), name)))


def run_in(root: Path, name: str) -> None:
    from certmpc.project import Project
    from certmpc.stamps.record import check_release
    from certmpc.sweep.key import has_other_judges

    check_release(root)
    project = Project(root)
    try:
        importlib.import_module(f"{__name__}.{name}").run(project)
    except CertmpcError as error:
        if name == "certify" and str(error).startswith("not certified") and has_other_judges(project):
            raise CertmpcError(f"{error}\n{_TRAIN_AGAIN}") from None
        raise
