"""CSV as spreadsheets save it: commas, semicolons or tabs, decimal commas, titles, units and blank rows."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO, TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import InputError
from certmpc.io.header import is_units, loosest, positions
from certmpc.io.numerals import numeral, plain_texts
from certmpc.io.text import decode, read_bytes

_Row: TypeAlias = tuple[int, list[str]]  # line number, cells
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 30


def read_points(path: Path, columns: Sequence[str], finite: bool = True) -> Array:
    """The named columns of a CSV file, (rows, len(columns)). Other columns are ignored."""
    text = decode(read_bytes(path))
    (line, header), delimiter = _header(path, text, columns)
    places = positions(f"{path}:{line}", header, columns)
    body = [(number, cells) for number, cells in _rows(path, text, delimiter) if number > line and cells != header]
    units = body[0][1] if len(body) > 1 and is_units(body[0][1]) else None
    rows = []
    for number, cells in body:
        if cells == units:
            continue
        if any(cells[len(header) :]) or len(cells) <= max(places):
            raise InputError(f"{path}:{number}: the row has {len(cells)} cells, the header {len(header)}")
        rows.append((number, [cells[place] for place in places]))
    return _numbers(path, rows, [f"'{column}'" for column in columns], delimiter, finite).astype(float)


def read_header(path: Path, columns: Sequence[str]) -> list[str]:
    """All names in the row that has these columns."""
    return _header(path, decode(read_bytes(path)), columns)[0][1]


def read_matrix(path: Path, content: bytes, width: int, finite: bool = True) -> Array:
    """The texts of a CSV file of numbers, after any title or header rows. `width` is the expected one."""
    text = decode(content)
    delimiter = next((mark for mark in ";\t" if re.search(rf"[0-9.]\"? *{mark}", text)), ",")
    if width == 1 and delimiter == "," and "." not in text and len(_rows(path, text, ",")) > 1:
        delimiter = ";"  # a single column, in which a comma can only be decimal
    if "," not in text and delimiter == ",":
        text = re.sub(r"(?<=[0-9.]) +(?=[-+.0-9])", ",", text)
    rows = [(n, cells[: max(i for i, c in enumerate(cells) if c) + 1]) for n, cells in _rows(path, text, delimiter)]
    while rows and not any(numeral(cell) for cell in rows[0][1]):
        rows.pop(0)
    if not rows:
        raise InputError(f"{path}: the file holds no numbers")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(f"{path}:{number}: the row has {len(cells)} cells, the first {len(rows[0][1])}")
    return _numbers(path, rows, [str(i + 1) for i in range(len(rows[0][1]))], delimiter, finite)


def write_table(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)


def point_text(columns: Sequence[str], point: Array) -> str:
    """For a message: two lines that, saved as a CSV file, give exactly this point."""
    return f"{','.join(columns)}\n{','.join(map(repr, map(float, point)))}"


def _header(path: Path, text: str, columns: Sequence[str]) -> tuple[_Row, str]:
    """The row that has most of the columns, and its delimiter."""
    wanted = set(map(loosest, columns))
    heads = [(row, mark) for mark in _DELIMITERS for row in _rows(path, text, mark, _TITLE_ROWS)]
    if not heads:
        raise InputError(f"{path}: the file is empty")
    return max(heads, key=lambda h: len(wanted & set(map(loosest, h[0][1]))))


def _rows(path: Path, text: str, delimiter: str, limit: int | None = None) -> list[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            cells = [cell.strip().strip("\u200b\ufeff").replace("\u2212", "-") for cell in raw]
            if any(cells):
                rows.append((reader.line_num, [cells[0].removeprefix("#").strip(), *cells[1:]]))
            if len(rows) == limit:
                break
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: not valid CSV: {error}") from None
    return rows


def _numbers(path: Path, rows: list[_Row], names: Sequence[str], delimiter: str, finite: bool) -> Array:
    """As texts that Python reads, with all of their digits."""
    cells = [cell for _, row in rows for cell in row]

    def place(index: int) -> str:
        return f"{path}:{rows[index // len(names)][0]}: column {names[index % len(names)]}"

    numerals = []
    for i, cell in enumerate(cells):
        if not (found := numeral(cell)):
            raise InputError(f"{place(i)}: " + (f"'{cell[:40]}' is not a number" if cell else "the cell is empty"))
        numerals.append(found)
    texts = plain_texts(numerals, "," if delimiter == ";" else ".", place)
    values = np.array([float(text) for text in texts])
    if finite and not np.all(np.isfinite(values)):
        first = int(np.argmin(np.isfinite(values)))
        raise InputError(f"{place(first)}: '{cells[first]}' is not finite")
    return np.array(texts, dtype=object).reshape(len(rows), len(names))
