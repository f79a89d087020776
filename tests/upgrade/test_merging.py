"""What an upgrade does to files that the user has edited."""

import json
from types import SimpleNamespace

import pytest
import yaml
from support import ROOT

from certmpc import InputError
from certmpc.upgrade import requirement
from certmpc.upgrade.lines import merge_entries
from certmpc.upgrade.params import merge_params
from certmpc.upgrade.pipeline import merge_pipeline
from certmpc.upgrade.plan import Plan
from certmpc.upgrade.template import read_originals, template_files

RELEASES = {
    path.stem: json.loads(path.read_text())["files"] for path in (ROOT / "src/certmpc/upgrade/releases").glob("*.json")
}
OLD = "backup: lqr\nbudgets:\n  rom: 1\n  ram: 2\nseed: 0\n"
NEW = """\
backup: auto

# Closed loops.
episodes:
  train: 250 # of exact MPC
budgets:
  rom: 1
  misses: null # a share
  ram: 2
seed: 0
"""


def test_new_keys_come_with_their_comments_and_the_users_text_stays():
    ours = "backup: daqp # mine\nbudgets:\n    rom: 5.0e3 # small\nseed: 3"
    text, advice = merge_params(OLD, ours, NEW)
    assert text == (
        "backup: daqp # mine\n\n# Closed loops.\nepisodes:\n  train: 0 # of exact MPC\n"
        "budgets:\n    rom: 5.0e3 # small\n    misses: null # a share\nseed: 3\n"
    )
    assert "episodes.train is 0" in advice[0]
    assert "backup is still daqp. `auto` is recommended" in advice[1]
    assert merge_params(OLD, text, NEW)[0] == text


@pytest.mark.parametrize(
    "ours",
    [
        "{backup: lqr, budgets: {rom: 1}, episodes: {train: 9}}",
        "---\nepisodes:\n  train: 9\nbudgets: {\n  rom: 1 }\nbackup: lqr\n...\n",
    ],
)
def test_other_layouts_and_a_value_that_the_user_has_set(ours):
    expected = {"backup": "lqr", "budgets": {"rom": 1, "misses": None}, "episodes": {"train": 9}}
    assert yaml.safe_load(merge_params(OLD, ours, NEW)[0]) == expected


@pytest.mark.parametrize("release", RELEASES)
def test_an_unedited_project_is_recognised_and_gets_the_templates_files(tmp_path, release):
    for name, text in RELEASES[release].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    base, theirs, plan = read_originals(tmp_path), template_files(), Plan(tmp_path)
    assert base == RELEASES[release]
    for name in theirs | base:
        plan.merge(name, base.get(name), theirs.get(name))
    kept = {name for name in theirs if plan.after(name) != theirs[name]}
    assert {name for name in kept if not (name.startswith("conf/") and name in base)} == {"params.yaml"}
    ours, new = (yaml.safe_load(text) for text in (plan.after("params.yaml"), theirs["params.yaml"]))
    new["budgets"]["exact_failures"] = None
    new["samples"] = yaml.safe_load(base["params.yaml"])["samples"]  # other sizes would train again
    assert ours == new | {"backup": "lqr", "entry": "step", "episodes": new["episodes"] | {"train": 0}}


@pytest.mark.parametrize("release", RELEASES)
def test_the_users_stages_commands_and_comments_stay(release):
    base, theirs = RELEASES[release]["dvc.yaml"], template_files()["dvc.yaml"]
    ours = base.replace("stages:\n", "stages:\n  flash: # my board\n    cmd: make flash\n")
    ours = ours.replace("    deps:\n      - problems\n", "    deps:\n      - plant.mat # mine\n      - problems\n")
    ours = ours.replace("python pipelines/sweep", "nice python pipelines/sweep").replace("desc: Validate", "desc: My")
    text, clashes = merge_pipeline(base, ours, theirs)
    found, expected = yaml.safe_load(text)["stages"], yaml.safe_load(theirs)["stages"]
    assert found.pop("flash") == {"cmd": "make flash"}
    found["check"]["deps"].remove("plant.mat")
    assert found["check"]["desc"].startswith("My")
    expected["check"]["desc"], expected["sweep"]["cmd"] = found["check"]["desc"], "nice python pipelines/sweep.py"
    assert found == expected
    assert all(comment in text for comment in ("# my board", "# mine"))
    assert any("stages.check.desc is kept" in clash for clash in clashes) == (release == "0.1.1")
    assert merge_pipeline(base, text, theirs)[0] == text


