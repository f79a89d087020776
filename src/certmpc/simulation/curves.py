"""A closed loop as named signals over time, each with its reference, its limits and its estimate."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from certmpc.arrays import Array
from certmpc.model.bearings import nearest_turn
from certmpc.model.problem import Constraint, Input, Problem, Signal
from certmpc.model.rollout import input_limits, stack_at
from certmpc.model.stage import LinearMap
from certmpc.simulation.loop import LoopTrace, state_sizes


@dataclass(frozen=True)
class Curve:
    """Entry k of each array is at the time k dt. A `held` signal keeps its value over the step.

    A `given` one is the scenario's, and no controller changes it. `size` is a usual magnitude, for its rounding.
    """

    name: str
    unit: str
    values: Array
    held: bool = False
    limits: list[Array] = field(default_factory=list)
    reference: Array | None = None
    estimate: Array | None = None
    given: bool = False
    is_constraint: bool = False
    size: float = 0.0


def curves_of(problem: Problem, trace: LoopTrace) -> list[Curve]:
    """States, the plant's own, outputs that are not just states, inputs and given signals, as they truly were."""
    with np.errstate(all="ignore"):  # a loop may have diverged
        loop = _Loop(problem, trace)
        states, outputs = {curve.name: curve for curve in loop.states()}, []
        for output in loop.outputs():
            state = states.get(output.name)
            if state and not output.held and _same(output.values, state.values):
                states[state.name] = replace(state, reference=output.reference)
            else:
                outputs.append(output)
        states |= {s.name: _wrapped(states[s.name], s) for s in problem.states if s.period}
        return [*states.values(), *loop.own_states(), *outputs, *loop.inputs(), *loop.signals()]


def constraint_curves(problem: Problem, trace: LoopTrace) -> list[Curve]:
    """Those that bind the plant, other than a state's bounds. What varies in a limit is taken off the value."""
    with np.errstate(all="ignore"):
        return list(_Loop(problem, trace).constraints())


