"""As much of GitHub's runner as firmware.yml needs: a fresh clone, its expressions and its shell steps."""

import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import yaml
from projects import environment, run

_TOKEN = re.compile(r"'[^']*'|&&|\|\||[a-z_][\w.]*", re.IGNORECASE)
_WORDS = {"&&": " and ", "||": " or ", "true": "True", "false": "False"}


def evaluate(expression, context):
    """`context` has dotted names. One that it lacks is null."""

    def translate(found):
        word = found[0]
        return word if word.startswith("'") else _WORDS.get(word) or repr(context.get(word))

    return eval(_TOKEN.sub(translate, expression).strip())


def expand(text, context):
    def value(found):
        result = evaluate(found[1], context)
        return str(result).lower() if isinstance(result, bool) else result or ""

    return re.sub(r"\$\{\{(.*?)\}\}", value, str(text))


@dataclass
class Job:
    folder: Path
    output: str = ""
    failed: str | None = None  # the step's name
    artifacts: dict = field(default_factory=dict)

    @property
    def stages(self):
        return re.findall(r"Running stage '(\w+)'", self.output)


def run_workflow(repository, folder, context, path=None):
    """The packages of this Python stand for what the job would install. `path` is the runner's PATH."""
    run(folder.parent, "git", "clone", "-q", repository, folder)
    (folder / ".venv" / "bin").mkdir(parents=True)
    for name in ("python", "dvc", "certmpc"):  # through a link, Python would not find its packages
        script = folder / ".venv" / "bin" / name
        script.write_text(f'#!/bin/sh\nexec {shlex.quote(str(Path(sys.executable).with_name(name)))} "$@"\n')
        script.chmod(0o755)
    (folder / ".venv" / "installed").touch()
    definition = yaml.safe_load((folder / ".github" / "workflows" / "firmware.yml").read_text())["jobs"]["promote"]
    shared = {key: expand(value, context) for key, value in definition["env"].items()}
    context = context | {f"env.{key}": value for key, value in shared.items()}
    job, added = Job(folder), folder.with_name(f"{folder.name}.path")
    added.touch()
    for step in definition["steps"]:
        if not evaluate(step.get("if", "true"), context):
            continue
        if step.get("uses", "").startswith("actions/upload-artifact"):
            job.artifacts[step["with"]["name"]] = (folder / step["with"]["path"]).resolve(strict=True)
        if "run" not in step:
            continue
        own = {key: expand(value, context) for key, value in step.get("env", {}).items()}
        search = os.pathsep.join([*added.read_text().splitlines(), path or os.environ["PATH"]])
        finished = subprocess.run(
            ["bash", "--noprofile", "--norc", "-eo", "pipefail", "-c", step["run"]],
            cwd=folder,
            env=environment(**shared, **own, PATH=search, GITHUB_PATH=str(added)),
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        job.output += finished.stdout
        if finished.returncode and expand(step.get("continue-on-error", ""), context) != "true":
            job.failed = step["name"]
            break
    assert "Traceback" not in job.output, job.output
    return job
