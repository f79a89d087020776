"""The files that a release gives every project. A project keeps a copy, by which an upgrade tells the user's edits."""

from difflib import SequenceMatcher
from pathlib import Path

from certmpc.errors import InputError
from certmpc.files import check_format, read_json, template_root, write_json

FORMAT = 1
ORIGINALS = ".certmpc/template.json"
ATTRIBUTES = ".gitattributes"
COPIED = (
    *("conf", "pipelines", "params.yaml", "project.mk", "constraints.txt"),
    ATTRIBUTES,
    *(".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore", ".github/workflows/firmware.yml"),
    "dvc.yaml",  # last, since it uses the others
)
_MAKEFILE = "REQUIREMENTS = -r requirements.txt\nINSTALLED_FROM = requirements.txt\n\ninclude project.mk\n"
_RELEASES = Path(__file__).with_name("releases")  # the originals of those whose projects kept no copy


def template_files() -> dict[str, str]:
    """This release's, by their paths in a project. The examples' files in conf/problem are not among them."""
    root = template_root()
    paths = (path for name in COPIED for path in (root / name, *sorted((root / name).rglob("*"))) if path.is_file())
    return {"Makefile": _MAKEFILE} | {
        path.relative_to(root).as_posix(): path.read_text("utf-8")
        for path in paths
        if path.parent != root / "conf" / "problem" and "__pycache__" not in path.relative_to(root).parts
    }


def save_originals(root: Path, files: dict[str, str]) -> None:
    write_json(root / ORIGINALS, {"format": FORMAT, "files": files})


def read_originals(root: Path) -> dict[str, str]:
    """The project's copy or, without one, the template of the release that its files are most like."""
    if (root / ORIGINALS).exists():
        return _read(root / ORIGINALS)
    return max(map(_read, sorted(_RELEASES.glob("*.json"))), key=lambda files: _likeness(root, files))


def _read(path: Path) -> dict[str, str]:
    stored = read_json(path)
    if not (isinstance(stored, dict) and isinstance(stored.get("files"), dict)):
        raise InputError(f"{path}: the file is damaged; restore it from git")
    check_format(path, stored.get("format"), FORMAT)
    return dict(stored["files"])


def _likeness(root: Path, files: dict[str, str]) -> float:
    def lines(name: str) -> list[str]:
        return (root / name).read_text("utf-8", errors="replace").splitlines() if (root / name).is_file() else []

    return sum(SequenceMatcher(None, lines(name), text.splitlines()).ratio() - 1 for name, text in files.items())
