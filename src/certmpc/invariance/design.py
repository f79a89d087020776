"""The tightened limits and the terminal set, as they are found and then proved."""

from dataclasses import dataclass

from certmpc.arrays import Array
from certmpc.invariance.plant import Plant
from certmpc.invariance.regulator import Regulator
from certmpc.invariance.rounding import Rounding


@dataclass(frozen=True)
class Polytope:
    """normals z <= ends, where z is s and then the constants."""

    normals: Array
    ends: Array

    def __len__(self) -> int:
        return len(self.ends)


@dataclass(frozen=True)
class Design:
    """What the checker accepts: each limit moved in by its `tightening` (T, limits), and the `terminal` set.

    That lies so far inside the `invariant` set, within the box `near`, that the plant arrives in the latter.
    Without `terminal: invariant` there are no sets.
    """

    plant: Plant
    regulator: Regulator
    rounding: Rounding
    tightening: Array
    invariant: Polytope | None = None
    terminal: Polytope | None = None


class NoDesignError(Exception):
    """Its text has the cause, and what would help."""
