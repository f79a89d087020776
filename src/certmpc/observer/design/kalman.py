"""Which Kalman filter a problem gets: the steady gains over the scheduling, and the search for where they fail."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from certmpc.arrays import Array
from certmpc.io.document import Entry
from certmpc.model.discrete.region import Region
from certmpc.model.problem import Problem
from certmpc.model.riccati import Riccati
from certmpc.observer.design.numbers import FilterModel, SteadyFilter
from certmpc.observer.design.tabulation import Tabulated, corners, tabulate
from certmpc.observer.design.varying import factors, kept_share
from certmpc.observer.design.visibility import SLOWEST, hidden_modes, time_constant

_ACCURACY = 0.005  # of an interpolated gain, as a share of the largest on its estimate
_MOST_POINTS = 512
_MOST_GAINS = 8_192  # floats in the C's table, and in that of the covariance
_WORK = 3e7  # points x estimates^3
_UNCOUPLED = 1e-9  # a coupling that is only rounding
_FAINT = 1e-4  # one that is weak enough to be blamed, once the filter has failed
_ZOOMS = 24
_FORGOTTEN = 1e-3  # the share of an error that is left when the filter counts as settled
_TOURED = 8  # values of the scheduling, round which the time-varying filter is tried


class _UnsteadyError(Exception):
    """No steady gains serve everywhere. With `unseen`, that is since no sensor sees a mode at some place."""

    def __init__(self, cause: str, remedy: str, unseen: bool = False) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.cause = cause
        self.unseen = unseen


class Kalman:
    """Works in the units of `FilterModel.scaled`. `required` is the file's `require`, or empty."""

    def __init__(self, problem: Problem, model: FilterModel, entry: Entry, required: str) -> None:
        self.problem = problem
        self.model = model
        self.entry = entry
        self.required = required
        self.region = Region.of(problem.all_scheduling)
        self.variables = model.variables
        self.middle = (self.region.low + self.region.high) / 2
        self.tour = np.array([self.middle, *self.region.inside()[: _TOURED * bool(self.variables)]])
        self.affordable = max(16, int(_WORK / len(model.names) ** 3))

    def steady_filter(self) -> SteadyFilter | None:
        """None where the gains must vary with time. Raises InputError if the estimate would not converge."""
        model = self.model
        try:
            table, kept = self._gains()
        except _UnsteadyError as fault:
            self._allow(fault)
            return None
        if any(sensor.every > 1 for sensor in model.measurements):
            self._note(self._kept_between_samples())
            return None
        if model.late and self.variables:  # a gain would depend on the scheduling of many steps
            self._note(kept)
            return None
        self._note(kept, table)

        grid = table if self._can_store_covariance(table) else Tabulated((), (), table.values)
        covariances = [self._covariance(node, late=True) for node in grid.nodes(self.middle)]
        if model.late:
            table = replace(table, values=_gain(covariances[0], model.augmented(self.middle[None])[1][0]))
        units = np.append([model.sensor_noise[j] for _, j in model.late], model.spread)
        stored = np.array([factors(covariance) for covariance in covariances])
        return SteadyFilter(
            gains=replace(table, values=table.values * units[:, None] / model.sensor_noise),
            covariance=replace(grid, values=stored.reshape(*map(len, grid.points), -1)),
            settling=len(units) + math.ceil(math.log(_FORGOTTEN) * -time_constant(kept, 1.0)),
        )

    def _gains(self) -> tuple[Tabulated, float]:
        """As if no sensor were slow or late; and the share of the slowest error that is left after a step."""
        model, region = self.model, self.region
        typical = np.array([self._gain(q) for q in self.tour])
        sizes = np.abs(typical).max(axis=(0, 2))[:, None]
        tolerance = _ACCURACY * np.maximum(sizes, 1e-6 * sizes.max() or 1.0)
        most = min(_MOST_POINTS, self.affordable, max(4, _MOST_GAINS // typical[0].size))
        ranges = np.array([region.low, region.high])
        table = tabulate(self._gain, ranges, corners(model.coefficients, self.variables, ranges), tolerance, most)
        worst, kept = self._highest(lambda points: self._kept(table, points), self._samples(table))
        if kept >= SLOWEST:
            self._refuse(worst, table)
        return table, kept

    def _gain(self, scheduling: Array) -> Array:
        self._require_seen(scheduling, _UNCOUPLED, self.required == "detectable")
        (a,), (c,) = self.model.scaled(scheduling[None])
        gain = _gain(self._covariance(scheduling), c)
        if np.abs(np.linalg.eigvals(a - a @ gain @ c)).max() >= SLOWEST:
            self._refuse(scheduling)
        return gain

    def _covariance(self, scheduling: Array, late: bool = False) -> Array:
        """The predicted one. The filter's equation is the regulator's, transposed."""
        (a,), (c,) = self.model.scaled(scheduling[None])
        noise = np.diag(self.model.process_variances)
        equation = Riccati(a.T, c.T, noise, np.eye(len(c)), np.ones(len(a)))
        with np.errstate(all="ignore"):
            covariance = equation.verified(equation.direct())
            if covariance is None:
                covariance = equation.verified(equation.by_recursion())
        if covariance is None:
            self._refuse(scheduling)
        return _with_late_samples(self.model, scheduling, covariance) if late else covariance

    def _can_store_covariance(self, gains: Tabulated) -> bool:
        size = len(self.model.names)
        return gains.values[..., 0, 0].size * size * (size + 1) // 2 <= _MOST_GAINS

    def _kept(self, table: Tabulated, points: Array) -> Array:
        """(N,): the share of the slowest error that is left after a step."""
        a, c = self.model.scaled(points)
        return np.asarray(np.abs(np.linalg.eigvals(a - a @ table.at(points) @ c)).max(axis=1))

    def _kept_between_samples(self) -> float:
        kept = kept_share(self.model, self.tour)
        if not kept < SLOWEST:
            raise self.entry.error(
                "the estimate would not converge with the sensors' 'every', though it would with a sample at each "
                "step: between samples a mode turns by a multiple of half a turn, or grows too far; sample more often"
            )
        return kept

    def _allow(self, fault: _UnsteadyError) -> None:
        """A fault in a part of the scheduling's range is none for the time-varying filter."""
        strict = fault.unseen and self.required == "observable"
        if strict or not self.variables or not kept_share(self.model, self.tour) < SLOWEST:
            raise self.entry.error(str(fault)) from None
        remarks = self.problem.remarks
        if fault.unseen and self.required != "detectable":
            self._require_seen_somewhere()
            remarks.warnings.append(
                f"observer: {fault.cause}; the model alone predicts it there. If that is meant, set "
                "'require: detectable'"
            )
        else:
            held = "; the model alone predicts it there" * fault.unseen
            remarks.notes.append(f"observer: its gains vary with time, since it is {fault.cause}{held}")

    def _require_seen_somewhere(self) -> None:
        faults = []
        for scheduling in self.tour:
            try:
                self._require_seen(scheduling, _UNCOUPLED, detectable=False)
            except _UnsteadyError as fault:
                faults.append(fault)
        if len(faults) == len(self.tour):
            raise self.entry.error(str(faults[0])) from None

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
        raise _UnsteadyError(f"not observable{self._place(scheduling)}: {cause}", remedy, unseen=True)

    def _refuse(self, scheduling: Array, table: Tabulated | None = None) -> NoReturn:
        """Name the likeliest cause: a mode that is all but hidden here or nearby, the table, or the noise."""
        self._require_seen(scheduling, _FAINT, detectable=True)
        self._require_seen_nearby(scheduling)
        if table is not None:
            self._gain(scheduling)
            raise _UnsteadyError(
                f"not stable{self._place(scheduling)} with gains that are interpolated between "
                f"{table.values[..., 0, 0].size} points",
                "narrow the ranges of the scheduling, or measure more",
            )
        raise _UnsteadyError(
            f"not convergent{self._place(scheduling)}: a mode that does not decay gets too little process noise for "
            "the noise of the measurements",
            "raise 'process_noise' or 'drift'",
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
            remedy = "keep that value out of the range, or measure more"
            raise _UnsteadyError(f"not observable{self._place(nearby)}: {cause}", remedy, unseen=True)

    def _note(self, kept: float, gains: Tabulated | None = None) -> None:
        problem = self.problem
        note = f"observer: its slowest error has a time constant of {time_constant(kept, problem.dt):.3g} s"
        if gains is None:
            note += ", with gains that vary with time"
        elif gains.variables:
            axes = zip(gains.variables, gains.points, strict=True)
            sizes = (f"{len(points)} values of {problem.all_scheduling[i].name}" for i, points in axes)
            note += f", with gains at {' x '.join(sizes)}"
        problem.remarks.notes.append(note)

    def _place(self, scheduling: Array) -> str:
        region = self.region
        shown = np.where(np.abs(scheduling) < 1e-6 * (region.high - region.low), 0.0, scheduling)
        values = ", ".join(f"{region.names[i]} = {shown[i]:.4g}" for i in self.variables)
        return f" at {values}" if values else ""


def _gain(covariance: Array, c: Array) -> Array:
    return np.asarray(np.linalg.lstsq(c @ covariance @ c.T + np.eye(len(c)), c @ covariance, rcond=1e-15)[0].T)


def _with_late_samples(model: FilterModel, scheduling: Array, covariance: Array) -> Array:
    """The steady covariance of the augmented states, from that of a filter whose samples are not late.

    Up to the longest delay ago every sample has arrived, so it starts there, and takes those that have come since.
    """
    (a,), (c,) = model.augmented(scheduling[None])
    delays = np.array([sensor.delay for sensor in model.measurements])
    first = len(model.late)
    noise = np.diag(np.append(np.zeros(first), model.process_variances))
    covariance = np.pad(covariance, (first, 0))
    for k in range(delays.max()):
        if len(arrived := c[delays <= k]):
            covariance = covariance - _gain(covariance, arrived) @ (arrived @ covariance)
        covariance = a @ covariance @ a.T + noise
    return np.asarray((covariance + covariance.T) / 2)
