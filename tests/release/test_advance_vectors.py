"""The runs of NAME_advance in a bundle: on a board, before the gate, and in `certmpc replay`."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from boards import emulated_log
from bundles import bundle_of
from support import cart, uniform

from certmpc import ecu
from certmpc.advance import Pace
from certmpc.budgets import Budgets
from certmpc.cli import main
from certmpc.codegen.results import read_steps, write_steps
from certmpc.errors import CertmpcError
from certmpc.io.table import write_table
from certmpc.release.board import with_board_figures
from certmpc.release.bundle import BOARD_LOG, EXPECTED, RUNS, RUNS_EXPECTED, VECTORS, entry_figures, seal
from certmpc.release.gate import _budgets, _measured
from certmpc.release.runs import Runs

TARGET = ecu.Target("m4", 1e8, 1, "thumb")


def write_points(path, problem, points):
    with path.open("w") as file:
        write_table(file, problem.columns, points.astype(float).tolist())


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    """Its runs stay at each point for a while, since one iteration is too few for the first call."""
    folder = tmp_path_factory.mktemp("advance")
    made = bundle_of(cart(folder), folder / "bundle", pace=Pace(1, "memory"))
    points = uniform(made.problem, 6).astype(np.float32)
    runs = Runs.of([np.zeros((2, 3)), *np.repeat(points[:, None], 3, axis=1)])
    write_points(made.folder / VECTORS, made.problem, points)
    runs.write(made.folder / RUNS, made.problem)
    for name, steps in {EXPECTED: made(points), RUNS_EXPECTED: runs.on_host(made.controller)}.items():
        with (made.folder / name).open("w") as file:
            write_steps(file, made.problem, steps)
    return seal(made.folder, made.manifest | {"backup": {}, "ecu": _measured(made, TARGET)})


@pytest.fixture(scope="module")
def log(bundle):
    """NAME_step takes a tenth of dt, and NAME_advance a thousandth."""
    return emulated_log(bundle.folder, bundle.folder.with_name("harness"), 10**6, "-DADVANCE_TICK=10000u")


def test_the_gate_judges_the_time_and_evidence_of_the_entry(bundle, log, tmp_path):
    folder = shutil.copytree(bundle.folder, tmp_path / "bundle")
    (folder / BOARD_LOG).parent.mkdir()
    shutil.copyfile(log, folder / BOARD_LOG)
    timed = seal(folder, bundle.manifest)
    figures = _measured(timed, TARGET)
    assert figures == with_board_figures(bundle.manifest["ecu"], bundle, log)
    assert (figures["cycles_max"], figures["advance"]["cycles_max"]) == (10**6, 10**4)
    assert figures["advance"]["instructions_max"] == bundle.manifest["ecu"]["advance"]["instructions_max"]

    def refusals(entry, share, figures=figures):
        judged = replace(timed, manifest=timed.manifest | {"entry": entry})
        budgets = Budgets(time_share=share, evidence="board")
        return "".join(_budgets(judged, entry_figures(judged.manifest, figures), budgets))

    assert refusals("advance", 0.01) == ""
    assert "(100.0 us on the board)" in refusals("advance", 0.0009)
    assert "(10,000.0 us on the board)" in refusals("step", 0.01)
    assert "budgets.evidence: 'emulated'" in refusals("advance", 0.01, bundle.manifest["ecu"])


def test_a_log_in_which_only_advance_is_wrong_is_refused(bundle, log, tmp_path):
    """The expected results are no part of what names the harness."""
    folder, expected = shutil.copytree(bundle.folder, tmp_path / "bundle"), bundle.runs[1]
    with (folder / RUNS_EXPECTED).open("w") as file:
        write_steps(file, bundle.problem, replace(expected, u=expected.u + 0.1))
    with pytest.raises(CertmpcError, match=r"advance\.csv: \d+ of 20 test vectors fail in .*uart\.log"):
        with_board_figures(bundle.manifest["ecu"], seal(folder, bundle.manifest), log)


def test_replay_takes_rows_as_the_samples_of_one_loop(bundle, tmp_path, capsys):
    points = bundle.runs[0].points
    write_points(tmp_path / "loop.csv", bundle.problem, points)
    assert main(["replay", str(bundle.folder), str(tmp_path / "loop.csv"), "--loop"]) == 0
    (tmp_path / "printed.csv").write_text(capsys.readouterr().out)
    printed, memory = read_steps(tmp_path / "printed.csv", bundle.problem), bundle.start()
    assert printed.plan.tolist() == [bundle.advance(memory, point[None]).plan[0].tolist() for point in points]
    assert printed.plan.tolist() != bundle.advance(bundle.start(len(points)), points).plan.tolist()


def test_replay_resets_where_a_file_says_so(bundle, capsys):
    assert main(["replay", str(bundle.folder), str(bundle.folder / RUNS), "--loop"]) == 0
    assert capsys.readouterr().out == (bundle.folder / RUNS_EXPECTED).read_text()


def test_replay_of_a_loop_tells_an_earlier_bundle_what_it_lacks(released, capsys):
    folder = released / "deploy" / "firmware" / "cart"
    assert main(["replay", str(folder), str(folder / VECTORS), "--loop"]) != 0
    assert "cart_advance is missing" in capsys.readouterr().err
