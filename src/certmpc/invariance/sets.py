"""The maximal robust invariant set, by the iteration of Gilbert and Tan (1991) over the vertices of the model.

With artificial references it is the invariant set for tracking of Limon et al. (2008). Here each column is in units of
the box `near`, and a row (normal, -end) stands for row . (z, 1) <= 0.
"""

import itertools
from collections import deque

import numpy as np
from scipy.optimize import linprog

from certmpc.arrays import Array
from certmpc.invariance.design import NoDesignError, Polytope
from certmpc.invariance.regulator import Regulator, without_noise
from certmpc.invariance.tube import Tube

MOST_ROWS = 200
_MOST_FOUND = 2 * MOST_ROWS  # before the redundant ones are removed
_MOST_TRIED = 2_000  # rows, of which each takes a linear program here, and one in the proof
_MARGIN = 4e-6  # by which each step contracts, beyond the disturbance: the proof's room for the linear programs
_DEAREST_ROOM = 0.01  # of a limit's span: what may be spent so that exact MPC stays feasible despite the tolerances
_DECAYED = 1e-9
_MOST_DOUBLINGS = 17
_EMPTY = (
    "no state can be held within the limits against what is not known; widen them, state less 'uncertainty', or narrow "
    "the ranges of the scheduling and of previewed disturbances"
)
_TOO_LARGE = (
    f"the set would be too large: over {MOST_ROWS} rows, or {_MOST_TRIED:,} at all vertices of the model. It has fewer "
    "with a longer 'dt', a faster loop, fewer hard limits or narrower ranges of the scheduling"
)


class TooLargeError(NoDesignError):
    """Steady states that keep further from the limits give fewer rows."""


class Sets:
    """`reserve` (limits,) is kept from each limit, and steady states keep a further `share` of its span."""

    def __init__(self, tube: Tube, regulator: Regulator, reserve: Array, share: float) -> None:
        self.tube = tube
        self.share = share
        plant = tube.plant
        rounding = tube.rounding
        self.columns = plant.s + plant.constants
        self.ns = ns = len(plant.s)
        self.units = rounding.near[self.columns]
        size = len(self.columns)

        # From (z, 1) to all columns, and how far each column can be from that.
        lift = np.eye(plant.width)[:, [*self.columns, -1]]
        lift[plant.u] = np.hstack([regulator.gain, regulator.feedforward])
        loose = np.zeros(plant.width)
        loose[plant.u] = rounding.input
        for column in plant.previewed:
            low, high = plant.ends_of(column) - plant.origin[column]
            lift[column, -1] = (low + high) / 2
            loose[column] = (high - low) / 2
        lift *= np.append(self.units, 1.0)

        steps = plant.step.vertices / self.units[:ns, None]
        self.maps = np.array([np.vstack([own @ lift, np.eye(size + 1)[ns:]]) for own in steps])
        self.pushes = steps * loose
        self.noise = (rounding.step + plant.step.radius @ rounding.near) / self.units[:ns]

        self.labels: list[str] = []
        rows, spans = [], []
        for i, limit in enumerate(plant.limits):
            own = plant.rows.vertices[:, i]
            kept = reserve[i] + np.abs(own) @ loose + plant.rows.radius[i] @ rounding.near
            span = min((limit.upper - limit.lower) / 2, plant.rows.size[i, :-1] @ regulator.reach[:-1])
            for sign, end in ((1, limit.upper), (-1, -limit.lower)):
                if np.isfinite(end):
                    rows.append(sign * own @ lift - np.outer(end - kept, np.eye(size + 1)[-1]))
                    spans.append(span)
                    self.labels.append(limit.label)
        for column in plant.s + plant.u:
            for sign in (1, -1):
                row = sign * lift[column] - (rounding.near[column] - loose[column]) * np.eye(size + 1)[-1]
                rows.append(np.tile(row, (len(steps), 1)))
                spans.append(rounding.near[column])
                self.labels.append(f"twice the range of {plant.name_of(column)}")
        self.spans = np.array(spans)
        self.demands = np.array(rows).swapaxes(0, 1)  # (vertices, demands, size + 1)

    def invariant(self) -> Polytope:
        """Raises NoDesignError if there is none, or if it is too large."""
        found = self._steady_rows()
        box = np.vstack([sign * np.eye(self.ns, len(self.columns) + 1) for sign in (1, -1)])
        box[:, -1] = -1.0
        demands = np.unique(self.demands.reshape(-1, box.shape[1]), axis=0)
        demands = np.array([_normalised(row) for row in demands])
        demands[:, -1] += _MARGIN * demands[:, :-1].any(axis=1)
        waiting = deque([*demands, *(before for row in box for before in self._before(row))])
        for tried in itertools.count():
            if not waiting:
                break
            row = waiting.popleft()
            if _highest(row, found) > _MARGIN / 4:
                found.append(_normalised(row))
                waiting.extend(self._before(found[-1]))
            if len(found) > _MOST_FOUND or tried > _MOST_TRIED:
                raise TooLargeError(_TOO_LARGE)
        rows = np.reshape(_irredundant(found), (-1, box.shape[1]))
        return Polytope(rows[:, :-1] / self.units, -rows[:, -1])

    def terminal(self, invariant: Polytope) -> Polytope:
        """The set, with its box, less the tube at the end of the horizon."""
        tube = self.tube
        box = np.eye(self.ns, len(self.columns)) / self.units
        normals = np.vstack([invariant.normals, box, -box])
        on_s = normals[:, : self.ns]
        ends = np.append(invariant.ends, np.ones(2 * self.ns)) - _MARGIN
        ends -= tube.support(on_s, tube.plant.problem.horizon) + np.abs(on_s) @ tube.rounding.replay

        # A plan's last state is known to be only within the wider box, so the rows must bound it themselves.
        wide = tube.rounding.most[self.columns]
        rows = np.column_stack([normals * wide, -ends])
        rows = np.reshape(_irredundant(list(rows)), (-1, rows.shape[1]))
        if len(rows) > MOST_ROWS:
            raise TooLargeError(_TOO_LARGE)
        return Polytope(rows[:, :-1] / wide, -rows[:, -1])

    def _before(self, row: Array) -> Array:
        """What must hold a step earlier, at each vertex."""
        on_s = row[: self.ns]
        if not on_s.any():
            return np.empty((0, len(row)))
        rows = row @ self.maps
        rows[:, -1] += np.abs(on_s @ self.pushes).sum(axis=1) + np.abs(on_s) @ self.noise + _MARGIN
        return np.unique(rows, axis=0)

    def _steady_rows(self) -> list[Array]:
        """The constants whose steady state has room to spare, which ends the iteration. It also adds to `noise`."""
        ns = self.ns
        tube = self.tube
        gains = [self._gains(*own) for own in zip(self.maps, self.pushes, self.demands, strict=True)]
        room = (tube.rounding.replay + tube.tolerance[:ns]) / self.units[:ns]
        effect = max((on_noise @ room / self.spans).max() for on_noise, _ in gains)
        self.noise = self.noise + room * min(1.0, _DEAREST_ROOM / effect)

        found: list[Array] = []
        for step, demands, (on_noise, pushed) in zip(self.maps, self.demands, gains, strict=True):
            steady = np.linalg.solve(np.eye(ns) - step[:ns, :ns], step[:ns, ns:])
            rows = np.hstack([np.zeros((len(demands), ns)), demands[:, :ns] @ steady + demands[:, ns:]])
            rows[:, :-1] = without_noise(rows[:, :-1], 1e3 * np.abs(demands[:, :-1]).max(axis=1, keepdims=True))
            strays = on_noise @ (self.noise + _MARGIN) + pushed
            rows[:, -1] += strays + self.share * self.spans * rows[:, :-1].any(axis=1)
            for row, label, stray, span in zip(rows, self.labels, strays, self.spans, strict=True):
                if _highest(row, found) > 0:
                    found.append(_normalised(row))
                    if not (row[:-1].any() and _has_a_point(found)):
                        raise NoDesignError(_why_no_rest(label, stray, span))
        return found

    def _gains(self, step: Array, push: Array, demands: Array) -> tuple[Array, Array]:
        """Over all time, at one vertex: from a box on s to each demand, and what the pushes add to each."""
        power = step[: self.ns, : self.ns]
        seen = demands[None, :, : self.ns]
        for _ in range(_MOST_DOUBLINGS):
            if not _DECAYED < np.abs(power).max() < 1 / _DECAYED:
                break
            seen = np.concatenate([seen, seen @ power])
            power = power @ power
        if np.abs(power).max() > _DECAYED:
            raise NoDesignError(
                "no one gain was found that is stable at every vertex of the model; narrow the ranges of the scheduling"
            )
        return np.abs(seen).sum(axis=0), np.abs(seen @ push).sum(axis=(0, 2))


