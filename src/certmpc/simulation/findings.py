"""The figures of closed loops, as sentences for the user."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.model.memory import augmented, stage_matrix
from certmpc.model.problem import Problem
from certmpc.simulation.figures import diverged, extremes, range_exits, runaway, violations, worst_breaches
from certmpc.simulation.integrator import TOLERANCE
from certmpc.simulation.loop import LoopTrace

_UNSTABLE = 1.003  # a pole beyond this nearly doubles a state in 200 steps
_MOST_NAMED = 4  # limits
_MOST_CORNERS = 64
_REMEDY = "lengthen the horizon, set Q_terminal: lqr, or weigh the states that grow"


def describe_exact(problem: Problem, trace: LoopTrace) -> list[str]:
    """What exact MPC's own loop says about the tuning and the ranges."""
    lines = []
    if trace.scenario.plant and np.isnan(trace.states[-1]).any():
        time = problem.dt * (len(trace.points) - 1)
        lines.append(f"the plant's equations have no finite solution in the step from t = {time:g}")
    elif diverged(problem, trace):
        lines.append(_divergence(problem, ""))
    elif leaving := runaway(problem, trace):
        lines.append(_runaway(leaving, ""))
    if trace.accuracy > TOLERANCE:
        lines.append(
            f"the plant's equations jump or turn so often that they were integrated only to {trace.accuracy:.0e} of "
            "a state's range; write a jump with sign() or step(), and leave out what is much too fast"
        )
    if without := np.count_nonzero(~trace.steps.certified):
        lines.append(f"no plan keeps the hard limits at {without:,} steps, where the softened problem is solved")
    if broken := np.count_nonzero(violations(problem, trace)):
        lines.append(f"a hard limit is broken at {broken:,} steps{describe_breaches(worst_breaches(problem, [trace]))}")
    return lines + describe_exits(range_exits(problem, extremes(problem, [trace])))


def describe_tuning(problem: Problem, loops: Mapping[str, Any], episodes: Mapping[str, Any]) -> list[str]:
    """From the figures of each scenario, and of the episodes. Empty unless exact MPC itself loses the plant."""
    places = [name for name, loop in loops.items() if loop["diverged_exact"]]
    if (exact := episodes["exact"])["diverged"]:
        places.append(f"{exact['diverged']:,} of {exact['episodes']:,} episodes")
    if places:
        return [_divergence(problem, f" in {', '.join(places)}")]
    if (pole := largest_pole(problem)) > _UNSTABLE:
        unstable = f"exact MPC itself has a pole at |z| = {pole:.4g} where no limit binds"
        return [f"{unstable}, so the tuning is at fault: {_REMEDY}"]
    return [_runaway(loop["runaway_exact"], f" in {name}") for name, loop in loops.items() if loop.get("runaway_exact")]


def describe_exits(exits: Iterable[Mapping[str, Any]]) -> list[str]:
    """One sentence for each signal, however many loops it left its range in."""
    by_signal: dict[str, list[Mapping[str, Any]]] = {}
    for entry in exits:
        by_signal.setdefault(entry["signal"], []).append(entry)
    lines = []
    for signal, entries in by_signal.items():
        (low, high), by = entries[0]["range"], max(entry["by"] for entry in entries)
        step = 10.0 ** (math.floor(math.log10(by)) - 1)  # the cover is rounded outward to this
        least, most = min(e["cover"][0] for e in entries), max(e["cover"][1] for e in entries)
        least = math.floor(least / step) * step if least < low else low
        most = math.ceil(most / step) * step if most > high else high
        amount = f"{by:.3g} {entries[0]['unit']}".rstrip()
        lines.append(
            f"{signal} left its range [{low:g}, {high:g}] by {amount}; [{least:.9g}, {most:.9g}] would cover it"
        )
    return lines


def describe_breaches(broken: Iterable[Mapping[str, Any]]) -> str:
    """As in " (x bounds by up to 0.3)", over any number of loops. Nothing, if no limit was broken."""
    largest: dict[str, float] = {}
    for entry in broken:
        largest[entry["limit"]] = max(largest.get(entry["limit"], 0.0), entry["by"])
    named = [f"{limit} by up to {by:.3g}" for limit, by in largest.items()]
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED:] = [f"and {len(named) - _MOST_NAMED} more"]
    return f" ({', '.join(named)})" if named else ""


def describe_distances(distances: Iterable[Mapping[str, Any]]) -> str:
    """The largest of each input, over any number of loops."""
    largest: dict[tuple[str, str], float] = {}
    for entry in distances:
        key = entry["input"], entry["unit"]
        largest[key] = max(largest.get(key, 0.0), entry["max"])
    return ", ".join(f"{name} {size:.2g} {unit}".rstrip() for (name, unit), size in largest.items())


def largest_pole(problem: Problem) -> float:
    """Of the loop of exact MPC without its limits, with the scheduling frozen at corners and middles of its ranges."""
    grid = itertools.product(*((s.low, (s.low + s.high) / 2, s.high) for s in problem.all_scheduling))
    return max(_pole(problem, np.array(q)) for q in itertools.islice(grid, _MOST_CORNERS))


def _pole(problem: Problem, scheduling: Array) -> float:
    """Riccati's recursion over the horizon gives the gain of the first step."""
    coefficients, nu = problem.coefficients.at(scheduling), problem.n_inputs
    size = augmented(problem, coefficients).size
    value = closed = np.zeros((size, size))
    for k in reversed(range(problem.horizon)):
        step = augmented(problem, coefficients, holding=k not in problem.first_steps)
        following = step.following[:, : size + nu]
        total = stage_matrix(problem, step, coefficients, k)[: size + nu, : size + nu] + following.T @ value @ following
        if not np.isfinite(total).all():
            return math.inf
        feedback = np.vstack([np.eye(size), -np.linalg.lstsq(total[size:, size:], total[size:, :size], rcond=1e-14)[0]])
        value, closed = feedback.T @ total @ feedback, following @ feedback
    return float(np.abs(np.linalg.eigvals(closed)).max())


def _runaway(leaving: Iterable[Mapping[str, Any]], where: str) -> str:
    amounts = ", ".join(f"{entry['signal']} by {entry['by']:.3g} {entry['unit']}".rstrip() for entry in leaving)
    return (
        f"the plant runs away under exact MPC{where}: it is outside its ranges and still leaving them ({amounts}); "
        "the inputs' limits cannot hold it against these signals, or the cost does not ask them to"
    )


def _divergence(problem: Problem, where: str) -> str:
    if (pole := largest_pole(problem)) > _UNSTABLE:
        cause = f"where no limit binds it has a pole at |z| = {pole:.4g}; {_REMEDY}"
    else:
        cause = (
            "it is stable on its model where no limit binds, so it reaches states from which the limits allow no "
            "return, or the plant differs; lengthen the horizon, add terminal constraints, or narrow the ranges"
        )
    return f"exact MPC itself diverges{where}, so the tuning is at fault: {cause}"
