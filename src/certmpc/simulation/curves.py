"""A closed loop as named signals over time, each with its reference, its limits and its estimate."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from certmpc.arrays import Array
from certmpc.model.problem import Problem
from certmpc.model.rollout import input_limits, stack_at
from certmpc.simulation.loop import LoopTrace


@dataclass(frozen=True)
class Curve:
    """Entry k of each array is at the time k dt. A `held` signal keeps its value over the step."""

    name: str
    unit: str
    values: Array
    held: bool = False
    limits: list[Array] = field(default_factory=list)
    reference: Array | None = None
    estimate: Array | None = None


def curves_of(problem: Problem, trace: LoopTrace) -> list[Curve]:
    """States, outputs that are not just states, inputs, scheduling and disturbances, as they truly were."""
    with np.errstate(all="ignore"):  # a loop may have diverged
        loop = _Loop(problem, trace)
        states, outputs = {curve.name: curve for curve in loop.states()}, []
        for output in loop.outputs():
            state = states.get(output.name)
            if state and not output.held and _same(output.values, state.values):
                states[state.name] = replace(state, reference=output.reference)
            else:
                outputs.append(output)
        return [*states.values(), *outputs, *loop.inputs(), *loop.signals()]


class _Loop:
    def __init__(self, problem: Problem, trace: LoopTrace) -> None:
        self.problem, self.trace, self.count = problem, trace, len(trace.points)
        self.given = problem.split(trace.points)
        points = trace.scenario.points(problem, np.arange(self.count), trace.states[:-1], self.given.past)
        self.true, self.u = problem.split(points), trace.steps.u.astype(np.float64)
        deviations = trace.states - problem.origin[problem.stack["x"]]
        self.coefficients = problem.coefficients.at(self.true.scheduling[:, 0])
        self.stacks = stack_at(problem, self.true, 0, deviations[:-1], self.u[:, None])
        self.stacks[:, problem.stack["next"]] = deviations[1:]

    def states(self) -> Iterator[Curve]:
        problem, values = self.problem, self.problem.constraint_map.times(self.coefficients, self.stacks)
        for i, state in enumerate(problem.states):
            truth, limits = self.trace.states[:, i], []
            for c, value, pattern in zip(problem.constraints, values.T, problem.constraint_map.pattern, strict=True):
                if c.label == f"{state.name} bounds" and c.holds_at(0):
                    # The row is the state less the part of its limit that varies.
                    varying = truth[1:] - value - c.shift if pattern.sum() > 1 else np.zeros(self.count)
                    limits += [np.append(varying[0], varying) + limit for limit in (c.lower, c.upper)]
            estimate = self.given.state[:, i] if problem.observer else None
            yield Curve(state.name, state.unit, truth, limits=limits, estimate=estimate)

    def outputs(self) -> Iterator[Curve]:
        """One with an input in it is taken at the start of each step, and any other at its end."""
        problem, stack, stated = self.problem, self.problem.stack, self.problem.outputs
        first = self.stacks[:1].copy()  # a step that ends in the first state
        first[:, stack["next"]] = first[:, stack["x"]]
        stacks = np.vstack([first, self.stacks])
        coefficients = problem.coefficients.at(self.true.scheduling[[0, *range(self.count)], 0])
        references = {signal.name: j for j, signal in enumerate(problem.references)}
        rows = zip(stated.names, stated.errors.times(coefficients, stacks).T, stated.errors.pattern, strict=True)
        for name, values, pattern in rows:
            held, unit, reference = bool(pattern[stack["u"]].any()), "", None
            if (j := references.get(f"{name}_ref")) is not None:
                values = values + stacks[:, stack["ref"]][:, j] + problem.origin[stack["ref"]][j]
                unit = problem.references[j].unit
                reference = self.trace.scenario.reference[int(held) : self.count + 1, j]
            yield Curve(name, unit, values[int(held) :], held, reference=reference)

    def inputs(self) -> Iterator[Curve]:
        limits = np.broadcast_to(input_limits(self.problem, self.true)[:2, :, 0], (2, *self.u.shape))
        for i, entry in enumerate(self.problem.inputs):
            yield Curve(entry.name, entry.unit, self.u[:, i], held=True, limits=list(limits[:, :, i]))

    def signals(self) -> Iterator[Curve]:
        problem, scenario, observer = self.problem, self.trace.scenario, self.problem.observer
        for signal, values in zip(problem.scheduling, scenario.scheduling.T, strict=True):
            yield Curve(signal.name, signal.unit, values[: self.count], held=True)
        for j, signal in enumerate(problem.disturbances):
            estimate = self.given.disturbance[:, 0, j] if observer and signal.name in observer.unknown else None
            yield Curve(signal.name, signal.unit, scenario.disturbance[: self.count, j], held=True, estimate=estimate)


def _same(first: Array, second: Array) -> bool:
    finite = np.isfinite(first) & np.isfinite(second)
    return bool(np.allclose(first[finite], second[finite], rtol=1e-9, atol=1e-12))
