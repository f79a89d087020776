"""The rows that one entry of `constraints` stands for: an `expr`, a `matrix`, or the polygon of a `norm`."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq

from certmpc import limits
from certmpc.algebra.affine import Affine
from certmpc.algebra.real import ZERO, Real, precise
from certmpc.io.document import Entry
from certmpc.reader.matrices import MatrixReader, describe_shape, is_vector, names_a_file
from certmpc.reader.signals import Limit, SignalReader, in_order

_SIDES = 8
_MOST_SIDES = 256
_MOST_FACTORS = 100_000  # of a matrix


class StatedRow(NamedTuple):
    """`suffix` tells it from its constraint's other rows. It is taken at x_k if one of `timed_by` has an input."""

    form: Affine
    lower: Limit
    upper: Limit
    timed_by: tuple[Affine, ...]
    suffix: str = ""


def read_rows(fields: Mapping[str, Entry], signals: SignalReader, matrices: MatrixReader) -> list[StatedRow]:
    if "matrix" in fields:
        return _of_matrix(fields, signals, matrices)
    if "norm" in fields:
        return _of_norm(fields, signals)
    form = signals.scope.form(fields["expr"])
    return [StatedRow(form, *signals.limits(fields["bounds"]), (form,))]


def _of_matrix(fields: Mapping[str, Entry], signals: SignalReader, matrices: MatrixReader) -> list[StatedRow]:
    entry = fields["matrix"]
    columns = [signals.scope.form(item) for item in fields["of"].items()]
    if not columns:
        raise fields["of"].error("at least one name is needed")
    cells = matrices.cells(entry, len(columns), _MOST_FACTORS)
    if cells.ndim < 2 and (len(columns) == 1 or is_vector(cells, len(columns))):
        cells = cells.reshape(-1, len(columns))
    if cells.ndim != 2 or cells.shape[1] != len(columns) or not cells.size:
        expected = f"a column for each of the {len(columns)} names in 'of'"
        raise entry.error(f"wrong shape: expected {expected}, found {describe_shape(cells)}")

    rows = []
    for i, (factors, ends) in enumerate(
        zip(cells, _limits(fields["bounds"], len(cells), signals, matrices), strict=True)
    ):
        with entry.blamed():
            form = sum(
                (f * column for f, column in zip(factors, columns, strict=True)), signals.scope.algebra.number(0)
            )
        lower, upper = in_order(ends[0], ends[1], fields["bounds"], f" in row {i}")
        always_holds = not form.terms and isinstance(lower, float) and isinstance(upper, float) and lower <= 0 <= upper
        if not always_holds:
            rows.append(StatedRow(form, lower, upper, (form,), f" row {i}"))
    return rows


def _limits(entry: Entry, count: int, signals: SignalReader, matrices: MatrixReader) -> list[tuple[Limit, ...]]:
    """The lower and the upper one of each row."""
    if names_a_file(entry):
        both = matrices.limits_in(entry, 2)
        if both.shape != (count, 2):
            raise entry.error(f"wrong shape: expected {count} x 2 (lower, upper), found {describe_shape(both)}")
        return [tuple(row) for row in both]

    def side(stated: Entry, missing: float) -> list[Limit]:
        if names_a_file(stated):
            values = matrices.limits_in(stated, 1)
        elif stated.is_list:
            cells = (item.items()[0] if item.is_list and len(item.items()) == 1 else item for item in stated.items())
            values = np.array([signals.limit(cell, missing) for cell in cells], dtype=object)
        else:
            return [signals.limit(stated, missing)] * count
        if not is_vector(values, count):
            raise stated.error(
                f"wrong shape: expected a limit for each of {count} rows, found {describe_shape(values)}"
            )
        return list(values.flat)

    lower, upper = signals.scope.pair(entry)
    return list(zip(side(lower, -math.inf), side(upper, math.inf), strict=True))


def _of_norm(fields: Mapping[str, Entry], signals: SignalReader) -> list[StatedRow]:
    """Within a circle whose radius is a number, two opposite sides are one row."""
    scope = signals.scope
    number = scope.algebra.number
    if not fields["norm"].is_list or len(fields["norm"].items()) != 2:
        raise fields["norm"].error("wrong shape: expected two expressions, as [fx, fy]")
    a, b = map(scope.form, fields["norm"].items())
    radius = scope.form(fields["at_most"])
    sides = scope.whole(fields["sides"], 1) if "sides" in fields else _SIDES
    if not 3 <= sides <= _MOST_SIDES:
        raise fields["sides"].error(f"a polygon has 3 to {_MOST_SIDES} sides, found {sides}")
    if radius.value is not None and not 0 <= radius.value <= limits.MAGNITUDE:
        raise fields["at_most"].error(f"must be from 0 to {limits.MAGNITUDE:g}, found {radius.value:g}")

    with fields["norm"].blamed():
        reach = number(_cosine(fmpq(1, sides))) * radius
        angles = (fmpq(2 * j, sides) for j in range(sides))
        along = [number(_cosine(angle)) * a + number(_cosine(angle - fmpq(1, 2))) * b for angle in angles]
    if reach.value is not None and sides % 2 == 0:
        return [StatedRow(form, -reach.value, reach.value, (a, b)) for form in along[: sides // 2]]
    return [StatedRow(form - reach, -math.inf, ZERO, (a, b, radius)) for form in along]


@precise
def _cosine(half_turns: fmpq) -> Real:
    """Exact where it is 0, 1/2 or 1 in size."""
    return Real.within(arb.cos_pi_fmpq(half_turns))
