"""The arguments of `Design` and of its `build` as types, so that editors complete and check them."""

from typing import Literal, TypedDict

from certmpc.data.scenario_keys import ScenarioSectionKeys
from certmpc.reader.keys import ProblemKeys


class DesignKeys(ProblemKeys, ScenarioSectionKeys):
    """The keys of the problem file, and those of the scenario file."""


class SampleKeys(TypedDict, total=False):
    train: int | None
    validation: int | None
    certification: int | None
    test: int | None


class DistributionKeys(TypedDict, total=False):
    uniform: float
    closed_loop: float
    logged: float
    rollout_steps: int


class EpisodeKeys(TypedDict, total=False):
    train: int
    held_out: int
    steps: int
    scenario_share: float


class AdvanceKeys(TypedDict, total=False):
    iterations: int | None
    certified_share: float
    excess_cost: float


class BudgetKeys(TypedDict, total=False):
    time_share: float | None
    rom_bytes: int | None
    ram_bytes: int | None
    backup_calls: int | None
    violations: int | None
    failed_episodes: float | None
    exact_failures: float | None
    loop_cost: float | None
    evidence: Literal["stand-in", "emulated", "board"] | None
    growth: float | None


class WorkerKeys(TypedDict, total=False):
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
    samples: SampleKeys
    distribution: DistributionKeys
    episodes: EpisodeKeys
    entry: Literal["advance", "step"]
    advance: AdvanceKeys
    budgets: BudgetKeys
    workers: WorkerKeys
