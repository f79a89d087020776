"""The new contents of a project's files, worked out before any is written."""

import codecs
import re
from pathlib import Path

from certmpc.io.text import read_bytes
from certmpc.upgrade.lines import merge_entries, merge_lines
from certmpc.upgrade.params import merge_params
from certmpc.upgrade.pipeline import merge_pipeline
from certmpc.upgrade.requirement import HEAD, WHEELS, Requirement

UNMERGED = ".new"  # ends the name of this release's file, beside one that could not be merged
_SETTINGS = re.compile(r"conf/[^/]+/.*")  # once they are in a project, they are the user's
_BY_MEANING = {"params.yaml": merge_params, "dvc.yaml": merge_pipeline} | dict.fromkeys(
    ("constraints.txt", ".gitattributes", ".gitignore", ".dvcignore", ".dvc/.gitignore"), merge_entries
)


class Plan:
    """`writes` holds what changes, in the order of writing, with None for a file to remove. `notes` is for the user."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.writes: dict[str, bytes | None] = {}
        self.notes: list[str] = []

    def stored(self, name: str) -> bytes | None:
        return read_bytes(self.root / name) if (self.root / name).exists() else None

    def before(self, name: str) -> str | None:
        return None if (content := self.stored(name)) is None else _text(content)

    def after(self, name: str) -> str:
        return _text(self.writes.get(name, self.stored(name)) or b"")

    def put(self, name: str, text: str) -> None:
        """With the line endings and the byte order mark that the file has."""
        if text != self.before(name):
            stored = self.stored(name) or b""
            content = (text.replace("\n", "\r\n") if b"\r\n" in stored else text).encode(errors="surrogateescape")
            self.writes[name] = codecs.BOM_UTF8 * stored.startswith(codecs.BOM_UTF8) + content

    def merge(self, name: str, base: str | None, theirs: str | None) -> None:
        """`base` is the earlier release's text and `theirs` this one's; None where a release has no such file."""
        ours = self.before(name)
        if base == theirs or ours == theirs or (ours is not None and _SETTINGS.fullmatch(name)):
            return
        if theirs is None:
            if ours == base:
                self.writes[name] = None
            else:
                self.notes.append(f"{name}: this release has no such file; yours is kept, since you changed it")
        elif ours is None and base is not None:
            self.notes += [] if _SETTINGS.fullmatch(name) else [f"{name}: left out, as you have it"]
        elif ours is None or (ours == base and name not in ("params.yaml", "dvc.yaml")):
            self.put(name, theirs)
        elif name in _BY_MEANING:
            text, notes = _BY_MEANING[name](base or "", ours, theirs)
            self.put(name, text)
            self.notes += [f"{name}: {note}" for note in notes]
        elif (merged := merge_lines(base or "", ours, theirs)) is not None:
            self.put(name, merged)
        else:
            self.put(name + UNMERGED, theirs)

    def require(self, requirement: Requirement) -> None:
        """Let requirements.txt install this certmpc. The wheel that it named before makes way."""
        name = "requirements.txt"
        ours = self.before(name)
        text = requirement.put_into(HEAD + "certmpc\n" if ours is None else ours)
        if text is None:
            self.notes.append(f"{name}: no line was recognised as certmpc's; this release is `{requirement.line()}`")
            return
        self.writes |= {file: content for file, content in requirement.files.items() if content != self.stored(file)}
        self.put(name, text)
        for wheel in self.root.glob(f"{WHEELS}/certmpc-*.whl"):
            if wheel.name in (ours or "") and wheel.name not in text:
                self.writes[f"{WHEELS}/{wheel.name}"] = None
        if requirement.local and name in self.writes:
            self.notes.append(f"{name}: it now names a place on this machine; for CI, name a wheel or a git URL")


def _text(content: bytes) -> str:
    return content.decode("utf-8-sig", errors="surrogateescape").replace("\r\n", "\n")
