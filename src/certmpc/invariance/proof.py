"""The conditions of the theorem in docs/certificate.md, checked in exact rational arithmetic.

It shares no code with `tube` and `sets`, and does not iterate. An inclusion is shown by weak duality, for which a
linear program only suggests the multipliers: any that are not negative give a true bound.
"""

from collections.abc import Iterator

import numpy as np
from flint import fmpq
from scipy.optimize import linprog

from certmpc.arrays import Array
from certmpc.invariance.design import Design, Polytope

_ABOVE = 1 + 1e-9  # covers the float64 rounding of sums and products of numbers that are not negative


def exact(values: Array | float) -> Array:
    return np.asarray(np.frompyfunc(lambda value: fmpq(*float(value).as_integer_ratio()), 1, 1)(values))


def _above(values: Array) -> Array:
    """Of exact numbers: their sizes in float64."""
    return np.asarray(np.abs(values).astype(float) * _ABOVE + np.finfo(float).tiny)


class _Bounded:
    """A polytope, within the box |z| <= box."""

    def __init__(self, polytope: Polytope, box: Array) -> None:
        self.polytope = polytope
        self.box = box
        self._normals, self._ends, self._box = map(exact, (polytope.normals, polytope.ends, box))

    def bound(self, objective: Array) -> fmpq:
        """For any y >= 0: objective . z <= y . ends + |objective - y normals| . box."""
        multipliers = self._multipliers(objective.astype(float))
        used = np.flatnonzero(multipliers > 0)
        y = exact(multipliers[used])
        return (y * self._ends[used]).sum() + np.abs(objective - y @ self._normals[used]) @ self._box

    def _multipliers(self, objective: Array) -> Array:
        """Those that make that bound least. The other variables are the two signs of the residual."""
        size = len(self.box)
        scale = np.abs(objective) @ self.box or 1.0
        equations = np.hstack([(self.polytope.normals * self.box).T, np.eye(size), -np.eye(size)])
        prices = np.append(self.polytope.ends, np.ones(2 * size))
        options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "presolve": False}
        result = linprog(prices, A_eq=equations, b_eq=objective * self.box / scale, options=options)
        return np.asarray(result.x[: len(self.polytope)] * scale if result.status == 0 else 0 * self.polytope.ends)


def faults(design: Design) -> Iterator[str]:
    """Each condition that is not shown to hold."""
    errors = _Errors(design)
    yield from _along_the_plan(design, errors)
    if design.invariant is not None and design.terminal is not None:
        yield from _at_the_end(design, design.invariant, design.terminal, errors)


class _Errors:
    """The distance from a plan obeys e+ = (A + B K) e + d, where the box of d at each step is among the `sources`."""

    def __init__(self, design: Design) -> None:
        plant, rounding = design.plant, design.rounding
        self.horizon = plant.problem.horizon
        self.closed, varied = self.closing(design, plant.step.middle, plant.step.spread)
        units = self.responses(exact(np.eye(len(plant.s))))
        self.sources = np.zeros((self.horizon, len(plant.s)))
        self.boxes = np.zeros((self.horizon + 1, len(plant.s)))
        for k in range(self.horizon):
            own = rounding.step + plant.step.size[:, plant.u] @ rounding.input + varied @ self.boxes[k]
            self.sources[k] = _ABOVE * own
            self.boxes[k + 1] = self.after(k + 1, units)

    @staticmethod
    def closing(design: Design, middle: Array, spread: Array) -> tuple[Array, Array]:
        """Of a matrix on the columns: its slope by s under the feedback, exactly, and how far that varies."""
        s, u, gain = design.plant.s, design.plant.u, design.regulator.gain
        return exact(middle[:, s]) + exact(middle[:, u]) @ exact(gain), spread[:, s] + spread[:, u] @ np.abs(gain)

    def responses(self, normals: Array) -> list[Array]:
        """The size of what each normal sees of a d, by its age."""
        sizes = []
        for _ in range(self.horizon):
            sizes.append(_above(normals))
            normals = normals @ self.closed
        return sizes

    def after(self, k: int, responses: list[Array]) -> Array:
        parts = (responses[age] @ self.sources[k - 1 - age] for age in range(k))
        return np.asarray(_ABOVE * sum(parts, np.zeros(len(responses[0]))))


