"""The workflows. The slow tests run firmware.yml's own steps in fresh clones, with real DVC and MLflow."""

import os
import shutil
from pathlib import Path

import pytest
import yaml
from projects import alias, configure, contents, firmware, manifest, query, run
from runner import expand, run_workflow
from support import ROOT

from certmpc.tracking import local_store

WORKFLOWS = ROOT / ".github" / "workflows"
PUSH = {"github.event_name": "push", "github.ref": "refs/heads/main"}
BY_HAND = PUSH | {"github.event_name": "workflow_dispatch"}
PULL_REQUEST = {"github.event_name": "pull_request", "github.ref": "refs/pull/7/merge"}


def workflow(name):
    return yaml.safe_load((WORKFLOWS / name).read_text())


def commit(project):
    run(project, "git", "add", "-A")
    run(project, "git", "commit", "-qm", "Change the project")


def test_the_workflows_fit_githubs_schema_only_read_and_paste_no_text_into_a_shell():
    paths = sorted(WORKFLOWS.iterdir())
    run(ROOT, "check-jsonschema", "--builtin-schema", "vendor.github-workflows", *paths)
    for definition in (workflow(path.name) for path in paths):
        assert definition["permissions"] == {"contents": "read"}
        lines = [step["run"] for job in definition["jobs"].values() for step in job["steps"] if "run" in step]
        assert lines
        assert not any("${{" in line for line in lines)


def test_whatever_promotes_shares_one_queue_and_is_never_cancelled():
    definition = workflow("firmware.yml")
    job = definition["jobs"]["promote"]
    assert job["concurrency"].keys() == {"group", "queue"}
    assert job["concurrency"]["queue"] == "max"
    texts = job["env"]["PROMOTE"], job["concurrency"]["group"], definition["concurrency"]["group"]

    def outcome(context):
        return [expand(text, context | {"github.run_id": "42"}) for text in texts]

    for context in (PUSH, BY_HAND, PUSH | {"github.ref": "refs/heads/master"}):
        assert outcome(context) == ["true", "promote-firmware", "firmware-42"]
    assert outcome(PULL_REQUEST) == ["false", "promote-42", "firmware-refs/pull/7/merge"]
    assert outcome(BY_HAND | {"github.ref": "refs/heads/trial"}) == ["false", "promote-42", "firmware-42"]


def test_a_clone_that_converts_line_endings_has_the_same_bytes(finished, tmp_path):
    run(tmp_path, "git", "clone", "-q", "--config", "core.autocrlf=true", finished, "clone")
    names = run(tmp_path / "clone", "git", "ls-files", "pipelines", "conf/sweep").split()
    assert names
    assert all((tmp_path / "clone" / name).read_bytes() == (finished / name).read_bytes() for name in names)


def test_certmpcs_own_tests_are_not_copied_into_a_project(finished):
    assert workflow("tests.yml")["jobs"]["test"]["strategy"]["matrix"]["python"] == ["3.11", "3.13"]
    assert [path.name for path in (finished / ".github" / "workflows").iterdir()] == ["firmware.yml"]


@pytest.mark.slow
@pytest.mark.parametrize("remote", ["none", "empty"])
def test_a_job_with_nothing_to_pull_builds_everything(project, tmp_path, remote):
    if remote == "empty":
        run(project, "dvc", "remote", "add", "-d", "team", tmp_path / "remote")
    commit(project)
    job = run_workflow(project, tmp_path / "runner", PUSH)
    assert job.failed is None, job.output
    assert "sweep" in job.stages
    assert (job.artifacts["firmware"] / "cart" / "manifest.json").exists()
    if remote == "empty":
        shutil.copy(job.artifacts["dvc-lock"], project)
        run(project, "dvc", "pull", "--force")
        assert contents(firmware(project)) == contents(firmware(job.folder))


@pytest.mark.slow
def test_jobs_pull_check_and_promote_against_a_shared_registry(project, tmp_path):
    team = tmp_path / "team"
    secrets = {
        "secrets.MLFLOW_TRACKING_URI": local_store(team),
        "secrets.DVC_CONFIG_LOCAL": f"['remote \"team\"']\n    url = {tmp_path / 'remote'}",
    }
    run(project, "dvc", "remote", "add", "-d", "team", tmp_path / "not where the secret says")
    run(project, "dvc", "remote", "modify", "--local", "team", "url", tmp_path / "remote")
    commit(project)
    run(project, "dvc", "push")

    job = run_workflow(project, tmp_path / "first push", PUSH | secrets)
    assert job.failed is None, job.output
    assert not {"sample", "solve", "sweep"} & set(job.stages)
    assert (contents(firmware(job.folder)), alias(team)) == (contents(firmware(project)), 1)

    # A pull request that is within the budgets: a change of the target makes a new bundle.
    before = contents(team)
    run(project, "git", "checkout", "-qb", "proposal")
    configure(project, {"params.yaml": {"target": "cortex_m4f"}})
    commit(project)
    job = run_workflow(project, tmp_path / "good request", PULL_REQUEST | secrets)
    assert (job.failed, job.artifacts) == (None, {}), job.output
    assert "package" in job.stages
    assert "passes the gate, beside the firmware" in job.output
    assert contents(team) == before

    # One that is not, and whose dvc.lock has no firmware: only the registry can show the growth.
    run(project, "git", "revert", "--no-edit", "HEAD")
    configure(project, {"params.yaml": {"budgets": {"growth": 0.9}}})
    lock = yaml.safe_load((project / "dvc.lock").read_text())
    del lock["stages"]["promote"]
    (project / "dvc.lock").write_text(yaml.safe_dump(lock))
    commit(project)
    job = run_workflow(project, tmp_path / "bad request", PULL_REQUEST | secrets)
    assert not firmware(job.folder).exists()
    assert job.failed == "Gate"
    assert "budgets.growth" in job.output
    assert contents(team) == before


@pytest.mark.slow
def test_a_runner_without_the_targets_compiler_leaves_the_emulated_firmware_in_place(project, tmp_path):
    if manifest(project)["ecu"]["evidence"] != "emulated":
        pytest.skip("it needs a TriCore compiler, to take away")
    folders = os.environ["PATH"].split(os.pathsep)
    path = os.pathsep.join(folder for folder in folders if not any(Path(folder).glob("tricore*gcc")))
    team = tmp_path / "team"
    secrets = {"secrets.MLFLOW_TRACKING_URI": local_store(team)}
    run(project, "certmpc", "promote", MLFLOW_TRACKING_URI=local_store(team))
    run(project, "dvc", "remote", "add", "-d", "team", tmp_path / "remote")
    commit(project)
    run(project, "dvc", "push")

    job = run_workflow(project, tmp_path / "push", PUSH | secrets, path)
    assert job.failed is None, job.output
    assert "so it stays" in job.output
    assert contents(firmware(job.folder)) == contents(firmware(project))
    assert query(team, "SELECT version FROM model_versions") == [(1,)]

    job = run_workflow(project, tmp_path / "by hand", BY_HAND | secrets | {"inputs.allow_weaker_evidence": True}, path)
    assert job.failed is None, job.output
    assert (manifest(job.folder)["ecu"]["evidence"], alias(team)) == ("stand-in", 2)
