"""The primal and dual suboptimalities of a network's outputs, as differentiable functions of a batch.

Both are expanded about the exact solution, so float32 subtracts no large costs. Each also has a `misfit`: the
squared distance of the outputs from those that give the exact solution, which has a slope where clipping
leaves the gap without one.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from certmpc.arrays import Array
from certmpc.exact.solver import Solutions
from certmpc.model.problem import Problem
from certmpc.model.qp import QP, apply, batch_size, condense
from certmpc.model.rollout import roll_out, row_limits
from certmpc.policy.protocol import Examples, Loss
from certmpc.policy.structure import Structure

_CURVATURE_FLOATS = 50_000_000
_CACHED_FLOATS = 2**18  # of the matrices that are gathered at once
_PAST_LIMIT = 0.05  # how far beyond a binding limit an output should aim, in its own scale
_UNDECIDED = 0.1  # the least distance that a dual output should keep from its threshold


def gap_losses(examples: Examples, structure: Structure) -> dict[str, Loss]:
    """For the networks that the structure has."""
    problem, points, solutions = examples.problem, examples.points, examples.solutions
    roles = structure.networks(problem)
    losses: dict[str, Loss] = {"primal": PrimalGap(problem, points, solutions)} if "primal" in roles else {}
    return losses | ({"dual": DualGap(problem, structure, points, solutions)} if "dual" in roles else {})


def as_tensor(array: Array) -> Tensor:
    return torch.from_numpy(array.astype(np.float32, order="C"))


class PrimalGap:
    """p(U) - J*, for outputs that are clipped to the limits step by step, as increments where there are rates."""

    def __init__(self, problem: Problem, points: Array, solutions: Solutions) -> None:
        rows, n, nu = problem.rows, problem.n_plan, problem.n_inputs
        previous, plan = problem.split(points).previous, solutions.plan.astype(np.float64)
        target = plan - np.hstack([previous, plan[:, :-nu]]) if problem.rated else plan
        self.shift = np.tile(target.reshape(-1, nu).mean(axis=0), problem.horizon)
        span = (rows.upper - rows.lower)[:n]
        self.scale = np.maximum(np.tile(target.reshape(-1, nu).std(axis=0), problem.horizon), 1e-6 * span)
        side = np.sign(solutions.multipliers.reshape(len(points), -1, n)).sum(axis=1)
        aim = (target - self.shift) / self.scale + _PAST_LIMIT * side
        self.low = as_tensor(np.where(side < 0, -np.inf, aim))
        self.high = as_tensor(np.where(side > 0, np.inf, aim))
        self.curvature = _Curvature(problem, points, n, lambda qp: qp.hessian)
        self.slope = as_tensor(-apply(condense(problem, points[:1]).normals.swapaxes(1, 2), solutions.multipliers))
        self.previous, self.plan = as_tensor(previous), as_tensor(plan)
        self.lower, self.upper = as_tensor(rows.lower[:nu]), as_tensor(rows.upper[:nu])
        self.rate = as_tensor(rows.upper[n:]) if problem.rated else None

    def __call__(self, outputs: Tensor, batch: Tensor) -> tuple[Tensor, Tensor]:
        values = as_tensor(self.shift) + as_tensor(self.scale) * outputs
        if self.rate is not None:
            values = values.clamp(-self.rate, self.rate)
        steps, last = [], self.previous.index_select(0, batch)
        for value in values.split(len(self.lower), dim=1):
            last = (value if self.rate is None else last + value).clamp(self.lower, self.upper)
            steps.append(last)
        error = torch.cat(steps, dim=1) - self.plan.index_select(0, batch)
        gap = (self.slope.index_select(0, batch) * error).sum(dim=1) + self.curvature.half_square(error, batch)
        return gap, _distance(outputs, self.low.index_select(0, batch), self.high.index_select(0, batch))


class DualGap:
    """J* - d(lambda), for outputs that stand for a zero multiplier within [-1, 1]."""

    def __init__(self, problem: Problem, structure: Structure, points: Array, solutions: Solutions) -> None:
        rows, priced, units = problem.rows, list(structure.priced_rows), np.array(structure.price_scales)
        self.scale, self.shift = np.ones(len(priced)), np.zeros(len(priced))

        def coupling(qp: QP) -> Array:
            normals = qp.normals[:, priced]
            matrix = normals @ np.linalg.solve(qp.hessian, normals.swapaxes(1, 2))
            return np.asarray((matrix + np.diag(compliance * (linear == 0))) * np.outer(units, units))

        compliance, linear = rows.compliance[priced], rows.linear[priced]
        self.curvature = _Curvature(problem, points, len(priced), coupling)
        exact = solutions.multipliers[:, priced] / units
        lower, upper = (side[:, priced] for side in row_limits(problem, points))
        values = roll_out(problem, points, solutions.plan).values[:, priced]
        values = np.where(linear > 0, values, np.clip(values, lower, upper))
        slacks = np.array([upper - values, values - lower])
        self.above, self.below = as_tensor(np.where(np.isfinite(slacks), slacks * units, 0.0))
        largest = np.where((linear > 0) & (compliance == 0), linear / units, np.inf)
        self.most, self.least = as_tensor(
            np.where([rows.has_upper[priced], rows.has_lower[priced]], [largest, -largest], 0.0)
        )

        # Beyond a linear weight, the compliance starts. That is no quadratic form, so it is added row by row.
        self.knee, self.beyond = as_tensor(linear / units), as_tensor(compliance * (linear > 0) * units**2 / 2)
        self.exact = as_tensor(exact)
        self.at_optimum = self._by_row(self.exact, torch.arange(len(points)))
        aim = exact + np.sign(exact) * (1.0 + _UNDECIDED)
        self.low = as_tensor(np.where(exact == 0, _UNDECIDED - 1.0, aim))
        self.high = as_tensor(np.where(exact == 0, 1.0 - _UNDECIDED, aim))

    def __call__(self, outputs: Tensor, batch: Tensor) -> tuple[Tensor, Tensor]:
        multipliers = torch.nn.functional.softshrink(outputs, 1.0).clamp(self.least, self.most)
        gap = self._by_row(multipliers, batch) - self.at_optimum.index_select(0, batch)
        gap = gap + self.curvature.half_square(multipliers - self.exact.index_select(0, batch), batch)
        return gap, _distance(outputs, self.low.index_select(0, batch), self.high.index_select(0, batch))

    def _by_row(self, multipliers: Tensor, batch: Tensor) -> Tensor:
        terms = multipliers.relu() * self.above.index_select(0, batch)
        terms = terms + (-multipliers).relu() * self.below.index_select(0, batch)
        if self.beyond.any():
            terms = terms + self.beyond * (multipliers.abs() - self.knee).relu() ** 2
        return terms.sum(dim=1)


class _Curvature:
    """A matrix per point. Past a memory budget, a point borrows that of the nearest scheduling values."""

    def __init__(self, problem: Problem, points: Array, size: int, matrices: Callable[[QP], Array]) -> None:
        count = min(len(points), max(1, _CURVATURE_FLOATS // size**2)) if problem.scheduled else 1
        batches = np.array_split(points[:count], -(-count // batch_size(problem)))
        parts = [np.broadcast_to(matrices(condense(problem, b)).astype("f"), (len(b), size, size)) for b in batches]
        self.matrices = torch.as_tensor(np.concatenate(parts))
        self.index = torch.arange(len(points))
        if 1 < count < len(points):
            scheduling = points[:, np.unique(problem.scheduling_columns)]
            scheduling = scheduling / np.maximum(scheduling.std(axis=0), 1e-30)
            self.index = torch.as_tensor(KDTree(scheduling[:count]).query(scheduling, eps=1.0)[1])

    def half_square(self, vectors: Tensor, batch: Tensor) -> Tensor:
        if len(self.matrices) == 1:
            return 0.5 * (vectors @ self.matrices[0] * vectors).sum(dim=1)
        count = max(1, _CACHED_FLOATS // self.matrices[0].numel())
        if count >= len(batch):
            matrices = self.matrices.index_select(0, self.index.index_select(0, batch))
            return 0.5 * ((matrices * vectors[:, None]).sum(dim=2) * vectors).sum(dim=1)
        # A few large matrices at a time, outside the graph. By symmetry the last line has the same gradient.
        fixed = vectors.detach()
        pieces = zip(self.index.index_select(0, batch).split(count), fixed.split(count), strict=True)
        products = torch.cat([torch.bmm(x[:, None], self.matrices.index_select(0, i))[:, 0] for i, x in pieces])
        return (products * (vectors - 0.5 * fixed)).sum(dim=1)


def _distance(outputs: Tensor, low: Tensor, high: Tensor) -> Tensor:
    nearest = outputs.detach().clamp(low, high)
    return torch.nn.functional.smooth_l1_loss(outputs, nearest, reduction="none", beta=0.2).sum(dim=1)
