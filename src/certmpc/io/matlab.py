"""One matrix out of a .mat file of any version, whatever else the file holds."""

import io
import math
import struct
import zlib
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import numpy as np

from certmpc import limits
from certmpc.arrays import Array
from certmpc.io.document import suggestion

_HEADER = 128  # bytes
_INT8, _ARRAY, _COMPRESSED = 1, 14, 15  # types of element, in MATLAB's formats 5 to 7
_STRUCT, _OLD_OBJECT, _OBJECT = 2, 3, 17  # and classes of array
_OTHER_CLASSES = {1: "cell", 4: "char", 16: "function_handle"}
_ALONE = "a_matrix"  # a name that fills 8 bytes
_HDF5 = b"\x89HDF\r\n\x1a\n"
_NUMERIC = ("double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


class VariableError(Exception):
    """The file is sound, and the variable is not there or is no matrix."""


def read_mat(content: bytes, name: str | None, file: str) -> Array:
    """`name` is that of a variable, or a way into structs such as `sys.A`. `file` is for messages."""
    if content.startswith(b"# Created by Octave"):
        raise VariableError("this is Octave's text format; save with -v7")
    variable, *fields = name.split(".") if name else (None,)
    if content[512:520] == _HDF5:
        return _from_hdf5(content, variable, fields, file)
    return _from_binary(content, variable, fields, file)


def chosen(name: str | None, names: Collection[str], file: str) -> str:
    """The variable that is meant. A file's only one needs no name."""
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None or name not in names:
        hint = suggestion(name or "", names) or f"; it holds {', '.join(names) or 'nothing'}"
        raise VariableError((f"no variable '{name}'" if name else f"name a variable, as in {file}:A") + hint)
    return name


def check_size(name: str, size: int) -> None:
    if size > limits.MATRIX_FILE_BYTES:
        raise VariableError(f"'{name}' is over the limit of {limits.MATRIX_FILE_BYTES:,} bytes")


def _from_binary(content: bytes, variable: str | None, fields: list[str], file: str) -> Array:
    from scipy import io as scipy_io
    from scipy import sparse

    if scipy_io.matlab.matfile_version(io.BytesIO(content))[0] == 0:  # -v4 has only matrices, and no compression
        name = stored = chosen(variable, [entry[0] for entry in scipy_io.whosmat(io.BytesIO(content))], file)
    else:
        stored = _ALONE
        name, content = _Elements(content).alone(variable, fields, file)
    value = scipy_io.loadmat(io.BytesIO(content), variable_names=[stored])[stored]
    if value.dtype.kind in "Uc":
        raise _not_a_matrix(name, "char" if value.dtype.kind == "U" else "complex")
    _check_matrix(name, fields, value.shape)
    return np.asarray(value.toarray() if sparse.issparse(value) else value)


class _Elements:
    """A file of the formats 5 to 7. SciPy fails on objects and on some text, so it is given only the one matrix."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"

    def alone(self, variable: str | None, fields: list[str], file: str) -> tuple[str, bytes]:
        """The matrix's full name, and a file that holds nothing else."""
        variables = {}
        for stored in self._split(self.content[_HEADER:]):
            head = list(islice(self._split(self._unpacked(stored, 1024)[8:]), 3))
            # An array starts with flags, shape and name; an object with flags, name, type system and class.
            if name := self._text(head[1 if self._class(head) == _OBJECT else 2]):
                variables[name] = stored
        name = chosen(variable, variables, file)
        array = self._unpacked(variables[name], limits.MATRIX_FILE_BYTES + 1)
        check_size(name, len(array))
        parts = list(self._split(array[8:]))
        while parts and self._class(parts) in (_STRUCT, _OLD_OBJECT):
            members = self._members(name, parts)
            field = _field(name, fields, members, file)
            name = f"{name}.{field}"
            parts = list(self._split(members[field][8:]))
        if not parts:
            raise _not_a_matrix(name, "empty")
        if self._class(parts) == _OBJECT:
            raise _not_a_matrix(name, self._text(parts[3]))
        if self._class(parts) in _OTHER_CLASSES:
            raise _not_a_matrix(name, _OTHER_CLASSES[self._class(parts)])
        parts[2] = struct.pack(f"{self.order}II", _INT8, len(_ALONE)) + _ALONE.encode()
        body = b"".join(parts)
        return name, self.content[:_HEADER] + struct.pack(f"{self.order}II", _ARRAY, len(body)) + body

    def _members(self, name: str, parts: list[bytes]) -> dict[str, bytes]:
        shape = np.frombuffer(self._data(parts[1]), f"{self.order}i4")
        length, names, *values = parts[4 if self._class(parts) == _OLD_OBJECT else 3 :]
        if not values or shape.prod() != 1:
            raise _not_a_matrix(name, "struct array" if values else "empty struct")
        (width,) = struct.unpack(f"{self.order}i", self._data(length))
        texts = self._text(names)
        return {texts[i * width : (i + 1) * width].partition("\0")[0]: value for i, value in enumerate(values)}

    def _split(self, data: bytes) -> Iterator[bytes]:
        """The elements, each with its tag and its padding. A short one is packed into its tag."""
        start = 0
        while start + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, start)
            end = start + 8 + (0 if kind >> 16 else size if kind == _COMPRESSED else size + -size % 8)
            yield data[start:end]
            start = end

    def _data(self, element: bytes) -> bytes:
        kind, size = struct.unpack_from(f"{self.order}II", element)
        return element[4 : 4 + (kind >> 16)] if kind >> 16 else element[8 : 8 + size]

    def _text(self, element: bytes) -> str:
        return self._data(element).decode("latin-1")

    def _class(self, parts: list[bytes]) -> int:
        return int(struct.unpack_from(f"{self.order}I", self._data(parts[0]))[0] & 0xFF)

    def _unpacked(self, stored: bytes, most: int) -> bytes:
        compressed = struct.unpack_from(f"{self.order}I", stored)[0] == _COMPRESSED
        return zlib.decompressobj().decompress(stored[8:], most) if compressed else stored[:most]


