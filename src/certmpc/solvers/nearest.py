"""The model that stands in where the scheduling has left the checker's domain: the nearest one inside."""

from dataclasses import dataclass

from certmpc.checker.sources import Checker
from certmpc.ctext.syntax import at_least, at_most


@dataclass(frozen=True)
class Clamp:
    """The columns of a scheduling variable, and the ends of its domain."""

    label: str
    first: int
    count: int
    low: str
    high: str
    is_state: bool


def clamps(checker: Checker) -> list[Clamp]:
    """For `nearest_model` in macros.j2: one for each variable on which the model depends."""
    problem = checker.problem
    return [
        Clamp(
            signal.name,
            int(problem.scheduling_columns[0, i]),
            problem.horizon if signal.preview else 1,
            at_least(float(checker.domain.ends[0, i])),
            at_most(float(checker.domain.ends[1, i])),
            is_state=signal in problem.derived,
        )
        for i, signal in enumerate(problem.all_scheduling)
        if i in problem.coefficients.variables() and problem.scheduling_columns[0, i] >= 0
    ]
