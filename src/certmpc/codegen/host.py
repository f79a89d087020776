"""A controller's C, compiled for this machine and called on arrays."""

import ctypes
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.sources import compilable
from certmpc.ctext.render import render
from certmpc.exact.points import check_shape
from certmpc.model.problem import Problem
from certmpc.zig import HOST_CC, load_c


class Status(IntEnum):
    CERTIFIED = 0
    BACKUP_GAP = 1
    BACKUP_INFEASIBLE = 2
    BAD_INPUT = 3
    BAD_LIMITS = 4
    BACKUP_UNSOLVED = 5


@dataclass(frozen=True)
class Steps:
    """status (N,) of `Status`; u (N, n_inputs); plan (N, n_plan); gap (N,), infinite where there is none."""

    status: Array
    u: Array
    plan: Array
    gap: Array

    @staticmethod
    def unpack(problem: Problem, status: Array, results: Array) -> "Steps":
        """From the result structs, (N, result_floats)."""
        gap = np.where(results[:, -1] == np.finfo(np.float32).max, np.inf, results[:, -1])
        return Steps(status, results[:, : problem.n_inputs], results[:, problem.n_inputs : -1], gap)

    def __getitem__(self, index: Array | slice) -> "Steps":
        return Steps(self.status[index], self.u[index], self.plan[index], self.gap[index])

    @property
    def certified(self) -> Array:
        return np.asarray(self.status == Status.CERTIFIED)


def result_floats(problem: Problem) -> int:
    return problem.n_inputs + problem.n_plan + 1


class Controller:
    """Calls `NAME_step` on each row of an array whose columns are `problem.columns`."""

    def __init__(
        self,
        problem: Problem,
        sources: Mapping[str, str],
        flags: Sequence[str] = (),
        compiler: Sequence[str] = HOST_CC,
    ) -> None:
        self.problem = problem
        self.library = load_sources(
            {**sources, "host-batch.c": render("codegen/templates/batch.c", problem.name)}, flags, compiler
        )

    def __call__(self, points: Array) -> Steps:
        return run_batch(self.problem, self.library.certmpc_batch, points)

    def network(self, role: str, features: Array, n_outputs: int) -> Array:
        """One compiled network alone: (N, n_features) -> (N, n_outputs)."""
        function = self.library[f"{self.problem.name}_{role}_network"]
        outputs = np.empty((len(features), n_outputs), dtype=np.float32)
        for row, output in zip(np.ascontiguousarray(features, dtype=np.float32), outputs, strict=True):
            function(ctypes.c_void_p(row.ctypes.data), ctypes.c_void_p(output.ctypes.data))
        return outputs


def load_sources(
    sources: Mapping[str, str], flags: Sequence[str] = (), compiler: Sequence[str] = HOST_CC
) -> ctypes.CDLL:
    with compilable(sources) as files:
        return load_c(files, flags, compiler)


def run_batch(problem: Problem, function: "ctypes._NamedFuncPointer", points: Array, *extra: Array | None) -> Steps:
    with np.errstate(over="ignore"):  # a value beyond float32 is infinite there, and so a bad input
        points = np.ascontiguousarray(check_shape(problem.columns, points), dtype=np.float32)
    results = np.empty((len(points), result_floats(problem)), dtype=np.float32)
    status = np.empty(len(points), dtype=np.intc)
    pointers = [
        ctypes.c_void_p(None if array is None else array.ctypes.data) for array in (points, results, status, *extra)
    ]
    function(*pointers[:3], ctypes.c_longlong(len(points)), *pointers[3:])
    return Steps.unpack(problem, status, results)
