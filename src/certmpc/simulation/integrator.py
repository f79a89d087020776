"""Many copies of one differential equation, stiff or not, each with a step size of its own.

The method, in integrator.c, is the exponential Rosenbrock pair exprb43 of Hochbruck, Ostermann and Schweitzer. It
follows the equation's linearisation exactly, so only what is nonlinear shortens its steps. SciPy's integrators call
Python for each derivative, which is too slow for thousands of episodes.
"""

import ctypes
from functools import cache
from pathlib import Path

import numpy as np

from certmpc.arrays import Array
from certmpc.simulation.formulas import Formulas
from certmpc.zig import load_c

TOLERANCE = 1e-7  # of a step's estimated error, as a share of each state's size
_PATIENCE = 1000  # tries in one call, at the full accuracy


class Integrator:
    """A copy that needs too many steps goes on with a looser tolerance. `loosest` has each one's worst."""

    def __init__(self, formulas: Formulas, count: int) -> None:
        self.loosest = np.full(count, TOLERANCE)
        self._formulas = formulas
        self._lengths = np.full(count, np.inf)  # of the next step to try
        self._workspace = np.empty(_library().workspace_doubles(len(formulas.derivatives), len(formulas.operations)))

    def advance(self, copies: Array, states: Array, sizes: Array, held: Array, duration: float) -> Array:
        """The states (N, n) of the `copies` (N,) after the duration, or NaN where they are not finite that long."""
        formulas = self._formulas
        states = np.array(states, dtype=np.float64, order="C")
        copies = np.ascontiguousarray(copies, dtype=np.intc)
        sizes = np.ascontiguousarray(sizes, dtype=np.float64)
        held = np.ascontiguousarray(held, dtype=np.float64)
        _library().advance_all(
            states.shape[1],
            held.shape[1],
            len(formulas.operations),
            *map(_pointer, (formulas.operations, formulas.derivatives, formulas.values, self._workspace)),
            len(copies),
            *map(_pointer, (copies, states, sizes, held, self._lengths, self.loosest)),
            ctypes.c_double(duration),
            ctypes.c_double(TOLERANCE),
            _PATIENCE,
        )
        return states


def _pointer(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


@cache
def _library() -> ctypes.CDLL:
    return load_c([Path(__file__).with_suffix(".c")], ["-ffp-contract=off"])
