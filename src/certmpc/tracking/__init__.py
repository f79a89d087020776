"""Everything that is said to MLflow.

Files are the record, and MLflow is a view of them: runs are found by their tags, never by a stored id, so a
store that was lost can be filled again.
"""

from certmpc.tracking.registry import ALIAS, Registry, UnavailableError, Version, read_registry
from certmpc.tracking.server import serve
from certmpc.tracking.store import QUIET, local_store
from certmpc.tracking.tracker import DataInput, Tracker, connect, flatten

__all__ = [
    "ALIAS",
    "QUIET",
    "DataInput",
    "Registry",
    "Tracker",
    "UnavailableError",
    "Version",
    "connect",
    "flatten",
    "local_store",
    "read_registry",
    "serve",
]
