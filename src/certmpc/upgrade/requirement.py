"""The line of requirements.txt that installs this very certmpc, on other machines too where that can be."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from importlib.metadata import distribution
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

HEAD = "# Where CI and colleagues install certmpc from.\n"
WHEELS = "vendor"
_LOCAL = " # of this machine only: for CI, name a wheel or a git URL"
_LINE = re.compile(
    r"^(?:certmpc(?![\w.-])|[^#\s]*\bcertmpc-\d[^/\s]*?\.(?:whl|tar\.gz)|[^#\n]*#egg=certmpc(?![\w.-]))"
    r" *(?P<extras>\[[^]\n]*\])?.*$",
    re.MULTILINE | re.IGNORECASE,
)


@dataclass(frozen=True)
class Requirement:
    """`form` is the line, with `{}` where extras go. It needs `files` in the project."""

    form: str
    files: dict[str, bytes] = field(default_factory=dict)

    @property
    def local(self) -> bool:
        return self.form.endswith(_LOCAL)

    def line(self, extras: str = "") -> str:
        return self.form.replace("{}", extras, 1)

    def put_into(self, text: str) -> str | None:
        """A requirements.txt with this in place of its certmpc; None if no line is recognised as that."""
        changed, count = _LINE.subn(lambda found: self.line(found["extras"] or ""), text, count=1)
        return changed if count else None


def own_requirement() -> Requirement:
    """From where pip says that certmpc came. A wheel on this machine is copied into the project."""
    installed = distribution("certmpc")
    origin = json.loads(installed.read_text("direct_url.json") or "{}")
    if not origin:
        return Requirement(f"certmpc{{}}=={installed.version}")
    url, local = origin["url"], origin["url"].startswith("file:")
    if local and (wheel := _wheel(origin)):
        name = f"{WHEELS}/{wheel.name}"
        return Requirement(f"./{name}{{}}", {name: wheel.read_bytes()})
    if vcs := origin.get("vcs_info"):
        url = url.replace("file:///", "file://localhost/")  # pip 23 refuses a repository's URL without a host
        url = f"{vcs['vcs']}+{url}@{vcs['commit_id']}"
    if "subdirectory" in origin:
        url += f"#subdirectory={origin['subdirectory']}"
    return Requirement(f"certmpc{{}} @ {url}{_LOCAL * local}")


def _wheel(origin: dict[str, Any]) -> Path | None:
    """The file that was installed, if it is still there and the same."""
    path = Path(url2pathname(urlsplit(origin["url"]).path))
    if path.suffix != ".whl" or not path.is_file():
        return None
    expected = origin.get("archive_info", {}).get("hashes", {}).get("sha256")
    return path if expected in (None, hashlib.sha256(path.read_bytes()).hexdigest()) else None
