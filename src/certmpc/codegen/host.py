"""A controller's C, compiled for this machine and called on arrays."""

import ctypes
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.keeper import kept_places
from certmpc.codegen.sources import compilable, has_advance
from certmpc.ctext.render import render
from certmpc.errors import InputError
from certmpc.exact.points import check_shape
from certmpc.model.problem import Problem
from certmpc.zig import HOST_CC, load_c


class Status(IntEnum):
    """What `NAME_step` and `NAME_advance` return, with the names and values that the C has.

    Example:
        >>> certmpc.Status(bundle(np.full(4, np.nan)).status[0]).name
        'BAD_INPUT'
    """

    CERTIFIED = 0
    BACKUP_GAP = 1
    BACKUP_INFEASIBLE = 2
    BAD_INPUT = 3
    BAD_LIMITS = 4
    BACKUP_UNSOLVED = 5


@dataclass(frozen=True)
class Steps:
    """The answers of a controller at N points.

    Attributes:
        status: (N,), of `Status`.
        certified: (N,): where that is `CERTIFIED`.
        u: (N, inputs): what to apply.
        plan: (N, horizon x inputs).
        gap: (N,), infinite where there is no bound.

    Example:
        >>> steps = bundle(points)
        >>> print(steps.gap[0] <= problem.t_max)
        True
    """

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


def memory_floats(problem: Problem) -> int:
    """In a `NAME_memory`."""
    return 2 * problem.n_plan + len(problem.rows) + 3 + kept_places(problem).get("N_KEPT", 0)


class Controller:
    """Calls `NAME_step`, or `NAME_advance`, on each row of an array whose columns are `problem.columns`."""

    def __init__(
        self,
        problem: Problem,
        sources: Mapping[str, str],
        flags: Sequence[str] = (),
        compiler: Sequence[str] = HOST_CC,
    ) -> None:
        self.problem = problem
        self.advances = has_advance(problem.name, sources)
        batch = render("codegen/templates/batch.c", problem.name, advances=self.advances)
        self.library = load_sources({**sources, "host-batch.c": batch}, flags, compiler)

    def __call__(self, points: Array) -> Steps:
        return run_batch(self.problem, self.library.certmpc_batch, points)

    def start(self, count: int = 1) -> Array:
        """(count, floats): the memories of so many loops, as `NAME_reset` leaves them."""
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"start: the number of loops must be a whole number from 0 on, found {count!r}")
        memory = np.empty((count, self._memory_floats), dtype=np.float32)
        self.library.certmpc_reset(ctypes.c_void_p(memory.ctypes.data), ctypes.c_longlong(count))
        return memory

    def advance(self, memory: Array, points: Array) -> Steps:
        """One `NAME_advance` for each row of `points`, with the same row of `memory`, which it updates in place."""
        points = check_shape(self.problem.columns, points)
        shape = len(points), self._memory_floats
        if not (isinstance(memory, np.ndarray) and memory.dtype == np.float32 and memory.shape == shape):
            found = f"{memory.dtype} {memory.shape}" if isinstance(memory, np.ndarray) else type(memory).__name__
            raise InputError(f"memory: expected float32 {shape}, as start({len(points)}) gives it, found {found}")
        if not memory.flags.writeable:
            raise InputError("memory: it is read-only, and advance must update it")
        own = np.array(memory, order="C")
        steps = run_batch(self.problem, self.library.certmpc_advance, points, own, np.ones(1, dtype=np.intc))
        memory[:] = own
        return steps

    def follow(self, points: Array) -> Steps:
        """`NAME_reset`, and then `NAME_advance` on the rows in turn, as on the samples of one loop."""
        memory = self.start()  # first, since it explains a missing NAME_advance
        return run_batch(self.problem, self.library.certmpc_advance, points, memory, np.zeros(1, dtype=np.intc))

    @property
    def _memory_floats(self) -> int:
        if not self.advances:
            raise InputError(
                f"{self.problem.name}_advance is missing: certmpc 0.3 or earlier made this C. "
                "`certmpc upgrade` and then `dvc repro` make it again"
            )
        return ctypes.c_longlong.in_dll(self.library, "certmpc_memory_floats").value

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
