"""A stage's stamp holds what it runs, and no more for the costly ones."""

import json
import re
import shutil
import sys

import numpy as np
import pytest
import yaml
from projects import configure, contents, repro, run, tiny_project
from stamped import append, installed_copy, run_traced
from support import ROOT, write_problem

from certmpc.data.shards import Job, make_shards
from certmpc.files import write_bytes
from certmpc.project import Project
from certmpc.stages.stamp import stamp
from certmpc.stamps import imports, keys
from certmpc.stamps.digests import digest
from certmpc.stamps.recipes import COSTLY, STAGES, used_by
from certmpc.stamps.record import Record


@pytest.fixture(scope="module")
def used():
    project = Project(ROOT)
    return {stage: used_by(project, stage) for stage in STAGES}


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    shutil.copy(ROOT / "params.yaml", tmp_path)
    return tmp_path


def test_every_stage_depends_on_its_stamp():
    stages = yaml.safe_load((ROOT / "dvc.yaml").read_text())["stages"]
    assert list(stages) == ["stamp", *STAGES]
    assert all(f"build/stamps/{stage}.json" in stages[stage]["deps"] for stage in STAGES)


@pytest.mark.parametrize(
    ("part", "reruns", "spares"),
    [
        ("checker/templates/step.c.j2", "check compile promote", "sample solve sweep"),
        ("checker/margins.py", "check compile promote", "sample solve sweep"),
        ("backup/lqr/lqr.c.j2", "compile", "sample solve sweep"),
        ("release/templates/report.html.j2", "package", "sample solve sweep compile certify measure simulate"),
        ("exact/riccati.c", "solve measure simulate", "sweep"),
        ("reader/dynamics.py", "check sample solve compile", "sweep"),
        ("model/discrete/zoh.py", "check sample solve compile", "sweep"),
        ("observer/design/targets.py", "check sample solve compile", "sweep"),
        ("model/stage.py", "check sample solve sweep compile", ""),
        ("training/descent.py", "sweep", "sample solve compile"),
        ("paper/convex.py", "", "sweep"),
        ("policy/interior/policy.c.j2", "sweep compile", "sample solve"),
        ("deploy/emulator/tricore.ld", "compile measure", "sample solve sweep"),
        ("apache-tvm", "compile", "sample solve sweep"),
        ("torch", "sweep compile", "sample solve"),
        ("ziglang", "solve compile certify measure", "sweep"),
        ("unicorn", "compile measure", "sample solve sweep"),
        ("matplotlib", "simulate", "sample solve sweep"),
        ("mlflow", "promote", "sample solve sweep"),
    ],
)
def test_what_a_change_reruns(used, part, reruns, spares):
    stages = {stage for stage, found in used.items() if part in (*found.files, *found.libraries)}
    assert set(reruns.split()) <= stages
    assert not stages & set(spares.split())


def test_no_costly_stage_depends_on_the_checker_or_on_a_release(used):
    names = [name for stage in COSTLY for name in used[stage].files]
    assert [name for name in names if name.startswith(("checker/", "release/", "ecu/", "export/", "api/"))] == []


def test_every_import_of_a_stamped_file_is_a_library_whose_version_is_known(used):
    paths = {path for found in used.values() for path in found.files.values() if path.suffix == ".py"}
    pattern = re.compile(r"(?m)^ *(?:from (?=\S+ import )|import (?=[\w.]+(?: as \w+)?$))(\w+)")
    names = {name for path in paths for name in pattern.findall(path.read_text())}
    libraries = names - {"certmpc", "hydra_plugins", *sys.stdlib_module_names}
    assert {"torch", "tvm", "yaml"} <= libraries
    assert [name for name in libraries if not imports.follow([name], ()).libraries] == []


def test_the_settings_choose_the_policy_and_the_trainer_that_count(folder):
    (folder / "pipelines").mkdir()
    (folder / "pipelines" / "mine.py").write_text("import helper\nclass Learner: ...\n")
    (folder / "pipelines" / "helper.py").write_text("import cvxpy\n")
    configure(
        folder, {"params.yaml": {"policy": "recovered"}, "conf/trainer/default.yaml": {"_target_": "mine.Learner"}}
    )
    found = used_by(Project(folder), "sweep")
    assert {"mine.py", "helper.py", "policy/polish/policy.c.j2", "cvxpy"} <= {*found.files, *found.libraries}
    assert not {"training/descent.py", "policy/active_set/policy.c.j2"} & set(found.files)


@pytest.mark.parametrize(
    ("name", "before", "after", "counts"),
    [
        ("a.py", "def f(x):\n    return x+1\n", 'def f(x: int) -> int:\r\n  """Add."""\r\n  return (x + 1) # one', ""),
        ("a.py", "raise InputError('a')\n", "raise InputError(f'{b}')\n", "quick"),
        ("a.py", "x = 1\n", "x = 1.0\n", "quick costly"),
        ("a.py", "x = y[0:]\n", "x = y[:0]\n", "quick costly"),
        ("a.py", "if a:\n    b()\n    c()\n", "if a:\n    b()\nc()\n", "quick costly"),
        ("a.c.j2", "x = 1;\n", "x = 1;\r\n", ""),
        ("a.c.j2", "x = 1; /* a */\n", "{# b #}\n/* c\n d */\n  x = 1;\n", "quick"),
        ("a.c.j2", 'f("/* a */");\n', 'f("/* b */");\n', "quick costly"),
        ("a.c.j2", "/* {% set n = 1 %} */\n", "/* {% set n = 2 %} */\n", "quick costly"),
    ],
)
def test_which_edits_count(tmp_path, name, before, after, counts):
    def digests(text):
        (tmp_path / name).write_bytes(text.encode())
        return {"quick": digest(tmp_path / name, wording=True), "costly": digest(tmp_path / name, wording=False)}

    old, new = digests(before), digests(after)
    assert [kind for kind in old if old[kind] != new[kind]] == counts.split()


