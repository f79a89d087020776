"""LQR toward the first references, which knows no constraint."""

from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.backup.lqr.gains import gain_columns, lqr_gains
from certmpc.codegen.render import render
from certmpc.problem import Problem


@dataclass(frozen=True)
class Lqr:
    description = "LQR"

    def objection(self, problem: Problem) -> None:
        return None

    def sources(self, problem: Problem) -> dict[str, str]:
        return lqr_source(problem, f"{problem.name}_backup")


@dataclass(frozen=True)
class Axis:
    """A scheduling variable that the grid divides."""

    column: int
    low: float
    cells_per_unit: float


@dataclass(frozen=True)
class LqrView:
    """`gains` is (cells, terms + 1, inputs), for the parameters in `columns` and then a constant."""

    function: str
    n_inputs: int
    columns: Array
    gains: Array
    cells: int
    axes: list[Axis]


def lqr_source(problem: Problem, function: str) -> dict[str, str]:
    """`function` gets the signature of `NAME_backup`, so that another backup can fall back on it."""
    gains, columns = lqr_gains(problem), gain_columns(problem)
    kept = gains.table.any(axis=(0, 1)) & np.append(columns >= 0, True)
    kept[: problem.n_states] = kept[-1] = True
    axes = [
        Axis(int(column), s.low, gains.cells / (s.high - s.low) if s.high > s.low else 0.0)
        for s, column in zip(problem.scheduling[: gains.gridded], problem.layout.scheduling[0], strict=False)
    ]
    table = gains.table[:, :, kept].swapaxes(1, 2)
    view = LqrView(function, problem.n_inputs, columns[kept[:-1]], table, gains.cells, axes)
    return {f"{problem.name}_lqr.c": render("backup/lqr/lqr.c", problem.name, lqr=view)}


BACKUP = Lqr
