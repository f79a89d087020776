"""LQR toward the first references, which knows no constraint."""

from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.backup.lqr.gains import Gains, gain_columns, lqr_gains
from certmpc.checker.sources import Checker
from certmpc.ctext.render import render
from certmpc.model.problem import Problem


@dataclass(frozen=True)
class Lqr:
    description = "LQR"
    informed = False

    def objection(self, problem: Problem) -> None:
        return None

    def sources(self, checker: Checker) -> dict[str, str]:
        return lqr_source(checker.problem, alone=True)


@dataclass(frozen=True)
class GridAxis:
    """A scheduling variable that the grid divides."""

    column: int
    low: float
    cells_per_unit: float


@dataclass(frozen=True)
class LqrView:
    """`gains` is (cells, terms + 1, inputs), for the parameters in `columns` and then a constant."""

    alone: bool
    n_inputs: int
    columns: Array
    gains: Array
    cells: int
    axes: list[GridAxis]


def lqr_source(problem: Problem, alone: bool = False) -> dict[str, str]:
    """Defines `NAME_backup` if it is `alone`, and else `NAME_lqr`, for another backup to call."""
    gains, columns = lqr_gains(problem), gain_columns(problem)
    kept = gains.table.any(axis=(0, 1)) & np.append(columns >= 0, True)
    kept[: problem.n_states] = kept[-1] = True
    table = gains.table[:, :, kept].swapaxes(1, 2)
    view = LqrView(alone, problem.n_inputs, columns[kept[:-1]], table, gains.cells, grid_axes(problem, gains))
    return {f"{problem.name}_lqr.c": render("backup/lqr/lqr.c", problem.name, lqr=view)}


def grid_axes(problem: Problem, gains: Gains) -> list[GridAxis]:
    return [
        GridAxis(int(column), s.low, gains.cells / (s.high - s.low) if s.high > s.low else 0.0)
        for s, column in zip(problem.all_scheduling[: gains.gridded], problem.scheduling_columns[0], strict=False)
    ]


BACKUP = Lqr
