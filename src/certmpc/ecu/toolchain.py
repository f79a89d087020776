"""The processor that the firmware is for, and the best compiler for it on this machine."""

import math
import shutil
import subprocess
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Literal

from certmpc.errors import InputError
from certmpc.zig import ZIG_CC

TRICORE = "tricore"
THUMB = "thumb"

_TRICORE_COMPILERS = ("tricore-elf-gcc", "tricore-gcc")
_COMMON_FLAGS = ("-std=c99", "-O2", "-ffreestanding", "-ffp-contract=fast", "-fno-math-errno")
# -fbuiltin keeps fabsf an instruction; the last flag keeps a loop from becoming a call to memset.
_TRICORE_FLAGS = ("-mcpu=tc27xx", *_COMMON_FLAGS, "-fbuiltin", "-fno-tree-loop-distribute-patterns")
# Clang's tuning for this core avoids fused multiply-add, unless the feature slowfpvfmx is taken away.
# Like GCC, it is to leave a loop of unknown length rolled: an unrolled one has a much looser static bound.
_THUMB_FLAGS = (
    *("-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp-slowfpvfmx", *_COMMON_FLAGS),
    *("-fomit-frame-pointer", "-fno-sanitize=undefined", "-fno-stack-protector", "-fno-jump-tables"),
    *("-mllvm", "-unroll-runtime=false"),
)


@dataclass(frozen=True)
class Target:
    """A processor.

    Args:
        name: What reports call it.
        clock_hz: Its clock.
        cycles_per_instruction: The assumption behind every estimate of time.
        isa: Its instruction set, "tricore" or "thumb".
        compiler: The path of a TriCore GCC. The default is one on PATH.

    Example:
        >>> target = certmpc.Target("cortex_m4f", clock_hz=168e6, cycles_per_instruction=2, isa="thumb")
    """

    name: str
    clock_hz: float
    cycles_per_instruction: float
    isa: str = TRICORE
    compiler: str | None = None

    def __post_init__(self) -> None:
        if self.isa not in (TRICORE, THUMB):
            raise InputError(f"target.isa: {self.isa!r} is neither {TRICORE!r} nor {THUMB!r}")
        for key in ("clock_hz", "cycles_per_instruction"):
            value = getattr(self, key)
            if not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"target.{key}: {value!r} is not a positive number")
        if self.compiler is not None and self.isa != TRICORE:
            raise InputError("target.compiler: only a TriCore target takes one; ziglang compiles for Arm")

    def estimated_seconds(self, instructions: float) -> float:
        return instructions * self.cycles_per_instruction / self.clock_hz


@dataclass(frozen=True)
class Toolchain:
    """A cross-compiler, and what its figures are worth.

    Attributes:
        isa: The instruction set that it compiles for.
        evidence: "emulated", or "stand-in" if that is not the target's.
        version: The compiler's.
        command: How it is called.
        flags: What it is called with.
        note: Why a stand-in was needed.

    Example:
        >>> toolchain.evidence in ("emulated", "stand-in")
        True
    """

    isa: str
    evidence: Literal["emulated", "stand-in"]
    version: str
    command: tuple[str, ...]
    flags: tuple[str, ...]
    note: str = ""


def find_toolchain(target: Target, needs_libm: bool = False) -> Toolchain:
    """The configured compiler, else a TriCore GCC on PATH, else the Cortex-M4F stand-in.

    Args:
        target: The processor.
        needs_libm: Whether the C calls the maths library. A compiler without it is then passed over.

    Example:
        >>> certmpc.find_toolchain(target).evidence
        'emulated'
    """
    if target.isa == THUMB:
        return _zig("emulated")
    compiler = _tricore_compiler(target)
    if compiler is None:
        return _stand_in(
            target, f"neither {' nor '.join(_TRICORE_COMPILERS)} is on PATH, and target.compiler is not set"
        )
    banner = _ask(compiler, "--version").partition("\n")[0]
    toolchain = Toolchain(TRICORE, "emulated", banner, (compiler,), _TRICORE_FLAGS)
    if needs_libm and not has_library(toolchain, "m"):
        return _stand_in(target, f"the controller needs libm, and {Path(compiler).name} has none")
    return toolchain


def has_library(toolchain: Toolchain, name: str) -> bool:
    """Whether a GCC can link `-lNAME`. It echoes the bare file name when it cannot."""
    return Path(_ask(*toolchain.command, *toolchain.flags, f"-print-file-name=lib{name}.a")).is_absolute()


def _tricore_compiler(target: Target) -> str | None:
    if target.compiler is None:
        return next(filter(None, map(shutil.which, _TRICORE_COMPILERS)), None)
    compiler = shutil.which(str(Path(target.compiler).expanduser()))
    if compiler is None:
        raise InputError(f"target.compiler: {target.compiler} is not an executable file")
    if "tricore" not in _ask(compiler, "-dumpmachine"):
        raise InputError(f"target.compiler: {target.compiler} is not a GCC for TriCore")
    return str(Path(compiler).absolute())


def _stand_in(target: Target, reason: str) -> Toolchain:
    return _zig("stand-in", f"Measured on a Cortex-M4F as a stand-in for the {target.name}: {reason}.")


def _zig(evidence: Literal["emulated", "stand-in"], note: str = "") -> Toolchain:
    return Toolchain(THUMB, evidence, f"zig cc {version('ziglang')}", ZIG_CC, _THUMB_FLAGS, note)


def _ask(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, check=False).stdout.decode(errors="replace").strip()
    except OSError as error:
        raise InputError(f"{command[0]}: the compiler does not run ({error.strerror})") from None
