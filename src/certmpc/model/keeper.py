"""The numbers of the keeper: the part of `NAME_advance` that holds on to the last plan that was proved feasible."""

from dataclasses import dataclass

from certmpc.arrays import Array
from certmpc.model.stage import LinearMap


@dataclass(frozen=True)
class Watched:
    """A scheduling variable or a disturbance, whose values start at a `column` of the point.

    A plan is kept if they are within the `ends`. The value that a preview adds must be within the `newest` ones.
    """

    name: str
    column: int
    preview: bool
    in_limits: bool
    ends: tuple[float, ...]
    newest: tuple[float, ...]


@dataclass(frozen=True)
class Keeper:
    """On the columns (s, u, r, w, 1) of `invariance.plant`, whose modules explain each field.

    `unclaimed` says why the theorem's premises cannot be met, if they cannot.
    """

    state_columns: list[int]
    origin: Array
    step: LinearMap
    gain: Array
    feedforward: Array
    constants: list[int]
    far: Array
    surprise: Array
    watched: list[Watched]
    sides: int
    unclaimed: str
