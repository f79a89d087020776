"""The feedback that takes over where a plan ends, its steady states and its cost. The proof holds for any."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from certmpc.arrays import Array
from certmpc.invariance.plant import Plant
from certmpc.observer.design.steady import in_turn, root

_SLOWEST = 1 - 1e-4  # the largest pole that counts as stable
_EFFORTS = (1.0, 10.0, 100.0, 0.1)  # factors on R and R_rate, in the order in which they are tried
_PLAIN_EFFORTS = (1.0, 100.0)  # the same, where all is weighed alike in units of its range
_FAINT = 0.05  # of an input's largest gain, with each state in units of its range
_AFFORDABLE = 1e-3  # of the feedback's cost
_NOISE = 1e-9  # relative


@dataclass(frozen=True)
class Regulator:
    """u = gain s + feedforward (constants, 1), in float32 numbers. Its cost from s on is |root (s - steady s)|^2.

    `reach` (width,) is how far each column goes under it, from within the ranges.
    """

    gain: Array
    feedforward: Array
    root: Array
    reach: Array
    is_own: bool  # whether it is the LQR of the file's own weights


class Tuning:
    """The model and the cost at the middle of the scheduling ranges, and at the last step.

    `steady` (len(stack), constants + 1) is the stack at rest that comes nearest to the artificial references, and
    then to what the rest of the cost asks.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        problem = plant.problem
        stack = problem.stack
        middle = problem.split(problem.ranges.mean(axis=0)[None]).scheduling[:, -1]
        self.coefficients = problem.coefficients.at(middle)
        self.step = plant.step_map.at(self.coefficients)[0]
        self.units = self._units()
        self.tracking, self.effort = (
            root(part.weight.at(self.coefficients)[0], np.full(len(part.errors), True))
            @ part.errors.at(self.coefficients)[0]
            for part in (problem.tracking, problem.effort)
        )

        unit = np.eye(plant.width)
        nx = problem.n_states
        inputs = unit[plant.u + plant.r]
        signals = unit[plant.r] if plant.r else np.zeros((len(problem.references), plant.width))
        at_rest = np.vstack([stack.held(unit[:nx], inputs), unit[len(plant.s) + len(inputs) : -1], signals, unit[-1]])
        self._free = list(range(nx)) + plant.u
        self._given = [*plant.constants, -1]
        self._motion = problem.dynamics.at(self.coefficients)[0] - np.eye(nx, len(stack))
        self._motion /= self.units[:nx, None]
        errors = problem.tracking.errors
        weight = problem.tracking.weight.at(self.coefficients)[0]
        self._tracked = root(weight, errors.pattern[:, stack["ref"]].sum(axis=1) > 0) @ errors.at(self.coefficients)[0]
        wishes = [self._motion, self._tracked, np.vstack([self.tracking, self.effort])]
        scaled = at_rest * self.units
        steady = without_noise(
            in_turn(wishes, scaled[:, self._free], scaled[:, self._given]), scaled.max(axis=1)[:, None]
        )
        self.steady = steady / self.units[self._given]

    @property
    def rests(self) -> bool:
        return not self.at_rest(self._motion).any()

    @property
    def meets_references(self) -> bool:
        return not self.at_rest(self._tracked).any()

    def at_rest(self, rows: Array) -> Array:
        """(n, len(stack)) -> (n, constants + 1), with 0 for what is only rounding."""
        units = self.units[self._given]
        sizes = np.abs(rows) @ (np.abs(self.steady) @ units + np.abs(self.plant.on_stack(self.units[None])[0]))
        return np.asarray(without_noise(rows @ self.steady * units, sizes[:, None]) / units)

    def regulators(self) -> Iterator[Regulator]:
        """The stable ones, with the file's own LQR first."""
        plant = self.plant
        ns = len(plant.s)
        own = plant.s + plant.u
        units = self.units[own]
        to_stack = plant.on_stack(np.eye(plant.width)).T
        to_stack[plant.problem.stack["next"]] = self.step[: plant.problem.n_states]
        tracking, effort = (rows @ to_stack[:, own] * units for rows in (self.tracking, self.effort))
        a, b = np.hsplit(self.step[:, own] * units / units[:ns, None], [ns])
        cost = tracking.T @ tracking + effort.T @ effort
        costs = [tracking.T @ tracking + factor * effort.T @ effort for factor in _EFFORTS]
        costs += [np.diag([1.0] * ns + [factor] * len(plant.u)) for factor in _PLAIN_EFFORTS]
        for number, weights in enumerate(costs):
            gain = _lqr(a, b, weights)
            if gain is None:
                continue
            gain = _thinned(a, b, weights, without_noise(gain, np.abs(gain).max()))
            factor = _triangular_root(_value(a, b, cost, gain)) / units[:ns]
            gain = _in_float32(gain * units[ns:, None] / units[:ns])
            feedforward = self.at_rest(plant.on_stack(np.eye(plant.width)[plant.u] - gain @ np.eye(ns, plant.width)))
            feedforward = _in_float32(feedforward)
            yield Regulator(gain, feedforward, factor, self._reach(gain), number == 0)

    def _units(self) -> Array:
        """(width,): how far each column's range is from the operating point."""
        plant = self.plant
        problem = plant.problem
        ranges = [(s.low, s.high) for s in (*problem.states, *(problem.inputs[i].past[0] for i in plant.remembered))]
        ranges += [(u.past[0].low, u.past[0].high) if u.past else (u.lower, u.upper) for u in problem.inputs]
        ranges += [(s.low, s.high) for s in problem.disturbances] + [(1.0, 1.0)]
        distances = np.abs(np.array(ranges) - plant.origin[:, None])
        units = np.where(np.isfinite(distances), distances, 0.0).max(axis=1)
        units[plant.s] = np.where(units[plant.s] > 0, units[plant.s], 1.0)
        pushes = (np.abs(self.step) / units[plant.s, None]).max(axis=0)
        return np.asarray(np.where(units > 0, units, 1 / np.where(pushes > 0, pushes, 1.0)))

    def _reach(self, gain: Array) -> Array:
        plant = self.plant
        problem = plant.problem
        steady = np.abs(self.steady[plant.places]) @ self.units[self._given]
        reach = np.maximum(self.units, steady)
        closed = self.step[:, plant.s] + self.step[:, plant.u] @ gain
        away = np.diag(reach[plant.s])
        for _ in range(problem.horizon):
            reach[plant.u] = np.maximum(reach[plant.u], np.abs(gain @ away).sum(axis=1))
            away = closed @ away
            reach[plant.s] = np.maximum(reach[plant.s], np.abs(away).sum(axis=1))
        for i, (entry, column) in enumerate(zip(problem.inputs, plant.u, strict=False)):
            if np.isfinite(entry.upper - entry.lower):
                reach[column] = max(abs(entry.lower - plant.origin[column]), abs(entry.upper - plant.origin[column]))
            if entry.past:
                reach[problem.n_states + plant.remembered.index(i)] = max(reach[column], self.units[column])

        # An artificial reference must be able to stay where the plant is.
        outputs = np.abs(problem.outputs.errors.at(self.coefficients)[0])
        spans = outputs[:, : 2 * problem.n_states] @ np.tile(self.units[: problem.n_states], 2)
        for column, own in zip(plant.r, outputs[:, problem.stack["ref"]].T, strict=False):
            reach[column] = max(reach[column], own @ spans)
        return np.asarray(reach)


