"""NAME_model.c: the trusted file that reads the parameters, and evaluates the model and the limits at them."""

from dataclasses import dataclass

from certmpc.arrays import Array
from certmpc.checker.functions import Functions, functions_for
from certmpc.checker.intervals import Limits, LimitWriter
from certmpc.checker.schedule import Schedule, ScheduleWriter, Tables
from certmpc.ctext.render import render
from certmpc.ctext.syntax import identifiers
from certmpc.model.bearings import MOST_TURNS, Bearing
from certmpc.model.problem import Problem


@dataclass(frozen=True)
class Member:
    """A member of NAME_params, and the column of its first value."""

    name: str
    column: int


@dataclass(frozen=True)
class Model:
    held: list[Member]
    previewed: list[Member]
    previous: list[str]
    bearings: tuple[Bearing, ...]
    functions: Functions
    tables: Tables
    schedule: Schedule | None
    limits: Limits | None
    most_turns: int = MOST_TURNS


def model_source(problem: Problem, domain: Array) -> str:
    """`domain` (2, n_scheduling) has the lowest and the highest float32 values that NAME_schedule accepts."""
    fields: dict[bool, list[Member]] = {False: [], True: []}
    for signal, name in zip(problem.signals, identifiers([s.name for s in problem.signals], problem.name), strict=True):
        fields[signal.preview].append(Member(name, problem.columns.index(problem.columns_of(signal)[0])))
    scheduled, limited = ScheduleWriter(problem, domain), LimitWriter(problem)
    called = {atom.function for atom in problem.coefficients.computed.atoms.values()} | limited.used
    model = Model(
        held=fields[False],
        previewed=fields[True],
        previous=[f"values[{column}]" if column >= 0 else "0.0f" for column in problem.layout.previous],
        bearings=problem.bearings,
        functions=functions_for(called),
        tables=scheduled.tables,
        schedule=scheduled.schedule,
        limits=limited.limits if problem.varying_limits else None,
    )
    return render("checker/templates/model.c", problem.name, model=model)
