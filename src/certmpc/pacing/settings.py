"""What a project asks of `NAME_advance`. params.yaml explains each setting."""

from dataclasses import dataclass

from certmpc.errors import InputError

STEP, ADVANCE = ENTRIES = ("step", "advance")
MOST_ITERATIONS = 1000


@dataclass(frozen=True)
class AdvanceSettings:
    iterations: int | None = None
    certified_share: float = 0.99
    excess_cost: float = 0.01

    def __post_init__(self) -> None:
        limits = {"iterations": (1, MOST_ITERATIONS), "certified_share": (0, 1), "excess_cost": (0, 1000)}
        for key, (low, high) in limits.items():
            if (value := getattr(self, key)) is not None and not low <= value <= high:
                raise InputError(f"params.yaml: advance.{key}: must be from {low} to {high:,}, found {value}")
