"""`certmpc init`: a git and DVC project, made from the same files that this repository runs."""

import codecs
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

from certmpc.advice.survey import survey
from certmpc.console import warn
from certmpc.data.scenario_files import ScenarioFiles
from certmpc.data.scenarios import load_scenarios
from certmpc.errors import InputError, program_failure
from certmpc.files import template_root, write_bytes, write_text
from certmpc.problem import load_problem
from certmpc.stamps.record import Record
from certmpc.upgrade.requirement import HEAD, own_requirement
from certmpc.upgrade.template import ATTRIBUTES, COPIED, save_originals, template_files

_NOT_TEXT = ("null", "true", "false", "yes", "no", "on", "off", "inf", "nan")  # to YAML, or to Hydra


def init_project(folder: Path, file: Path | None, *, quiet: bool = False) -> Path:
    """Returns the project's copy of the problem file. Without one, it starts from params.yaml's example."""
    template = template_root()
    file = file or template / _default_problem(template)
    problem = load_problem(file)
    surveyed = survey(problem, file)
    scenarios = file.with_suffix(".scenarios.yaml")
    if scenarios.exists():
        load_scenarios(scenarios, problem)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: it is a file, not a folder")
    files, requirement = template_files(), own_requirement()
    ours = (*COPIED, *requirement.files, "Makefile", "requirements.txt", "problems", ".certmpc")
    existing = [name for name in ours if name != ATTRIBUTES and (folder / name).exists()]
    taken = [name for name in existing if not _holds(folder / name, requirement.files.get(name))]
    if taken:
        raise InputError(f"{folder}: it already has {', '.join(taken)}, and nothing is overwritten; use a new folder")

    for name, text in files.items():
        if name == ATTRIBUTES and (folder / name).exists():  # later lines win, so the user's stay last
            write_bytes(folder / name, text.encode() + (folder / name).read_bytes().removeprefix(codecs.BOM_UTF8))
        else:
            write_text(folder / name, text)
    name = problem.name
    copy = problem.save(folder / "problems", f"{name}.yaml")
    if scenarios.exists():
        ScenarioFiles.read(scenarios).save(copy.with_suffix(".scenarios.yaml"))
    entry = f"problems/{name}.scenarios.yaml" if scenarios.exists() else "null"
    choice = name if name.lower() not in _NOT_TEXT else f"{name}_problem"
    write_text(
        folder / "conf" / "problem" / f"{choice}.yaml",
        f"file: problems/{name}.yaml\nscenarios: {entry}\nlog: null\n",
    )
    _edit(folder / "params.yaml", r"^problem: .*$", f"problem: {choice}")
    write_text(folder / "requirements.txt", f"{HEAD}{requirement.line()}\n")
    for name, content in requirement.files.items():
        write_bytes(folder / name, content)
    save_originals(folder, files)
    Record(version("certmpc")).save(folder)
    _start_git(folder, ours)
    if quiet:
        return copy
    for warning in surveyed.warnings:
        warn(warning)
    if not surveyed.reachable:
        warn(f"`dvc repro` will stop until {copy} is changed: {surveyed.shortfall}")
    return copy


def _holds(path: Path, content: bytes | None) -> bool:
    return path.is_file() and path.read_bytes() == content


def _default_problem(template: Path) -> str:
    choice = re.findall(r"(?m)^problem: (\S+)", (template / "params.yaml").read_text("utf-8"))[0]
    return str(
        re.findall(r"(?m)^file: (\S+)", (template / "conf" / "problem" / f"{choice}.yaml").read_text("utf-8"))[0]
    )


def _edit(path: Path, pattern: str, replacement: str) -> None:
    write_text(path, re.sub(pattern, replacement, path.read_text("utf-8"), flags=re.MULTILINE))


def _start_git(folder: Path, ours: tuple[str, ...]) -> None:
    """A first commit, since runs and bundles name the commit that they came from."""

    def git(*arguments: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            ["git", *arguments], cwd=folder, capture_output=True, encoding="utf-8", errors="replace", check=False
        )

    if (folder / ".git").exists():
        return
    known = git("config", "user.name").stdout and git("config", "user.email").stdout
    identity = () if known else ("-c", "user.name=certmpc init", "-c", "user.email=")
    for command in (
        ("init", "-q"),
        ("add", "--", *ours),
        (*identity, "commit", "-qm", "Start a certmpc project"),
    ):
        if (finished := git(*command)).returncode:
            raise program_failure(f"{folder}: the files are written, but git failed: ", finished.stderr)
