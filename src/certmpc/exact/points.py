"""Points as a caller may give them: arrays in the order of the columns, or anything that names its columns."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from certmpc.arrays import Array
from certmpc.errors import InputError
from certmpc.io.document import suggestion
from certmpc.model.problem import Problem

Points: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | Sequence[Mapping[str, float]]


class HasProblem(Protocol):
    @property
    def problem(self) -> Problem: ...


class PointsError(InputError):
    """Points that do not have a problem's columns."""


def as_problem(given: Problem | HasProblem) -> Problem:
    """A `Problem`, or that of a `Design` or a `Bundle`."""
    problem = getattr(given, "problem", given)
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem or a Design, found a {type(given).__name__}; load_problem() reads a file")
    return problem


def check_shape(columns: Sequence[str], points: Any, what: str = "points") -> Array:
    """`points` as a matrix with these columns. One point may come as a vector, a row or a column.

    Those of a dict, a list of dicts, a DataFrame, a Series or a record array are found by name, and others ignored.
    """
    try:
        matrix = np.atleast_2d(_in_order(columns, points, what))
        if matrix.dtype.kind not in "biuf":
            matrix = matrix.astype(np.float64, casting="same_kind" if matrix.dtype.kind == "c" else "unsafe")
    except PointsError:
        raise
    except (TypeError, ValueError) as error:
        raise PointsError(f"{what} must be real numbers, as many in each column: {error}") from None
    if matrix.shape == (len(columns), 1):
        return matrix.T
    if matrix.ndim != 2 or matrix.shape[1] != len(columns):
        raise PointsError(f"{what} need the {len(columns)} columns {', '.join(columns)}; got {matrix.shape}")
    return matrix


def labels_of(axis: Any) -> list[str] | None:
    """The names along an axis of a DataFrame or a Series. None if it only has numbers, as it does by default."""
    labels = [] if axis is None or callable(axis) else list(axis)
    return [str(label) for label in labels] if any(isinstance(label, str) for label in labels) else None


def is_by_position(labels: Collection[str], names: Collection[str], what: str) -> bool:
    """Labels of which none is a name cannot say anything about the order. It warns of that."""
    if len(labels) != len(names) or not {label.casefold() for label in labels}.isdisjoint(map(str.casefold, names)):
        return False
    warnings.warn(f"{what}: no label is one of {', '.join(names)}, so they are taken in that order", stacklevel=2)
    return True


def _in_order(columns: Sequence[str], points: Any, what: str) -> Any:
    if isinstance(points, list | tuple) and points and all(isinstance(point, Mapping) for point in points):
        return np.vstack([_in_order(columns, point, what) for point in points])
    if isinstance(points, Mapping):
        labels: list[str] | None = [str(name) for name in points]
    elif getattr(getattr(points, "dtype", None), "names", None):
        labels = list(points.dtype.names)
    else:
        labels = labels_of(getattr(points, "columns", getattr(points, "index", None)))
        down = labels_of(getattr(points, "index", None)) if hasattr(points, "columns") else None
        if down and set(columns) <= set(down) and not set(columns) <= set(labels or ()):
            return _in_order(columns, points.T, what)
        if labels is None or is_by_position(labels, columns, what):
            return np.asarray(points)
    for column in columns:
        if (count := (labels or []).count(column)) != 1:
            others = [label for label in labels or () if label not in columns]
            hint = suggestion(column, others, "is '{}' meant?") or f"; they need {', '.join(columns)}"
            raise PointsError(f"{what} have {count} columns '{column}'" if count else f"{what} lack '{column}'{hint}")
    return np.stack(np.broadcast_arrays(*(np.asarray(points[column]) for column in columns)), axis=-1)
