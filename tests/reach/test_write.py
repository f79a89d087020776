"""`certmpc check --write` changes its own keys in a file, and no other byte."""

import re

import pytest
import yaml
from reach.test_check import EDGE, LARGE
from support import write_problem

from certmpc import choose_accuracy, load_problem
from certmpc.advice.editing import edited
from certmpc.cli import main

CHANGES = {("t_max",): "0.5", ("states", "x", "tolerance"): "0.01"}
TEXTS = {
    "flow": (
        "# Größe\nhorizon: 4  # steps\nstates:\n  x: {bounds: [0, 1], unit: m}  # wall\n",
        "# Größe\nhorizon: 4  # steps\nt_max: 0.5\nstates:\n  x: {bounds: [0, 1], tolerance: 0.01, unit: m}  # wall\n",
    ),
    "block": (
        "states:\n   x:\n      bounds:\n      - 0\n      - 1 # wall\n\n# next\nhorizon: 4",
        "states:\n   x:\n      bounds:\n      - 0\n      - 1 # wall\n      tolerance: 0.01\n"
        "\n# next\nhorizon: 4\nt_max: 0.5",
    ),
    "stated": (
        "t_max:   '3'   # mine\nstates:\n  x:\n    tolerance:\n    bounds: [0, 1]\n",
        "t_max:   0.5   # mine\nstates:\n  x:\n    tolerance: 0.01\n    bounds: [0, 1]\n",
    ),
    "alias": (
        "{horizon: 4, states: {v: &same {bounds: [0, 1]}, x: *same}}",
        "{horizon: 4, t_max: 0.5, states: {v: &same {bounds: [0, 1]}, x: {<<: *same , tolerance: 0.01}}}",
    ),
}


def check(file, capsys, *options):
    code = main(["check", str(file), "--epsilon", "0.05", *options])
    return code, capsys.readouterr().out


@pytest.mark.parametrize("case", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\n")]
)
def test_an_edit_keeps_comments_style_and_encoding(case, encoding, newline):
    before, after = ((text + "\n").replace("\n", newline).encode(encoding) for text in TEXTS[case])
    assert edited(before, CHANGES) == after


@pytest.mark.parametrize(
    "changes",
    [
        EDGE | {"t_max": None},
        EDGE,
        LARGE,
        {"t_max": 6000},
        {"t_max": None, "inputs": {"force": {"bounds": [-1, 1], "accuracy": 1e-8}}},
    ],
    ids=["none", "edge", "large", "loose", "accuracy"],
)
def test_what_it_writes_passes_and_a_second_run_changes_nothing(tmp_path, capsys, changes):
    file = write_problem(tmp_path, **changes)
    file.write_text("# A cart.\n" + re.sub(r"(?m)$", "  # mine", file.read_text()))
    file.chmod(0o640)
    before, mode = file.read_text(), file.stat().st_mode
    assert check(file, capsys, "--write")[0] == 0
    after = file.read_text()
    assert after != before
    assert re.findall("#.*", after) == re.findall("#.*", before)
    assert isinstance(yaml.safe_load(after)["t_max"], float | int)
    assert file.stat().st_mode == mode
    code, text = check(file, capsys, "--write")
    assert (code, file.read_text()) == (0, after)
    assert not re.search("suggested|says nothing|out of reach", text), text


def test_it_writes_the_numbers_that_the_pipeline_would_choose(tmp_path, capsys):
    file = write_problem(tmp_path, **EDGE | {"t_max": None})
    chosen = choose_accuracy(load_problem(file))
    check(file, capsys, "--write")
    assert load_problem(file).digest == chosen.digest


def test_a_file_whose_numbers_are_good_is_left_alone(tmp_path, capsys):
    file = write_problem(tmp_path)
    before = file.read_bytes()
    assert "is unchanged" in check(file, capsys, "--write")[1]
    assert file.read_bytes() == before


def test_an_anchor_that_would_spread_a_tolerance_stops_the_writing_but_not_the_choice(tmp_path, capsys):
    file = write_problem(tmp_path, t_max=None, states=None)
    states = "states:\n  x: &wall {range: [-1, 1], bounds: [-1.1, 1.1]}\n  v: {<<: *wall, soft: 10}\n"
    file.write_text(file.read_text() + states)
    before = file.read_bytes()
    assert main(["check", str(file), "--epsilon", "0.05", "--write"]) == 2
    assert re.search("set them by hand: t_max: .*tolerance: .* on x bounds", capsys.readouterr().err)
    assert file.read_bytes() == before
    stored = load_problem(choose_accuracy(load_problem(file)).save(tmp_path / "copy"))
    assert [(c.tolerance > 0, c.soft) for c in stored.constraints] == [(True, False), (False, True)]
