"""Matrices of a problem file: written out, or in a .mat, .npz or .csv file beside it."""

import io
import re
import zipfile
from pathlib import Path, PurePosixPath

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import InputError
from certmpc.problem import limits
from certmpc.problem.affine import Affine
from certmpc.problem.document import Entry, suggestion
from certmpc.problem.scope import Scope
from certmpc.problem.table import read_matrix
from certmpc.problem.text import read_bytes

_FILE = re.compile(r"(.+\.(mat|npz|csv))(?:\s*:\s*(\w+))?", re.IGNORECASE)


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

    def cells(self, entry: Entry, width: int) -> Array:
        """An array of forms, in the shape that the file gives. `width` is the expected one."""
        if entry.is_text and (match := _FILE.fullmatch(entry.text())):
            numbers = self._file(entry, match[1], match[2].lower(), match[3], width)
            return np.vectorize(lambda x: self.scope.algebra.number(float(x)), otypes=[object])(numbers)
        if not entry.is_list:
            return np.array(self.scope.form(entry), dtype=object)
        items = entry.items()
        if not any(item.is_list for item in items):
            return np.array([self.scope.form(item) for item in items], dtype=object)
        for item in items:
            if len(item.items()) != len(items[0].items()):
                raise item.error(f"wrong shape: {len(item.items())} entries, {len(items[0].items())} in row 0")
        return np.array([[self.scope.form(cell) for cell in item.items()] for item in items], dtype=object)

    def _file(self, entry: Entry, name: str, kind: str, variable: str | None, width: int) -> Array:
        relative = PurePosixPath(name.replace("\\", "/"))
        if relative.is_absolute() or ".." in relative.parts:
            raise entry.error(f"'{name}' must lie in the problem file's folder or below it")
        path = entry.file.parent / relative
        try:
            content = self.files[str(relative)] = read_bytes(path, limits.MATRIX_FILE_BYTES)
            matrix = read_matrix(path, content, width) if kind == "csv" else _stored(path, content, variable)
        except InputError as error:
            raise entry.error(str(error)) from None
        if matrix.size > limits.STATES**2 or matrix.size == 0:
            raise entry.error(f"{path}: wrong shape: found {describe_shape(matrix)}")
        if matrix.dtype.kind not in "biuf" or not np.all(np.isfinite(matrix)):
            raise entry.error(f"{path}: expected a matrix of finite real numbers")
        return matrix


def _stored(path: Path, content: bytes, variable: str | None) -> Array:
    from scipy import io as matlab
    from scipy import sparse

    try:
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                sizes = {i.filename.removesuffix(".npy"): i.file_size for i in archive.infolist()}
        else:
            sizes = {name: 8 * int(np.prod(shape)) for name, shape, _ in matlab.whosmat(io.BytesIO(content))}
        if variable is None and len(sizes) == 1:
            variable = next(iter(sizes))
        if variable not in sizes:
            hint = suggestion(variable or "", sizes) or f"; it holds {', '.join(sizes)}"
            cause = f"no variable '{variable}'" if variable else f"name a variable, as in {path.name}:A"
            raise InputError(f"{path}: {cause}{hint}")
        if sizes[variable] > limits.MATRIX_FILE_BYTES:
            raise InputError(f"{path}: '{variable}' is over the limit of {limits.MATRIX_FILE_BYTES:,} bytes")
        if path.suffix.lower() == ".npz":
            return np.asarray(np.load(io.BytesIO(content), allow_pickle=False)[variable])
        matrix = matlab.loadmat(io.BytesIO(content), variable_names=[variable])[variable]
        return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{path}: MATLAB's v7.3 format is not read; save with -v7") from None
    except Exception as error:  # the two readers raise a dozen kinds on a damaged file
        raise InputError(f"{path}: not a readable {path.suffix} file ({error})") from None


def is_vector(cells: Array, length: int) -> bool:
    return cells.size == length and max(cells.shape, default=1) == length


def describe_shape(cells: Array) -> str:
    return " x ".join(map(str, cells.shape)) if cells.ndim > 1 else f"{cells.size} value(s)"
