"""Making a project for a design, or bringing one up to date with it, and running its pipeline."""

import io
import itertools
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from certmpc.api.documents import scenario_file, scratch
from certmpc.console import say
from certmpc.data.scenario_files import ScenarioFiles
from certmpc.dvc_adapter.repro import repro
from certmpc.errors import CertmpcError, InputError
from certmpc.files import copy_folder, template_root, write_bytes
from certmpc.io.document import read_document
from certmpc.io.text import decode, read_bytes
from certmpc.model.problem import Problem
from certmpc.project import Project
from certmpc.release.bundle import Bundle, load_bundle
from certmpc.scaffold import init_project

REPLACED = "replaced"  # the project's folder of files that a build has overwritten
_PARAMS = "params.yaml"


def build(
    folder: Path, problem: Problem, scenarios: ScenarioFiles | None, settings: dict[str, Any], quiet: bool
) -> Bundle:
    try:
        prepare(folder, problem, scenarios, settings, quiet)
    except OSError as error:
        raise CertmpcError(f"{error.filename or folder}: {error.strerror or error}") from None
    repro(folder, quiet)
    bundle = load_bundle(folder / "deploy" / "firmware" / problem.name)
    built = problem if problem.has_t_max else Project(folder).problem  # whose file states what was chosen
    if bundle.problem.digest != built.digest:
        raise CertmpcError(
            f"{bundle.folder}: the firmware is that of another version of the problem, as after a rollback; "
            "`certmpc versions` lists them, and `certmpc rollback --to N` restores one"
        )
    bundle.verify()  # which also loads its C now, before a later build replaces the folder
    return bundle


def prepare(
    folder: Path, problem: Problem, scenarios: ScenarioFiles | None, settings: dict[str, Any], quiet: bool
) -> None:
    """Write all that the pipeline reads. Bad settings change nothing."""
    exists = (folder / _PARAMS).is_file() and (folder / "dvc.yaml").is_file()
    _check(settings, folder if exists else template_root(), folder)
    if not exists:
        _init(folder, problem, scenarios)
    files = _problem_files(folder, problem, scenarios) | {folder / _PARAMS: _edited(folder / _PARAMS, settings)}
    changed = {path: content for path, content in files.items() if not path.exists() or path.read_bytes() != content}
    if exists and (old := [path for path in changed if path.exists()]):
        kept = _keep(folder, old)
        if not quiet:
            say(f"updating {', '.join(path.relative_to(folder).as_posix() for path in old)}; the old text is in {kept}")
    for path, content in changed.items():
        write_bytes(path, content)


def _check(settings: Mapping[str, Any], source: Path, folder: Path) -> None:
    """By the project's own reader, on a copy."""
    if "problem" in settings:
        raise InputError(f"{_PARAMS}: problem: the design is the problem; leave this setting out")
    with scratch(folder) as place:
        copy_folder(source / "conf", place / "conf")
        write_bytes(place / _PARAMS, _edited(source / _PARAMS, settings))
        _ = Project(place).choices


def _init(folder: Path, problem: Problem, scenarios: ScenarioFiles | None) -> None:
    if not shutil.which("git"):
        raise CertmpcError("a project needs git, which is not on the PATH")
    with scratch(folder) as place:
        file = problem.save(place)
        if scenarios:
            scenarios.save(scenario_file(file))
        init_project(folder, file, quiet=True)  # the first stage gives the same warnings


def _problem_files(folder: Path, problem: Problem, scenarios: ScenarioFiles | None) -> dict[Path, bytes]:
    """By their places in the project. Without scenarios of its own, a design leaves the project's."""
    choice = folder / "conf" / "problem" / f"{Project(folder).params.problem}.yaml"
    entries = read_document(choice).fields(["file"], ["scenarios", "log"])
    file = folder / entries["file"].text()
    name = read_document(file).members().get("name") if file.exists() else None
    if name and name.text() != problem.name:
        raise InputError(f"{folder}: it is the project of '{name.text()}', not of '{problem.name}'; use another folder")
    names = [file.name, *list(problem.files)[1:]]
    files = {file.parent / name: content for name, content in zip(names, problem.files.values(), strict=True)}
    if scenarios:
        place = entries["scenarios"].text() if "scenarios" in entries else None
        place = place or scenario_file(file).relative_to(folder).as_posix()
        files |= scenarios.at(folder / place) | {choice: _edited(choice, {"scenarios": place})}
    return files


def _edited(path: Path, changes: Mapping[str, Any]) -> bytes:
    """The file with some values changed, and its comments kept."""

    def change(node: dict[str, Any], values: Mapping[str, Any]) -> bool:
        found = []
        for key, value in values.items():
            if isinstance(node.get(key), dict):
                if not isinstance(value, dict):
                    raise InputError(f"{path.name}: {key}: expected a dict with some of {', '.join(node[key])}")
                found.append(change(node[key], value))
            elif key not in node or node[key] != value:
                node[key] = value
                found.append(True)
        return any(found)

    content, editor, text = read_bytes(path), YAML(), io.BytesIO()
    editor.preserve_quotes = True
    editor.representer.add_representer(type(None), lambda r, _: r.represent_scalar("tag:yaml.org,2002:null", "null"))
    try:
        document = editor.load(decode(content))
    except YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(document, dict):
        raise InputError(f"{path}: expected a mapping of the form 'name: value'")
    if not change(document, changes):
        return content
    editor.dump(document, text)
    return text.getvalue()


def _keep(folder: Path, paths: list[Path]) -> Path:
    """They may hold edits that were never committed."""
    places = (folder / REPLACED / str(number) for number in itertools.count(1))
    kept = next(place for place in places if not place.exists())
    for path in paths:
        write_bytes(kept / path.relative_to(folder), path.read_bytes())
    write_bytes(folder / REPLACED / ".gitignore", b"*\n")
    return kept
