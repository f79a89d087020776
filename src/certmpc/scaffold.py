"""`certmpc init`: a git and DVC project, made from the same files that this repository runs."""

import json
import re
import shutil
import subprocess
from importlib.metadata import distribution
from pathlib import Path

from certmpc.console import warn
from certmpc.errors import CertmpcError, InputError
from certmpc.files import template_root, write_text
from certmpc.guarantee.survey import survey
from certmpc.problem import load_problem
from certmpc.problem.scenarios import load_scenarios

_COPIED = (
    *("conf", "pipelines", "dvc.yaml", "params.yaml", "project.mk", "constraints.txt"),
    *(".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore", ".github/workflows/firmware.yml"),
)
_NOT_TEXT = ("null", "true", "false", "yes", "no", "on", "off", "inf", "nan")  # to YAML, or to Hydra
_MAKEFILE = "REQUIREMENTS = -r requirements.txt\nINSTALLED_FROM = requirements.txt\n\ninclude project.mk\n"


def init_project(folder: Path, file: Path | None) -> Path:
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
    taken = [name for name in (*_COPIED, "Makefile", "requirements.txt", "problems") if (folder / name).exists()]
    if taken:
        raise InputError(f"{folder}: it already has {', '.join(taken)}, and nothing is overwritten; use a new folder")

    for name in _COPIED:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if (template / name).is_dir():
            shutil.copytree(template / name, folder / name, ignore=shutil.ignore_patterns("problem", "__pycache__"))
        else:
            shutil.copyfile(template / name, folder / name)
    name = problem.name
    copy = problem.save(folder / "problems", f"{name}.yaml")
    if scenarios.exists():
        shutil.copyfile(scenarios, copy.with_suffix(".scenarios.yaml"))
    entry = f"problems/{name}.scenarios.yaml" if scenarios.exists() else "null"
    choice = name if name.lower() not in _NOT_TEXT else f"{name}_problem"
    write_text(
        folder / "conf" / "problem" / f"{choice}.yaml",
        f"file: problems/{name}.yaml\nscenarios: {entry}\nlog: null\n",
    )
    _edit(folder / "params.yaml", r"^problem: .*$", f"problem: {choice}")
    _edit(folder / "dvc.yaml", r"^ +- src/certmpc/.*\n", "")  # here certmpc is installed, and has no src/
    write_text(folder / "Makefile", _MAKEFILE)
    write_text(folder / "requirements.txt", f"# Where CI and colleagues install certmpc from.\n{_requirement()}\n")
    _start_git(folder)
    for warning in surveyed.warnings:
        warn(warning)
    if not surveyed.reachable:
        warn(f"`dvc repro` will stop until {copy} is changed: {surveyed.shortfall}")
    return copy


def _default_problem(template: Path) -> str:
    choice = re.findall(r"(?m)^problem: (\S+)", (template / "params.yaml").read_text("utf-8"))[0]
    return str(
        re.findall(r"(?m)^file: (\S+)", (template / "conf" / "problem" / f"{choice}.yaml").read_text("utf-8"))[0]
    )


def _edit(path: Path, pattern: str, replacement: str) -> None:
    write_text(path, re.sub(pattern, replacement, path.read_text("utf-8"), flags=re.MULTILINE))


def _requirement() -> str:
    """This certmpc, from where pip says that it came."""
    installed = distribution("certmpc")
    origin = json.loads(installed.read_text("direct_url.json") or "{}")
    if "vcs_info" in origin:
        return f"certmpc @ {origin['vcs_info']['vcs']}+{origin['url']}@{origin['vcs_info']['commit_id']}"
    return f"certmpc @ {origin['url']}" if origin else f"certmpc=={installed.version}"


def _start_git(folder: Path) -> None:
    """A first commit, since runs and bundles name the commit that they came from."""

    def git(*arguments: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True, check=False)

    if (folder / ".git").exists():
        return
    known = git("config", "user.name").stdout and git("config", "user.email").stdout
    identity = () if known else ("-c", "user.name=certmpc init", "-c", "user.email=")
    ours = (*_COPIED, "Makefile", "requirements.txt", "problems")
    for command in (
        ("init", "-q"),
        ("add", "--", *ours),
        (*identity, "commit", "-qm", "Start a certmpc project"),
    ):
        if (finished := git(*command)).returncode:
            raise CertmpcError(f"{folder}: the files are written, but git failed: {finished.stderr.strip()}")
