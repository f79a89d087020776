"""The keys of the problem file, the scenario file and params.yaml as types, so that editors complete and check them.

They check nothing at run time: the files' own readers do.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Literal, Required, TypeAlias, TypedDict

import numpy as np

from certmpc.arrays import Array

Value: TypeAlias = float | np.floating | np.integer | str  # a number, or an expression
Pair: TypeAlias = Sequence[Value | None] | Array  # (lower, upper); None or an infinity is a missing limit
Matrix: TypeAlias = Value | Array | PathLike[str] | Sequence["Matrix"]  # a text may name a file, as "plant.mat:A"


class Soft(TypedDict, total=False):
    linear: Value
    quadratic: Value


class State(TypedDict, total=False):
    range: Required[Pair]
    bounds: Pair
    soft: Value | Soft
    tolerance: Value
    unit: str


class Input(TypedDict, total=False):
    bounds: Pair
    rate: Value | Pair
    range: Pair
    target: Value
    delay: Value
    unit: str


class Signal(TypedDict, total=False):
    range: Required[Pair]
    preview: bool
    change: Value
    unit: str


class Table(TypedDict):
    at: Matrix
    values: Matrix


class Dynamics(TypedDict, total=False):
    method: Literal["discrete", "euler", "rk4", "zoh", "tustin"]
    equations: Mapping[str, Value]
    A: Matrix
    B: Matrix
    E: Matrix
    offset: Matrix
    grid: Mapping[str, Matrix]


class Cost(TypedDict, total=False):
    Q: Required[Matrix]
    R: Required[Matrix]
    R_rate: Matrix
    Q_terminal: Matrix
    linear: Value


class Constraint(TypedDict, total=False):
    expr: Required[Value]
    bounds: Required[Pair]
    soft: Value | Soft
    tolerance: Value


class Measurement(TypedDict, total=False):
    noise: Required[Value]
    expr: Value
    unit: str


class Unknown(TypedDict, total=False):
    drift: Value


class Observer(TypedDict, total=False):
    measurements: Required[Mapping[str, Measurement]]
    unknown: Sequence[str] | Mapping[str, Unknown]
    process_noise: Mapping[str, Value]
    require: Literal["observable", "detectable"]
    offset_free: bool


class ProblemKeys(TypedDict, total=False):
    format: Literal[1]
    name: Required[str]
    dt: Value
    horizon: Required[Value]
    control_horizon: Value | Sequence[Value] | Array
    t_max: Required[Value]
    t_rel: Value
    constants: Mapping[str, Value]
    tables: Mapping[str, Table]
    states: Required[Mapping[str, State]]
    inputs: Required[Mapping[str, Input]]
    scheduling: Mapping[str, Signal]
    disturbances: Mapping[str, Signal]
    definitions: Mapping[str, Value]
    dynamics: Dynamics
    outputs: Sequence[str] | Mapping[str, Value]
    references: Mapping[str, Signal]
    cost: Required[Cost]
    constraints: Sequence[Constraint]
    terminal_constraints: Sequence[Constraint]
    observer: Observer


class Scenario(TypedDict, total=False):
    duration: Required[Value]
    initial: Mapping[str, Value]
    signals: Mapping[str, Matrix]
    plant: str


class TruePlant(TypedDict, total=False):
    equations: Required[Mapping[str, Value]]
    constants: Mapping[str, Value]
    definitions: Mapping[str, Value]
    noise: Mapping[str, Value]


class DesignKeys(ProblemKeys, total=False):
    scenarios: Mapping[str, Scenario]
    plants: Mapping[str, TruePlant]


class Samples(TypedDict, total=False):
    train: int
    validation: int
    certification: int
    test: int


class Distribution(TypedDict, total=False):
    uniform: float
    closed_loop: float
    logged: float
    rollout_steps: int


class Episodes(TypedDict, total=False):
    train: int
    held_out: int
    steps: int
    scenario_share: float


class Budgets(TypedDict, total=False):
    time_share: float | None
    rom_bytes: int | None
    ram_bytes: int | None
    backup_calls: int | None
    violations: int | None
    failed_episodes: float | None
    loop_cost: float | None
    evidence: Literal["stand-in", "emulated", "board"] | None
    growth: float | None


class Workers(TypedDict, total=False):
    count: int | None
    ray: str | None


class Settings(TypedDict, total=False):
    policy: str
    sweep: str
    trainer: str
    target: str
    backup: str
    epsilon: float
    beta: float
    seed: int
    samples: Samples
    distribution: Distribution
    episodes: Episodes
    budgets: Budgets
    workers: Workers
