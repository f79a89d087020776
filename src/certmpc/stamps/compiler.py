"""Which cross-compiler a project would be measured with, in terms that hold no path."""

import shutil
import subprocess
from pathlib import Path

from certmpc.ecu.toolchain import TRICORE, Toolchain, find_toolchain
from certmpc.errors import InputError
from certmpc.files import sha256
from certmpc.project import Project

_PROGRAMS, _LIBRARIES = ("cc1", "as", "ld"), ("libgcc.a", "libc.a", "libm.a")


def describe_compiler(project: Project) -> dict[str, str]:
    """Two builds of GCC may print the same version, so its programs and libraries count by their contents."""
    try:
        toolchain = find_toolchain(project.build("target"))
    except InputError:
        return {"cross-compiler": "unusable"}  # the first stage that needs it says why
    parts = {"cross-compiler": toolchain.version}
    if toolchain.isa == TRICORE:
        paths = {name: shutil.which(_ask(toolchain, f"-print-prog-name={name}")) for name in _PROGRAMS}
        paths |= {name: _ask(toolchain, f"-print-file-name={name}") for name in _LIBRARIES}
        for name, path in {"gcc": toolchain.command[0], **paths}.items():
            if path and Path(path).is_absolute() and Path(path).is_file():
                parts[f"cross-compiler's {name}"] = sha256(Path(path))[:16]
    return parts


def _ask(toolchain: Toolchain, question: str) -> str:
    command = [*toolchain.command, *toolchain.flags, question]
    return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", check=False).stdout.strip()
