"""Matrices that come as a pandas Series or DataFrame are put in order by their labels."""

from collections.abc import Mapping, Sequence
from typing import Any

from certmpc.api.values import Labelled
from certmpc.errors import InputError
from certmpc.exact.points import is_by_position
from certmpc.io.document import suggestion


def aligned(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A problem's keys, with each labelled matrix in the order of the names that the keys declare."""

    def names(key: str) -> list[str]:
        section = keys.get(key)
        return [str(name) for name in section] if isinstance(section, dict | list) else []

    def section(stated: Any, place: str, axes: Mapping[str, tuple[Sequence[str] | None, Sequence[str]]]) -> Any:
        if not isinstance(stated, dict):
            return stated
        return stated | {key: in_order(stated[key], *axes[key], f"{place}.{key}") for key in axes if key in stated}

    def constraint(stated: Any, place: str) -> Any:
        matrix = stated.get("matrix") if isinstance(stated, dict) else None
        if not isinstance(matrix, Labelled):
            return stated
        stated = {"of": matrix.columns} | stated
        if matrix.rows and isinstance(bounds := stated.get("bounds"), list):
            stated["bounds"] = [in_order(side, matrix.rows, [], f"{place}.bounds") for side in bounds]
        return section(stated, place, {"matrix": (None, stated["of"] or [])})

    states, inputs = names("states"), names("inputs")
    outputs = names("outputs") or states + names("transfer")
    weights = dict.fromkeys(("Q", "Q_terminal"), (outputs, outputs)) | dict.fromkeys(("R", "R_rate"), (inputs, inputs))
    factors = {
        "A": (states, states),
        "B": (states, inputs),
        "E": (states, names("disturbances")),
        "offset": (states, []),
    }
    result = dict(keys)
    for key, axes in (("cost", weights), ("dynamics", factors)):
        result[key] = section(keys.get(key), key, axes)
    for key in ("constraints", "terminal_constraints"):
        if isinstance(keys.get(key), list):
            result[key] = [constraint(stated, f"{key}[{i}]") for i, stated in enumerate(keys[key])]
    return result


def in_order(matrix: Any, rows: Sequence[str] | None, columns: Sequence[str], key: str) -> Any:
    """An axis without labels, or without names to go by, stays as it is. A Series lies along the rows if it can."""
    if not isinstance(matrix, Labelled):
        return matrix
    if matrix and not isinstance(matrix[0], list):
        is_row = rows is None or len(rows) == 1 < len(matrix)
        return _ordered(matrix, matrix.rows, columns if is_row else rows, key)
    if len(matrix) == 1 < len(rows or ()):  # a diagonal, as one row
        return [_ordered(matrix[0], matrix.columns, rows, key)]
    if len(matrix[0]) == 1 < len(columns):  # or as one column
        return _ordered(matrix, matrix.rows, rows, key)
    across = _ordered(range(len(matrix[0])), matrix.columns, columns, key)
    down = _ordered(range(len(matrix)), matrix.rows, rows, key)
    if rows == columns and len(across) == len(down) and not (matrix.rows and matrix.columns):
        across = down = across if matrix.columns else down  # the labels of a square matrix's one axis are the other's
    return [[matrix[i][j] for j in across] for i in down]


def _ordered(items: Sequence[Any], labels: list[str] | None, names: Sequence[str] | None, key: str) -> list[Any]:
    if not labels or not names or is_by_position(labels, names, key):
        return list(items)
    for label in labels:
        if label not in names:
            raise InputError(f"{key}: the label '{label}' is not one of {', '.join(names)}{suggestion(label, names)}")
    for name in names:
        if labels.count(name) != 1:
            raise InputError(f"{key}: the label '{name}' is {'there twice' if name in labels else 'missing'}")
    return [items[labels.index(name)] for name in names]
