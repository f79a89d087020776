"""Everything that is said to MLflow.

Files are the record, and MLflow is a view of them: runs are found by their tags, never by a stored id, so a
store that was lost can be filled again.
"""

import logging
import os
import socket
import sqlite3
import sys
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from filelock import FileLock, Timeout

from certmpc.console import say
from certmpc.errors import CertmpcError, InputError

ALIAS = "firmware"
QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true", "MLFLOW_DISABLE_AGENT_HINT": "1"}
_CLIENT = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}
_KEY, _TOKEN = "certmpc.key", "certmpc.token"
_KIND = {"mlflow.experimentKind": "custom_model_development"}  # so that the UI opens on runs, not on traces
_MOVABLE = {
    "experiments": ("artifact_location",),
    "runs": ("artifact_uri",),
    "model_versions": ("source", "storage_location"),
}


@dataclass(frozen=True)
class Version:
    """A bundle in the registry."""

    number: int
    digest: str
    run_id: str
    withdrawn: bool
    current: bool


def local_store(root: Path) -> str:
    return f"sqlite:///{root / 'mlflow.db'}"


def serve(root: Path, port: int) -> None:
    """Become MLflow's server for the project's store, on loopback."""
    uri = os.environ.get("MLFLOW_TRACKING_URI") or local_store(root)
    if uri.startswith("http"):
        say(f"MLFLOW_TRACKING_URI names a server, which has its own UI: {urlsplit(uri).netloc.rpartition('@')[2]}")
        return
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise InputError(f"port {port}: {cause}; choose another with --port, or PORT= for make") from None
    say(f"MLflow starts at http://127.0.0.1:{port}; Ctrl-C stops it")
    command = ["mlflow", "server", "--backend-store-uri", uri, "--host", "127.0.0.1", "--port", str(port)]
    environment = QUIET | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"} | dict(os.environ)
    quiet = ["--workers", "1", "--uvicorn-opts", "--log-level warning"]
    os.execve(sys.executable, [sys.executable, "-m", *command, *quiet], environment)


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


@contextmanager
def connect(root: Path, name: str) -> Iterator["Tracker"]:
    """The experiment `name` in the project's store, or in that of MLFLOW_TRACKING_URI."""
    for key, value in (QUIET | _CLIENT).items():
        os.environ.setdefault(key, value)
    from mlflow.exceptions import MlflowException
    from sqlalchemy.exc import SQLAlchemyError

    logging.getLogger("alembic").setLevel(logging.ERROR)
    logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)  # it logs the traceback of what it raises
    uri = os.environ.get("MLFLOW_TRACKING_URI") or local_store(root)
    try:
        yield Tracker(root, name, uri)
    except (MlflowException, SQLAlchemyError, sqlite3.Error) as error:
        place = uri.replace(f":{urlsplit(uri).password}@", "@")
        cause = _cause(error).replace(uri, place)[:300]
        raise CertmpcError(
            f"MLflow's store at {place} cannot be used: {cause}. Finished work is kept: mend the store, or "
            "change MLFLOW_TRACKING_URI, and run again"
        ) from None


