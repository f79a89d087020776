"""The `tables` section: `name: {at: [...], values: [...]}`, which an expression reads as `name(v)`."""

import numpy as np

from certmpc import limits
from certmpc.algebra.expression import FUNCTIONS
from certmpc.algebra.interpolation import Table, rising_order
from certmpc.io.document import Entry
from certmpc.reader.declaration import read_keys
from certmpc.reader.keys import TableKeys
from certmpc.reader.matrices import MatrixReader, describe_shape, is_vector


def define_tables(members: dict[str, Entry], matrices: MatrixReader) -> None:
    """Add each table to the scope, in which its name is already claimed."""
    for count, (name, entry) in enumerate(members.items(), 1):
        if count > limits.TABLES:
            raise entry.error(f"{len(members):,} tables are over the limit of {limits.TABLES}")
        if name in FUNCTIONS:
            raise entry.error(f"'{name}' is a built-in function; give the table another name")
        if entry.is_list or (entry.is_text and not entry.is_empty):
            raise entry.error("expected {at: [...], values: [...]}")
        fields = read_keys(entry, TableKeys)
        points, values = (_numbers(fields[key], matrices) for key in ("at", "values"))
        if len(points) < 2:
            raise fields["at"].error(f"a table needs at least 2 points, found {len(points)}")
        with fields["at"].blamed():
            order = rising_order(points)
        if len(values) != len(points):
            raise fields["values"].error(f"wrong shape: {len(values):,} values for the {len(points):,} points of 'at'")
        with fields["values"].blamed():
            matrices.scope.tables[name] = Table.of([points[order]], np.array(values[order], dtype=object))


def _numbers(entry: Entry, matrices: MatrixReader) -> list[float]:
    """Only constants have values yet, so every cell is a number."""
    cells = matrices.cells(entry, 1)
    if cells.size and not is_vector(cells, cells.size):
        raise entry.error(f"wrong shape: expected one row or one column of numbers, found {describe_shape(cells)}")
    return [cell.value for cell in cells.flat]
