"""Object files of a cross-compiler, kept by their content, so that a later stage need not compile them again."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from certmpc.ecu.toolchain import TRICORE, Toolchain
from certmpc.files import cache_folder, fingerprint, sha256, write_bytes
from certmpc.zig import run_compiler

_SEAL_BYTES = hashlib.sha256().digest_size


def compile_object(toolchain: Toolchain, compiler: Sequence[str], source: Path, output: Path) -> Path:
    """`compiler` is the toolchain's command with all flags. Zig has a cache of its own, and GCC has none."""
    kept = _place(toolchain, compiler, source, output.with_suffix(".i")) if toolchain.isa == TRICORE else None
    if kept and (content := _unsealed(kept)):
        write_bytes(output, content)
        return output
    run_compiler([*compiler, "-c", source, "-o", output])
    if kept:
        content = output.read_bytes()
        with suppress(OSError):
            write_bytes(kept, hashlib.sha256(content).digest() + content)
    return output


def _place(toolchain: Toolchain, compiler: Sequence[str], source: Path, expanded: Path) -> Path | None:
    """The key is the compiler, its flags, and the text that it sees, with every header and line number."""
    run_compiler([*compiler, "-E", "-fno-working-directory", source, "-o", expanded])
    try:
        key = fingerprint(toolchain.version, sha256(Path(compiler[0])), compiler, sha256(expanded), length=32)
        return cache_folder() / "objects" / key
    except (OSError, RuntimeError):  # the latter if the user has no home
        return None


def _unsealed(path: Path) -> bytes | None:
    """None unless it is there, and still has the hash that stands before it."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_SEAL_BYTES:]
    return content if hashlib.sha256(content).digest() == stored[:_SEAL_BYTES] else None
