"""Expressions of states that wrap, and the references that therefore take the short way round."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

from certmpc.algebra.affine import OFFSET, Affine
from certmpc.model.bearings import Bearing
from certmpc.model.problem import Problem, Signal

_SAME = 1e-9


def period_of(form: Affine, states: Sequence[Signal]) -> float:
    """By how much it jumps when a state wraps. 0 if none in it does, or if that is not always the same."""
    angles = [state for state in states if state.period and state.name in form.signals]
    periods = [abs(float(form.factor(state.name).value or 0.0)) * state.period for state in angles]
    return periods[0] if periods and all(math.isclose(p, periods[0], rel_tol=_SAME) for p in periods) else 0.0


def bearings(problem: Problem, outputs: Mapping[str, Affine], tracked: Collection[str]) -> Iterator[Bearing]:
    """Of the `tracked` outputs that are angles. The problem gets a warning for any other that a wrap would upset."""
    angles = {state.name: state for state in problem.states if state.period}
    first_columns = {s.name: problem.columns_of(s)[0] for s in problem.states + problem.disturbances}
    references = {signal.name: signal for signal in problem.references}
    weighted = [row.any() for row in problem.tracking.weight.pattern]
    for (name, form), has_weight in zip(outputs.items(), weighted, strict=False):
        own = [angle for angle in form.signals if angle in angles]
        if not own or not (has_weight or name in tracked):
            continue
        factors = {signal: form.factor(signal).value for signal in form.signals}
        constant = form.factor(OFFSET).value
        period = period_of(form, problem.states)
        is_mixed = any(state.name in factors and not state.period for state in problem.states)
        is_plain = constant is not None and None not in factors.values() and factors.keys() <= first_columns.keys()
        if not (period and is_plain) or (is_mixed and any(abs(float(factors[angle] or 0.0)) != 1 for angle in own)):
            problem.remarks.warnings.append(
                f"wraps: the output {name} is no plain angle, so it jumps when {own[0]} wraps, and is never taken the "
                "short way round"
            )
        elif name in tracked:
            terms = ((problem.columns.index(first_columns[s]), period / float(f or 1.0)) for s, f in factors.items())
            columns = tuple(map(problem.columns.index, problem.columns_of(references[f"{name}_ref"])))
            yield Bearing(f"{name}_ref", columns, period, tuple(sorted(terms)), float(constant or 0.0) / period)
        elif len(factors) > 1 or constant or angles[own[0]].low != -angles[own[0]].high:
            problem.remarks.warnings.append(
                f"wraps: the output {name} has no reference, so it may be driven to 0 the long way round; give it one "
                "with 'range: [0, 0]'"
            )