def test_a_stage_of_the_user_with_a_new_stages_name_is_refused():
    base = RELEASES["0.2.0"]["dvc.yaml"]
    with pytest.raises(InputError, match="needs the name `stamp`"):
        merge_pipeline(base, base.replace("stages:\n", "stages:\n  stamp: {cmd: date}\n"), template_files()["dvc.yaml"])


def test_pins_are_merged_one_by_one():
    base, theirs = "a==1\nb==1\nc==1\nd==1\n", "a==2\nB==2\nc==1\ne==1\n"
    text, clashes = merge_entries(base, "a==1\nb==7\nmine==1\nc==7 # why\nd==1\n", theirs)
    assert text == "a==2\nb==7\nmine==1\nc==7 # why\ne==1\n"
    assert clashes == ["kept your `b==7`; this release has `B==2`"]


@pytest.mark.parametrize(
    ("ours", "writes"),
    [
        (b"\xef\xbb\xbfa\r\nb\r\nc\r\n# \xe9\r\n", {"file": b"\xef\xbb\xbfA\r\nb\r\nc\r\n# \xe9\r\n"}),
        (b"mine\nb\nc\n", {"file.new": b"A\nb\nc\n"}),
        (None, {}),
    ],
)
def test_other_files_are_merged_by_lines_or_else_kept(tmp_path, ours, writes):
    if ours:
        (tmp_path / "file").write_bytes(ours)
    plan = Plan(tmp_path)
    plan.merge("file", "a\nb\nc\n", "A\nb\nc\n")
    assert plan.writes == writes


def installed_from(monkeypatch, origin):
    """As pip records it in direct_url.json."""
    installed = SimpleNamespace(version="0.3.0", read_text=lambda _: origin and json.dumps(origin))
    monkeypatch.setattr(requirement, "distribution", lambda _: installed)
    return requirement.own_requirement()


@pytest.mark.parametrize(
    ("origin", "line"),
    [
        (None, "certmpc[ray]==0.3.0"),
        (
            {"url": "https://example.org/x.git", "vcs_info": {"vcs": "git", "commit_id": "ab"}, "subdirectory": "s"},
            "certmpc[ray] @ git+https://example.org/x.git@ab#subdirectory=s",
        ),
        (
            {"url": "file:///x", "vcs_info": {"vcs": "git", "commit_id": "ab"}},
            "certmpc[ray] @ git+file://localhost/x@ab #",
        ),
        ({"url": "file:///x", "dir_info": {}}, "certmpc[ray] @ file:///x # of this machine only: for CI, name a wheel"),
    ],
)
def test_requirements_name_this_certmpc_and_keep_the_rest(monkeypatch, origin, line):
    text = installed_from(monkeypatch, origin).put_into("certmpc-tools\n# certmpc\ncertmpc[ray] @ file:///old\nmine\n")
    assert text.startswith(f"certmpc-tools\n# certmpc\n{line}")
    assert text.endswith("\nmine\n")


def test_a_wheel_on_this_machine_is_copied_in_place_of_the_former(monkeypatch, tmp_path):
    wheel, former = tmp_path / "a b" / "certmpc-0.3.0-py3-none-any.whl", "vendor/certmpc-0.2.0-py3-none-any.whl"
    for path in (wheel, tmp_path / former):
        path.parent.mkdir()
        path.write_bytes(b"wheel")
    (tmp_path / "requirements.txt").write_text(f"./{former}\n")
    plan = Plan(tmp_path)
    plan.require(installed_from(monkeypatch, {"url": wheel.as_uri(), "archive_info": {}}))
    name = f"vendor/{wheel.name}"
    assert plan.writes == {name: b"wheel", "requirements.txt": f"./{name}\n".encode(), former: None}
    assert installed_from(monkeypatch, {"url": wheel.as_uri(), "archive_info": {"hashes": {"sha256": "0"}}}).local
