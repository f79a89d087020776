"""Constraint tightening (Chisci, Rossiter and Zappa, 2001): how far the feedback lets the plant stray from a plan."""

import numpy as np

from certmpc.arrays import Array
from certmpc.invariance.design import NoDesignError
from certmpc.invariance.plant import Plant
from certmpc.invariance.regulator import Regulator
from certmpc.invariance.rounding import Rounding

_SPARE = 1 + 1e-6  # leaves the proof room for the float64 here
_TOLERANCE = 4.0  # times the rounding of a replayed plan, which is like the checker's margin
_SHARES = (2e-4, 2e-3)  # of a column's reach: the checker's margins of small rows grow with those of large ones


class Tube:
    """A plan aims inside what is accepted by the `tolerance` (width,) of each column, which the checker then allows.

    That gives the `tolerances` of the limits, unless the file has `stated` wider ones.
    """

    def __init__(self, plant: Plant, regulator: Regulator, rounding: Rounding, stated: Array) -> None:
        self.plant = plant
        self.rounding = rounding
        self.gain = regulator.gain
        s, u, step = plant.s, plant.u, plant.step
        share = np.clip(_TOLERANCE * (rounding.replay / regulator.reach[s]).max(), *_SHARES)
        self.tolerance = _TOLERANCE * rounding.grain + np.append(share * regulator.reach[:-1], 0.0)
        self.tolerances = np.maximum(stated, plant.rows.size @ self.tolerance)
        closed = step.middle[:, s] + step.middle[:, u] @ self.gain
        spread = step.spread[:, s] + step.spread[:, u] @ np.abs(self.gain)
        self._powers = np.array([np.linalg.matrix_power(closed, k) for k in range(plant.problem.horizon)])
        self._sources = np.empty((plant.problem.horizon, len(s)))
        for k in range(plant.problem.horizon):
            varied = spread @ self.support(np.eye(len(s)), k)
            self._sources[k] = rounding.step + step.size[:, u] @ rounding.input + varied

    def support(self, normals: Array, k: int) -> Array:
        """(n,): the most that each of the normals (n, s) sees of the distance from the plan, after k steps."""
        gains = np.abs(normals @ self._powers[:k])
        return np.asarray(_SPARE * np.einsum("kij,kj->i", gains, self._sources[:k][::-1]))

    @property
    def reserve(self) -> Array:
        """(limits,): the part of the tightening that does not grow along the horizon."""
        plant, rounding = self.plant, self.rounding
        size = plant.rows.size
        return np.asarray(
            _SPARE * (rounding.inset + size[:, plant.s] @ rounding.replay + size[:, plant.u] @ rounding.input)
        )

    def tightening(self) -> Array:
        """(T, limits). Raises NoDesignError where it leaves no room."""
        plant = self.plant
        s, u, rows = plant.s, plant.u, plant.rows
        normals = rows.middle[:, s] + rows.middle[:, u] @ self.gain
        spread = rows.spread[:, s] + rows.spread[:, u] @ np.abs(self.gain)
        boxes = [self.support(np.eye(len(s)), k) for k in range(plant.problem.horizon + 1)]
        self._require_bounded(np.max(boxes, axis=0))
        seen = np.array([self.support(normals, k) + spread @ box for k, box in enumerate(boxes)])
        tightening = self.reserve + np.where([limit.on_next for limit in plant.limits], seen[1:], seen[:-1])
        for limit, most in zip(plant.limits, tightening.max(axis=0) + self.tolerances, strict=True):
            if 2 * most >= limit.upper - limit.lower:
                raise NoDesignError(
                    f"to hold against the uncertainty, {limit.label} must be moved in by {most:.3g} on each side, "
                    "which leaves no room; widen it, or state less 'uncertainty'"
                )
        return np.asarray(tightening)

    def _require_bounded(self, box: Array) -> None:
        plant, rounding = self.plant, self.rounding
        room = rounding.most - rounding.far
        if not np.all(rounding.replay < room[plant.s] / 100):
            raise NoDesignError("the plant multiplies a plan's rounding too much over the horizon; shorten 'horizon'")
        if not (np.all(box < room[plant.s]) and np.all(np.abs(self.gain) @ box + rounding.input < room[plant.u])):
            raise NoDesignError(
                "the disturbance can drive the plant or its inputs far beyond their ranges; state less 'uncertainty', "
                "or narrow the ranges of the scheduling"
            )
