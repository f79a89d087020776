"""Files as people save them mean the same as clean ones, or are refused with the reason."""

import struct
import zlib

import h5py
import numpy as np
import pytest
from scipy import io, sparse
from support import ROOT, example, write_problem

from certmpc import InputError, load_problem
from certmpc.io.table import read_points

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
        b"x,Mz_prev\nm,N m\n0.5,-1250.25\n1e-3,2\n",
        b"t;x;Mz_prev\n[s];[-];1/s\n0;0,5;-1250,25\nt;x;Mz_prev\n[s];[-];1/s\n1;1e-3;2\n",
        b"X [m],Mz Prev (N m)\n0.5,-1250.25\n1e-3,2\n",
        b"x,MzPrev\n-,-\n0.5,-1250.25\n1e-3,2\n",
        b'x,mz-prev\n0.5,"-1,250.25"\n1e-3,2\n',
        b"x;Mz_prev\n0,5;-1 250,25\n1e-3;2\n",
        "x;Mz_prev\n0,5;-1\u202f250,25\n1e-3;2\n".encode(),
        b"x;Mz_prev\n0,5;-1.250,25\n1e-3;2\n",
        b"x;Mz_prev\n0.5;-1'250.25\n1e-3;2\n",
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
        ("x,Mz_prev\n1,two\n1,2\n", r"p.csv:2: column 'Mz_prev': 'two' is not a number"),
        ("x,Mz_prev\nN/A,N/A\n1,2\n", r"p.csv:2: column 'x': 'N/A' is not a number"),
        ("x,Mz_prev\n1 m,2 Nm\n1,2\n", r"'1 m' is not a number"),
        ("x,Mz prev,Mz-prev\n1,2,3\n", r"'Mz_prev' is ambiguous"),
        ("x(1),Mz_prev\n1,2\n", r"'x' is missing"),
        ("x;Mz_prev\n0,5;1,250.5\n", r"is ambiguous"),
        ("x;Mz_prev\n0,5;12 50,5\n", r"not a number"),
        ("x,Mz_prev\n0.5,-2,034.76\n", r"the row has 3 cells"),
    ],
)
def test_unclear_points(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "p.csv", COLUMNS)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("1,250\t2,034.76", [1250, 2034.76]),
        ("1,250\t2.034,76", [1.25, 2034.76]),
        ("1.250\t1.234.567", [1250, 1234567]),
        ("1,250\t1.234.567", [1.25, 1234567]),
        ("1.250\t12,34,567.5", [1.25, 1234567.5]),
    ],
)
def test_one_number_shows_what_the_mark_of_another_means(tmp_path, row, expected):
    (tmp_path / "p.csv").write_text(f"x\tMz_prev\n{row}\n")
    assert read_points(tmp_path / "p.csv", COLUMNS).tolist() == [expected]


A = np.array([[1.0, 0.25], [0.0, 0.5]])


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name, kind):
    """As MATLAB stores one: its name, its class, and a reference to data at the end of the file."""
    reference = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    reference += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    texts = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, reference))


def array(kind, name, shape, *parts):
    flags = element(6, struct.pack("<II", kind, 0))
    return element(14, flags + element(5, struct.pack("<ii", *shape)) + element(1, name) + b"".join(parts))


def unicode_text(name):
    """MATLAB counts a character beyond 16 bits as two, and SciPy then fails."""
    return array(4, name, (1, 3), element(17, "θ🚗".encode("utf-16-le")))


def save_v7(path):
    variables = {"A": A, "S": sparse.csc_array(A), "sys": {"A": A, "inner": {"A": A}}, "note": "hello"}
    variables |= {"nothing": np.empty((0, 0), dtype=[("A", object)]), "waves": sparse.csc_array(1j * A), "z": 1j * A}
    io.savemat(path, variables | {"cells": np.array([A, "x"], dtype=object)}, do_compression=True)
    saved, packed = path.read_bytes(), zlib.compress(matlab_object(b"model", b"ss"))
    objects = struct.pack("<II", 15, len(packed)) + packed + matlab_object(b"log", b"table")
    fields = element(5, struct.pack("<i", 4)), element(1, b"tag\0A\0\0\0")
    objects += unicode_text(b"title")
    objects += array(2, b"titled", (1, 1), *fields, unicode_text(b""), array(6, b"", (2, 2), element(9, A.T.tobytes())))
    path.write_bytes(saved[:128] + objects + saved[128:])


