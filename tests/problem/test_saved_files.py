"""Files as people save them mean the same as clean ones, or are refused with the reason."""

import numpy as np
import pytest
from support import ROOT, example

from certmpc import InputError, load_problem
from certmpc.problem.table import read_points

COLUMNS = ("x", "Mz_prev")
EXPECTED = [[0.5, -1250.25], [1e-3, 2.0]]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_problem_file_encodings(tmp_path, encoding, newline):
    text = (ROOT / "problems" / "icc.yaml").read_text() + "# at 20 °C\n"
    (tmp_path / "p.yaml").write_bytes(text.replace("\n", newline).encode(encoding))
    problem, clean = load_problem(tmp_path / "p.yaml"), example("icc")
    assert (problem.columns, problem.constants, problem.coefficients) == (
        clean.columns,
        clean.constants,
        clean.coefficients,
    )


@pytest.mark.parametrize(
    "content",
    [
        b"x,Mz_prev\n0.5,-1250.25\n1e-3,2\n",
        b"\xef\xbb\xbfx,Mz_prev\r\n0.5,-1250.25\r\n1E-3,2",
        "x\tMz_prev\r\n0,5\t-1250,25\r\n1e-3\t2\r\n".encode("utf-16"),
        b"x;Mz_prev\n0,5;-1250,25\n1,0e-3;2\n",
        b"sep=;\nx;Mz_prev\n0.5;-1250.25\n1e-3;2\n",
        b"Run 4, Tuesday\n\nx,Mz_prev\n\n0.5,-1250.25\n,\n1e-3,2\n\n",
        b" X , mz_PREV \n 0.5 , -1250.25\n+1e-3, 2.\n",
        b'note,Mz_prev,x,\n"a, b",-1250.25,0.5,\n\xb0C,"2",.001,\n',
        b'x,Mz_prev\n"0,5","-1250,25"\n"0,001",2\n',
        "# x,Mz_prev\n0.5,\u22121250.25\n1e-3,2\n".encode(),
    ],
)
def test_points(tmp_path, content):
    (tmp_path / "p.csv").write_bytes(content)
    np.testing.assert_array_equal(read_points(tmp_path / "p.csv", COLUMNS), EXPECTED)


def test_names_that_differ_in_case_are_matched_exactly(tmp_path):
    (tmp_path / "p.csv").write_text("X,x\n1,2\n")
    assert read_points(tmp_path / "p.csv", ("x", "X")).tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,Mz_prv\n1,2\n", r"p.csv:1: the column 'Mz_prev' is missing; is 'Mz_prv' a misspelling"),
        ("x,x,Mz_prev\n1,2,3\n", r"'x' is ambiguous: it appears 2 times"),
        ('x,Mz_prev\n1,"1,250"\n', r"p.csv:2: column 'Mz_prev': '1,250' is ambiguous"),
        ("x;Mz_prev\n0,5;1.250\n", r"'1.250' is ambiguous"),
        ("x,Mz_prev\n0,5,1,25\n", r"p.csv:2: the row has 4 cells"),
        ("x,Mz_prev\n1\n", r"p.csv:2: the row has 1 cells"),
        ("x,Mz_prev\n1,\n", r"the cell is empty"),
        ("x,Mz_prev\n1,2\n1,two\n", r"p.csv:3: column 'Mz_prev': 'two' is not a number"),
        ("x,Mz_prev\n1,1_000\n", r"not a number"),
        ("x,Mz_prev\nNaN,1\n", r"'NaN' is not finite"),
        ("\n\n", r"empty"),
    ],
)
def test_unclear_points(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "p.csv", COLUMNS)
