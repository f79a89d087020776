"""The Kalman filter's steady gains over the scheduling, and the search for a place where they fail."""

from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from certmpc.arrays import Array
from certmpc.io.document import Entry
from certmpc.model.discrete.region import Region
from certmpc.model.problem import Problem
from certmpc.model.riccati import Riccati
from certmpc.observer.design.numbers import FilterModel
from certmpc.observer.design.tabulation import Tabulated, corners, tabulate
from certmpc.observer.design.visibility import SLOWEST, hidden_modes, time_constant

_ACCURACY = 0.005  # of an interpolated gain, as a share of the largest on its estimate
_MOST_POINTS = 512
_MOST_GAINS = 8_192  # floats in the C's table
_WORK = 3e7  # points x estimates^3
_UNCOUPLED = 1e-9  # a coupling that is only rounding
_FAINT = 1e-4  # one that is weak enough to be blamed, once the filter has failed
_ZOOMS = 24


class Kalman:
    """Works in the units of `FilterModel.scaled`. With `detectable`, a hidden mode may pass if it decays."""

    def __init__(self, problem: Problem, model: FilterModel, entry: Entry, detectable: bool) -> None:
        self.problem, self.model, self.entry, self.detectable = problem, model, entry, detectable
        self.region, self.variables = Region.of(problem.all_scheduling), model.variables
        self.middle = (self.region.low + self.region.high) / 2
        self.affordable = max(16, int(_WORK / len(model.names) ** 3))

    def gains(self) -> Tabulated:
        """In the problem's units. Raises InputError where the estimate would not converge."""
        model, region = self.model, self.region
        typical = np.array([self._gain(q) for q in [self.middle, *region.inside()[: 8 * bool(self.variables)]]])
        sizes = np.abs(typical).max(axis=(0, 2))[:, None]
        tolerance = _ACCURACY * np.maximum(sizes, 1e-6 * sizes.max() or 1.0)
        most = min(_MOST_POINTS, self.affordable, max(4, _MOST_GAINS // typical[0].size))
        ranges = np.array([region.low, region.high])
        table = tabulate(self._gain, ranges, corners(model.coefficients, self.variables, ranges), tolerance, most)
        samples = self._samples(table)
        worst, kept = self._highest(lambda points: self._kept(table, points), samples)
        if kept >= SLOWEST:
            self._refuse(worst, table)
        self._remark(table, kept, samples[:32])
        return replace(table, values=table.values * model.spread[:, None] / model.sensor_noise)

    def _gain(self, scheduling: Array) -> Array:
        """The filter's equation is the regulator's, transposed."""
        self._require_seen(scheduling, _UNCOUPLED, self.detectable)
        (a,), (c,) = self.model.scaled(scheduling[None])
        noise = np.diag((self.model.process_noise / self.model.spread) ** 2)
        equation = Riccati(a.T, c.T, noise, np.eye(len(c)), np.ones(len(a)))
        with np.errstate(all="ignore"):
            covariance = equation.verified(equation.direct())
            if covariance is None:
                covariance = equation.verified(equation.by_recursion())
        if covariance is None:
            self._refuse(scheduling)
        gain = np.linalg.lstsq(c @ covariance @ c.T + np.eye(len(c)), c @ covariance, rcond=1e-15)[0].T
        if np.abs(np.linalg.eigvals(a - a @ gain @ c)).max() >= SLOWEST:
            self._refuse(scheduling)
        return np.asarray(gain)

    def _kept(self, table: Tabulated, points: Array, working: Array | float = 1.0) -> Array:
        """(N,): the share of the slowest error that is left after a step, with the `working` sensors."""
        a, c = self.model.scaled(points)
        return np.asarray(np.abs(np.linalg.eigvals(a - a @ (table.at(points) * working) @ c)).max(axis=1))

    def _samples(self, table: Tabulated) -> Array:
        """Points all over the ranges, and within every cell of each axis, however narrow."""
        if not self.variables:
            return self.middle[None]
        groups, random = [self.region.samples()[: self.affordable]], np.random.default_rng(0)
        for i, points in zip(table.variables, table.points, strict=True):
            values = np.interp(np.arange(0, len(points) - 1, 0.25), np.arange(len(points)), points)
            groups.append(random.uniform(self.region.low, self.region.high, (len(values), len(self.middle))))
            groups[-1][:, i] = values
        return np.vstack(groups)

    def _highest(self, function: Callable[[Array], Array], samples: Array) -> tuple[Array, float]:
        """The best of the samples, improved within ever smaller boxes around it."""
        low, high, random = self.region.low, self.region.high, np.random.default_rng(0)
        for zoom in range(_ZOOMS if self.variables else 1):
            values = function(samples)
            best = samples[np.argmax(values)]
            around = best + (high - low) * 0.5 ** (zoom + 3) * random.uniform(-1, 1, (12, len(best)))
            samples = np.vstack([best, np.clip(around, low, high)])
        return best, float(values.max())

    def _require_seen(self, scheduling: Array, tolerance: float, detectable: bool) -> None:
        (a,), (c,) = self.model.scaled(scheduling[None])
        hidden, problem = hidden_modes(a, c, tolerance), self.problem
        if hidden is None or (hidden.decays and detectable):
            return
        unknown = len(a) - problem.n_states
        if hidden.decays:
            remedy = "measure it, or let the model alone predict it with 'require: detectable'"
        elif unknown > len(c):
            remedy = f"{unknown} unknown disturbances need at least as many measurements, and there are {len(c)}"
        else:
            remedy = "measure something that it moves" + ", or estimate fewer disturbances" * bool(unknown)
        cause = hidden.describe(self.model.names, problem.n_states, problem.dt)
        raise self.entry.error(f"not observable{self._place(scheduling)}: {cause}; {remedy}")

    def _refuse(self, scheduling: Array, table: Tabulated | None = None) -> NoReturn:
        """Name the likeliest cause: a mode that is all but hidden here or nearby, the table, or the noise."""
        self._require_seen(scheduling, _FAINT, detectable=True)
        self._require_seen_nearby(scheduling)
        if table is not None:
            self._gain(scheduling)
            raise self.entry.error(
                f"the gains, interpolated between {table.values[..., 0, 0].size} points, are not stable"
                f"{self._place(scheduling)}; narrow the ranges of the scheduling, or measure more"
            )
        raise self.entry.error(
            f"the estimate would not converge{self._place(scheduling)}: a mode that does not decay gets too little "
            "process noise for the noise of the measurements; raise 'process_noise' or 'drift'"
        )

    def _require_seen_nearby(self, scheduling: Array) -> None:
        """A factor that passes through 0 hides a mode at a single value, which no sample meets."""
        rows = np.abs(self.model.scaled(self.region.inside()[:8])[1]).max(axis=(0, 2))[:, None]
        rows = np.where(rows > 0, rows, 1.0)

        def faintness(points: Array) -> Array:
            """Hautus's test, of the slowest mode and of a constant."""
            a, c = self.model.scaled(points)
            values = np.linalg.eigvals(a)
            modes = (values[np.arange(len(a)), np.abs(values).argmax(axis=1)], np.ones(len(a)))
            pencils = (np.hstack([a - mode[:, None, None] * np.eye(a.shape[1]), c / rows]) for mode in modes)
            return np.asarray(-np.min([np.linalg.svd(p, compute_uv=False)[:, -1] for p in pencils], axis=0))

        nearby = self._highest(faintness, scheduling[None])[0]
        (a,), (c,) = self.model.scaled(nearby[None])
        usual = np.abs(self.model.scaled(self.region.inside()[:8])[0] - np.eye(len(a))).max(axis=0)
        a = np.where(np.abs(a - np.eye(len(a))) < _FAINT * usual, np.eye(len(a)), a)
        hidden = hidden_modes(a, np.where(np.abs(c) < _FAINT * rows, 0.0, c), _UNCOUPLED)
        if hidden is not None and not hidden.decays:
            cause = hidden.describe(self.model.names, self.problem.n_states, self.problem.dt)
            raise self.entry.error(
                f"not observable{self._place(nearby)}: {cause}; keep that value out of the range, or measure more"
            )

    def _remark(self, table: Tabulated, kept: float, samples: Array) -> None:
        problem, count = self.problem, len(self.model.sensor_noise)
        axes = (
            f"{len(p)} values of {problem.all_scheduling[i].name}"
            for i, p in zip(table.variables, table.points, strict=True)
        )
        grid = f", with gains at {' x '.join(axes)}" if table.variables else ""
        problem.remarks.notes.append(
            f"observer: its slowest error has a time constant of {time_constant(kept, problem.dt):.3g} s{grid}"
        )
        samples = samples[: max(1, self.affordable // count)]
        blind = np.maximum(self._kept(table, samples, 0.0), 1.0)
        for j in range(count):
            if np.any(self._kept(table, samples, np.arange(count) != j) > blind + 1e-4):
                problem.remarks.warnings.append(
                    f"observer: while '{self.model.measurements[j].name}' alone is skipped as not finite, "
                    "the other sensors' gains make the error grow; do not run for long without it"
                )

    def _place(self, scheduling: Array) -> str:
        region = self.region
        shown = np.where(np.abs(scheduling) < 1e-6 * (region.high - region.low), 0.0, scheduling)
        values = ", ".join(f"{region.names[i]} = {shown[i]:.4g}" for i in self.variables)
        return f" at {values}" if values else ""
