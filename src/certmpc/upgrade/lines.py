"""Merging files of lines. `base` is the earlier release's text, `ours` the project's and `theirs` this release's."""

import re
import subprocess
import tempfile
from pathlib import Path

from packaging.utils import canonicalize_name

_PIN = re.compile(r"([A-Za-z0-9][\w.-]*)\s*[=<>!~@][^;#]*(;[^#]*)?")


def merge_lines(base: str, ours: str, theirs: str) -> str | None:
    """By git. None where both have changed the same lines."""
    with tempfile.TemporaryDirectory(prefix="certmpc-") as folder:
        texts = {"ours": ours, "base": base, "theirs": theirs}
        for name, text in texts.items():
            Path(folder, name).write_bytes(text.encode(errors="surrogateescape"))
        merged = subprocess.run(["git", "merge-file", "-p", *texts], cwd=folder, capture_output=True, check=False)
    return None if merged.returncode else merged.stdout.decode(errors="surrogateescape")


def merge_entries(base: str, ours: str, theirs: str) -> tuple[str, list[str]]:
    """For constraints and ignore files, whose lines stand alone. Also returns the pins that both have changed."""
    old, own, new = (entries(text) for text in (base, ours, theirs))
    lines, clashes = [], []
    for line in ours.splitlines():
        key = _key(line)
        if line.strip() == old.get(key):
            lines += [new[key]] if key in new else []
        else:
            lines.append(line)
            if key in new and new[key] not in (old.get(key), line.strip()):
                clashes.append(f"kept your `{line.strip()}`; this release has `{new[key]}`")
    lines += [line for key, line in new.items() if key not in old and key not in own]
    return "".join(f"{line}\n" for line in lines), clashes


def entries(text: str) -> dict[str, str]:
    """A pin by its package's name, and any other line by itself."""
    return {_key(line): line.strip() for line in text.splitlines() if line.strip()}


def _key(line: str) -> str:
    pin = _PIN.match(line.strip())
    return canonicalize_name(pin[1]) + (pin[2] or "").strip() if pin else line.strip()
