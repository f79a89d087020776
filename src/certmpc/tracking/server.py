"""`certmpc ui`: MLflow's server on a project's store."""

import os
import socket
from pathlib import Path

from certmpc.console import say
from certmpc.errors import InputError
from certmpc.tracking.store import store_of


def serve(root: Path, port: int) -> None:
    """Run MLflow's server for the project's store, on loopback, until it is stopped."""
    with store_of(root) as store:
        if store.uri.startswith("http"):
            say(f"MLFLOW_TRACKING_URI names a server, which has its own UI: {store.place}")
            return
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except (OSError, OverflowError) as error:
            cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
            raise InputError(f"port {port}: {cause}; choose another with --port, or PORT= for make") from None
        store.open()  # the server would show a traceback for a store that does not open
    from mlflow.cli import cli

    say(f"MLflow starts at http://127.0.0.1:{port}; Ctrl-C stops it")
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    command = ["server", "--backend-store-uri", store.uri, "--host", "127.0.0.1", "--port", str(port)]
    cli.main([*command, "--workers", "1", "--uvicorn-opts", "--log-level warning"], "mlflow")
