"""Public problems that need these keys, against what CVXPY found in their authors' own formulations."""

import csv
import io
from pathlib import Path

import pytest

from certmpc.cli import main

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["buck", "cheetah"])
def test_solve_matches_the_expected_file(capsys, name):
    path = HERE / "expected" / f"{name}.expected.csv"
    assert main(["solve", str(HERE / "problems" / f"{name}.yaml"), str(path)]) == 0
    ours, expected = (list(csv.DictReader(io.StringIO(text))) for text in (capsys.readouterr().out, path.read_text()))
    assert [row["status"] for row in ours] == [row["status"] for row in expected]
    for row, wanted in zip(ours, expected, strict=True):
        if row["status"] == "optimal":
            assert float(row["cost"]) == pytest.approx(float(wanted["cost"]), rel=1e-6)
