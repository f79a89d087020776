"""Projects for the benchmarks, made under build/ as a user would make them."""

import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from omegaconf import OmegaConf

from certmpc import Bundle, load_bundle, load_problem
from certmpc.files import fingerprint
from certmpc.scaffold import init_project

ROOT = Path(__file__).parents[1]


def environment() -> dict[str, str]:
    """This process's, with its own Python first on PATH, since dvc.yaml calls `python`."""
    return os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}


def prepared(name: str, problem_file: Path, params: Mapping[str, object] | None = None) -> Path:
    """A project's folder. `params` maps dotted keys of params.yaml to values that replace the defaults."""
    folder = ROOT / "build" / "projects" / f"{name}-{fingerprint(load_problem(problem_file).digest, length=6)}"
    if not folder.exists():
        init_project(folder, problem_file)
    settings = OmegaConf.load(ROOT / "params.yaml")
    settings.problem = OmegaConf.load(folder / "params.yaml").problem
    for key, value in (params or {}).items():
        OmegaConf.update(settings, key, value)
    OmegaConf.save(settings, folder / "params.yaml")
    return folder


def reproduced(name: str, problem_file: Path, params: Mapping[str, object] | None = None) -> Bundle:
    """The firmware of such a project after `dvc repro`."""
    folder = prepared(name, problem_file, params)
    subprocess.run([sys.executable, "-m", "dvc", "repro"], cwd=folder, env=environment(), check=True, stdout=sys.stderr)
    return load_bundle(folder / "deploy" / "firmware" / load_problem(problem_file).name)
