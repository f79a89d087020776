"""The untrusted half of `NAME_advance`: where its solver starts, and which plan it hands to the checker."""

from dataclasses import dataclass

from certmpc.advance.view import improve_view
from certmpc.checker.sources import Checker
from certmpc.ctext.render import render
from certmpc.errors import InputError
from certmpc.policy.structure import Structure

STARTS = ("learned", "memory")


@dataclass(frozen=True)
class Pace:
    """What `NAME_advance` may spend on a sample: so many `iterations` of the policy's solver.

    With the `start` "learned", it begins from its last answer only while the learned start has missed.
    With "memory" it always does, and so never pays for the network.
    """

    iterations: int
    start: str = "learned"

    def __post_init__(self) -> None:
        if self.start not in STARTS:
            raise InputError(f"start: '{self.start}' is not one of {', '.join(STARTS)}")

    @property
    def variables(self) -> dict[str, int]:
        """For C that was made without a pace."""
        return {"certmpc_iterations": self.iterations, "certmpc_starts_learned": int(self.start == STARTS[0])}


def advance_sources(checker: Checker, structure: Structure, pace: Pace | None) -> dict[str, str]:
    """The file that defines `NAME_improve`. Without a `pace`, it reads one from variables, for the search."""
    name = checker.problem.name
    return {f"{name}_improve.c": render("advance/improve.c", name, view=improve_view(checker, structure), pace=pace)}
