"""The settings and the workflow."""

import shutil
import socket
import subprocess
import sys
import zipfile

import pytest
from projects import configure, run
from support import ROOT, write_problem

from certmpc import InputError
from certmpc.cli import main
from certmpc.project import GROUPS, Project, instantiate
from hydra_plugins.certmpc_sweeper import needed

CHOICES = [(group, path.stem) for group in GROUPS for path in sorted((ROOT / "conf" / group).glob("*.yaml"))]


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    shutil.copy(ROOT / "params.yaml", tmp_path)
    return tmp_path


@pytest.mark.parametrize(("group", "choice"), CHOICES)
def test_every_choice_composes_and_builds(folder, group, choice):
    configure(folder, {"params.yaml": {group: choice}})
    config = Project(folder).config[group]
    assert instantiate(config, choice)
    assert group != "problem" or (ROOT / config.file).exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epsilon": 2}, "epsilon: must lie between 0 and 1"),
        ({"samples": {"train": 0}}, "samples.train: must be at least 1"),
        ({"samples": {"train": "many"}}, "samples.train"),
        ({"budgets": {"rom_byte": 1}}, "budgets.rom_byte: unknown key; did you mean 'rom_bytes'"),
        ({"colour": 1}, "colour: unknown key; known: problem, policy"),
        ({"budgets": {"evidence": "hearsay"}}, "budgets.evidence"),
        ({"target": "tc27"}, "did you mean 'tc27x'"),
    ],
)
def test_bad_settings(folder, change, message):
    configure(folder, {"params.yaml": change})
    with pytest.raises(InputError, match=f"params.yaml: .*{message}"):
        assert Project(folder).config


def test_the_quick_commands_load_no_slow_library():
    code = "import sys, certmpc.cli as c; c.main(['check', 'problems/icc.yaml']); print(*sys.modules)"
    assert not {"torch", "tvm", "mlflow", "cvxpy"} & set(run(ROOT, sys.executable, "-c", code).split())


def result(cost, certified=True, meets_goals=True):
    return {"cost": cost, "certified": certified, "meets_goals": meets_goals}


@pytest.mark.parametrize(
    ("results", "count"),
    [
        ([result(15)], 1),  # nothing later can be cheaper
        ([result(0, False, False), result(25)], 2),
        ([result(45), result(29)], 2),
        ([result(55), result(70), result(80)], 3),  # out of patience
        ([result(15, meets_goals=False)], 5),  # cheap, but a later one may meet the goals
        ([result(0, False, False)] * 4, 5),
    ],
)
def test_the_sweep_stops_when_nothing_cheaper_is_left(results, count):
    assert needed([10, 20, 30, 40, 50], results, patience=2) == count


def test_init_overwrites_nothing(tmp_path, capsys):
    (tmp_path / "params.yaml").write_text("mine")
    assert main(["init", str(tmp_path)]) == 2
    assert "nothing is overwritten" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["params.yaml"]


def test_init_keeps_the_users_own_git_attributes_last(tmp_path):
    (tmp_path / ".gitattributes").write_text("*.bat eol=crlf\n")
    assert main(["init", str(tmp_path)]) == 0
    assert (tmp_path / ".gitattributes").read_text().splitlines()[-2:] == ["* -text", "*.bat eol=crlf"]


@pytest.mark.parametrize("name", ["on", "No", "true"])
def test_init_takes_a_name_that_is_a_yaml_word(tmp_path, name):
    assert main(["init", str(tmp_path / "new"), "--problem", str(write_problem(tmp_path, name=name))]) == 0
    assert Project(tmp_path / "new").name == name


def test_the_wheel_alone_makes_the_same_project(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = "import certmpc.cli as c, certmpc.files as f; c.main(['init', 'wheel']); print(f.template_root())"
    assert str(tmp_path / "site") in run(tmp_path, sys.executable, "-c", code, PYTHONPATH=str(tmp_path / "site"))
    assert main(["init", str(tmp_path / "checkout")]) == 0
    trees = [run(tmp_path / name, "git", "ls-files", "-s", ":!requirements.txt") for name in ("wheel", "checkout")]
    assert trees[0] == trees[1]
    assert (tmp_path / "site" / "certmpc" / "_template" / "deploy" / "emulator" / "tricore.ld").exists()


def test_ui_names_a_port_that_is_taken(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder}/store.db")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["ui", "--port", str(taken.getsockname()[1])]) == 2
    assert "choose another with --port" in capsys.readouterr().err