def _why_no_rest(label: str, stray: float, span: float) -> str:
    if stray < _DEAREST_ROOM * span:
        return (
            f"the steady state that the cost asks for does not keep {label} with room to spare. Widen that, move the "
            "set point inside it, or give an output a reference, which lets the steady state move"
        )
    return (
        f"no steady state keeps {label}, which what is not known can move by {stray:.3g}. Widen it, state less "
        "'uncertainty', or narrow the ranges of the scheduling and of previewed disturbances"
    )


def _normalised(row: Array) -> Array:
    row = row / (np.linalg.norm(row[:-1]) or 1.0)
    return np.append(without_noise(row[:-1], 1.0), row[-1])


def _solved(objective: Array, rows: list[Array]) -> float | None:
    matrix = np.array(rows)
    result = linprog(-objective, matrix[:, :-1], -matrix[:, -1], bounds=(-1, 1), options={"presolve": False})
    return -float(result.fun) if result.status == 0 else None


def _has_a_point(rows: list[Array]) -> bool:
    return _solved(0 * rows[0][:-1], rows) is not None


def _highest(row: Array, rows: list[Array]) -> float:
    """Of the row, over those rows and the box; or any bound on that which is not above 0."""
    in_box = float(np.abs(row[:-1]).sum() + row[-1])
    if in_box <= 0 or not rows:
        return in_box
    highest = _solved(row[:-1], rows)
    if highest is None:
        raise NoDesignError(_EMPTY)
    return highest + float(row[-1])


def _irredundant(rows: list[Array]) -> list[Array]:
    if rows and not _has_a_point(rows):
        raise NoDesignError(_EMPTY)
    for i in reversed(range(len(rows))):
        if _highest(rows[i], rows[:i] + rows[i + 1 :]) <= _MARGIN / 1000:
            rows = rows[:i] + rows[i + 1 :]
    return rows
