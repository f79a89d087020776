"""The data sets as MLflow lists them for a run, each with DVC's hash of its folder."""

import hashlib
import json
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

from certmpc.data.shards import read_index
from certmpc.tracking import DataInput


def describe_data(data: Path) -> list[dict[str, Any]]:
    """The arguments of a `DataInput` for the samples and for the solutions of each set."""
    described = []
    for folder in (data / "samples", data / "solutions"):
        digest = dvc_hash(folder)
        for name, row in read_index(folder)["sets"].items():
            described.append(asdict(DataInput(f"{data.name}/{folder.name}/{name}", digest, name, row["points"])))
    return described


def dvc_hash(folder: Path) -> str:
    """What dvc.lock records for a folder. That file is not read: it is out of date if a stage ran without DVC."""
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    listing = [{"md5": _md5(files[name], files[name].stat().st_mtime_ns), "relpath": name} for name in sorted(files)]
    return hashlib.md5(json.dumps(listing).encode(), usedforsecurity=False).hexdigest() + ".dir"


@cache
def _md5(path: Path, _modified: int) -> str:
    """Every candidate of a sweep asks."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
