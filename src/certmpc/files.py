"""Files that are written whole or not at all, and their hashes."""

import glob
import hashlib
import io
import json
import os
import re
import shutil
import stat
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import InputError

_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds between the attempts to move a file


def template_root() -> Path:
    """The folder with dvc.yaml, conf/, pipelines/ and deploy/: inside a wheel, or the checkout itself."""
    package = Path(__file__).parent
    packaged = package / "_template"
    return packaged if packaged.is_dir() else package.parents[1]


def cache_folder() -> Path:
    """For what can be made again. Raises RuntimeError if the user has no home."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "certmpc"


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
        _move(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def _remove_abandoned(path: Path) -> None:
    """The partial files of writers that were killed."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        if has_ended(partial.suffixes[-2][1:]):
            with suppress(OSError):
                partial.unlink()


def has_ended(process: str) -> bool:
    """Whether this part of a file's name is the id of a process that is gone."""
    import psutil

    return re.fullmatch(r"[0-9]{1,9}", process) is not None and not psutil.pid_exists(int(process))


def _move(source: Path, target: Path) -> None:
    """Windows refuses while any program has either open, as a virus scanner has each new file for a moment."""
    for pause in _PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) is None:
                raise
            time.sleep(pause)
    source.replace(target)


def copy_folder(source: Path, target: Path) -> None:
    """The contents alone, into a folder that may exist. Unlike `shutil.copytree`, it keeps the code of an OSError."""
    target.mkdir(parents=True, exist_ok=True)
    for path in source.iterdir():
        copy = target / path.name
        if path.is_dir():
            copy_folder(path, copy)
            continue
        try:
            shutil.copyfile(path, copy)
        except OSError as error:
            error.filename = error.filename or str(copy)
            raise


def _remove_folder(folder: Path) -> None:
    """As far as it can be. Windows deletes no file that is read-only."""
    shutil.rmtree(folder, ignore_errors=True)
    for path in folder.rglob("*"):
        if not path.is_symlink():
            with suppress(OSError):
                path.chmod(path.stat().st_mode | stat.S_IWUSR)
    shutil.rmtree(folder, ignore_errors=True)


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
            _move(old, path)
        if old.exists():
            _remove_folder(partial)
            _move(old, partial)  # so that a half-removed folder is never put back
        _remove_folder(partial)

    tidy()
    try:
        partial.mkdir(parents=True)
        yield partial
        if path.exists():
            _move(path, old)
        _move(partial, path)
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
