"""How many episodes a project runs. params.yaml explains each setting."""

from dataclasses import dataclass

from certmpc.errors import InputError


@dataclass(frozen=True)
class EpisodeSettings:
    """A project without these keys trains on no episodes, and so keeps its data."""

    train: int = 0
    held_out: int = 2000
    steps: int = 200
    scenario_share: float = 0.5

    def __post_init__(self) -> None:
        limits = {"train": (0, 10**6), "held_out": (1, 10**8), "steps": (1, 10**5), "scenario_share": (0, 1)}
        for key, (low, high) in limits.items():
            if not low <= (value := getattr(self, key)) <= high:
                raise InputError(f"params.yaml: episodes.{key}: must be from {low} to {high:,}, found {value}")
