"""Compiling entrants, for the target and for this machine. Objects are kept from run to run."""

import os
import re
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from benchmarks.peers import compile_once
from benchmarks.peers.limits import COMPILE_SECONDS, NoFigureError
from certmpc import ecu
from certmpc.codegen.host import Controller
from certmpc.codegen.sources import write_sources
from certmpc.ecu.toolchain import TRICORE
from certmpc.errors import CertmpcError
from certmpc.files import fingerprint, write_bytes
from certmpc.problem import Problem
from certmpc.zig import HOST_CC, run_compiler

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "certmpc" / "peers"
_RUNTIME = Path(__file__).with_name("runtime")
# Nothing is timed on the host, and the optimiser would take longer over written-out code than the code ever runs.
_HOST_FLAGS = ("-std=c99", "-fPIC", "-O1", "-g0")


def image_of(toolchain: ecu.Toolchain, sources: Mapping[str, str], entry: str, peer: bool = False) -> ecu.Image:
    """On TriCore, a `peer` is given the runtime folder as its C library."""
    cache = CACHE / fingerprint(toolchain.version)
    wrapper = (sys.executable, "-I", "-S", compile_once.__file__, str(cache), str(COMPILE_SECONDS))
    cached, given = replace(toolchain, command=(*wrapper, *toolchain.command)), peer and toolchain.isa == TRICORE
    with tempfile.TemporaryDirectory(prefix="certmpc-") as name:
        files = write_sources(sources, Path(name)) + [_RUNTIME / "runtime.c"] * given
        flags = ["-g0", *[f"-isystem{_RUNTIME}"] * given]
        try:
            return ecu.build_image(cached, files, entry, Path(name) / "image.elf", flags)
        except CertmpcError as error:
            if compile_once.TOO_SLOW in str(error):
                raise NoFigureError(f"not built: a file takes over {COMPILE_SECONDS} s to compile") from None
            raise


def on_host(problem: Problem, sources: Mapping[str, str]) -> Controller:
    with tempfile.TemporaryDirectory(prefix="certmpc-") as name:
        objects = [str(_host_object(path, sources)) for path in write_sources(sources, Path(name))]
    return Controller(problem, {file: text for file, text in sources.items() if file.endswith(".h")}, objects)


def _host_object(path: Path, sources: Mapping[str, str]) -> Path:
    reached = [path.name]
    for file in reached:
        included = re.findall(r'#\s*include "(.*?)"', sources[file])
        reached += [name for name in dict.fromkeys(included) if name in sources and name not in reached]
    key = fingerprint(version("ziglang"), _HOST_FLAGS, [sources[file] for file in reached])
    known = CACHE / "host" / f"{key}.o"
    if not known.exists():
        run_compiler([*HOST_CC, *_HOST_FLAGS, "-c", path, "-o", path.with_suffix(".o")])
        write_bytes(known, path.with_suffix(".o").read_bytes())
    return known
