"""What a loop did: the limits that it broke, its cost, the ranges that it left, and how near it kept to exact MPC."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.exact.solver import solve
from certmpc.guarantee.tally import relative_suboptimality
from certmpc.model.problem import Problem, Signal
from certmpc.model.rollout import input_limits, roll_out, stack_at, stage_cost
from certmpc.observer.design.numbers import spreads
from certmpc.simulation.loop import ROUNDING, LoopTrace, state_sizes
from certmpc.simulation.sensing import kicks_of

_FAR, _GROWTH = 100.0, 4.0  # a state diverges if it ends so many ranges out, and grew so much in the last quarter
_AWAY, _LEAVING = 3.0, 1.15  # it runs away if it ends so many widths outside its range, and that distance grew so much
_LEAST_INPUT = 1e-3  # of the largest: an input counts as so large for its rounding, since exact MPC's 0 is not exact
_NOTED = 0.01  # of a range's width: a smaller step outside it is not reported


def figures(problem: Problem, trace: LoopTrace, exact: LoopTrace) -> dict[str, Any]:
    """Suboptimality is that of the certified plans, each against J* at the point that it was made for."""
    certified, solutions = trace.steps.certified, solve(problem, trace.points)
    known = certified & solutions.feasible  # within a `tolerance`, a plan can be certified where the limits allow none
    optimal = solutions.cost[known]
    excess = np.maximum(roll_out(problem, trace.points[known], trace.steps.plan[known]).cost - optimal, 0.0)
    relative = relative_suboptimality(excess, optimal, problem.t_max)
    worst, worst_exact = (_finite(breaches(problem, t)).max(axis=0) for t in (trace, exact))
    return {
        "steps": len(certified),
        "diverged": diverged(problem, trace),
        "diverged_exact": diverged(problem, exact),
        "runaway_exact": runaway(problem, exact),
        "backup_calls": int(np.count_nonzero(~certified)),
        "no_plan_exact": int(np.count_nonzero(~exact.steps.certified)),
        "constraint_violations": int(violations(problem, trace).sum()),
        "constraint_violations_exact": int(violations(problem, exact).sum()),
        "broken": [
            {"limit": constraint.label, "by": float(ours), "by_exact": float(theirs)}
            for constraint, ours, theirs in zip(problem.constraints, worst, worst_exact, strict=False)
            if ours > 0
        ],
        "relative_suboptimality_mean": float(relative.mean()) if len(relative) else None,
        "gap_max": float(trace.steps.gap[certified].max(initial=0.0)),
        "cost": loop_cost(problem, trace),
        "cost_exact": loop_cost(problem, exact),
        "input_distance": input_distances(problem, trace.steps.u, solutions.plan),
        "range_exits": range_exits(problem, extremes(problem, [trace])),
    }


def diverged(problem: Problem, trace: LoopTrace) -> bool:
    """Whether the loop was stopped, or ends far out and growing faster than a drift does."""
    sizes = _finite(np.abs(problem.wrapped(trace.states)) / state_sizes(problem)).max(axis=1)
    growing = sizes[-1] > max(_FAR, _GROWTH * sizes[: 1 + 3 * trace.scenario.steps // 4].max())
    return bool(growing or len(trace.points) < trace.scenario.steps)


def runaway(problem: Problem, trace: LoopTrace) -> list[dict[str, Any]]:
    """Each state that ends far outside its range and is still leaving it, unless a reference has gone as far."""

    def outside(signals: Sequence[Signal], values: Array) -> tuple[Array, Array]:
        ranges = [(signal.low, signal.high) for signal in signals]
        low, high = np.array(ranges).reshape(-1, 2).T
        return _finite(np.maximum(low - values, values - high)), _AWAY * spreads(ranges)

    distances, far = outside(problem.references, trace.scenario.reference[: len(trace.states)])
    if (distances > far)[:, [signal.name not in _angles(problem) for signal in problem.references]].any():
        return []
    distances, far = outside(problem.states, problem.wrapped(trace.states[np.isfinite(trace.states).all(axis=1)]))
    last_quarter = 1 + 3 * (len(distances) - 1) // 4
    before = distances[:last_quarter].max(axis=0)
    since = distances[last_quarter:].max(axis=0, initial=0.0)
    leaving = np.flatnonzero((since > far) & (since / _LEAVING > before)).tolist()
    return [{"signal": problem.states[i].name, "unit": problem.states[i].unit, "by": float(since[i])} for i in leaving]


def violations(problem: Problem, trace: LoopTrace) -> Array:
    """(N,): the steps at which an input broke a bound or a rate, or the plant itself a hard constraint."""
    return np.asarray((np.hstack([_input_breaches(problem, trace), breaches(problem, trace)]) > 0).any(axis=1))


def worst_breaches(problem: Problem, traces: Sequence[LoopTrace]) -> list[dict[str, Any]]:
    """Each `limit` that was broken, with the most that it was broken `by`."""
    labels = [f"{entry.name} {kind}" for kind in ("bounds", "rate") for entry in problem.inputs]
    labels += [constraint.label for constraint in problem.constraints[: problem.n_path_constraints]]
    worst = np.zeros(len(labels))
    for trace in traces:
        amounts = _finite(np.hstack([_input_breaches(problem, trace), breaches(problem, trace)]))
        worst = np.maximum(worst, amounts.max(axis=0))
    return [{"limit": label, "by": float(by)} for label, by in zip(labels, worst, strict=True) if by > 0]


def _input_breaches(problem: Problem, trace: LoopTrace) -> Array:
    """(N, 2 x inputs): by how much each input broke its bounds, and then its rate."""
    parts, u = problem.split(trace.points), trace.steps.u.astype(np.float64)
    lower, upper, down, up = input_limits(problem, parts)[:, :, 0]
    change = u - parts.previous
    room = ROUNDING * (np.abs(u) + np.abs(change)) if trace.steps.u.dtype == np.float64 else 0.0  # none for the C
    beyond = np.maximum(lower - u, u - upper), np.maximum(down - change, change - up)
    return np.hstack([np.where(amounts > room, amounts, 0.0) for amounts in beyond])


def breaches(problem: Problem, trace: LoopTrace) -> Array:
    """(N, path constraints): by how much the plant broke each hard one; 0 within its tolerance and its rounding."""
    path = problem.constraints[: problem.n_path_constraints]
    if all(c.soft or c.shared for c in path):
        return np.zeros((len(trace.points), len(path)))
    coefficients, stacks = _stacks(problem, trace)
    with np.errstate(all="ignore"):
        sizes = np.abs(stacks + problem.origin)
        for part in ("x", "next"):
            sizes[:, problem.stack[part]] += state_sizes(problem)
        sizes[:, problem.stack["u"]] += _LEAST_INPUT * max(np.abs(trace.steps.u).max(), 1.0)
        slopes = np.abs(problem.constraint_map.at(coefficients))[:, : len(path)]
        slack = ROUNDING * (slopes @ sizes[:, :, None])[:, :, 0] + [c.tolerance for c in path]
        excess = _excess(problem, coefficients, stacks)
        return np.where((excess > slack) & np.array([not (c.soft or c.shared) for c in path], dtype=bool), excess, 0.0)


def loop_cost(problem: Problem, trace: LoopTrace) -> float:
    """The stage costs along the trace, with the penalties of soft constraints."""
    coefficients, stacks = _stacks(problem, trace)
    path = problem.constraints[: problem.n_path_constraints]
    with np.errstate(all="ignore"):
        excess = np.maximum(_excess(problem, coefficients, stacks), 0.0)
        penalties = excess @ [c.linear for c in path] + excess**2 @ [c.quadratic for c in path]
        costs = stage_cost(problem, -1, coefficients, stacks) + penalties
    return float(np.nan_to_num(costs, posinf=0.0, neginf=0.0).sum())


def input_distances(problem: Problem, u: Array, exact_plans: Array) -> list[dict[str, Any]]:
    """Of the applied inputs from exact MPC's at the same points, where it has a plan."""
    distances = np.abs(u - exact_plans[:, : problem.n_inputs])
    distances = distances[np.isfinite(distances).all(axis=1)]
    return [
        {"input": entry.name, "unit": entry.unit, "max": float(own.max()), "rms": float(np.sqrt(np.mean(own**2)))}
        for entry, own in zip(problem.inputs, distances.T, strict=True)
        if len(own)
    ]


