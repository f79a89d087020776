"""A controller's C files on disk, and the settings of a backup as the first projects name them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from certmpc.files import write_text


@dataclass(frozen=True)
class Backup:
    """The `_target_` in conf/backup of projects made by 0.1. `certmpc.backup.backup_of` turns it into a backup."""

    solver: bool = False
    iterations: int = 0


def write_sources(sources: Mapping[str, str], folder: Path) -> list[Path]:
    """Write the files, and return those that are compiled."""
    for name, text in sources.items():
        write_text(folder / name, text)
    return [folder / name for name in sources if name.endswith(".c")]


def read_sources(folder: Path) -> dict[str, str]:
    return {path.name: path.read_text("utf-8") for path in sorted(folder.glob("*.[ch]"))}


def needs_libm(sources: Mapping[str, str]) -> bool:
    return any("#include <math.h>" in text for text in sources.values())