class _Loop:
    def __init__(self, problem: Problem, trace: LoopTrace) -> None:
        self.problem, self.trace, self.count = problem, trace, len(trace.points)
        self.given = problem.split(trace.points)
        before = problem.wrapped(trace.states[:-1])
        self.after = trace.states[1:] + (before - trace.states[:-1])  # not yet wrapped
        points = trace.scenario.points(problem, np.arange(self.count), before, self.given.past)
        self.true, self.u = problem.split(points), trace.steps.u.astype(np.float64)
        origin = problem.origin[problem.stack["x"]]
        self.coefficients = problem.coefficients.at(self.true.scheduling[:, 0])
        self.stacks = stack_at(problem, self.true, 0, before - origin, self.u[:, None])
        self.stacks[:, problem.stack["next"]] = self.after - origin
        self.stacks[:, problem.stack["u"].stop - problem.n_slacks : problem.stack["u"].stop] = 0.0  # limits as stated
        self.sizes = np.abs(self.stacks + problem.origin).max(axis=0)
        self.sizes[problem.stack["x"]] = self.sizes[problem.stack["next"]] = state_sizes(problem)
        self.sizes[problem.stack["u"]] = [_size_of(entry, self.u) for entry in problem.inputs]

    def states(self) -> Iterator[Curve]:
        problem, values = self.problem, self.problem.constraint_map.times(self.coefficients, self.stacks)
        for i, state in enumerate(problem.states):
            truth, limits = np.append(problem.wrapped(self.trace.states[0])[i], self.after[:, i]), []
            for c, value, pattern in zip(problem.constraints, values.T, problem.constraint_map.pattern, strict=True):
                if c.label == f"{state.name} bounds" and c.holds_at(0):
                    # The row is the state less the part of its limit that varies.
                    varying = truth[1:] - value - c.shift if pattern.sum() > 1 else np.zeros(self.count)
                    limits += [np.append(varying[0], varying) + limit for limit in _as_written(c)]
            estimate = self.given.state[:, i] if problem.observer else None
            yield Curve(state.name, state.unit, truth, limits=limits, estimate=estimate, size=self.sizes[i])

    def own_states(self) -> Iterator[Curve]:
        plant, states = self.trace.scenario.plant, self.trace.own_states
        if plant and states is not None:
            yield from (Curve(name, "", values) for name, values in zip(plant.own_states, states.T, strict=True))

    def constraints(self) -> Iterator[Curve]:
        problem = self.problem
        of_states = {f"{state.name} bounds" for state in problem.states}
        rows = self._over_time(problem.constraint_map[: problem.n_path_constraints])
        by_label: dict[str, list[Curve]] = {}
        for c, (values, held, size) in zip(problem.constraints, rows, strict=False):
            if c.backoff and not c.holds_at(0):  # an input's limit, tightened for the later steps
                continue
            limits = [np.full(len(values), limit) for limit in _as_written(c)]
            curve = Curve(c.label, "", values + float(c.shift), held, limits, is_constraint=True, size=size)
            by_label.setdefault(c.label, []).append(curve)
        for label, curves in by_label.items():
            if label not in of_states:
                yield curves[0] if len(curves) == 1 else self._room(curves)

    def _room(self, rows: list[Curve]) -> Curve:
        """Of a constraint with many rows, as a polygon has: the distance to the nearest of their limits."""
        held = any(row.held for row in rows)
        rooms = [np.minimum(row.values - row.limits[0], row.limits[1] - row.values) for row in rows]
        room = np.min([values[-self.count :] if held else values for values in rooms], axis=0)
        return Curve(
            f"{rows[0].name}: room", "", room, held, [np.zeros(len(room))], is_constraint=True, size=rows[0].size
        )

    def outputs(self) -> Iterator[Curve]:
        problem, stack, stated = self.problem, self.problem.stack, self.problem.outputs
        references = {signal.name: j for j, signal in enumerate(problem.references)}
        given = (self.stacks + problem.origin)[[0, *range(self.count)], stack["ref"]]
        for name, (values, held, size) in zip(stated.names, self._over_time(stated.errors), strict=True):
            unit, reference = "", None
            if (j := references.get(f"{name}_ref")) is not None:
                values = values + given[int(held) :, j]
                unit = problem.references[j].unit
                reference = self.trace.scenario.reference[int(held) : self.count + 1, j]
            yield Curve(name, unit, values, held, reference=reference, size=size)

    def _over_time(self, rows: LinearMap) -> Iterator[tuple[Array, bool, float]]:
        """Each row's values, whether it is held, and its size. One with an input is taken at the start of a step."""
        stack = self.problem.stack
        first = self.stacks[:1].copy()  # a step that ends in the first state
        first[:, stack["next"]] = first[:, stack["x"]]
        values = rows.times(self.coefficients[[0, *range(self.count)]], np.vstack([first, self.stacks]))
        sizes = np.abs(rows.at(self.coefficients[:1])[0]) @ self.sizes
        for own, pattern, size in zip(values.T, rows.pattern, sizes, strict=True):
            held = bool(np.delete(pattern[stack["u"]], self.problem.variables).any())
            yield own[int(held) :], held, size

    def inputs(self) -> Iterator[Curve]:
        limits = np.broadcast_to(input_limits(self.problem, self.true)[:2, :, 0], (2, *self.u.shape))
        for i, entry in enumerate(self.problem.inputs):
            size = _size_of(entry, self.u)
            yield Curve(entry.name, entry.unit, self.u[:, i], held=True, limits=list(limits[:, :, i]), size=size)

    def signals(self) -> Iterator[Curve]:
        problem, scenario, observer = self.problem, self.trace.scenario, self.problem.observer
        for signal, values in zip(problem.scheduling, scenario.scheduling.T, strict=True):
            yield Curve(signal.name, signal.unit, values[: self.count], held=True, given=True)
        for j, signal in enumerate(problem.disturbances):
            estimate = self.given.disturbance[:, 0, j] if observer and signal.name in observer.unknown else None
            values = scenario.disturbance[: self.count, j]
            yield Curve(signal.name, signal.unit, values, held=True, estimate=estimate, given=True)


def _as_written(constraint: Constraint) -> tuple[float, float]:
    """Its limits before any tightening. A tolerance that has no place in the file was a part of that."""
    outward = constraint.backoff + (0.0 if constraint.place else constraint.tolerance)
    return float(constraint.lower - outward), float(constraint.upper + outward)


def _size_of(entry: Input, applied: Array) -> float:
    """Its nearest bound other than 0. Without one, a small share of the largest of all inputs, in whatever unit."""
    bounds = [abs(bound) for bound in (entry.lower, entry.upper) if bound and np.isfinite(bound)]
    return min(bounds, default=1e-6 * max(float(np.abs(applied).max()), 1.0))


def _wrapped(curve: Curve, state: Signal) -> Curve:
    def within(values: Array) -> Array:
        return nearest_turn(values, np.array(state.period), np.array((state.low + state.high) / 2))

    reference = None if curve.reference is None else within(curve.reference)
    return replace(curve, values=within(curve.values), reference=reference)


def _same(first: Array, second: Array) -> bool:
    finite = np.isfinite(first) & np.isfinite(second)
    return bool(np.allclose(first[finite], second[finite], rtol=1e-9, atol=1e-12))
