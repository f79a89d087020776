"""The MPC at one point, as a quadratic program in the moves: the inputs that are free."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from flint import arb, arb_mat

from certmpc.opinion.arithmetic import ZERO, precise
from certmpc.opinion.statement import Firmness


class Side(NamedTuple):
    """One side of one limit, at one step."""

    label: str
    firmness: Firmness


@dataclass(frozen=True)
class Program:
    """With z = (moves, 1), the cost is z' form z. Row i of `excesses` z is how far `sides[i]` is broken."""

    form: arb_mat
    excesses: arb_mat
    sides: list[Side]

    @precise()
    def assess(self, moves: Sequence[float]) -> tuple[arb, list[tuple[str, arb]]]:
        """The cost with its penalties, and the hard sides that are surely broken, each with its excess."""
        z = arb_mat(len(moves) + 1, 1, [*moves, 1])
        cost = (z.transpose() * self.form * z)[0, 0]
        broken = []
        for (label, firmness), excess in zip(self.sides, (self.excesses * z).entries(), strict=True):
            if excess <= 0:
                continue
            if firmness.soft:
                violation = excess.max(ZERO)
                cost += violation * (firmness.linear + firmness.quadratic * violation)
            elif excess > firmness.tolerance:
                broken.append((label, excess))
        return cost, broken

    @precise()
    def widened_to(self, moves: Sequence[float]) -> "Program":
        """With each hard side that the moves break moved out to them. It is this one if they break none."""
        z = arb_mat(len(moves) + 1, 1, [*moves, 1])
        pairs = enumerate(zip(self.sides, (self.excesses * z).entries(), strict=True))
        broken = {i: excess for i, (side, excess) in pairs if excess > 0 and not side.firmness.soft}
        excesses = arb_mat(self.excesses)
        for i, excess in broken.items():
            excesses[i, len(moves)] -= excess
        return replace(self, excesses=excesses) if broken else self