def _along_the_plan(design: Design, errors: _Errors) -> Iterator[str]:
    plant, rounding = design.plant, design.rounding
    s, u, size = plant.s, plant.u, plant.rows.size
    box = errors.boxes.max(axis=0)
    if not np.all(_ABOVE * (rounding.far[s] + np.maximum(box, rounding.replay)) <= rounding.most[s]):
        yield "the states stay where the rounding is bounded"
    if not np.all(
        _ABOVE * (rounding.far[u] + np.abs(design.regulator.gain) @ box + rounding.input) <= rounding.most[u]
    ):
        yield "the inputs stay where the rounding is bounded"

    normals, varied = errors.closing(design, plant.rows.middle, plant.rows.spread)
    responses = errors.responses(normals)
    seen = [errors.after(k, responses) + varied @ errors.boxes[k] for k in range(errors.horizon + 1)]
    always = rounding.inset + size[:, s] @ rounding.replay + size[:, u] @ rounding.input
    for i, limit in enumerate(plant.limits):
        needed = [_ABOVE * (always[i] + seen[k + limit.on_next][i]) for k in range(errors.horizon)]
        if not np.all(design.tightening[:, i] >= needed):
            yield f"{limit.label} is tightened enough"


def _at_the_end(design: Design, invariant: Polytope, terminal: Polytope, errors: _Errors) -> Iterator[str]:
    plant, rounding, regulator = design.plant, design.rounding, design.regulator
    ns = len(plant.s)
    columns = plant.s + plant.constants
    sides = np.eye(ns, len(columns))
    normals = exact(np.vstack([invariant.normals, sides, -sides]))
    ends = exact(np.concatenate([invariant.ends, rounding.near[plant.s], rounding.near[plant.s]]))

    # The plant arrives in the set.
    accepted = _Bounded(terminal, rounding.most[columns])
    on_s = normals[:, :ns]
    away = errors.after(errors.horizon, errors.responses(on_s)) + _ABOVE * _above(on_s) @ rounding.replay
    if not all(accepted.bound(row) + exact(own) <= end for row, own, end in zip(normals, away, ends, strict=True)):
        yield "the terminal set leads into the invariant one"

    inside = _Bounded(invariant, rounding.near[columns])
    gain, feedforward, near = map(exact, (regulator.gain, regulator.feedforward, rounding.near))
    previews = [exact(plant.ends_of(column)) - exact(plant.origin[column]) for column in plant.previewed]

    def highest(row: Array, radius: Array) -> fmpq:
        """Of a row on the columns, give or take its radius, in the set and under the feedback."""
        on_u = row[plant.u]
        objective = np.concatenate([row[plant.s] + on_u @ gain, row[plant.constants] + on_u @ feedforward[:, :-1]])
        rest = row[-1] + on_u @ feedforward[:, -1] + np.abs(on_u) @ exact(rounding.input) + radius @ near
        rest += sum(max(row[column] * own) for column, own in zip(plant.previewed, previews, strict=True))
        return inside.bound(objective) + rest

    # There the feedback keeps the limits, and its inputs stay in the box.
    for column in plant.u:
        unit = exact(np.eye(plant.width)[column])
        if not max(highest(unit, 0 * unit), highest(-unit, 0 * unit)) <= near[column]:
            yield "the feedback stays where the rounding is bounded"
    for i, limit in enumerate(plant.limits):
        rows = exact(np.unique(plant.rows.vertices[:, i], axis=0))
        radius = exact(plant.rows.radius[i])
        for sign, end in ((1, limit.upper), (-1, -limit.lower)):
            if np.isfinite(end) and not all(
                highest(sign * row, radius) + exact(rounding.inset[i]) <= exact(end) for row in rows
            ):
                yield f"the invariant set keeps {limit.label}"

    # And it stays there. The constants do not move, so a row without s needs nothing.
    steps = exact(np.unique(plant.step.vertices, axis=0))
    for row, end in zip(normals, ends, strict=True):
        on_s = row[:ns]
        carried = exact(np.zeros(plant.width))
        carried[plant.constants] = row[ns:]
        radius = np.abs(on_s) @ exact(plant.step.radius)
        disturbance = np.abs(on_s) @ exact(rounding.step)
        if any(on_s != 0) and not all(highest(on_s @ step + carried, radius) + disturbance <= end for step in steps):
            yield "the set is invariant"
