"""Matrices of a problem file: written out, or in a .mat, .npz or .csv file beside it."""

import io
import math
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from certmpc import limits
from certmpc.algebra.affine import Affine
from certmpc.algebra.real import Real
from certmpc.arrays import Array
from certmpc.errors import InputError
from certmpc.io.document import Entry
from certmpc.io.matlab import VariableError, check_size, chosen, read_mat
from certmpc.io.table import read_matrix
from certmpc.io.text import read_bytes
from certmpc.reader.scope import Scope

_FILE = re.compile(r"(.+\.(mat|npz|csv))(?:\s*:\s*(\w+(?:\.\w+)*))?", re.IGNORECASE)


class MatrixReader:
    """Reads matrices, and keeps in `files` the content of each file that they came from."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.files: dict[str, bytes] = {}

    def forms(self, entry: Entry, rows: int, columns: int) -> list[list[Affine]]:
        """A matrix that may depend on scheduling. A flat list stands for a single row or column."""
        cells = self.cells(entry, columns)
        if cells.shape != (rows, columns) and not (is_vector(cells, rows * columns) and 1 in (rows, columns)):
            raise entry.error(f"wrong shape: expected {rows} x {columns}, found {describe_shape(cells)}")
        for cell in cells.flat:
            if cell.signals:
                raise entry.error(f"not affine: an entry depends on '{cell.signals[0]}'")
        return [list(row) for row in cells.reshape(rows, columns)]

    def cells(self, entry: Entry, width: int, most: int = limits.STATES**2) -> Array:
        """An array of forms, in the shape that the file gives. `width` is the expected one."""
        if entry.is_text and (match := _FILE.fullmatch(entry.text())):
            numbers = self._file(entry, match[1], match[2].lower(), match[3], width, most)
            return np.asarray(np.frompyfunc(self.scope.algebra.number, 1, 1)(numbers), dtype=object)
        if not entry.is_list:
            return np.array(self.scope.form(entry), dtype=object)
        items = entry.items()
        if not any(item.is_list for item in items):
            return np.array([self.scope.form(item) for item in items], dtype=object)
        for item in items:
            if len(item.items()) != len(items[0].items()):
                raise item.error(f"wrong shape: {len(item.items())} entries, {len(items[0].items())} in row 0")
        return np.array([[self.scope.form(cell) for cell in item.items()] for item in items], dtype=object)

    def numbers(self, entry: Entry, width: int, most: int) -> tuple[Array, bool]:
        """An array of `Real`s with any count of axes, and whether it is from a .mat file."""
        if entry.is_text and (match := _FILE.fullmatch(entry.text())):
            kind = match[2].lower()
            return self._file(entry, match[1], kind, match[3], width, most), kind == "mat"
        return self._nested(entry), False

    def limits_in(self, entry: Entry, width: int) -> Array:
        """From a file, in which a missing limit is infinite. The others are `Real`s."""
        match = _FILE.fullmatch(entry.text())
        assert match
        values = self._file(entry, match[1], match[2].lower(), match[3], width, width * limits.ROWS, finite=False)
        for value in values.flat:
            if limits.MAGNITUDE < abs(value) < math.inf:
                raise entry.error(f"{value:g} is over the limit of {limits.MAGNITUDE:g}; a missing bound is inf")
        return values

    def _nested(self, entry: Entry) -> Array:
        if not entry.is_list:
            if _FILE.fullmatch(entry.text()):
                raise entry.error("a file cannot stand in a list; put all points into one array of a .mat or .npz file")
            return np.array(self.scope.exact(entry), dtype=object)
        parts = [self._nested(item) for item in entry.items()]
        for item, part in zip(entry.items(), parts, strict=True):
            if part.shape != parts[0].shape:
                raise item.error(f"wrong shape: {describe_shape(part)}, and the first has {describe_shape(parts[0])}")
        return np.stack(parts) if parts else np.empty(0, dtype=object)

    def _file(
        self, entry: Entry, name: str, kind: str, variable: str | None, width: int, most: int, finite: bool = True
    ) -> Array:
        relative = PurePosixPath(name.replace("\\", "/"))
        if relative.is_absolute() or ".." in relative.parts:
            raise entry.error(f"'{name}' must lie in the problem file's folder or below it")
        path = entry.file.parent / relative
        try:
            content = self.files[str(relative)] = read_bytes(path, limits.MATRIX_FILE_BYTES)
            matrix = read_matrix(path, content, width, finite) if kind == "csv" else _stored(path, content, variable)
        except InputError as error:
            raise entry.error(str(error)) from None
        if matrix.size > most or matrix.size == 0:
            raise entry.error(f"{path}: wrong shape: found {describe_shape(matrix)}; the limit is 1 to {most:,} values")
        floats = matrix.astype(float) if kind == "csv" or matrix.dtype.kind in "biuf" else np.array(np.nan)
        if np.isnan(floats).any() or (finite and np.isinf(floats).any()):
            raise entry.error(f"{path}: expected a matrix of {'finite ' * finite}real numbers")
        parse = Real.parse if kind == "csv" else _binary
        with entry.blamed():
            exact = [parse(x) if math.isfinite(float(x)) else float(x) for x in matrix.flat]
        return np.array(exact, dtype=object).reshape(matrix.shape)


def _stored(path: Path, content: bytes, variable: str | None) -> Array:
    try:
        if path.suffix.lower() == ".mat":
            return read_mat(content, variable, path.name)
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            sizes = {i.filename.removesuffix(".npy"): i.file_size for i in archive.infolist()}
        name = chosen(variable, sizes, path.name)
        check_size(name, sizes[name])
        return np.asarray(np.load(io.BytesIO(content), allow_pickle=False)[name])
    except VariableError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the readers raise a dozen kinds on a damaged file
        raise InputError(f"{path}: not a readable {path.suffix} file ({error})") from None


def _binary(number: Any) -> Real:
    """Exactly as a file stores it, also where it has more bits than float64."""
    top, bottom = number.as_integer_ratio() if isinstance(number, np.floating) else (int(number), 1)
    return Real.of(float(number)) if float(number).as_integer_ratio() == (top, bottom) else Real.ratio(top, bottom)


def names_a_file(entry: Entry) -> bool:
    return entry.is_text and _FILE.fullmatch(entry.text()) is not None


def is_vector(cells: Array, length: int) -> bool:
    return cells.size == length and max(cells.shape, default=1) == length


def describe_shape(cells: Array) -> str:
    return " x ".join(map(str, cells.shape)) if cells.ndim > 1 else f"{cells.size} value(s)"
