"""The numbers that say how accurate a certified plan is, as changes to a problem and to its file."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

from certmpc.advice.editing import Place, edited, rewritten
from certmpc.checker.accuracy import largest_gap, sensitivities
from certmpc.model.problem import Problem
from certmpc.problem.allowance import capped

Changes: TypeAlias = Mapping[Place, float]
T_MAX: Place = ("t_max",)
T_REL: Place = ("t_rel",)


def applied(problem: Problem, changes: Changes) -> Problem:
    """The problem that its file would give with these changes. Its `files` stay as they were."""
    constraints = (replace(c, tolerance=changes.get((*c.place, "tolerance"), c.tolerance)) for c in problem.constraints)
    inputs = tuple(replace(u, accuracy=changes.get(("inputs", u.name, "accuracy"), u.accuracy)) for u in problem.inputs)
    cap = problem.t_cap
    if inputs != problem.inputs:
        pairs = zip(inputs, sensitivities(problem), strict=True)
        cap = min(largest_gap(u.accuracy, factor) for u, factor in pairs if u.accuracy < math.inf)
    changed = replace(
        problem,
        t_max=changes.get(T_MAX, problem.t_max),
        t_rel=changes.get(T_REL, problem.t_rel),
        t_cap=cap,
        has_t_max=problem.has_t_max or T_MAX in changes,
        constraints=tuple(constraints),
        inputs=inputs,
    )
    return capped(changed)


def file_text(problem: Problem) -> bytes:
    return next(iter(problem.files.values()))


def edited_text(problem: Problem, changes: Changes) -> bytes | None:
    """Its file with these changes and all of its comments, or None if YAML's anchors are in the way."""
    return edited(file_text(problem), _numerals(changes))


def stated(problem: Problem, changes: Changes) -> Problem:
    """As `applied`, and with a file that states the changes."""
    text = edited_text(problem, changes) or rewritten(file_text(problem), _numerals(changes))
    return replace(applied(problem, changes), files=problem.files | {next(iter(problem.files)): text})


def described(problem: Problem, changes: Changes) -> str:
    """As in "t_max: 0.1, tolerance: 0.001 on x bounds"."""
    return ", ".join(
        f"{place[-1]}: {value}" + (f" on {label_of(problem, place[:-1])}" if place[:-1] else "")
        for place, value in _numerals(changes).items()
    )


def label_of(problem: Problem, place: Place) -> str:
    """Of an input, or of a constraint. One that has many rows is called by its key."""
    labels = {constraint.label for constraint in problem.constraints if constraint.place == place}
    if len(labels) > 1:
        return f"{place[0]}[{place[1]}]"
    return labels.pop() if labels else str(place[-1])


def _numerals(changes: Changes) -> dict[Place, str]:
    """Each with all of its digits, and with the point that other readers of YAML need before an exponent."""
    texts = {place: repr(float(value)).removesuffix(".0") for place, value in changes.items()}
    return {place: text if "." in text else text.replace("e", ".0e") for place, text in texts.items()}
