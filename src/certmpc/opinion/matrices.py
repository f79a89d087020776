"""A value of the file that is a matrix: written out, or in a .mat, .npz or .csv file."""

import io
import math
import re

import numpy as np

from certmpc.arrays import Array
from certmpc.io.document import Entry
from certmpc.io.matlab import read_mat
from certmpc.io.table import read_matrix
from certmpc.io.text import read_bytes
from certmpc.opinion.syntax import Node, numeral, parse, ratio

_IN_A_FILE = re.compile(r"(?P<file>.+\.(?P<kind>mat|npz|csv))(\s*:\s*(?P<variable>[\w.]+))?", re.IGNORECASE)


def cells(entry: Entry, width: int) -> Array:
    """Its expressions, in the shape that they are given in. `width` tells a CSV file's commas from decimal ones.

    An infinity in a file is None.
    """
    if entry.is_list:
        return np.array([cells(item, width).tolist() for item in entry.items()], dtype=object)
    place = _IN_A_FILE.fullmatch(entry.text())
    if not place:
        return np.array(parse(entry.text()), dtype=object)
    path = entry.file.parent / place["file"].replace("\\", "/")
    content = read_bytes(path)
    if place["kind"].lower() == "csv":
        return np.asarray(np.frompyfunc(_decimal, 1, 1)(read_matrix(path, content, width, finite=False)))
    if is_from_matlab(entry):
        numbers = read_mat(content, place["variable"], path.name)
    else:
        archive = np.load(io.BytesIO(content))
        numbers = archive[place["variable"] or archive.files[0]]
    return np.array([_binary(number) for number in numbers.flat], dtype=object).reshape(numbers.shape)


def is_from_a_file(entry: Entry) -> bool:
    return entry.is_text and _IN_A_FILE.fullmatch(entry.text()) is not None


def is_from_matlab(entry: Entry) -> bool:
    place = _IN_A_FILE.fullmatch(entry.text()) if entry.is_text else None
    return place is not None and place["kind"].lower() == "mat"


def _decimal(text: str) -> Node | None:
    return None if math.isinf(float(text)) else numeral(text)


def _binary(number: np.generic) -> Node | None:
    if np.isinf(number):
        return None
    return ratio(*number.as_integer_ratio()) if isinstance(number, np.floating) else numeral(str(int(number.item())))