def without_noise(values: Array, sizes: Array | float) -> Array:
    """So that every machine finds the same zeros."""
    return np.where(np.abs(values) > _NOISE * sizes, values, 0.0)


def _in_float32(values: Array) -> Array:
    return np.where(np.abs(values) < np.finfo(np.float32).tiny, 0.0, values).astype(np.float32).astype(np.float64)


def _lqr(a: Array, b: Array, weights: Array) -> Array | None:
    ns = len(a)
    weights = (weights + weights.T) / (2 * np.abs(weights).max() or 1.0)
    try:
        value = linalg.solve_discrete_are(a, b, weights[:ns, :ns], weights[ns:, ns:], s=weights[:ns, ns:])
        gain = -np.linalg.solve(weights[ns:, ns:] + b.T @ value @ b, b.T @ value @ a + weights[ns:, :ns])
        return np.asarray(gain) if np.abs(np.linalg.eigvals(a + b @ gain)).max() < _SLOWEST else None
    except (np.linalg.LinAlgError, ValueError):
        return None


def _value(a: Array, b: Array, weights: Array, gain: Array) -> Array:
    """The cost of a stable feedback, as a quadratic form of the state."""
    closed = np.vstack([np.eye(len(a)), gain])
    return np.asarray(linalg.solve_discrete_lyapunov((a + b @ gain).T, closed.T @ weights @ closed))


def _thinned(a: Array, b: Array, weights: Array, gain: Array) -> Array:
    """Without its faint entries, if that costs next to nothing.

    Each would give the set a side that is almost parallel to an input's own limits. Where both bind, the multipliers
    are too large for a solver in float32.
    """
    thin = np.where(np.abs(gain) > _FAINT * np.abs(gain).max(axis=1, keepdims=True), gain, 0.0)
    if np.abs(np.linalg.eigvals(a + b @ thin)).max() >= _SLOWEST:
        return gain
    before, after = (np.diag(_value(a, b, weights, own)) for own in (gain, thin))
    return thin if np.all(after <= (1 + _AFFORDABLE) * before + _NOISE * before.max()) else gain


def _triangular_root(value: Array) -> Array:
    """Cholesky's, of a matrix that may be singular, without its rows of zeros."""
    left = (value + value.T) / 2
    least = _NOISE * np.abs(left).max()
    rows = []
    for i in range(len(left)):
        if left[i, i] > least:
            rows.append(without_noise(left[i], least / _NOISE) / np.sqrt(left[i, i]))
            left = left - np.outer(left[i], left[i]) / left[i, i]
    return np.reshape(rows, (len(rows), len(value)))
