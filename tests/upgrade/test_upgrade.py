"""A project that release 0.2.0 made and ran, under this release."""

import json
import shutil
import zipfile
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import pytest
from projects import configure, contents, firmware, inside, manifest, repro, run
from stamped import append, installed_copy
from support import ROOT, write_problem

from certmpc import CertmpcError, InputError
from certmpc.cli import main
from certmpc.data.shards import read_shard
from certmpc.files import read_json, write_arrays, write_json
from certmpc.project import Project
from certmpc.stages import run_in
from certmpc.stamps import keys
from certmpc.stamps.recipes import COSTLY
from certmpc.stamps.record import RECORD, Record, check_release, read_record
from certmpc.upgrade import upgrade_project


def unpack(folder):
    with zipfile.ZipFile(ROOT / "tests" / "released" / "a55a1c6.zip") as archive:
        archive.extractall(folder)
    run(folder, "git", "init", "-q")
    return folder


@pytest.fixture
def old(tmp_path):
    return unpack(tmp_path / "old project")


def results(project):
    return contents(project / "data"), contents(project / "models")


def stale(project):
    """By DVC. The archive has no cache, so the outputs' state is left out."""
    status = json.loads(run(project, "dvc", "status", "--json", *COSTLY))
    return {stage: row["changed deps"] for stage, rows in status.items() for row in rows if "changed deps" in row}


def test_it_is_upgraded_and_gets_the_new_checker_without_training(old, capsys):
    before, former = results(old), (old / "build" / "firmware" / "cart.c").read_text()
    configure(old, {"params.yaml": {"epsilon": 0.21}})
    with inside(old):
        assert main(["upgrade"]) == 0
    assert f"upgraded to certmpc {version('certmpc')}" in capsys.readouterr().out
    assert stale(old) == {"sweep": {"params.yaml": {"epsilon": "modified"}}}  # the user's change

    configure(old, {"params.yaml": {"epsilon": 0.2, "backup": "auto"}})  # with lqr, the trusted C is that of 0.2.0
    with inside(old):
        for stage in ("check", *COSTLY, "compile"):  # the costly ones, too, if DVC is made to run them
            run_in(old, stage)
    output = capsys.readouterr()
    assert all(words in output.out for words in ("4 of them kept", "solved 0 points", "kept the stored sweep"))
    assert "behind" not in output.err
    assert results(old) == before
    assert "cart_rescue" not in former
    assert "cart_rescue" in (old / "build" / "firmware" / "cart.c").read_text()


def test_until_then_it_says_that_it_is_behind_and_keeps_its_results(old, capsys):
    before = results(old)
    for stage in ("sample", "sweep"):
        run_in(old, stage)
    output = capsys.readouterr()
    assert "this project is behind" in output.err
    assert all(words in output.out for words in ("4 of them kept", "kept the stored sweep"))
    assert results(old) == before


def test_kept_results_stand_only_until_their_code_changes(old, monkeypatch):
    upgrade_project(old)
    assert len(keys.code_keys(Project(old), "sweep")) > 1
    monkeypatch.setattr(keys, "code_key", lambda *_: "new code")
    assert keys.code_keys(Project(old), "sweep") == ["new code"]


@pytest.mark.slow
def test_a_later_release_keeps_the_stamps_and_the_results_of_this_one(old):
    upgrade_project(old)
    Record("0.2.9").save(old)
    write_json(keys.stamp_file(old, "sweep"), {"key": "of 0.2.9"})
    run_in(old, "stamp")
    assert read_json(keys.stamp_file(old, "sweep")) == {"key": "of 0.2.9"}
    upgrade_project(old)
    assert keys.code_keys(Project(old), "sweep") == [read_json(keys.stamp_file(old, "sweep"))["key"], "of 0.2.9"]


def test_solutions_that_this_release_does_not_confirm_are_not_kept(old):
    path = old / "data" / "solutions" / "test" / "00000.npz"
    write_arrays(path, **read_shard(path) | {"cost": 1.01 * read_shard(path)["cost"]})
    assert "will solve and train again" in upgrade_project(old)
    assert set(read_record(old).kept) == {"sample", "sweep"}
    assert "stamps/solve.json" not in (old / "dvc.lock").read_text()


