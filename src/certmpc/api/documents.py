"""Keys as a problem file and a scenario file, read back by the same readers as any other."""

import hashlib
import io
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from certmpc import limits
from certmpc.api.labels import aligned
from certmpc.api.values import to_yaml
from certmpc.data import scenarios
from certmpc.data.scenario_files import ScenarioFiles
from certmpc.data.scenario_keys import ScenarioSectionKeys
from certmpc.errors import FileError, InputError
from certmpc.files import write_bytes
from certmpc.io.text import read_bytes
from certmpc.model.problem import Problem
from certmpc.problem import load_problem
from certmpc.reader.file import FORMAT
from certmpc.reader.keys import ProblemKeys

SCENARIO_KEYS = tuple(ScenarioSectionKeys.__annotations__)
_FILE = re.compile(r"(.+\.(?:mat|npz|csv))(?:\s*:.*)?", re.IGNORECASE)
_PROBLEM, _SCENARIOS = "problem.yaml", "problem.scenarios.yaml"


def scenario_file(problem_file: Path) -> Path:
    return problem_file.with_suffix(".scenarios.yaml")


def problem_of(keys: Mapping[str, Any], folder: Path, known: Mapping[str, bytes]) -> Problem:
    """A matrix file that the keys name is one of the `known`, or else lies in `folder`."""
    order = dict.fromkeys([*ProblemKeys.__annotations__, *keys])
    given = {"format": FORMAT, **aligned(keys)}
    document = {key: given[key] for key in order if given.get(key) is not None and key not in SCENARIO_KEYS}
    files = dict(known)
    if isinstance(document.get("dynamics"), dict):
        document["dynamics"] = {key: _stored_apart(key, value, files) for key, value in document["dynamics"].items()}
    with scratch(folder) as place:
        for name in _named_files(document):
            if name in files:
                write_bytes(place / name, files[name])
            elif (folder / name).is_file():
                write_bytes(place / name, read_bytes(folder / name, limits.MATRIX_FILE_BYTES))
        write_bytes(place / _PROBLEM, to_yaml(document))
        return load_problem(place / _PROBLEM)


def scenario_files(keys: Mapping[str, Any], folder: Path, known: ScenarioFiles | None) -> ScenarioFiles | None:
    """A log that the keys name is one of the `known`, or else lies in `folder`."""
    document = {key: keys[key] for key in SCENARIO_KEYS if keys.get(key)}
    if not document:
        return None
    with scratch(folder) as place:
        write_bytes(place / _SCENARIOS, to_yaml({"format": scenarios.FORMAT, **document}, depth=3))
        return ScenarioFiles.read(place / _SCENARIOS, folder, known.logs if known else {})


def scenarios_of(files: ScenarioFiles, problem: Problem, folder: Path) -> list[scenarios.Scenario]:
    with scratch(folder) as place:
        files.save(place / _SCENARIOS)
        return scenarios.load_scenarios(place / _SCENARIOS, problem)


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """A temporary stand-in for `folder`. An error keeps its key, but not the file and line that nobody has seen."""
    with tempfile.TemporaryDirectory(prefix="certmpc-") as name:
        try:
            yield Path(name)
        except InputError as error:
            message = error.cause if isinstance(error, FileError) and error.file.parent == Path(name) else str(error)
            raise InputError(message.replace(name, str(folder))) from None


def _named_files(value: object) -> Iterator[str]:
    """Those in the folder or below it. The loader objects to any other."""
    if isinstance(value, dict):
        for item in value.values():
            yield from _named_files(item)
    elif isinstance(value, list):
        for item in value:
            yield from _named_files(item)
    elif isinstance(value, str) and (match := _FILE.fullmatch(value.strip())):
        path = PurePosixPath(match[1].replace("\\", "/"))
        if not Path(path).anchor and ".." not in path.parts:
            yield str(path)


def _stored_apart(key: str, value: Any, files: dict[str, bytes]) -> Any:
    """A grid's stack of matrices may be too large for a problem file. It goes into one named after its content."""
    with suppress(TypeError, ValueError):  # it holds expressions, or the loader will say what is wrong with it
        if (numbers := np.array(value, dtype=float)).size > limits.STATES**2 and key.isidentifier():
            content = io.BytesIO()
            np.savez(content, **{key: numbers})  # type: ignore[arg-type]
            name = f"{key}_{hashlib.sha256(content.getvalue()).hexdigest()[:8]}.npz"
            files[name] = content.getvalue()
            return f"{name}:{key}"
    return value
