"""The allowance as far as the file alone decides it: what `accuracy` permits, and a scale where there is no `t_max`."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from certmpc import limits
from certmpc.checker.accuracy import largest_gap, sensitivities
from certmpc.checker.domain import UncertifiableError
from certmpc.io.document import Entry
from certmpc.model.problem import Problem

_SMALL = 1e-3  # of the cost of one step
_LEAST_GAP = 1e-30  # float32 loses a smaller one to underflow


def with_allowance(problem: Problem, inputs: Mapping[str, Entry]) -> Problem:
    """`inputs` is that section of the file."""
    if not problem.has_t_max:
        problem = replace(problem, t_max=_small_cost(problem))
    stated = {i: inputs[u.name].members()["accuracy"] for i, u in enumerate(problem.inputs) if u.accuracy < math.inf}
    if not stated:
        return problem
    for i in stated.keys() & problem.flat_inputs:
        raise stated[i].error(
            "it rests on curvature, and the cost is not strictly convex; give this input a weight in R"
        )
    try:
        factors = sensitivities(problem)
    except UncertifiableError as error:
        raise next(iter(stated.values())).error(f"it rests on the cost's curvature; {error}") from None
    caps = {i: largest_gap(problem.inputs[i].accuracy, factors[i]) for i in stated}
    for i, cap in caps.items():
        if cap < _LEAST_GAP:
            raise stated[i].error(f"it needs a gap of {cap:g}, and float32 cannot prove one below {_LEAST_GAP:g}")
    return capped(replace(problem, t_cap=min(*caps.values(), limits.MAGNITUDE)))


def capped(problem: Problem) -> Problem:
    """With `t_max` within `t_cap`. Where it is the cap itself, `t_rel` can add nothing."""
    if problem.t_max < problem.t_cap:
        return problem
    return replace(problem, t_max=problem.t_cap, t_rel=0.0)


def _small_cost(problem: Problem) -> float:
    """A share of the least that any part of the cost comes to in one step, with each signal as large as its range."""
    spans = [min(u.upper - u.lower, u.up - u.down, *(s.high - s.low for s in u.past)) for u in problem.inputs]
    x, w, ref = (
        [s.high - s.low for s in group] for group in (problem.states, problem.disturbances, problem.references)
    )
    sizes = np.nan_to_num([*problem.stack.held(np.array(x), np.array(spans)), *w, *ref, 0.0], posinf=0.0) / 2
    coefficients = problem.coefficients.at(problem.split(problem.ranges.mean(axis=0)[None]).scheduling[:, 0])
    parts = [float(np.abs(problem.linear_cost.at(coefficients)[0, 0]) @ sizes)]
    for squares in (problem.tracking, problem.terminal_tracking, problem.effort):
        errors = np.abs(squares.errors.at(coefficients)[0]) @ sizes
        parts.append(float(np.diag(squares.weight.at(coefficients)[0]) @ errors**2))
    return float(f"{_SMALL * min((part for part in parts if part > 0), default=1.0):.1g}")