def test_the_costly_stamps_hold_nothing_of_this_machine(folder):
    configure(folder, {"params.yaml": {"workers": {"count": 7}, "target": "cortex_m4f"}})
    for stage in COSTLY:
        assert (text := stamp(Project(folder), stage)) == stamp(Project(ROOT), stage)
        assert not any(word.encode() in text for word in (str(ROOT), sys.prefix, "+cpu", '"python"'))


def test_the_next_release_can_tell_the_keys_of_all_samples_from_their_stamp(folder):
    project = Project(folder)
    write_bytes(keys.stamp_file(folder, "sample"), stamp(project, "sample"))
    Record("0.3.0").save(folder)
    own = [keys.code_key(project, "sample", visits) for visits in (False, True)]
    assert keys.code_keys(project, "sample")[1:] == own


def test_installing_or_changing_the_cross_compiler_changes_the_stamp_of_measure(folder, monkeypatch):
    def compiler(place, build):
        place.mkdir(exist_ok=True)
        (place / "tricore-elf-gcc").write_text(f"#!/bin/sh\n# {build}\necho tricore-elf-gcc 11.3.1\n")
        (place / "tricore-elf-gcc").chmod(0o755)
        monkeypatch.setenv("PATH", str(place))
        return stamp(project, "measure")

    project = Project(folder)
    monkeypatch.setenv("PATH", str(folder))
    without, first = stamp(project, "measure"), compiler(folder / "a", "one build")
    assert json.loads(first)["libraries"]["cross-compiler"] == "tricore-elf-gcc 11.3.1"
    assert compiler(folder / "b", "one build") == first
    assert len({without, first, compiler(folder / "b", "another build")}) == 3


def test_a_shard_that_new_code_makes_the_same_keeps_its_bytes(tmp_path):
    class Here:
        def map(self, function, jobs):
            return (function(*job) for job in jobs)

    def make(key, value):
        jobs = {"0.npz": Job(key, lambda: (value,))}
        made = make_shards(tmp_path / "set", lambda x: {"cost": np.array([x, np.nan])}, jobs, Here())
        return made, contents(tmp_path / "set")

    first = make("old", 1.0)[1]
    assert make("new", 1.0) == (["0.npz"], first)
    assert make("new", 1.0) == ([], first)
    assert make("newer", 2.0)[1] != first
    assert make("new", 1.0)[0] == ["0.npz"]


def test_the_tracer_finds_what_a_stamp_lacks(tmp_path, monkeypatch):
    project = tiny_project(tmp_path / "p", write_problem(tmp_path), episodes={"train": 1, "steps": 3})
    Project(project).problem_copy.mkdir(parents=True)
    shutil.copy(project / "problems" / "cart.yaml", Project(project).problem_copy / "problem.yaml")
    assert run_traced(project, "sample")[1] == set()
    shutil.rmtree(project / "data")
    monkeypatch.setattr(imports, "_imports", lambda *_: ())
    assert {"data/sampling.py", "simulation/visits.py"} <= run_traced(project, "sample")[1]


@pytest.mark.slow
def test_the_stamps_cover_what_the_stages_really_run(tmp_path):
    project = tiny_project(tmp_path / "p", write_problem(tmp_path), episodes={"train": 2, "held_out": 200, "steps": 5})
    traces = {stage: run_traced(project, stage) for stage in STAGES}
    assert {stage: missing for stage, (_, missing) in traces.items() if missing} == {}
    assert all(f"stages/{stage}.py" in seen for stage, (seen, _) in traces.items())


@pytest.mark.slow
def test_dvc_reruns_what_an_edit_to_an_installed_certmpc_affects(tmp_path):
    package, edited = installed_copy(tmp_path / "site")
    project = tiny_project(tmp_path / "p", write_problem(tmp_path), policy="recovered", episodes={"train": 0})
    repro(project, "compile")

    run(project, "dvc", "remote", "add", "-d", "team", tmp_path / "remote")
    run(project, "dvc", "push", "--with-deps", "compile")
    run(project, "git", "add", "-A")
    run(project, "git", "commit", "-qm", "Lock the results")
    run(tmp_path, "git", "clone", "-q", project, clone := tmp_path / "clone")
    run(clone, "dvc", "pull", "--with-deps", "compile")
    assert json.loads(run(clone, "dvc", "status", "--json", "check", *COSTLY, "compile")) == {}

    append(package / "training/descent.py", "# A comment.\n")
    append(package / "release/templates/report.html.j2", "<p>More.</p>\n")
    append(package / "checker/templates/step.c.j2", "/* A fix. */\n")
    assert repro(clone, "compile", **edited) == ["check", "compile"]
    assert "A fix." in (clone / "build" / "firmware" / "cart.c").read_text()
    append(package / "exact/solver.py", "UNUSED = 1\n")
    assert repro(clone, "compile", **edited) == ["check", "sample", "solve", "compile"]
    assert contents(clone / "models") == contents(project / "models")
    append(package / "training/descent.py", "UNUSED = 1\n")
    assert repro(clone, "compile", **edited) == ["sweep", "compile"]
    assert contents(clone / "models") != contents(project / "models")
