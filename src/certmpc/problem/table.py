"""CSV as spreadsheets save it: commas, semicolons or tabs, decimal commas, titles and blank rows."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO, TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import InputError
from certmpc.problem.document import suggestion
from certmpc.problem.text import decode, read_bytes

_Row: TypeAlias = tuple[int, list[str]]  # line number, cells
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 30
_NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf(inity)?|nan)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is one and a bit, or over a thousand


def read_points(path: Path, columns: Sequence[str], finite: bool = True) -> Array:
    """The named columns of a CSV file, (rows, len(columns)). Other columns are ignored."""
    text = decode(read_bytes(path))
    wanted = {column.casefold() for column in columns}
    heads = [(row, mark) for mark in _DELIMITERS for row in _rows(path, text, mark, _TITLE_ROWS)]
    if not heads:
        raise InputError(f"{path}: the file is empty")
    (line, header), delimiter = max(heads, key=lambda h: len(wanted & {c.casefold() for c in h[0][1]}))
    positions = [_position(f"{path}:{line}", header, column, columns) for column in columns]
    rows = []
    for number, cells in _rows(path, text, delimiter):
        if number <= line or cells == header:
            continue
        if any(cells[len(header) :]) or len(cells) <= max(positions):
            raise InputError(f"{path}:{number}: the row has {len(cells)} cells, the header {len(header)}")
        rows.append((number, [cells[position] for position in positions]))
    return _numbers(path, rows, [f"'{column}'" for column in columns], delimiter, finite)


def read_matrix(path: Path, content: bytes, width: int) -> Array:
    """A CSV file of numbers alone, after any title or header rows. `width` is the expected one."""
    text = decode(content)
    delimiter = next((mark for mark in ";\t" if re.search(rf"[0-9.]\"? *{mark}", text)), ",")
    if width == 1 and delimiter == "," and "." not in text and len(_rows(path, text, ",")) > 1:
        delimiter = ";"  # a single column, in which a comma can only be decimal
    if "," not in text and delimiter == ",":
        text = re.sub(r"(?<=[0-9.]) +(?=[-+.0-9])", ",", text)
    rows = [(n, cells[: max(i for i, c in enumerate(cells) if c) + 1]) for n, cells in _rows(path, text, delimiter)]
    while rows and not any(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in rows[0][1]):
        rows.pop(0)
    if not rows:
        raise InputError(f"{path}: the file holds no numbers")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(f"{path}:{number}: the row has {len(cells)} cells, the first {len(rows[0][1])}")
    return _numbers(path, rows, [str(i + 1) for i in range(len(rows[0][1]))], delimiter, finite=True)


def write_table(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)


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


def _position(place: str, header: list[str], column: str, columns: Sequence[str]) -> int:
    """The exact name if it is there, else the one that differs only in case."""
    found = [i for i, cell in enumerate(header) if cell == column]
    if not found:
        found = [i for i, cell in enumerate(header) if cell.casefold() == column.casefold() and cell not in columns]
        twins = [other for other in columns if other.casefold() == column.casefold() and other not in header]
        if found and len(twins) > 1:
            raise InputError(f"{place}: '{header[found[0]]}' is ambiguous: it could be {' or '.join(twins)}")
    if len(found) > 1:
        raise InputError(f"{place}: the column '{column}' is ambiguous: it appears {len(found)} times")
    if not found:
        spare = (cell for cell in header if cell not in columns)
        near = suggestion(column, spare, "is '{}' a misspelling of it?")
        encoding = "; the file is not in UTF-8 or UTF-16" if "\ufffd" in "".join(header) else ""
        raise InputError(f"{place}: the column '{column}' is missing{encoding or near}")
    return found[0]


def _numbers(path: Path, rows: list[_Row], names: Sequence[str], delimiter: str, finite: bool) -> Array:
    values = np.empty((len(rows), len(names)))
    first: dict[str, str] = {}  # where each decimal mark is first used
    proven = set()  # marks used where they cannot group thousands
    for i, (number, cells) in enumerate(rows):
        for j, cell in enumerate(cells):
            if not _NUMBER.fullmatch(cell.replace(",", ".")):
                cause = f"'{cell[:40]}' is not a number" if cell else "the cell is empty"
                raise InputError(f"{path}:{number}: column {names[j]}: {cause}")
            values[i, j] = float(cell.replace(",", "."))
            if finite and not np.isfinite(values[i, j]):
                raise InputError(f"{path}:{number}: column {names[j]}: '{cell}' is not finite")
            mark = "," if "," in cell else "." if "." in cell else ""
            if mark and mark not in proven:
                first.setdefault(mark, f"{path}:{number}: column {names[j]}: '{cell}'")
                if not _GROUPED.fullmatch(cell):
                    proven.add(mark)
    unusual = "." if delimiter == ";" else ","
    if unusual in first and (len(first) > 1 or unusual not in proven):
        raise InputError(
            f"{first[unusual]} is ambiguous: '{unusual}' could mark decimals or thousands; "
            "use one decimal mark throughout, and no thousands separators"
        )
    return values
