"""Files that are written whole or not at all, and their hashes."""

import glob
import hashlib
import io
import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import InputError


def template_root() -> Path:
    """The folder with dvc.yaml, conf/, pipelines/ and deploy/: inside a wheel, or the checkout itself."""
    package = Path(__file__).parent
    packaged = package / "_template"
    return packaged if packaged.is_dir() else package.parents[1]


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def fingerprint(*parts: object, length: int = 16) -> str:
    """A short hash of JSON-like values, which tells whether stored work still fits its inputs."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:length]


def write_bytes(path: Path, content: bytes) -> None:
    """Replace `path` in one step: after a crash or a full disk it is the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def _remove_abandoned(path: Path) -> None:
    """The partial files of writers that were killed."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        try:
            os.kill(int(partial.suffixes[-2][1:]), 0)  # sends nothing, and fails if there is no such process
        except ProcessLookupError:
            partial.unlink(missing_ok=True)
        except (PermissionError, ValueError):
            continue


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, value: object) -> None:
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON ({error})") from None


@contextmanager
def staged_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder that takes the place of `path` once the block ends without an error.

    After a kill, `path` is the old folder, the new one or absent, and never a part of either.
    """
    partial, old = (path.with_name(f".{path.name}{suffix}.partial") for suffix in ("", ".old"))

    def tidy() -> None:
        if old.exists() and not path.exists():
            old.rename(path)
        if old.exists():
            shutil.rmtree(partial, ignore_errors=True)
            old.rename(partial)  # so that a half-removed folder is never put back
        shutil.rmtree(partial, ignore_errors=True)

    tidy()
    try:
        partial.mkdir(parents=True)
        yield partial
        if path.exists():
            path.rename(old)
        partial.rename(path)
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise
    finally:
        tidy()


def write_arrays(path: Path, **arrays: Any) -> None:
    """An .npz file whose bytes depend on nothing but the arrays."""
    content = io.BytesIO()
    np.savez(content, **arrays)
    write_bytes(path, content.getvalue())


def read_arrays(path: Path, advice: str = "") -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        cause = "is missing" if isinstance(error, FileNotFoundError) else "is truncated or damaged"
        raise InputError(f"{path}: the file {cause}{advice and '; '}{advice}") from None


def check_format(path: Path, found: object, known: int) -> None:
    if found != known:
        raise InputError(f"{path}: this certmpc reads format {known}, and the file has format {found}")


def code_fingerprint(*parts: str) -> str:
    """A hash of some of certmpc's own packages or files, so that work is not resumed across a change to them."""
    root = Path(__file__).parent
    kinds = (".py", ".j2", ".c", ".h")
    paths = sorted(p for name in parts for p in (root / name, *(root / name).rglob("*")) if p.suffix in kinds)
    return fingerprint([sha256(path) for path in paths])