def save_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name in ("A", "sys/A", "sys/inner/A", "titled/A"):
            file[name] = A.T
        file["S/data"], file["S/ir"], file["S/jc"] = [1.0, 0.25, 0.5], np.uint64([0, 0, 1]), np.uint64([0, 1, 3])
        file["S"].attrs["MATLAB_sparse"] = np.uint64(2)
        file["note"], file["model"], file["log"] = np.uint16([[104]]), np.uint32([[1] * 6]), np.uint32([[1] * 6])
        file["cells"] = np.array([[file["A"].ref]], dtype=h5py.ref_dtype)
        file["nothing"], file["title"] = np.uint64([0, 0]), np.uint16([[952], [55357], [56983]])
        file["nothing"].attrs["MATLAB_empty"] = np.uint8(1)
        file["z"] = np.ones((2, 2), dtype=[("real", float), ("imag", float)])
        file["waves/data"], file["waves/ir"], file["waves/jc"] = file["z"][0], np.uint64([0, 1]), np.uint64([0, 1, 2])
        file["waves"].attrs["MATLAB_sparse"] = np.uint64(2)
        classes = dict.fromkeys(["A", "S", "z", "waves"], "double") | {"title": "char"}
        classes |= dict.fromkeys(["sys", "sys/inner", "nothing", "titled"], "struct")
        for name, kind in (classes | {"note": "char", "model": "ss", "log": "table", "cells": "cell"}).items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + path.read_bytes()[128:])


def state_matrix(folder, a, method="discrete"):
    problem = load_problem(write_problem(folder, dynamics={"method": method, "A": a, "B": [[0], [1]]}))
    return problem.dynamics.constant[:, problem.stack["x"]]


@pytest.mark.parametrize("save", [save_v7, save_v73])
@pytest.mark.parametrize("name", ["A", "S", "sys.A", "sys.inner.A", "titled.A"])
def test_matrix_beside_objects(tmp_path, save, name):
    save(tmp_path / "plant.mat")
    np.testing.assert_array_equal(state_matrix(tmp_path, f"plant.mat:{name}"), A)


@pytest.mark.parametrize("save", [save_v7, save_v73])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("model.A", r"'model' is an object of class ss, which only MATLAB can read.*ssdata\(model\)"),
        ("log", r"table2array\(log\)"),
        ("note", "'note' is text"),
        ("title", "'title' is text"),
        ("nothing", "'nothing' is an empty struct"),
        ("nothing.A", "'nothing' is an empty struct"),
        ("waves", "'waves' is a complex matrix"),
        ("z", "'z' is a complex matrix"),
        ("cells", "'cells' is a cell array"),
        ("sys", "'sys' is a struct: name a field, as in plant.mat:sys.A"),
        ("sys.a", "'sys' has no field 'a'; did you mean 'A'"),
        ("A.B", "'A' is a matrix, not a struct"),
        ("modle", "no variable 'modle'; did you mean 'model'"),
    ],
)
def test_what_is_no_matrix_is_named(tmp_path, save, name, message):
    save(tmp_path / "plant.mat")
    with pytest.raises(InputError, match=f"dynamics.A: .*plant.mat: .*{message}"):
        state_matrix(tmp_path, f"plant.mat:{name}")


@pytest.mark.parametrize("version", ["4", "5"])
def test_only_variable_needs_no_name(tmp_path, version):
    io.savemat(tmp_path / "plant.mat", {"Ad": A}, format=version)
    np.testing.assert_array_equal(state_matrix(tmp_path, "plant.mat"), A)


def test_choices_in_any_letter_case(tmp_path):
    np.testing.assert_array_equal(state_matrix(tmp_path, A.tolist(), "ZOH"), state_matrix(tmp_path, A.tolist(), "zoh"))
