"""The cost, measured from the steady state, so that no weight pulls the loop off its references.

Each weighted error has its own steady value taken off. That of an output with a reference is 0 already.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from certmpc.algebra.affine import OFFSET, Affine
from certmpc.arrays import Array
from certmpc.io.document import Entry
from certmpc.model.discrete.region import Region
from certmpc.model.problem import Problem
from certmpc.model.stage import LinearMap
from certmpc.observer.design.steady import SteadyStates, Written, root
from certmpc.observer.design.tabulation import Tabulated, corners, tabulate
from certmpc.reader.lowering import Lowering

# As shares of an error's size:
_NOTHING = 1e-6  # what is left by rounding, or by an approximated step
_ACCURACY = 1e-4  # of a table
_NOTICEABLE = 1e-3
_ROUGH = 1e-2  # a table that is worse gets a warning
_ABSURD = 1e3  # a steady value so far out comes from a pole, and would swamp the checker's margins
_MOST_POINTS = 256
_SAMPLES = 48


class Targets:
    """The errors stand in one list: the outputs', the inputs', and the states' of `Q_terminal: lqr`."""

    def __init__(self, problem: Problem, written: Written) -> None:
        outputs, by_lqr = list(written.outputs), written.by_lqr
        self.problem, self.by_lqr, self.region = problem, by_lqr, Region.of(problem.all_scheduling)
        self.names = [*outputs, *(entry.name for entry in problem.inputs)]
        self.maps = [problem.tracking.errors, problem.effort.errors[: problem.n_inputs]]
        self.maps += [problem.terminal_tracking.errors] * by_lqr
        slots = np.concatenate([matrix.slots.ravel() for matrix in (problem.dynamics, *self.maps)])
        self.variables = problem.coefficients.variables(slots[slots >= 0].tolist())
        middle = (self.region.low + self.region.high) / 2
        self.samples = np.vstack([middle, self.region.inside()[: _SAMPLES * bool(problem.all_scheduling)]])
        self.steady = steady = SteadyStates(problem, self.samples, written)
        self.outputs, self.inputs = slice(0, len(outputs)), slice(len(outputs), len(self.names))

        spans = [u.upper - u.lower for u in problem.inputs]
        inputs = np.where(np.isfinite(spans) & (np.array(spans) > 0), spans, steady.input_units)
        units = problem.stack.held(steady.state_units, np.minimum(inputs, _ABSURD * steady.input_units))
        errors = np.abs([self._errors(q) for q in self.samples]).max(axis=0)
        sizes = errors[:, : len(units)] @ units + errors[:, len(units) : -1] @ steady.signal_units[:-1]
        self.sizes = np.where(sizes > 0, sizes, 1.0)[:, None]
        pulled = np.diag(steady.input_weight) > 0
        self.shifted = np.concatenate(
            [steady.weighted, pulled & ~steady.stated, steady.resting[: None if by_lqr else 0]]
        )

        # The part of the errors that stays where the references contradict each other.
        tracked = root(steady.output_weight, steady.tracked)
        self.missed = np.linalg.pinv(tracked) @ tracked * np.outer(steady.tracked, steady.tracked)
        self.kept = np.vstack([self.missed, np.zeros((problem.n_inputs, len(outputs)))])
        if by_lqr:
            observed = self._errors(middle)[self.outputs, problem.stack["next"]]
            self.kept = np.vstack([self.kept, np.linalg.pinv(observed) @ self.missed])

    def applied(self, lowering: Lowering, entry: Entry) -> Problem:
        """The problem with its new cost, or as it was where there is no steady state. Its remarks say which."""
        problem = self.problem
        if obstacle := self._obstacle():
            problem.remarks.warnings.append(f"steady offset: no targets were derived, since {obstacle}")
            return problem
        exact = np.array([self._shifts(q) for q in self.samples])
        tolerance = _ACCURACY * np.maximum(np.abs(exact).max(axis=(0, 2)), _ROUGH)[:, None]
        ranges = np.array([self.region.low, self.region.high])
        kinks = corners(problem.coefficients, self.variables, ranges)
        table = tabulate(self._shifts, ranges, kinks, tolerance, _MOST_POINTS)
        if np.abs(table.values).max() > _ABSURD:
            problem.remarks.warnings.append(
                "steady offset: no targets were derived, since they grow without bound within the ranges of the "
                "scheduling; narrow those, or weigh R_rate in place of R"
            )
            return problem
        self._remark(table, float((np.abs(table.at(self.samples) - exact) / tolerance).max()) * _ACCURACY)

        values = -table.values * self.sizes / self.steady.signal_units
        negligible = _NOTHING * self.sizes / self.steady.signal_units
        with entry.blamed():
            cells = [
                [_form(lowering, table, values[..., i, j], small) for j, small in enumerate(row)]
                for i, row in enumerate(negligible)
            ]
            tracking = replace(problem.tracking, errors=_added(lowering, self.maps[0], cells[self.outputs], entry))
            effort = replace(problem.effort, errors=_added(lowering, problem.effort.errors, cells[self.inputs], entry))
            final = _added(lowering, self.maps[2], cells[self.inputs.stop :], entry) if self.by_lqr else tracking.errors
        terminal = replace(problem.terminal_tracking, errors=final)
        return replace(
            problem, coefficients=lowering.coefficients, tracking=tracking, terminal_tracking=terminal, effort=effort
        )

    def _errors(self, scheduling: Array) -> Array:
        coefficients = self.problem.coefficients.at(scheduling[None])
        return np.vstack([matrix.at(coefficients)[0] for matrix in self.maps])

    def _settled(self, scheduling: Array) -> Array:
        """(errors, signals): each error's steady value."""
        return np.asarray(self._errors(scheduling) @ self.steady.at(scheduling).stack)

    def _shifts(self, scheduling: Array) -> Array:
        """What is taken off each error, as a share of its size."""
        settled = self._settled(scheduling)
        return np.asarray((settled - self.kept @ settled[self.outputs]) * self.shifted[:, None] / self.sizes)

    def _obstacle(self) -> str | None:
        problem = self.problem
        states = [s.name for s, resting in zip(problem.states, self.steady.resting, strict=True) if resting]
        signals = [f"under '{s.name}'" for s in problem.disturbances + problem.references] + ["against its constants"]
        for scheduling in self.samples:
            for i, j in np.argwhere(np.abs(self.steady.at(scheduling).motion) > _NOTICEABLE).tolist():
                return f"no constant input keeps '{states[i]}' at rest {signals[j]}"
        return None

    def _remark(self, table: Tabulated, error: float) -> None:
        problem, steady, warnings = self.problem, self.steady, self.problem.remarks.warnings
        moved = np.abs(table.values).reshape(-1, *table.values.shape[-2:]).max(axis=(0, 2)) > _NOTHING
        parts = [f"the input {name}" for name in _chosen(self.names[self.inputs], moved[self.inputs])]
        parts += [f"the output {name}" for name in _chosen(self.names[self.outputs], moved[self.outputs])]
        parts += ["the terminal state"] * bool(moved[self.inputs.stop :].any())
        if parts:
            problem.remarks.notes.append(
                f"observer: to leave no offset, the cost weighs the distance from the steady state, for "
                f"{', '.join(parts)}; 'offset_free: false' keeps the cost as it is written"
            )
        if error > _ROUGH:
            warnings.append(f"steady offset: a table of the scheduling holds the targets only to {error:.0%}")

        settled = np.array([self._settled(q) for q in self.samples])
        missed = np.abs(self.missed @ settled[:, self.outputs] / self.sizes[self.outputs]).max(axis=(0, 2))
        if names := _chosen(self.names, missed > _NOTICEABLE):
            warnings.append(
                f"steady offset: the inputs cannot hold {', '.join(names)} at all references and disturbances; "
                "where they cannot, the weights trade the errors off"
            )
        off = np.abs(settled / self.sizes).max(axis=(0, 2)) > _NOTICEABLE
        heaviest = int(np.argmax(steady.costs))
        if not steady.tracked.any() and steady.weighted[heaviest] and off[heaviest]:
            warnings.append(
                f"steady offset: {self.names[heaviest]} does not settle at 0, since the inputs cannot hold all outputs "
                "there against the disturbances; give a reference to those that must be held"
            )
        for name in _chosen(self.names[self.inputs], off[self.inputs] & steady.stated & steady.input_weight.any(0)):
            warnings.append(
                f"steady offset: the 'target' of {name} is not the input that holds the outputs against the "
                "disturbances; remove it, and the right one is derived"
            )
        slacks = range(problem.stack["u"].stop - problem.n_slacks, problem.stack["u"].stop)
        pulls = np.delete(problem.linear_cost[0, problem.stack.moving].pattern, slacks)
        if steady.weighted.any() and pulls.any():
            warnings.append("steady offset: the linear cost pulls the loop away from its steady state")
        warnings.extend(self._beyond_bounds())

    def _beyond_bounds(self) -> list[str]:
        """Of inputs whose steady value, somewhere within the ranges, is one that they cannot take."""
        problem, stack = self.problem, self.problem.stack
        slopes = np.array([self.steady.at(q).stack[stack["u"]] for q in self.samples]) / self.steady.signal_units
        ends = np.array([(s.low, s.high) for s in problem.disturbances + problem.references] + [(1.0, 1.0)])
        terms = slopes[..., None] * (ends - problem.origin[stack.moving.stop :, None])
        lowest = terms.min(axis=3).sum(axis=2).min(axis=0) + problem.origin[stack["u"]]
        highest = terms.max(axis=3).sum(axis=2).max(axis=0) + problem.origin[stack["u"]]
        slack = _NOTICEABLE * self.sizes[self.inputs, 0]
        return [
            f"steady offset: within the ranges, holding the outputs takes {u.name} from {low:.3g} to {high:.3g}, "
            "which is beyond its bounds"
            for u, low, high, room in zip(problem.inputs, lowest, highest, slack, strict=True)
            if self.steady.weighted.any() and max(u.lower - low, high - u.upper) > room
        ]