class Tracker:
    """An experiment and its registered model.

    A process that dies cannot close its runs, so each has files in build/open-runs: TOKEN.new from before it is
    created, then RUN.open, and RUN itself, which is locked for as long as the process lives.
    """

    def __init__(self, root: Path, name: str, uri: str) -> None:
        from mlflow import MlflowClient

        self.name, self.uri, self._open = name, uri, root / "build" / "open-runs"
        self._open.mkdir(parents=True, exist_ok=True)
        local = uri == local_store(root)
        with FileLock(self._open.with_suffix(".lock")):  # two jobs must not create the store at once
            if local and not (root / "mlflow.db").exists():
                _create_store(root / "mlflow.db")
            self.client = MlflowClient(uri, uri)
            if local:
                _follow_move(root)
            found = self.client.get_experiment_by_name(name)
            if found and found.lifecycle_stage != "active":
                self.client.restore_experiment(found.experiment_id)
            artifacts = (root / "mlruns").as_uri() if local else None
            self.experiment = found.experiment_id if found else self.client.create_experiment(name, artifacts, _KIND)
            self._close_abandoned()

    def find(self, key: str) -> str | None:
        """The latest finished run with this key."""
        query = f"tags.`{_KEY}` = '{key}' and attributes.status = 'FINISHED'"
        runs = self.client.search_runs([self.experiment], query, max_results=1)
        return str(runs[0].info.run_id) if runs else None

    @contextmanager
    def run(self, name: str, key: str, params: Mapping[str, Any], parent: str | None = None) -> Iterator[str]:
        """A run that is marked KILLED by the next connection if this process dies inside it."""
        from mlflow.entities import Param

        token = uuid.uuid4().hex
        tags = {_KEY: key, _TOKEN: token} | ({"mlflow.parentRunId": parent} if parent else {})
        tags |= {"mlflow.source.git.commit": params["git_commit"]} if params.get("git_commit") else {}
        with FileLock(self._open.with_suffix(".lock")):
            marker = self._open / f"{token}.new"
            marker.touch()
            run: str = self.client.create_run(self.experiment, tags=tags, run_name=name).info.run_id
            held = FileLock(self._open / run)
            held.acquire()
            marker.rename(self._open / f"{run}.open")
        try:
            self.client.log_batch(run, params=[Param(k, str(v)) for k, v in flatten(params).items()])
            yield run
        except BaseException as error:
            with suppress(Exception):  # the first error is the cause, and the next connection closes the run
                self._close(run, "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
            raise
        else:
            self._close(run, "FINISHED")
        finally:
            held.release()

    def log(self, run: str, rows: Sequence[Mapping[str, Any]], first_step: int = 0, prefix: str = "") -> None:
        """Numbers become metrics, a step a row; text and truth values become tags."""
        from mlflow.entities import Metric, RunTag

        now = int(time.time() * 1000)
        for step, row in enumerate(rows, first_step):
            values = {k: v for k, v in flatten(row, prefix).items() if v is not None}
            numbers = {k: v for k, v in values.items() if type(v) in (int, float)}
            metrics = [Metric(k, v, now, step) for k, v in numbers.items()]
            tags = [RunTag(k, str(v)) for k, v in values.items() if k not in numbers]
            self.client.log_batch(run, metrics=metrics, tags=tags)

    def attach(self, run: str, folder: Path, place: str) -> None:
        self.client.log_artifacts(run, str(folder), place)

    def versions(self) -> list[Version]:
        found = self.client.search_model_versions(f"name = '{self.name}'")
        aliases = self.client.get_registered_model(self.name).aliases if found else {}
        current = str(aliases.get(ALIAS))
        versions = [
            Version(
                int(v.version),
                v.tags["digest"],
                str(v.run_id),
                v.tags.get("withdrawn") == "True",
                str(v.version) == current,
            )
            for v in found
            if "digest" in v.tags
        ]
        return sorted(versions, key=lambda version: version.number)

    def register(self, run: str, folder: Path, digest: str, tags: Mapping[str, Any]) -> int:
        """Upload a bundle as a new version, without the alias."""
        self.attach(run, folder, f"bundles/{digest}")
        if not self.client.search_registered_models(f"name = '{self.name}'"):
            self.client.create_registered_model(self.name)
        source = f"{self.client.get_run(run).info.artifact_uri}/bundles/{digest}"
        texts = {key: str(value) for key, value in {**tags, "digest": digest}.items()}
        return int(self.client.create_model_version(self.name, source, run, texts).version)

    def download(self, version: Version, folder: Path) -> Path:
        return Path(self.client.download_artifacts(version.run_id, f"bundles/{version.digest}", str(folder)))

    def set_alias(self, number: int) -> None:
        self.client.set_registered_model_alias(self.name, ALIAS, str(number))

    def set_withdrawn(self, number: int, withdrawn: bool) -> None:
        self.client.set_model_version_tag(self.name, str(number), "withdrawn", str(withdrawn))

    def _close(self, run: str, status: str) -> None:
        self.client.set_terminated(run, status)
        self._forget(run)

    def _forget(self, run: str) -> None:
        for name in (run, f"{run}.open"):
            (self._open / name).unlink(missing_ok=True)

    def _close_abandoned(self) -> None:
        from mlflow.exceptions import MlflowException

        for marker in self._open.glob("*.new"):
            for run in self.client.search_runs([self.experiment], f"tags.`{_TOKEN}` = '{marker.stem}'"):
                (self._open / f"{run.info.run_id}.open").touch()
            marker.unlink()
        for marker in self._open.glob("*.open"):
            with suppress(Timeout, MlflowException), FileLock(marker.with_suffix(""), timeout=0):
                if self.client.get_run(marker.stem).info.status == "RUNNING":
                    self.client.set_terminated(marker.stem, "KILLED")
                self._forget(marker.stem)


def _cause(error: BaseException) -> str:
    """In the database's own words, if MLflow and SQLAlchemy have wrapped them."""
    link: BaseException | None = error
    while link and not hasattr(link, "orig"):
        link = link.__cause__ or link.__context__
    return str(getattr(link, "orig", None) or error).partition("\n")[0].partition(" with exception")[0]


def _create_store(path: Path) -> None:
    """Under another name first: MLflow cannot open a store whose creation was cut short."""
    from mlflow import MlflowClient

    partial = path.with_name(f"{path.name}.partial")
    _remove_database(path)  # the journal of a deleted store would be played into the new one
    _remove_database(partial)
    try:
        MlflowClient(f"sqlite:///{partial}").search_experiments()
        with closing(sqlite3.connect(partial)) as source:
            source.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        partial.rename(path)
    finally:
        _remove_database(partial)


def _remove_database(path: Path) -> None:
    for suffix in ("", "-journal", "-wal", "-shm"):
        path.with_name(path.name + suffix).unlink(missing_ok=True)


def _follow_move(root: Path) -> None:
    """MLflow stores the absolute path of its artifacts: after the project has moved, point it here."""
    here = (root / "mlruns").as_uri()
    with closing(sqlite3.connect(root / "mlflow.db", timeout=30)) as store, store:
        query = "SELECT DISTINCT artifact_location FROM experiments WHERE artifact_location LIKE 'file:%/mlruns'"
        for old in [place for (place,) in store.execute(query) if place != here]:
            for table, columns in _MOVABLE.items():
                for column in columns:
                    store.execute(f"UPDATE {table} SET {column} = replace({column}, ?, ?)", (old, here))
