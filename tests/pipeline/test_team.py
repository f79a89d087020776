"""A colleague's clone, a shared server, and DVC's experiments."""

import shutil
import socket
import urllib.request
from contextlib import suppress

import pytest
from projects import contents, firmware, manifest, query, repro, run, started, wait_for

from certmpc import CertmpcError
from certmpc.tracking.store import QUIET, store_of


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def answers(port):
    with suppress(OSError), urllib.request.urlopen(f"http://127.0.0.1:{port}/health", timeout=5):
        return True


@pytest.mark.slow
def test_a_colleague_pulls_the_same_bundle_and_shares_a_server(project, tmp_path):
    run(project, "dvc", "remote", "add", "-d", "team", tmp_path / "remote")
    run(project, "git", "add", "-A")
    run(project, "git", "commit", "-qm", "Lock the results")
    run(project, "dvc", "push")
    clone, port = tmp_path / "clone", free_port()
    run(tmp_path, "git", "clone", "-q", project, clone)
    run(clone, "dvc", "pull")
    assert repro(clone) == []
    assert contents(firmware(clone)) == contents(firmware(project))

    server = tmp_path / "server"
    server.mkdir()
    shutil.copy(project / "params.yaml", server)
    with started(server, "certmpc", "ui", "--port", port) as process:
        wait_for(process, lambda: answers(port))
        for folder in (project, clone):
            output = run(folder, "certmpc", "promote", MLFLOW_TRACKING_URI=f"http://127.0.0.1:{port}")
            assert "version 1 is the firmware" in output
    assert query(server, "SELECT count(*) FROM runs") == [(3,)]


@pytest.mark.slow
def test_dvc_exp_run_changes_a_parameter(project):
    before = contents(firmware(project))
    assert "Running stage 'package'" in run(project, "dvc", "exp", "run", "package", "-S", "target=cortex_m4f")
    assert contents(firmware(project)) == before
    output = run(project, "dvc", "exp", "run", "-S", "budgets.rom_bytes=500000")
    assert "Running stage 'promote'" in output
    assert "Running stage 'sweep'" not in output
    assert manifest(project)["ecu"]["rom_bytes"] < 500_000


@pytest.mark.slow
def test_a_server_that_does_not_know_its_name_is_said_to_need_it(tmp_path, monkeypatch):
    port = free_port()
    command = "mlflow", "server", "--host", "127.0.0.1", "--port", port, "--workers", "1", "--allowed-hosts", "other"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://localhost:{port}")
    with started(tmp_path, *command, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false", **QUIET) as process:
        wait_for(process, lambda: answers(port))
        with pytest.raises(CertmpcError, match=f"--allowed-hosts localhost:{port}`"), store_of(tmp_path) as store:
            store.open().search_experiments()