def _chosen(names: Sequence[str], which: Array) -> list[str]:
    return [names[i] for i in np.flatnonzero(which).tolist()]


def _form(lowering: Lowering, table: Tabulated, values: Array, negligible: float) -> Affine:
    """One entry as an expression of scheduling, without the axes along which it hardly changes."""
    algebra = lowering.algebra
    if np.abs(values).max() <= negligible:
        return algebra.number(0.0)
    flat = [np.ptp(values, axis=axis).max() <= negligible for axis in range(values.ndim)]
    values = values[tuple(0 if is_flat else slice(None) for is_flat in flat)]
    points = [axis for axis, is_flat in zip(table.points, flat, strict=True) if not is_flat]
    arguments = [algebra.scheduling(i) for i, is_flat in zip(table.variables, flat, strict=True) if not is_flat]

    # A table has two axes at most. Each node of the others weighs one such table.
    total = algebra.number(0.0)
    for node in itertools.product(*(range(len(axis)) for axis in points[:-2])):
        term = algebra.table(points[-2:], values[node], arguments[-2:])
        for k, axis, argument in zip(node, points, arguments, strict=False):
            term = term * algebra.table([axis], np.eye(len(axis))[k], [argument])
        total += term
    return total


def _added(lowering: Lowering, errors: LinearMap, cells: Sequence[Sequence[Affine]], entry: Entry) -> LinearMap:
    """`cells` go to the signals' columns of the first rows."""
    rows, first = lowering.cells(errors), lowering.stack.moving.stop
    for row, added in zip(rows, cells, strict=False):
        for j, form in enumerate(added, first):
            row[j] = lowering.algebra.collect(row[j] + form.terms.get(OFFSET, ()))
    return lowering.matrix(rows, len(lowering.stack), entry)
