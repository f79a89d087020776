"""A controller's C files on disk, and the settings of a backup as the first projects name them."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from certmpc.files import cache_folder, fingerprint, write_text


@dataclass(frozen=True)
class EarlyBackupSettings:
    """The `_target_` in conf/backup of projects made by 0.1. `certmpc.backup.backup_of` turns it into a backup."""

    solver: bool = False
    iterations: int = 0


Backup = EarlyBackupSettings  # the name that they give


def write_sources(sources: Mapping[str, str], folder: Path) -> list[Path]:
    """Write the files, and return those that are compiled."""
    for name, text in sources.items():
        write_text(folder / name, text)
    return [folder / name for name in sources if name.endswith(".c")]


@contextmanager
def compilable(sources: Mapping[str, str]) -> Iterator[list[Path]]:
    """The files that are compiled, in a folder that is the same whenever the texts are. Do not change them.

    Zig compiles a file again unless its path, its flags and all that it includes are as before. So one build serves
    every stage. Without a cache that can be written, the folder is a temporary one.
    """
    try:
        files = _kept(sources)
    except (OSError, RuntimeError):  # the latter if the user has no home
        files = None
    if files is not None:
        yield files
        return
    with tempfile.TemporaryDirectory(prefix="certmpc-") as folder:
        yield write_sources(sources, Path(folder))


def _kept(sources: Mapping[str, str]) -> list[Path]:
    folder = cache_folder() / "sources" / fingerprint(dict(sources), length=32)
    for name, text in sources.items():
        if not (folder / name).is_file() or (folder / name).read_bytes() != text.encode():
            write_text(folder / name, text)
    return [folder / name for name in sources if name.endswith(".c")]


def read_sources(folder: Path) -> dict[str, str]:
    return {path.name: path.read_text("utf-8") for path in sorted(folder.glob("*.[ch]"))}


def needs_libm(sources: Mapping[str, str]) -> bool:
    return any("#include <math.h>" in text for text in sources.values())


def has_advance(name: str, sources: Mapping[str, str]) -> bool:
    """Releases up to 0.3 made no `NAME_advance`."""
    return f" {name}_advance({name}_memory *" in sources.get(f"{name}.h", "")
