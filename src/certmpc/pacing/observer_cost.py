"""What a controller's observer costs on its target, in one step."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

from certmpc import ecu
from certmpc.codegen.sources import compilable
from certmpc.model.problem import Problem


def observer_bound(problem: Problem, sources: Mapping[str, str], toolchain: ecu.Toolchain) -> ecu.Bound:
    """The static bound of NAME_observer_correct and NAME_observer_predict together, whichever samples are missing.

    `sources` are the controller's. It is 0 without an observer. Raises UnboundedError as `static_bound` does.
    """
    name = problem.name
    if f"{name}_observer.c" not in sources:
        return ecu.Bound(0, 0)
    own = {file: sources[file] for file in (f"{name}.h", f"{name}_observer.h", f"{name}_observer.c")}
    with tempfile.TemporaryDirectory(prefix="certmpc-") as folder, compilable(own) as files:
        bounds = [
            ecu.static_bound(ecu.build_image(toolchain, files, f"{name}_observer_{entry}", Path(folder) / "image.elf"))
            for entry in ("correct", "predict")
        ]
    return ecu.Bound(sum(bound.instructions for bound in bounds), max(bound.stack_bytes for bound in bounds))
