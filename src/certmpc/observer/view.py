"""What the observer's templates print."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from certmpc.arrays import Array
from certmpc.checker.definitions import Definition
from certmpc.checker.functions import Functions
from certmpc.checker.schedule import Tables

_MOST_UNROLLED = 8  # states of the filter
KnownRole: TypeAlias = Literal["parameter", "input", "acting"]


@dataclass(frozen=True)
class Sensor:
    """A member of NAME_measurements. Its first `wait` samples depend on the time before the start."""

    name: str
    unit: str
    noise: str
    timing: str
    wait: int
    period: float


@dataclass(frozen=True)
class Estimate:
    """`first` reads its deviation from the parameters, and `value` gives it back to their `field`."""

    label: str
    field: str
    preview: bool
    first: str
    value: str
    period: float


@dataclass(frozen=True)
class Known:
    """A signal that the filter reads at `source`, of which it keeps the last finite value.

    A parameter is read by both functions, an input before the prediction, and the one that is acting after it.
    """

    label: str
    source: str
    middle: float
    role: KnownRole


@dataclass(frozen=True)
class ObserverSums:
    """`values` are expressions, which need the `definitions`."""

    definitions: list[Definition]
    values: list[str]


@dataclass(frozen=True)
class SteadyTables:
    """`gains` and the covariance's `factors` are (entries, nodes). `gain` and `factor` read one from its index on."""

    gains: Array
    gain_index: str
    gain: ObserverSums
    factors: Array
    factor_index: str
    factor: ObserverSums
    settling: int


@dataclass(frozen=True)
class Covariance:
    """The time-varying filter. Its state is the late samples and then the estimates, each in one of the `units`.

    first, process, least, most   variances: at the start, added in a step, of a new sample, of an unknown disturbance
    sources                       where each late sample stood a step ago
    rows, moved                   the other entries of A times a column of U
    entries, slopes               those of C that are not 0, by sensor and state
    """

    units: Array
    noises: Array
    first: Array
    process: Array
    least: float
    most: list[float]
    sources: list[int]
    rows: list[int]
    moved: ObserverSums
    entries: list[tuple[int, int]]
    slopes: ObserverSums

    @property
    def size(self) -> int:
        return len(self.units) * (len(self.units) + 1) // 2


@dataclass(frozen=True)
class Filter:
    """`following` has the values of a prediction, and `targets` where each goes, with its label."""

    sensors: list[Sensor]
    estimates: list[Estimate]
    known: list[Known]
    middle: Array
    reach: Array
    functions: Functions
    tables: Tables
    clamps: bool
    takes_sizes: bool
    steady: SteadyTables | None
    covariance: Covariance
    innovations: ObserverSums
    following: ObserverSums
    targets: list[tuple[str, str]]

    @property
    def longest_wait(self) -> int:
        return max(sensor.wait for sensor in self.sensors)

    @property
    def is_small(self) -> bool:
        """Whether the covariance's loops are unrolled."""
        return len(self.covariance.units) <= _MOST_UNROLLED
