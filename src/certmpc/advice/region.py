"""Which part of the ranges has a plan, over the two parameters that matter most: in characters, and as a picture."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from certmpc.advice.sample import Sample
from certmpc.arrays import Array
from certmpc.model.problem import Problem

_CELLS = (40, 12)
_POINTS_IN_A_CELL = 8  # at least, on average
_COARSE = 8  # the cells by which a parameter's effect is judged


@dataclass(frozen=True)
class Region:
    """`shares` (across, up) are of the points that have a plan, and NaN where none was drawn. `ends` is (2, 2)."""

    names: list[str]
    ends: Array
    shares: Array

    def text(self) -> str:
        (left, bottom), (right, top) = self.ends
        marks = np.select([self.shares == 1, self.shares > 0, self.shares == 0], ["#", "+", "."], " ")
        labels = [""] * marks.shape[1]
        if len(labels) > 1:
            labels[0] = f" {self.names[1]} = {top:.4g}"
            labels[-1] = f" {self.names[1]} = {bottom:.4g}"
        rows = [f"|{''.join(row)}|{label}" for row, label in zip(marks.T[::-1], labels, strict=True)]
        legend = f"{self.names[0]} from {left:.4g} to {right:.4g}. # has a plan, . has none, + has one in part"
        return "\n".join([*rows, legend])

    def save(self, path: Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 3.4), layout="constrained")
        axes = figure.subplots()
        extent = tuple(self.ends.T.ravel().tolist())
        image = axes.imshow(self.shares.T, origin="lower", extent=extent, aspect="auto", vmin=0, vmax=1, cmap="Blues")
        axes.set(xlabel=self.names[0], ylabel=self.names[1])
        figure.colorbar(image, label="share of the points that have a plan")
        figure.savefig(path, dpi=110)


def region_of(sample: Sample) -> Region | None:
    """None if no parameter has a range."""
    problem: Problem = sample.problem
    feasible = {point.tobytes() for point in sample.points}
    has_plan = np.array([point.tobytes() in feasible for point in sample.drawn], dtype=float)

    def shares(columns: list[int], cells: list[int]) -> Array:
        ends = problem.ranges[:, columns].T.tolist()
        found, drawn = (np.histogramdd(sample.drawn[:, columns], cells, ends, weights=w)[0] for w in (has_plan, None))
        return np.asarray(np.where(drawn > 0, found / np.maximum(drawn, 1), np.nan))

    varied = np.flatnonzero(np.ptp(problem.ranges, axis=0) > 0).tolist()
    columns = sorted(sorted(varied, key=lambda column: -np.nanvar(shares([column], [_COARSE])))[:2])
    if not columns:
        return None
    fineness = min(1.0, np.sqrt(len(has_plan) / (_POINTS_IN_A_CELL * np.prod(_CELLS))))
    found = shares(columns, [max(2, int(fineness * count)) for count in _CELLS[: len(columns)]])
    names = [problem.columns[column] for column in columns]
    if len(columns) == 1:
        return Region([*names, ""], np.column_stack([problem.ranges[:, columns], [0, 1]]), found[:, None])
    return Region(names, problem.ranges[:, columns], found)
