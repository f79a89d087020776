"""The default learner: descent on the primal and dual gaps, run by Lightning."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from certmpc.errors import InputError
from certmpc.guarantee.judge import allowance
from certmpc.policy import policy_of
from certmpc.policy.losses import as_tensor
from certmpc.policy.networks import Whitening, folded, perceptron
from certmpc.policy.protocol import Examples
from certmpc.training.learner import (
    DivergedError,
    LearnedSolver,
    Learner,
    Lesson,
    Networks,
    SolverLearner,
    SolverLesson,
)
from certmpc.training.lightning import Batches, in_runs, one_cycle, run_lightning
from certmpc.training.soap import Soap
from certmpc.training.unrolling import UnrollingSettings, fit_solver

# Where a step calls its network many times, a batch has fewer points: about as many calls as so many would make.
_CALLS_A_POINT, _FEWEST_POINTS = 3, 32
_MINED_SHARE = 0.75  # of `batches`: the fewest between two searches for the hardest points, which run the C on all
_OPTIMIZERS = ("adam", "soap")


@dataclass(frozen=True)
class GapDescent(Learner, SolverLearner):
    """The settings are explained in conf/trainer/default.yaml."""

    epochs: int
    batches: int
    batch_size: int
    learning_rate: float
    warm_up: float
    misfit_weight: float
    hard_share: float
    solver_batch_size: int = 128
    solver_learning_rate: float = 0.0025
    solver_hard_share: float = 0.65
    most_batches: int | None = None
    dual_misfit_weight: float | None = None
    optimizer: str = "adam"

    def __post_init__(self) -> None:
        if self.optimizer not in _OPTIMIZERS:
            raise InputError(f"optimizer: '{self.optimizer}' is not one of {', '.join(_OPTIMIZERS)}")
        if self.most_batches is not None and self.most_batches < 1:
            raise InputError(f"most_batches: must be at least 1, found {self.most_batches}")

    def fit_solver(self, lesson: SolverLesson, width: int, depth: int, seed: int) -> LearnedSolver:
        own = self.solver_batch_size, self.solver_learning_rate, self.solver_hard_share
        return fit_solver(lesson, UnrollingSettings(self.epochs, self.batches, *own), width, depth, seed)

    def fit(self, lesson: Lesson, width: int, depth: int, seed: int) -> Networks:
        torch.manual_seed(seed)
        module = _GapModule(self, lesson, [width] * depth)
        run_lightning(module, self.epochs, in_runs(len(module.batches)))
        return module.exported()


class _GapModule(pl.LightningModule):
    def __init__(self, settings: GapDescent, lesson: Lesson, hidden: list[int]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings, self.lesson = settings, lesson
        problem, structure = lesson.problem, lesson.structure
        sizes = structure.networks(problem)
        self.calls, width = policy_of(structure).inputs(problem, structure)
        features = lesson.features if self.calls == 1 else lesson.features.reshape(-1, self.calls, width)
        self.whitening = Whitening(features.reshape(-1, width))
        self.features = self.whitening(features)
        self.networks = {role: perceptron([width, *hidden, size]) for role, size in sizes.items()}
        self.registered = nn.ModuleDict(self.networks)
        self.gaps = policy_of(structure).losses(
            Examples(problem, lesson.points, lesson.solutions), structure, lesson.features
        )
        self.misfit_weights = dict.fromkeys(sizes, settings.misfit_weight)
        if settings.dual_misfit_weight is not None:
            self.misfit_weights["dual"] = settings.dual_misfit_weight
        self.allowance = as_tensor(allowance(problem, lesson.solutions.cost))
        self.hardest = torch.arange(len(self.features))
        size = min(settings.batch_size, max(_FEWEST_POINTS, _CALLS_A_POINT * settings.batch_size // self.calls))
        hard = round(size * settings.hard_share)
        count = min(settings.batches, settings.most_batches or settings.batches)
        self.batches = Batches(count, size, hard, len(self.features), lambda: self.hardest)
        self.unmined = 0  # batches since the hardest points were found
        self.losses: list[float] = []
        self.warming_up = settings.warm_up > 0

    def exported(self) -> Networks:
        return {role: folded(self.networks[role], self.whitening, g.scale, g.shift) for role, g in self.gaps.items()}

    def training_step(self, count: int) -> None:
        (optimizer,) = self.trainer.optimizers
        for batch in islice(self.batches, count):
            for group in optimizer.param_groups:
                for parameter in group["params"]:
                    parameter.grad = None
            self._loss(batch).backward()
            optimizer.step()
            self.schedule.step()

    def _loss(self, batch: Tensor) -> Tensor:
        features = self.features.index_select(0, batch)
        loss = torch.zeros(())
        for role, gap in self.gaps.items():
            suboptimality, misfit = gap(self.networks[role](features), batch)
            if self.warming_up:
                loss = loss + misfit.mean()
            else:
                relative = suboptimality.relu() / self.allowance.index_select(0, batch)
                loss = loss + relative.log1p().mean() + self.misfit_weights[role] * misfit.mean()
        self.losses.append(loss.item())
        if not np.isfinite(self.losses[-1]):
            raise DivergedError(f"training diverged in epoch {self.current_epoch + 1}")
        return loss

    def on_train_epoch_end(self) -> None:
        networks = self.exported()
        self.lesson.report(networks, float(np.mean(self.losses)))
        self.losses.clear()
        self.warming_up = self.current_epoch + 1 < self.settings.warm_up * self.settings.epochs
        self.unmined += len(self.batches)
        is_due = self.unmined >= _MINED_SHARE * self.settings.batches and self.current_epoch + 1 < self.settings.epochs
        if self.settings.hard_share and is_due and not self.warming_up:
            self.unmined = 0
            order = np.argsort(-self.lesson.gaps(networks) / self.allowance.numpy(), kind="stable")
            self.hardest = torch.as_tensor(order[: max(1, len(order) // 20)])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        settings = self.settings
        rate = settings.learning_rate
        optimizer: torch.optim.Optimizer
        if settings.optimizer == "soap":
            layers = [layer for layer in self.registered.modules() if isinstance(layer, nn.Linear)]
            optimizer = Soap([{"params": [layer.weight, layer.bias], "lr": rate} for layer in layers])
        else:
            optimizer = torch.optim.Adam(self.parameters(), rate, fused=True)
        self.schedule = one_cycle(optimizer, rate, settings.epochs * len(self.batches))
        return optimizer
