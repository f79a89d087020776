"""What the learners that Lightning runs have in common."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor

_RUN = 25  # batches that Lightning hands over at once: its own work for each would take as long as theirs


@dataclass(frozen=True)
class Batches:
    """An epoch of `count` batches of point numbers: `hard` from the hardest points now, the rest from all."""

    count: int
    size: int
    hard: int
    points: int
    hardest: Callable[[], Tensor]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Tensor]:
        for _ in range(self.count):
            hardest = self.hardest()
            chosen = hardest[torch.randint(len(hardest), (self.hard,))]
            yield torch.cat([chosen, torch.randint(self.points, (self.size - self.hard,))])


def in_runs(batches: int) -> list[int]:
    """An epoch for a module that takes its own steps: how many it takes each time that Lightning calls it."""
    return [min(_RUN, left) for left in range(batches, 0, -_RUN)]


def one_cycle(optimizer: torch.optim.Optimizer, rate: float, steps: int) -> torch.optim.lr_scheduler.LRScheduler:
    has_betas = "betas" in optimizer.defaults
    return torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.1, cycle_momentum=has_betas)


def one_cycle_adam(module: pl.LightningModule, rate: float, steps: int) -> OptimizerLRScheduler:
    optimizer = torch.optim.Adam(module.parameters(), rate, fused=True)
    schedule = one_cycle(optimizer, rate, steps)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def run_lightning(module: pl.LightningModule, epochs: int, batches: Iterable[Any]) -> None:
    """On one thread, so that the weights do not depend on the number of cores, and without Lightning's chatter."""
    torch.set_num_threads(1)
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trainer = pl.Trainer(accelerator="cpu", devices=1, max_epochs=epochs, barebones=True)
        try:
            trainer.fit(module, batches)
        except SystemExit:  # how Lightning passes on Ctrl-C and SIGTERM
            raise KeyboardInterrupt from None
