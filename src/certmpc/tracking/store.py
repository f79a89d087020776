"""MLflow's store: where it is, how it is created and opened, and what a user is told if that fails."""

import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from filelock import FileLock

from certmpc.errors import CertmpcError, InputError

if TYPE_CHECKING:
    from mlflow import MlflowClient

QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true", "MLFLOW_DISABLE_AGENT_HINT": "1"}
ARTIFACTS = "mlruns"  # the folder beside an SQLite store that holds its files
_CLIENT = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}
_UNKNOWN_HOST = "Invalid Host header"  # what a server answers that guards against DNS rebinding
_PACKAGES = {"psycopg": "psycopg[binary]", "psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}  # by module


@dataclass(frozen=True)
class MlflowStore:
    """`database` is the file of an SQLite store. A store is `shared` unless it is the project's own."""

    uri: str
    database: Path | None
    shared: bool

    @property
    def place(self) -> str:
        """For messages: without a password."""
        return str(self.database or _hide_password(self.uri))

    @property
    def artifacts(self) -> Path | None:
        return self.database and self.database.with_name(ARTIFACTS)

    def open(self) -> "MlflowClient":
        from mlflow import MlflowClient

        if self.database and not self.database.exists():
            _create(self.database)
        try:
            client = MlflowClient(self.uri, self.uri)
        except ValueError:
            raise InputError(f"MLFLOW_TRACKING_URI: {self.place} is not a valid address") from None
        except ImportError as error:
            raise missing_package(error, f"MLflow's store at {self.place}") from None
        return client


def local_store(root: Path) -> str:
    return _sqlite_uri(root / "mlflow.db")


@contextmanager
def store_of(root: Path) -> Iterator[MlflowStore]:
    """The project's store, or that of MLFLOW_TRACKING_URI. Inside the block, its failures become messages."""
    for key, value in (QUIET | _CLIENT).items():
        os.environ.setdefault(key, value)
    from mlflow.exceptions import MlflowException
    from sqlalchemy.exc import SQLAlchemyError

    logging.getLogger("alembic").setLevel(logging.ERROR)
    logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)  # it logs the traceback of what it raises
    store = _locate(root)
    try:
        yield store
    except (MlflowException, SQLAlchemyError, sqlite3.Error) as error:
        if _UNKNOWN_HOST in str(error):
            host = urlsplit(store.uri).netloc.rpartition("@")[2]
            raise CertmpcError(
                f"MLflow's server at {store.place} does not answer to that name. Start it with "
                f"`mlflow server --allowed-hosts {host}`, and run again. Finished work is kept"
            ) from None
        raise CertmpcError(
            f"MLflow's store at {store.place} cannot be used: {_hide_password(_cause(error))[:300]}. Finished work is "
            "kept: mend the store, or change MLFLOW_TRACKING_URI, and run again"
        ) from None


def missing_package(error: ImportError, needed_by: str) -> CertmpcError:
    if not isinstance(error, ModuleNotFoundError) or not error.name:
        return CertmpcError(f"{needed_by} needs a driver that does not load: {' '.join(str(error).split())}")
    return CertmpcError(
        f"{needed_by} needs the driver {error.name}, which is not installed. Install it with "
        f'`pip install "{_PACKAGES.get(error.name, error.name)}"`, and add it to the project\'s requirements.txt'
    )


def _locate(root: Path) -> MlflowStore:
    from sqlalchemy import make_url
    from sqlalchemy.exc import ArgumentError

    own, uri = root.absolute() / "mlflow.db", os.environ.get("MLFLOW_TRACKING_URI")
    if not uri:
        return MlflowStore(local_store(root), own, shared=False)
    if not uri.startswith("sqlite"):
        return MlflowStore(uri, None, shared=True)
    try:
        url = make_url(uri)
    except (ArgumentError, ValueError):
        url = None
    if not url or url.host or not url.database or url.database == ":memory:":
        raise InputError(f"MLFLOW_TRACKING_URI: {uri} names no file; write sqlite:/// and then the file's path")
    if "uri" in url.query:  # SQLite reads the rest itself
        return MlflowStore(uri, None, shared=True)
    database = Path(url.database).resolve()
    return MlflowStore(uri, database, shared=database != own.resolve())


def _sqlite_uri(database: Path) -> str:
    """SQLAlchemy writes it, so that it reads `%`, `?` and `#` back as parts of the path."""
    from sqlalchemy import URL

    return URL.create("sqlite", database=database.as_posix()).render_as_string()


def _hide_password(text: str) -> str:
    return re.sub(r"(://[^:/@\s]*):\S*@", r"\1@", text)


def _cause(error: BaseException) -> str:
    """In the database's own words, if MLflow and SQLAlchemy have wrapped them."""
    link: BaseException | None = error
    while link and not hasattr(link, "orig"):
        link = link.__cause__ or link.__context__
    return str(getattr(link, "orig", None) or error).partition("\n")[0].partition(" with exception")[0]


def _create(path: Path) -> None:
    """Under another name first: MLflow cannot open a store whose creation was cut short."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    with FileLock(path.with_name(f"{path.name}.lock")):  # two jobs, or two colleagues, may start at once
        if path.exists():
            return
        _remove(path)  # the journal of a deleted store would be played into the new one
        _remove(partial)
        try:
            created = SqlAlchemyStore(_sqlite_uri(partial), path.with_name(ARTIFACTS).as_uri())
            created.engine.dispose()  # Windows renames no open file
            with closing(sqlite3.connect(partial)) as source:
                source.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            partial.rename(path)
        finally:
            _remove(partial)


def _remove(database: Path) -> None:
    for suffix in ("", "-journal", "-wal", "-shm"):
        database.with_name(database.name + suffix).unlink(missing_ok=True)