def extremes(problem: Problem, traces: Sequence[LoopTrace]) -> Array:
    """(2, n_columns): the least and the most that the controller was given, in the loops that did not run away."""
    kept = [trace.points for trace in traces if not (diverged(problem, trace) or runaway(problem, trace))]
    low, high = problem.ranges
    return np.array(
        [np.min([high, *(p.min(axis=0) for p in kept)], axis=0), np.max([low, *(p.max(axis=0) for p in kept)], axis=0)]
    )


def range_exits(problem: Problem, visited: Array) -> list[dict[str, Any]]:
    """Each signal that left the range in which it was sampled, and the range that would `cover` it."""
    exits, first = [], 0
    for signal in problem.signals:
        own = visited[:, first : (first := first + len(problem.columns_of(signal)))]
        low, high = min(float(own[0].min()), signal.low), max(float(own[1].max()), signal.high)
        by = max(signal.low - low, high - signal.high)
        noted = _NOTED * (signal.high - signal.low) + ROUNDING * max(abs(signal.low), abs(signal.high))
        if by > noted and signal.name not in _angles(problem):
            stated = [signal.low, signal.high]
            exits.append({"signal": signal.name, "unit": signal.unit, "range": stated, "by": by, "cover": [low, high]})
    return exits


def _angles(problem: Problem) -> set[str]:
    """The signals that wrap, and so have no range to leave."""
    return {state.name for state in problem.states if state.period} | {bearing.name for bearing in problem.bearings}


def _stacks(problem: Problem, trace: LoopTrace) -> tuple[Array, Array]:
    """The coefficients and the stack of each step, with the plant's own states and disturbances.

    A kick comes after the step: no controller could have kept a limit against it.
    """
    true = trace.scenario.disturbance[: len(trace.points), None].astype(np.float32)
    parts, states = (
        replace(problem.split(trace.points), disturbance=true),
        trace.states - problem.origin[problem.stack["x"]],
    )
    stacks = stack_at(problem, parts, 0, states[:-1], trace.steps.u.astype(np.float64)[:, None])
    stacks[:, problem.stack["next"]] = states[1:] - kicks_of(problem, trace.scenario)[: len(trace.points)]
    turned = problem.wrapped(trace.states[:-1], near=parts.state) - trace.states[:-1]
    for part in ("x", "next"):
        stacks[:, problem.stack[part]] += np.nan_to_num(turned)
    return problem.coefficients.at(parts.scheduling[:, 0]), stacks


def _excess(problem: Problem, coefficients: Array, stacks: Array) -> Array:
    """(N, path constraints): how far each is beyond its nearer limit. The plant need keep only those of step 0."""
    path = problem.constraints[: problem.n_path_constraints]
    values = problem.constraint_map.times(coefficients, stacks)[:, : len(path)] + [c.shift for c in path]
    excess = np.maximum([c.lower for c in path] - values, values - [c.upper for c in path])
    excess -= [c.backoff for c in path]
    return np.where(np.array([c.holds_at(0) for c in path], dtype=bool), excess, -np.inf)


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, nan=1e300, posinf=1e300)