def test_weights_that_no_longer_certify_say_how_to_train_again(old):
    source = old / "build" / "firmware" / "cart_policy.c"
    head, _, _ = source.read_text().partition("void cart_propose(")
    signature = source.read_text()[len(head) :].partition("{")[0]
    source.write_text(f"{head}{signature}{{}}\n")  # a policy that this checker refuses
    with pytest.raises(CertmpcError, match=r"(?s)not certified.*delete the folder models, and run `dvc repro`"):
        run_in(old, "certify")


def interrupted_upgrade(project, writes):
    """Whether it was stopped, before a file's write with this number."""
    replace, count = Path.replace, iter(range(writes))

    def stop(path, target):
        if next(count, None) is None:
            raise KeyboardInterrupt
        return replace(path, target)

    with mock.patch.object(Path, "replace", stop), inside(project):
        return main(["upgrade"]) == 130


@pytest.mark.parametrize("moments", [[4], pytest.param(range(100), marks=pytest.mark.slow)])
def test_it_may_be_interrupted_and_run_twice(old, tmp_path, moments):
    def files(project):
        return {name: content for name, content in contents(project).items() if name.parts[0] not in (".git", "build")}

    upgrade_project(old)
    expected = files(old)
    assert "is up to date" in upgrade_project(old)
    assert files(old) == expected
    for moment in moments:
        project = unpack(tmp_path / str(moment))
        if not interrupted_upgrade(project, moment):
            assert moment > 8
            break
        upgrade_project(project)
        assert files(project) == expected


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (RECORD, '{"format": 9, "release": "99.0"}', "is of certmpc 99.0, and the older"),
        (RECORD, "[]", "project.json: the file is damaged"),
        ("dvc.yaml", "stages: [", "dvc.yaml: not valid YAML"),
        ("dvc.lock", "<<<<<<< HEAD\na: b\n", "dvc.lock: not valid YAML"),
        ("params.yaml", "", "params.yaml: expected keys"),
    ],
)
def test_what_cannot_be_upgraded_is_left_as_it_is(old, name, text, message):
    (old / name).parent.mkdir(exist_ok=True)
    (old / name).write_text(text)
    before = contents(old)
    with pytest.raises(InputError, match=message):
        upgrade_project(old)
    assert contents(old) == before


def test_no_stage_runs_in_a_project_of_a_later_release(old):
    Record("99.0").save(old)
    with pytest.raises(InputError, match=r"is of certmpc 99\.0"):
        run_in(old, "check")


def test_a_new_project_and_this_repository_are_up_to_date(tmp_path, capsys):
    problem = write_problem(tmp_path)
    problem.with_suffix(".scenarios.yaml").write_text("format: 1\nscenarios:\n  rest: {duration: 1}\n")
    project = tmp_path / "new"
    assert main(["init", str(project), "--problem", str(problem)]) == 0
    assert "rest" in (project / Project(project).config.problem.scenarios).read_text()
    assert "is up to date" in upgrade_project(project)
    assert run(project, "git", "status", "--porcelain") == ""
    check_release(project)
    assert "behind" not in capsys.readouterr().err
    assert read_record(ROOT) == read_record(project) == Record(version("certmpc"))


@pytest.mark.slow
def test_dvc_runs_it_before_and_after_the_upgrade(old, tmp_path):
    before = results(old)
    lock = (old / "dvc.lock").read_bytes()
    run(old, "dvc", "commit", "--force")  # fills the cache
    assert (old / "dvc.lock").read_bytes() == lock
    append(old / "problems" / "cart.scenarios.yaml", "# A comment.\n")
    output = run(old, "dvc", "repro", "sweep")
    assert output.count("Running stage") > 1
    assert output.count("this project is behind") == 1

    package, fixed = installed_copy(tmp_path / "site")
    append(package / "checker" / "templates" / "step.c.j2", "/* A fix. */\n")
    run(old, "certmpc", "upgrade", **fixed)
    assert repro(old, **fixed) == ["check", "compile", "certify", "measure", "simulate", "package", "promote"]
    assert results(old) == before
    assert "A fix." in (firmware(old) / "cart.c").read_text()
    assert manifest(old)["provenance"]["tools"]["certmpc"] == version("certmpc")

    shutil.rmtree(old / "models")  # as the advice on weights that no longer certify has it
    assert repro(old, "sweep", **fixed) == ["sweep"]
    assert contents(old / "data") == before[0]
    assert read_json(old / "models" / "sweep.json")["key"] != json.loads(before[1][Path("sweep.json")])["key"]