def _from_hdf5(content: bytes, variable: str | None, fields: list[str], file: str) -> Array:
    """The format -v7.3, in which the axes are in reverse order."""
    import h5py
    from scipy import sparse

    def members(group: Any) -> list[str]:
        return [key for key in group if key[0] != "#" and isinstance(group.get(key, getlink=True), h5py.HardLink)]

    def numbers(dataset: Any) -> Array:
        check_size(name, dataset.nbytes)
        if dataset.external or dataset.is_virtual:
            raise VariableError(f"'{name}' is stored in another file")
        if dataset.dtype.names or dataset.dtype.kind == "c":
            raise _not_a_matrix(name, "complex")
        return np.asarray(dataset[()])

    with h5py.File(io.BytesIO(content), "r") as root:
        name = chosen(variable, members(root), file)
        node = root[name]
        while (kind := np.bytes_(node.attrs.get("MATLAB_class", "double")).decode("latin-1")) == "struct":
            if not (isinstance(node, h5py.Group) and members(node)):
                raise _not_a_matrix(name, "empty struct")
            field = _field(name, fields, members(node), file)
            name, node = f"{name}.{field}", node[field]
        if kind not in _NUMERIC:
            raise _not_a_matrix(name, kind)
        if "MATLAB_sparse" in node.attrs:
            starts = numbers(node["jc"])
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            _check_matrix(name, fields, shape)
            if "data" not in node:
                return np.zeros(shape)
            matrix = sparse.csc_array((numbers(node["data"]), numbers(node["ir"]), starts), shape)
            matrix.check_format()
            return np.asarray(matrix.toarray())
        if h5py.check_ref_dtype(node.dtype):
            raise _not_a_matrix(name.rpartition(".")[0], "struct array")
        _check_matrix(name, fields, node.shape)
        return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else numbers(node).T


def _field(name: str, fields: list[str], known: Collection[str], file: str) -> str:
    """Take the next of `fields`, which must be one of those `known` in the struct `name`."""
    listed = f"; it has {', '.join(known)}"
    if not fields:
        raise VariableError(f"'{name}' is a struct: name a field, as in {file}:{name}.A{listed}")
    if fields[0] not in known:
        raise VariableError(f"'{name}' has no field '{fields[0]}'{suggestion(fields[0], known) or listed}")
    return fields.pop(0)


def _check_matrix(name: str, fields: list[str], shape: tuple[int, ...]) -> None:
    if fields:
        raise VariableError(f"'{name}' is a matrix, not a struct, so it has no field '{fields[0]}'")
    check_size(name, 8 * math.prod(shape))


def _not_a_matrix(name: str, kind: str) -> VariableError:
    known = {
        "char": "is text, not a matrix",
        "string": "is text, not a matrix",
        "empty": "is empty",
        "empty struct": "is an empty struct",
        "complex": "is a complex matrix; only real numbers can be used",
        "function_handle": "is a function handle, not a matrix",
        "cell": f"is a cell array; save a matrix, or cat(3, {name}{{:}}) for a grid",
        "struct array": f"is an array of structs; save a matrix, or cat(3, {name}.A) for a grid",
    }
    remedy = f"table2array({name})" if kind.endswith("table") else f"[A, B] = ssdata({name})"
    if kind not in ("ss", "tf", "zpk", "idss", "table", "timetable"):
        remedy = f"A = {name}.A"
    unknown = f"is an object of class {kind}, which only MATLAB can read; save plain matrices, as from {remedy}"
    return VariableError(f"'{name}' {known.get(kind, unknown)}")
