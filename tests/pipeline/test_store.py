"""MLflow's store: odd paths, a shared file, a server, missing drivers and `mlflow gc`."""

import importlib.util
import json
import shutil
import signal
import socket
import sqlite3
import urllib.request
from contextlib import closing, suppress

import pytest
import yaml
from projects import another_bundle, contents, firmware, inside, query, run, started, wait_for

from certmpc import load_bundle
from certmpc.cli import main
from certmpc.errors import CertmpcError
from certmpc.files import read_json, write_json
from certmpc.project import Project
from certmpc.release.firmware import list_versions, roll_back
from certmpc.sweep.runs import restore_runs
from certmpc.tracking import connect, local_store

ODD = "a%20b c?d=1#e"


@pytest.fixture(autouse=True)
def no_shared_store(monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


def register(root, bundle):
    with connect(root, bundle.name) as tracker, tracker.run("a run", bundle.digest, {}) as run:
        tracker.set_alias(tracker.register(run, bundle.folder, bundle.digest, {}))
    return run


def downloaded(root, number, folder):
    with connect(root, "cart") as tracker:
        return contents(tracker.download(tracker.versions()[number - 1], folder))


def as_release_0_2_did(client, bundle, location=None):
    """A version whose only copy is in its run."""
    run = client.create_run(client.create_experiment("cart", location)).info
    client.log_artifacts(run.run_id, str(bundle.folder), f"bundles/{bundle.digest}")
    client.create_registered_model("cart")
    source = f"{run.artifact_uri}/bundles/{bundle.digest}"
    client.create_model_version("cart", source, run.run_id, {"digest": bundle.digest})
    return run.run_id


def emptied(finished, database):
    """A store with nothing in it, without the seconds that MLflow takes to make one."""
    database.parent.mkdir(exist_ok=True)
    with closing(sqlite3.connect(finished / "mlflow.db")) as full, closing(sqlite3.connect(database)) as store:
        full.backup(store)
        for (table,) in store.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            if table not in ("alembic_version", "workspaces"):
                store.execute(f"DELETE FROM {table} {'WHERE experiment_id' * (table == 'experiments')}")
        store.commit()
    return local_store(database.parent)


def collect(root, run_id):
    from mlflow import MlflowClient
    from mlflow.cli import cli

    uri = local_store(root)
    client = MlflowClient(uri)
    client.delete_run(run_id)
    with inside(root):
        cli.main(["gc", "--backend-store-uri", uri, "--tracking-uri", uri], standalone_mode=False)
        importlib.import_module("mlflow").set_tracking_uri(None)
    assert query(root, f"SELECT * FROM runs WHERE run_uuid = '{run_id}'") == []


def inputs_of_each_run(project):
    with connect(project, "cart") as tracker:
        runs = tracker.client.search_runs([tracker.experiment])
    return [{entry.dataset.name: entry.dataset.digest for entry in run.inputs.dataset_inputs} for run in runs]


def data_in_the_lock(project):
    stages = yaml.safe_load((project / "dvc.lock").read_text())["stages"]
    hashes = {out["path"]: out["md5"] for stage in stages.values() for out in stage.get("outs", [])}
    return {
        f"{folder}/{name}": hashes[folder]
        for folder in ("data/samples", "data/solutions")
        for name in read_json(project / folder / "index.json")["sets"]
    }


def test_each_run_lists_the_data_sets_with_the_hashes_of_dvc_lock(project):
    expected = data_in_the_lock(project)
    assert "data/solutions/train" in expected
    assert inputs_of_each_run(project) == [expected] * 3


@pytest.mark.parametrize("release", ["this", "earlier", "earlier, with other data"])
def test_restored_runs_list_the_data_that_they_were_trained_on(finished, project, release):
    expected, sweep = data_in_the_lock(project), read_json(project / "models" / "sweep.json")
    emptied(finished, project / "mlflow.db")
    if release == "this":
        shutil.rmtree(project / "data")
    else:
        del sweep["datasets"]
    if release == "earlier, with other data":
        sweep["params"]["data"]["train"], expected = "0" * 64, {}
    write_json(project / "models" / "sweep.json", sweep)
    restore_runs(Project(project))
    assert inputs_of_each_run(project) == [expected] * 3


def test_a_path_that_looks_like_a_url_holds_the_whole_store_and_can_move(finished, tmp_path):
    bundle, root = load_bundle(firmware(finished)), tmp_path / "projects" / ODD
    root.mkdir(parents=True)
    register(root, bundle)
    assert list(root.parent.iterdir()) == [root]
    assert query(root, "SELECT version FROM model_versions") == [(1,)]
    moved = root.rename(root.with_name("%41 #?"))
    assert downloaded(moved, 1, tmp_path / "download") == contents(bundle.folder)
    assert list(root.parent.iterdir()) == [moved]


def test_a_shared_file_keeps_the_bundles_beside_it(finished, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", emptied(finished, tmp_path / "team" / "mlflow.db"))
    bundle, first = load_bundle(firmware(finished)), tmp_path / "first"
    first.mkdir()
    monkeypatch.chdir(first)
    register(first, bundle)
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(first)
    assert downloaded(tmp_path / "second", 1, tmp_path / "download") == contents(bundle.folder)


def test_an_older_shared_file_gets_its_bundles_out_of_the_first_users_folder(finished, tmp_path, monkeypatch):
    from mlflow import MlflowClient

    uri = emptied(finished, tmp_path / "team" / "mlflow.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    first, second = tmp_path / "first", tmp_path / "second"
    old, new = load_bundle(firmware(finished)), load_bundle(another_bundle(finished, tmp_path / "new"))
    first_run = as_release_0_2_did(MlflowClient(uri, uri), old, str(first / "mlruns" / "1"))

    hidden = first.rename(tmp_path / "on another machine")
    with connect(second, "cart") as tracker:
        tracker.register(first_run, new.folder, new.digest, {})
    assert not first.exists()
    assert ["unavailable" in line for line in list_versions(second, "cart")] == [True, False]

    with connect(hidden.rename(first), "cart"):
        shutil.rmtree(first)
    for number, bundle in enumerate((old, new), 1):
        assert downloaded(second, number, tmp_path / f"download {number}") == contents(bundle.folder)


def test_a_version_outlives_its_collected_run(project, tmp_path):
    first = contents(firmware(project))
    register(project, load_bundle(another_bundle(project, tmp_path / "new")))
    collect(project, query(project, "SELECT run_id FROM model_versions WHERE version = 1")[0][0])
    shutil.rmtree(firmware(project))
    assert not any("unavailable" in line for line in list_versions(project, "cart"))
    assert roll_back(project, "cart", None)[1] == 1
    assert contents(firmware(project)) == first


def test_an_older_version_that_was_collected_is_unavailable_until_its_bundle_is_seen_again(finished, tmp_path):
    from mlflow import MlflowClient

    root, bundle = tmp_path / "project", load_bundle(firmware(finished))
    uri = emptied(finished, root / "mlflow.db")
    collect(root, as_release_0_2_did(MlflowClient(uri, uri), bundle, (root / "mlruns").as_uri()))
    assert list_versions(root, "cart") == [f"   1  {bundle.digest}  unavailable"]
    with pytest.raises(CertmpcError, match=r"version 1 is unavailable.*mlflow gc"):
        roll_back(root, "cart", 1)
    shutil.copytree(bundle.folder, firmware(root))
    roll_back(root, "cart", 1)
    assert list_versions(root, "cart") == [f"   1  {bundle.digest}  firmware"]


@pytest.mark.parametrize("command", [["versions"], ["promote"], ["promote", "--check"], ["ui", "--port", "0"]])
@pytest.mark.parametrize(("scheme", "driver"), [("postgresql+psycopg2", "psycopg2"), ("mysql+pymysql", "pymysql")])
def test_a_missing_driver_is_named_and_the_password_is_not(
    finished, project, monkeypatch, capsys, command, scheme, driver
):
    if importlib.util.find_spec(driver):
        pytest.skip(f"{driver} is installed")
    monkeypatch.chdir(project)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"{scheme}://ann:s3cret@127.0.0.1:{closed.getsockname()[1]}/mlflow")
        assert main(command) == 1
    message = capsys.readouterr().err
    assert f"needs the driver {driver}" in message
    assert "pip install" in message
    assert "s3cret" not in message


@pytest.mark.parametrize(
    "uri", ["sqlite://team/mlflow.db", "sqlite://", "sqlite:mlflow.db", "mysql://127.0.0.1:port/db"]
)
def test_a_malformed_address_is_named(tmp_path, monkeypatch, uri):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with pytest.raises(CertmpcError, match=f"MLFLOW_TRACKING_URI: {uri} "), connect(tmp_path, "cart"):
        pass


@pytest.mark.slow
def test_a_project_in_an_odd_path_runs_and_its_ui_serves_its_files(finished, tmp_path, monkeypatch):
    from mlflow import MlflowClient

    project = tmp_path / "projects" / ODD
    run(tmp_path, "git", "clone", "-q", finished, project)
    run(project, "dvc", "repro")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    server = f"http://127.0.0.1:{port}"

    def get(path):
        with suppress(OSError), urllib.request.urlopen(f"{server}/{path}", timeout=30) as answer:
            return answer.read()

    with started(project, "certmpc", "ui", "--port", port) as process:
        wait_for(process, lambda: get("health"))
        bundle, [(run_id,)] = load_bundle(firmware(project)), query(project, "SELECT run_id FROM model_versions")
        assert (
            json.loads(get(f"get-artifact?run_uuid={run_id}&path=bundles/{bundle.digest}/manifest.json"))
            == bundle.manifest
        )

        # As a team's server, which keeps the files of a new experiment itself.
        monkeypatch.setenv("MLFLOW_TRACKING_URI", server)
        with connect(tmp_path / "colleague", "other") as tracker:
            with tracker.run("a run", "key", {}) as other:
                tracker.register(other, bundle.folder, bundle.digest, {})
            MlflowClient(server).delete_run(other)
            run(project, "mlflow", "gc", "--backend-store-uri", local_store(project), MLFLOW_TRACKING_URI=server)
            assert not list(project.glob(f"mlartifacts/*/{other}/**/manifest.json"))
            assert contents(tracker.download(tracker.versions()[0], tmp_path / "download")) == contents(bundle.folder)
        process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.communicate(timeout=60)[0]
        assert get("health") is None
    assert list(project.parent.iterdir()) == [project]
