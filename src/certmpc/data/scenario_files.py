"""A scenario file and the logs that it names, which go wherever it is copied."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from certmpc import limits
from certmpc.errors import InputError
from certmpc.files import fingerprint, sha256, write_bytes
from certmpc.io.document import Entry, read_document
from certmpc.io.text import read_bytes

SCENARIOS = "scenarios.yaml"  # its name where a project or a bundle keeps a copy
LOGS = "scenario_logs"  # the folder of that copy's logs
LOG_COLUMN = re.compile(r"(?<![\w.])((?:[A-Za-z]:)?[\w./\\][\w./\\-]*\.csv)\s*(?::\s*(\w+))?", re.IGNORECASE)


def log_name(text: str, entry: Entry) -> str:
    path = PurePosixPath(text.replace("\\", "/"))
    if path.is_absolute() or ".." in path.parts or ":" in text:
        raise entry.error(f"'{text}' must lie in the scenario file's folder or below it")
    return str(path)


@dataclass(frozen=True)
class ScenarioFiles:
    """`logs` are by their paths from the scenario file."""

    text: bytes
    logs: dict[str, bytes]

    @staticmethod
    def read(path: Path, folder: Path | None = None, known: Mapping[str, bytes] | None = None) -> ScenarioFiles:
        """A log is one of the `known`, or else lies in `folder`, which by default is the file's own."""
        logs = {}
        for name, entry in _named_logs(read_document(path)):
            try:
                found = (known or {}).get(name)
                logs[name] = found or read_bytes((folder or path.parent) / name, limits.MATRIX_FILE_BYTES)
            except InputError as error:
                raise entry.error(str(error)) from None
        return ScenarioFiles(read_bytes(path), logs)

    def at(self, path: Path, logs: Path | None = None) -> dict[Path, bytes]:
        """The content of each file, if the scenario file were at `path`."""
        return {path: self.text} | {(logs or path.parent) / name: content for name, content in self.logs.items()}

    def save(self, path: Path, logs: Path | None = None) -> None:
        for file, content in self.at(path, logs).items():
            write_bytes(file, content)

    def keep(self, folder: Path) -> None:
        """With the logs in a folder of their own, where no name of theirs is taken."""
        self.save(folder / SCENARIOS, folder / LOGS)


def kept_digest(folder: Path) -> str:
    """Of the copy that `keep` has made. Without logs, it is the scenario file's SHA-256."""
    logs = {path.relative_to(folder).as_posix(): sha256(path) for path in (folder / LOGS).rglob("*") if path.is_file()}
    return fingerprint([sha256(folder / SCENARIOS), sorted(logs.items())]) if logs else sha256(folder / SCENARIOS)


def _named_logs(root: Entry) -> Iterator[tuple[str, Entry]]:
    scenarios = root.members().get("scenarios")
    for scenario in scenarios.members().values() if scenarios else ():
        signals = scenario.members().get("signals")
        for entry in signals.members().values() if signals else ():
            for match in LOG_COLUMN.finditer(entry.text() if entry.is_text else ""):
                yield log_name(match[1], entry), entry
