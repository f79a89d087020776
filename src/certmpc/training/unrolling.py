"""Deep unrolling: a network and a solver's own constants, trained through the solver's iterations by Lightning."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from certmpc.arrays import Array
from certmpc.policy.cost import layer_sizes
from certmpc.policy.losses import as_tensor
from certmpc.policy.networks import Whitening, folded, perceptron
from certmpc.policy.protocol import Unrolling
from certmpc.training.aim import Aim
from certmpc.training.learner import DivergedError, LearnedSolver, SolverLesson
from certmpc.training.lightning import in_runs, run_lightning
from certmpc.training.mining import Mine
from certmpc.training.soap import Soap

_TABLE_SHORTER = 4  # times fewer batches for a table alone, which has few numbers
_TABLE_RATES = {True: 1.5, False: 5.0}  # times the learning rate, with a network and without
_GUIDED_SHARE = 0.1  # of the epochs, in which the network only learns to start at the exact solutions
_RISING_STEPS = 50  # of the learning rate
_AVERAGED_SHARE = 0.01  # of all steps, over which the weights are averaged
_UNCLIPPED_SHARE = 0.9  # of a batch's points
_SURVEYED, _BRED = 0.6, 0.15  # points after an epoch, for each that it has drawn
_POINTS_AT_ONCE = 4096
_WHITENED_POINTS = 20_000


@dataclass(frozen=True)
class UnrollingSettings:
    """conf/trainer/default.yaml explains them."""

    epochs: int
    batches: int
    batch_size: int
    learning_rate: float
    hard_share: float


def fit_solver(lesson: SolverLesson, settings: UnrollingSettings, width: int, depth: int, seed: int) -> LearnedSolver:
    """A width of 0 trains the table alone."""
    torch.manual_seed(seed)
    if not width:
        settings = replace(settings, batches=-(-settings.batches // _TABLE_SHORTER))
    module = _UnrollingModule(lesson, settings, _Weights(lesson, width, depth), seed)
    run_lightning(module, settings.epochs, in_runs(settings.batches))
    return module.exported()


class _Weights(nn.Module):
    def __init__(self, lesson: SolverLesson, width: int, depth: int) -> None:
        super().__init__()
        self.table = nn.Parameter(as_tensor(lesson.solver.first_table))
        self.network: nn.Sequential | None = None
        if width:
            self.network = perceptron(layer_sizes(lesson.problem, lesson.structure, "dual", width, depth), True)
            for parameter in self.network[-1].parameters():
                parameter.data *= 0.1


class _Iterations(torch.autograd.Function):
    """The mean loss of a batch. The solver's C gives each point's derivative, and the largest are clipped."""

    @staticmethod
    def forward(
        context: Any, outputs: Tensor | None, table: Tensor, module: "_UnrollingModule", batch: Array
    ) -> Tensor:
        terms = module.aim.terms
        found = module.unrolled(batch, outputs, table, terms, derives=True)
        assert found.by_table is not None
        module.mine.note(batch, module.aim.hardness(found.misses))
        with np.errstate(all="ignore"):
            sizes = np.sqrt(np.einsum("ij,ij->i", found.by_table, found.by_table)) * module.leverage[batch]
            losses = (terms[..., 0] * np.log1p(found.misses[..., None] / terms[..., 1])).sum(axis=(1, 2))
        is_finite = np.isfinite(sizes) & np.isfinite(losses)
        if not is_finite.any():
            raise DivergedError(f"training diverged in epoch {module.current_epoch + 1}")
        sizes[~is_finite] = np.inf
        limit = np.sort(sizes)[int(_UNCLIPPED_SHARE * is_finite.sum())] + 1e-30
        shares = (limit / np.maximum(sizes, limit) / len(batch)).astype(np.float32)
        found.by_table[~is_finite] = 0.0
        context.by_table = torch.from_numpy(shares @ found.by_table)
        context.by_outputs = None
        if found.by_outputs is not None:
            found.by_outputs[~is_finite] = 0.0
            context.by_outputs = torch.from_numpy(shares[:, None] * found.by_outputs)
        return torch.tensor(losses[is_finite].mean())

    @staticmethod
    def backward(context: Any, *by_loss: Tensor) -> tuple[Tensor | None, ...]:
        factor = float(by_loss[0])
        by_outputs = None if context.by_outputs is None else factor * context.by_outputs
        return by_outputs, factor * context.by_table, None, None


class _UnrollingModule(pl.LightningModule):
    """It steps `weights`. Their running average (Polyak's) is free of the steps' noise, and is judged and exported."""

    def __init__(self, lesson: SolverLesson, settings: UnrollingSettings, weights: _Weights, seed: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.lesson = lesson
        self.settings = settings
        self.weights = weights
        self.average = copy.deepcopy(weights).requires_grad_(False)
        self.mine = Mine(lesson, seed)
        self.aim = Aim(lesson.solver.most_iterations)
        self.whitening = Whitening(lesson.features[:_WHITENED_POINTS])
        self.features = torch.zeros(0, lesson.features.shape[1])
        self.leverage = np.zeros(0, dtype=np.float32)  # how far a point's features amplify its derivative
        self._add_features(lesson.features)
        self.steps_taken = 0
        self.losses: list[float] = []

    @property
    def is_guided(self) -> bool:
        return self.weights.network is not None and self.current_epoch < int(_GUIDED_SHARE * self.settings.epochs)

    def exported(self) -> LearnedSolver:
        table = self.lesson.solver.finished(self.average.table.numpy(), len(self.aim.terms)).astype(np.float32)
        networks = {}
        if self.average.network is not None:
            size = self.lesson.structure.networks(self.lesson.problem)["dual"]
            networks["dual"] = folded(self.average.network, self.whitening, np.ones(size), np.zeros(size))
        return LearnedSolver(networks, tuple(table.tolist()), max(self.aim.iterations, 1))

    def unrolled(self, numbers: Array, outputs: Tensor | None, table: Tensor, terms: Array, derives: bool) -> Unrolling:
        given = None if outputs is None else outputs.numpy(force=True)
        points, allowances = self.mine.points[numbers], self.mine.allowances[numbers]
        return self.lesson.solver(points, allowances, given, table.numpy(force=True), terms, derives)

    def training_step(self, count: int) -> None:
        settings, solver, table = self.settings, self.lesson.solver, self.weights.table
        (optimizer,) = self.trainer.optimizers
        optimizer.param_groups[0]["units"] = as_tensor(solver.units(table.numpy(force=True)))
        limits = as_tensor(solver.lowest), as_tensor(solver.highest)
        pairs = [
            (mean, own.data) for mean, own in zip(self.average.parameters(), self.weights.parameters(), strict=True)
        ]
        steps = settings.epochs * settings.batches
        is_guided = self.is_guided
        for batch in self.mine.batches(count, settings.batch_size, round(settings.batch_size * settings.hard_share)):
            share = min((self.steps_taken + 1) / _RISING_STEPS, 1.0 - self.steps_taken / steps)
            self.steps_taken += 1
            for group in optimizer.param_groups:
                group["lr"] = share * group["peak"]
                for parameter in group["params"]:
                    parameter.grad = None
            loss = (
                self._misfit()
                if is_guided
                else _Iterations.apply(self._outputs(self.weights, batch), table, self, batch)
            )
            self.losses.append(loss.item())
            if not np.isfinite(self.losses[-1]):
                raise DivergedError(f"training diverged in epoch {self.current_epoch + 1}")
            loss.backward()
            optimizer.step()
            table.data.clamp_(*limits)
            for mean, own in pairs:
                mean.lerp_(own, 1.0 / max(1.0, _AVERAGED_SHARE * steps))

    def on_train_epoch_start(self) -> None:
        if self.is_guided:
            return
        is_first = not self.aim.iterations
        if is_first:
            every_step = np.ones((self.lesson.solver.most_iterations, 2, 2))
            self.aim.begin(self._misses(self.mine.random.integers(len(self.mine.points), size=1000), every_step))
        misses = self._survey(breeds=not is_first)
        if not is_first:
            self.aim.adapt(misses, self.current_epoch / self.settings.epochs)

    def on_train_epoch_end(self) -> None:
        self.lesson.report(self.exported(), float(np.mean(self.losses)))
        self.losses.clear()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        rate, network = self.settings.learning_rate, self.weights.network
        groups = [{"params": [self.weights.table], "peak": _TABLE_RATES[network is not None] * rate}]
        layers = [layer for layer in network or () if isinstance(layer, nn.Linear)]
        return Soap(groups + [{"params": [layer.weight, layer.bias], "peak": rate} for layer in layers])

    def _add_features(self, features: Array) -> None:
        if self.weights.network is None:
            self.leverage = np.ones(len(self.mine.points), dtype=np.float32)
            return
        parts = [self.whitening(part) for part in np.array_split(features, 1 + len(features) // _WHITENED_POINTS)]
        self.features = torch.cat([self.features, *parts])
        sizes = [part.square().mean(dim=1).clamp(min=1.0).sqrt().numpy() for part in parts]
        self.leverage = np.concatenate([self.leverage, *sizes])

    def _outputs(self, weights: _Weights, numbers: Array) -> Tensor | None:
        return None if weights.network is None else weights.network(self.features[numbers])

    def _misfit(self) -> Tensor:
        guide = self.lesson.solver.guide
        chosen = self.mine.random.integers(len(guide.points), size=self.settings.batch_size)
        outputs = self._outputs(self.weights, guide.points[chosen])
        assert outputs is not None
        errors = nn.functional.smooth_l1_loss(outputs, as_tensor(guide.outputs[chosen]), reduction="none", beta=0.1)
        return (errors.mean(dim=1) / torch.from_numpy(self.leverage[guide.points[chosen]])).mean()

    def _misses(self, numbers: Array, terms: Array) -> Array:
        parts = np.array_split(numbers, 1 + len(numbers) // _POINTS_AT_ONCE)
        table = self.average.table
        return np.concatenate(
            [self.unrolled(p, self._outputs(self.average, p), table, terms, False).misses for p in parts]
        )

    def _survey(self, breeds: bool) -> Array:
        """Judge a part of the lesson's points in turn, new ones, and the hardest again. Returns the first's misses."""
        mine, drawn = self.mine, self.settings.batches * self.settings.batch_size
        known = len(mine.points)
        again = mine.hardest(max(1, round(_BRED * drawn)))
        if breeds:
            self._add_features(mine.breed(max(1, round(_BRED * drawn))))
        parts = int(np.ceil(len(self.lesson.points) / max(1.0, _SURVEYED * drawn)))
        in_turn = np.arange(self.current_epoch % parts, len(self.lesson.points), parts)
        numbers = np.concatenate([in_turn, again, np.arange(known, len(mine.points))])
        misses = self._misses(numbers, self.aim.terms)
        mine.note(numbers, self.aim.hardness(misses))
        mine.set_aside_hopeless()
        return np.asarray(misses[: len(in_turn)][~mine.is_hopeless[in_turn]])
