"""What a controller may cost. params.yaml explains each budget."""

from dataclasses import dataclass

from certmpc.errors import InputError

EVIDENCE = ("stand-in", "emulated", "board")  # weakest first


@dataclass(frozen=True)
class Budgets:
    time_share: float | None = 1.0
    rom_bytes: int | None = None
    ram_bytes: int | None = None
    backup_calls: int | None = None
    violations: int | None = 0
    failed_episodes: float | None = 0.005
    loop_cost: float | None = 1.2
    evidence: str | None = None
    growth: float | None = None
    exact_failures: float | None = None

    def __post_init__(self) -> None:
        if self.evidence not in (*EVIDENCE, None):
            raise InputError(f"params.yaml: budgets.evidence: '{self.evidence}' is not one of {', '.join(EVIDENCE)}")
