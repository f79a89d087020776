"""Runs: calls of `NAME_advance` in a row, after a reset. They are its test vectors, and what it is measured on."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Controller, Status, Steps
from certmpc.codegen.results import disagreements, save_points
from certmpc.errors import InputError
from certmpc.io.table import read_header, read_points
from certmpc.model.problem import Problem

_RESET = "(reset)"  # a column that no parameter can be called


@dataclass(frozen=True)
class Runs:
    """`points` (N, n_columns) in float32, in the order of the calls. The memory is reset before those with `resets`."""

    points: Array
    resets: Array

    @staticmethod
    def of(runs: Iterable[Array]) -> "Runs":
        parts = list(runs)
        resets = [np.arange(len(part)) == 0 for part in parts]
        return Runs(np.concatenate(parts).astype(np.float32), np.concatenate(resets))

    @staticmethod
    def read(path: Path, problem: Problem) -> "Runs":
        table = read_points(path, (_RESET, *problem.columns), finite=False).astype(np.float32)
        if not (len(table) and table[0, 0]):
            raise InputError(f"{path}: its first row must have 1 under {_RESET}")
        return Runs(table[:, 1:], table[:, 0] != 0)

    @staticmethod
    def read_samples(path: Path, problem: Problem) -> "Runs":
        """A user's file, which is one run unless it says where the memory is reset."""
        with np.errstate(over="ignore"):  # a value beyond float32 is infinite there, and so a bad input
            if _RESET in read_header(path, problem.columns):
                return Runs.read(path, problem)
            return Runs.of([read_points(path, problem.columns, finite=False)])

    def write(self, path: Path, problem: Problem) -> None:
        save_points(path, (_RESET, *problem.columns), np.column_stack([self.resets, self.points]))

    def split(self, values: Array) -> list[Array]:
        """Values by call, as a list by run."""
        return np.split(values, np.flatnonzero(self.resets)[1:])

    def on_host(self, controller: Controller) -> Steps:
        answers = [vars(controller.follow(run)).values() for run in self.split(self.points)]
        return Steps(*map(np.concatenate, zip(*answers, strict=True)))

    def disagreements(self, problem: Problem, expected: Steps, actual: Steps) -> Array:
        """(N,). After a call whose answer hangs on rounding, so does the memory, and any finite input will do."""
        is_clear = (expected.certified & (expected.gap < problem.t_max / 2)) | (expected.status == Status.BAD_INPUT)
        is_steady = np.concatenate([np.logical_and.accumulate(run) for run in self.split(is_clear)])
        return np.asarray((is_steady & disagreements(problem, expected, actual)) | ~np.isfinite(actual.u).all(axis=1))
