"""Compiles solve.c and its neighbours for this machine, and calls them."""

import ctypes
import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, IntEnum
from functools import cache
from pathlib import Path

import numpy as np

from certmpc.arrays import Array
from certmpc.exact.program import StageProgram
from certmpc.zig import load_c

_COMMON = ("solve.c", "batch.c", "point.c", "riccati.c", "proof.c")


class SolverStatus(IntEnum):
    UNSOLVED = 0
    OPTIMAL = 1
    INFEASIBLE = 2


class SolverMethod(Enum):
    """Each with its own C files."""

    ACTIVE_SET = ("active_set.c", "responses.c")
    INTERIOR_POINT = ("interior_point.c",)


@dataclass(frozen=True)
class Questions:
    """known (N, n_known) and the limits (N, m), in float64. See `Batch` in exact.h."""

    known: Array
    lower: Array
    upper: Array
    stated_lower: Array
    stated_upper: Array

    def __getitem__(self, index: Array) -> "Questions":
        return Questions(*(values[index] for values in vars(self).values()))


@dataclass(frozen=True)
class Answers:
    """status (N,), cost (N,), moves (N, n_free), multipliers (N, m). The last three are NaN unless optimal."""

    status: Array
    cost: Array
    moves: Array
    multipliers: Array

    def __getitem__(self, index: Array) -> "Answers":
        return Answers(*(values[index] for values in vars(self).values()))

    def __setitem__(self, index: Array, others: "Answers") -> None:
        for name, values in vars(self).items():
            values[index] = getattr(others, name)


class Solver:
    """The C solver for one program. It keeps nothing between calls."""

    def __init__(self, program: StageProgram) -> None:
        self._program, self._struct = program, _struct(vars(program))

    def __call__(self, questions: Questions, method: SolverMethod, quadruple: bool) -> Answers:
        program, library, count = self._program, _library(method, quadruple), len(questions.known)
        shapes = (count, (count, program.n_moves * program.n_inputs), (count, program.n_rows))
        answers = Answers(np.zeros(count, np.int32), *(np.full(shape, np.nan) for shape in shapes))
        inputs = {name: np.ascontiguousarray(values, np.float64) for name, values in vars(questions).items()}
        batch = _struct({"count": count} | inputs | vars(answers))
        workspace = np.empty(library.workspace_bytes(ctypes.byref(self._struct)), np.uint8)
        library.solve_batch(ctypes.byref(self._struct), ctypes.byref(batch), ctypes.c_void_p(workspace.ctypes.data))
        return answers


def _struct(fields: Mapping[str, int | float | Array]) -> ctypes.Structure:
    """A C struct of these fields in this order. The arrays must outlive it."""
    kinds = tuple({int: ctypes.c_int32, float: ctypes.c_double}.get(type(v), ctypes.c_void_p) for v in fields.values())
    values = (value.ctypes.data if isinstance(value, np.ndarray) else value for value in fields.values())
    return _struct_type(tuple(fields), kinds)(*values)


@cache
def _struct_type(names: tuple[str, ...], kinds: tuple[type, ...]) -> type[ctypes.Structure]:
    return type("Struct", (ctypes.Structure,), {"_fields_": list(zip(names, kinds, strict=True))})


@cache
def _library(method: SolverMethod, quadruple: bool) -> ctypes.CDLL:
    # Wide vectors only change the speed. Fused multiplications would make the last bits depend on the machine.
    flags = ["-mcpu=native", "-ffp-contract=off", "-fvisibility=hidden", f"-D{method.name}"]
    if quadruple:  # its arithmetic is the compiler's own routines
        flags += ["-DQUADRUPLE", "-rtlib=compiler-rt"]
    library = load_c([Path(__file__).with_name(name) for name in (*_COMMON, *method.value)], flags)
    library.workspace_bytes.restype, library.solve_batch.restype = ctypes.c_size_t, None
    return library


def widest_precision() -> str:
    """In words. The C compiler has nothing wider than double precision on Apple silicon."""
    rounding = _library(SolverMethod.INTERIOR_POINT, True).relative_rounding
    rounding.restype = ctypes.c_double
    bits = 1 - round(math.log2(rounding()))
    return "quadruple precision" if bits >= 113 else f"{bits}-bit precision, the widest that the compiler has here"
