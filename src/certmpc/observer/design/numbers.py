"""An observer as numbers: its sensors, its model and its gains."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from certmpc.algebra.coefficients import Coefficients
from certmpc.arrays import Array
from certmpc.model.stage import LinearMap
from certmpc.observer.design.tabulation import Tabulated

LEAST_VARIANCE = 1e-18  # in the units of `FilterModel.scaled`; it keeps the factors of a covariance within float32


@dataclass(frozen=True)
class Measurement:
    """`noise` is its standard deviation. It arrives at each `every`-th step, and is then `delay` steps old.

    One of a state that wraps has a `period`.
    """

    name: str
    unit: str
    noise: float
    every: int = 1
    delay: int = 0
    period: float = 0.0


@dataclass(frozen=True)
class FilterModel:
    """The estimates are the states, and then the unknown disturbances, which are modelled as constant.

    The maps are of the stack of `stage`. They have their own coefficients, so that no sensor changes the controller.
    """

    names: tuple[str, ...]  # of the estimates
    places: Array  # where each lies in the stack
    spread: Array  # the width of its range
    process_noise: Array  # the standard deviation of its unexplained change in a step
    measurements: tuple[Measurement, ...]
    coefficients: Coefficients
    dynamics: LinearMap  # gives the next states
    sensors: LinearMap  # gives the measurements themselves, not deviations; its `u` is the input that acts at that time

    @property
    def sensor_noise(self) -> Array:
        return np.array([measurement.noise for measurement in self.measurements])

    @property
    def process_variances(self) -> Array:
        """In the units of `scaled`."""
        return np.asarray((self.process_noise / self.spread) ** 2)

    @cached_property
    def late(self) -> list[tuple[int, int]]:
        """The samples that are on their way: the steps until each arrives, and its sensor. The next come first."""
        return sorted((left, j) for j, sensor in enumerate(self.measurements) for left in range(sensor.delay))

    @property
    def variables(self) -> list[int]:
        """The scheduling variables on which the estimation error depends."""
        slots = np.concatenate([matrix.slots[:, self.places].ravel() for matrix in (self.dynamics, self.sensors)])
        return self.coefficients.variables(slots[slots >= 0].tolist())

    def scaled(self, scheduling: Array) -> tuple[Array, Array]:
        """A (N, n, n) and C (N, m, n), with each estimate in units of its spread and each sensor of its noise."""
        coefficients = self.coefficients.at(scheduling)
        a = np.tile(np.eye(len(self.names)), (len(scheduling), 1, 1))
        a[:, : len(self.dynamics)] = self.dynamics[:, self.places].at(coefficients)
        c = self.sensors[:, self.places].at(coefficients) * self.spread / self.sensor_noise[:, None]
        return a * self.spread / self.spread[:, None], np.broadcast_to(c, (len(a), *c.shape[1:]))

    def augmented(self, scheduling: Array) -> tuple[Array, Array]:
        """As `scaled`, with a state before the estimates for each `late` sample, in units of its noise."""
        own_a, own_c = self.scaled(scheduling)
        first = len(self.late)
        size = first + len(self.names)
        a = np.zeros((len(scheduling), size, size))
        c = np.zeros((len(scheduling), len(self.measurements), size))
        a[:, first:, first:] = own_a
        c[:, :, first:] = own_c
        for i, (_, j) in reversed(list(enumerate(self.late))):
            a[:, i] = c[:, j]  # what the sensor would read if its delay ended here
            c[:, j] = np.arange(size) == i
        return a, c


@dataclass(frozen=True)
class SteadyFilter:
    """The limit of the Kalman filter while every sample arrives. Its states are those of `FilterModel.augmented`.

    gains       the filter form's M (states, measurements), in the problem's units: state += M (measured - predicted)
    covariance  the `factors` of the predicted one, on the grid of the gains or at one point
    settling    the steps without a missing sample after which the time-varying filter has come back to this one
    """

    gains: Tabulated
    covariance: Tabulated
    settling: int


@dataclass(frozen=True)
class ObserverDesign:
    """Without a `steady` filter, the time-varying one runs at every step."""

    model: FilterModel
    steady: SteadyFilter | None
    confidence: float = 0.0  # with which each hard limit holds at a step; 0 if none is stated

    @property
    def gains(self) -> Tabulated | None:
        return self.steady.gains if self.steady else None

    @property
    def measurements(self) -> tuple[Measurement, ...]:
        return self.model.measurements

    @property
    def unknown(self) -> tuple[str, ...]:
        """The names of the disturbances that are estimated."""
        return self.model.names[len(self.model.dynamics) :]


def spreads(ranges: Sequence[tuple[float, float]]) -> Array:
    """A usual size for each range, also for one that is a single value."""
    return np.array([high - low or abs(high) or 1.0 for low, high in ranges])
