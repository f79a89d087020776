"""Bounds on states and the two lists of constraints, lowered to rows with constant limits."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from certmpc.algebra.affine import Affine
from certmpc.algebra.real import ZERO, Real
from certmpc.io.document import Entry
from certmpc.model.problem import Constraint
from certmpc.model.stage import ONE
from certmpc.reader.declaration import read_keys
from certmpc.reader.keys import ConstraintKeys, SoftKeys, StateKeys, TerminalConstraintKeys
from certmpc.reader.lowering import Lowering, Row
from certmpc.reader.matrices import MatrixReader
from certmpc.reader.row_sets import StatedRow, read_rows
from certmpc.reader.scope import Scope
from certmpc.reader.signals import Limit, SignalReader
from certmpc.reader.steps import read_steps
from certmpc.reader.variables import Slack

_LONGEST_NAME = 200


class StatedConstraint(NamedTuple):
    """A state's bounds, or one entry of a list. `source` is the key that says what is limited."""

    label: str
    terminal: bool
    rows: list[StatedRow]
    fields: dict[str, Entry]
    source: Entry
    place: tuple[str | int, ...]


def stated_constraints(
    top: Mapping[str, Entry], signals: SignalReader, matrices: MatrixReader
) -> Iterator[StatedConstraint]:
    labels = {f"{name} {kind}" for name in top["inputs"].members() for kind in ("bounds", "rate")}
    for name, entry in top["states"].members().items() if "states" in top else ():
        fields = read_keys(entry, StateKeys)
        if "bounds" in fields:
            form = signals.scope.values[name]
            row = StatedRow(form, *signals.limits(fields["bounds"]), (form,))
            labels.add(f"{name} bounds")
            yield StatedConstraint(f"{name} bounds", False, [row], fields, entry, ("states", name))
    for key, keys in (("constraints", ConstraintKeys), ("terminal_constraints", TerminalConstraintKeys)):
        for index, entry in enumerate(top[key].items() if key in top else []):
            fields = read_keys(entry, keys)
            label = " ".join(fields["name"].text().split()) if "name" in fields else entry.key
            if not 1 <= len(label) <= _LONGEST_NAME:
                raise fields["name"].error(f"a name has 1 to {_LONGEST_NAME} characters")
            if label in labels:
                raise fields.get("name", entry).error(f"another limit is already called '{label}'")
            labels.add(label)
            source = next(fields[kind] for kind in ("expr", "matrix", "norm") if kind in fields)
            rows = read_rows(fields, signals, matrices)
            yield StatedConstraint(label, key == "terminal_constraints", rows, fields, source, (key, index))


def lowered_rows(
    stated: StatedConstraint, scope: Scope, lowering: Lowering, horizon: int, slacks: Mapping[str, Slack]
) -> Iterator[tuple[Constraint, Row]]:
    fields = stated.fields
    penalty: Mapping[str, object] = {"place": stated.place, **_penalty(fields, scope)}
    slack = slacks.get(fields["soft"].key) if "soft" in fields else None
    if slack:
        penalty = {"shared": True}  # and no place for a tolerance, which would hide a part of the penalty
    steps = read_steps(fields.get("steps"), scope, horizon)
    for form, lower, upper, timed_by, suffix in stated.rows:
        with stated.source.blamed():
            has_input = any(map(lowering.has_input, timed_by))
        if stated.terminal and has_input:
            raise stated.source.error("this is taken at k = T, where an input has no value; use states only")
        if slack:
            room = scope.algebra.signal(slack.name)
            sides = _with_constant_limits(form + room, lower, math.inf)
            sides += _with_constant_limits(form - room, -math.inf, upper)
        else:
            sides = _with_constant_limits(form, lower, upper)
        for moved, low, high in sides:
            row = lowering.centred(lowering.timed(moved, has_input))
            with fields.get("bounds", stated.source).blamed():
                shift = Real.of(dict(row[ONE]).get((), ZERO)).require_faithful()
                for end in filter(math.isfinite, (low, high)):
                    Real.of(end).require_faithful()
            row[ONE] = tuple(term for term in row[ONE] if term[0])
            constraint = Constraint(stated.label + suffix, low, high, stated.terminal, shift=shift, steps=steps)
            yield replace(constraint, **penalty), row  # type: ignore[arg-type]


def _penalty(fields: Mapping[str, Entry], scope: Scope) -> dict[str, float]:
    if "soft" not in fields:
        return {"tolerance": scope.not_negative(fields["tolerance"])} if "tolerance" in fields else {}
    soft = fields["soft"]
    if soft.is_list or (soft.is_text and soft.text().lower() in ("true", "yes", "false", "no")):
        raise soft.error("expected the weight of a squared violation, such as 1000, or {linear: a, quadratic: b}")
    if soft.is_text:
        return {"quadratic": scope.positive(soft)}
    weights = {key: scope.not_negative(value) for key, value in read_keys(soft, SoftKeys).items() if key != "shared"}
    if not any(weights.values()):
        raise soft.error("one of 'linear' and 'quadratic' must be positive")
    return weights


def _with_constant_limits(form: Affine, lower: Limit, upper: Limit) -> list[tuple[Affine, float, float]]:
    """What varies in a limit moves into the form. Two limits that vary differently need a row each."""
    (low, low_varying), (high, high_varying) = (_parts(limit, form) for limit in (lower, upper))
    if not (low_varying - high_varying).terms:
        rows = [(form - low_varying, low, high)]
    else:
        rows = [(form - low_varying, low, math.inf), (form - high_varying, -math.inf, high)]
    return [row for row in rows if math.isfinite(row[1]) or math.isfinite(row[2])]


def _parts(limit: Limit, form: Affine) -> tuple[float, Affine]:
    if isinstance(limit, float):
        return limit, form.algebra.number(0.0)
    return limit.constant_term, limit - form.algebra.number(limit.constant_term)
