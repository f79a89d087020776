"""Everything that the polishing policy's template prints."""

from dataclasses import dataclass

import numpy as np

from certmpc.algebra.enclosure import UNIT_ROUNDOFF
from certmpc.arrays import Array
from certmpc.checker.limits import SHORTFALL_OF_RATE
from certmpc.model.problem import Input, Problem
from certmpc.policy.features import Factoring, Features, features_view
from certmpc.policy.protocol import Tuning
from certmpc.solvers.condensing import input_origins, is_small, typical_qp

_ROOM = 16 * UNIT_ROUNDOFF  # of a bound: the rounding of a few shifts cannot cross it
_NEAR = 0.02  # of an input's rate or span: the slack up to which a recovered multiplier is not zero
_UNROLLED_STEPS = 4


@dataclass(frozen=True)
class FixedHessian:
    """`factor` is L below the diagonal and 1 / D on it."""

    hessian: Array
    factor: Array


@dataclass(frozen=True)
class PolishView:
    """`limits` has the fields of each input's `input_limits`. `centred` inputs have bounds of -b and b."""

    horizon: int
    n_inputs: int
    rated: bool
    centred: bool
    unrolls_steps: bool
    limits: dict[str, list[float]]
    order: list[int]
    refinements: str
    tunable: bool
    resumes: bool
    recovers: bool
    fixed: FixedHessian | None
    origins: Array | None
    factoring: Factoring
    features: Features | None


def polish_view(tuning: Tuning) -> PolishView:
    problem, structure = tuning.checker.problem, tuning.structure
    centred, small = all(entry.lower == -entry.upper for entry in problem.inputs), is_small(problem)
    return PolishView(
        horizon=problem.horizon,
        n_inputs=problem.n_inputs,
        rated=bool(problem.rated),
        centred=centred,
        unrolls_steps=problem.horizon <= _UNROLLED_STEPS,
        limits={entry.name: _limits(entry, centred) for entry in problem.inputs},
        order=_coupling_order(problem),
        refinements=tuning.refinements,
        tunable=tuning.tunable,
        resumes=tuning.resumes,
        recovers=structure.dual == "recovered",
        fixed=None if problem.scheduled else _fixed_hessian(problem),
        origins=input_origins(problem),
        factoring=Factoring(problem.scheduled, small, has_products=not small),
        features=features_view(problem, structure),
    )


def _limits(entry: Input, centred: bool) -> list[float]:
    room = _ROOM * max(abs(entry.lower), abs(entry.upper))
    half, reach = (entry.upper - entry.lower) / 2 - room, entry.up * (1 - SHORTFALL_OF_RATE) - room
    slack = _NEAR * min(reach, 2 * half)
    middle = [] if centred else [(entry.lower + entry.upper) / 2]
    return [*middle, half, half - slack, *([reach, reach - slack] if entry.rated else [])]


def _fixed_hessian(problem: Problem) -> FixedHessian:
    hessian = typical_qp(problem).hessian[0]
    root = np.linalg.cholesky(hessian)
    return FixedHessian(hessian, np.tril(root / np.diag(root), -1) + np.diag(np.diag(root) ** -2.0))


def _coupling_order(problem: Problem) -> list[int]:
    """The inputs, by how strongly the cost couples each to the others. The first ones are polished most often."""
    hessians, (steps, inputs) = typical_qp(problem).hessian, (problem.horizon, problem.n_inputs)
    scale = np.sqrt(np.diagonal(hessians, axis1=1, axis2=2))
    squares = (hessians / (scale[:, :, None] * scale[:, None, :])).reshape(-1, steps, inputs, steps, inputs) ** 2
    strength = (squares.sum(axis=(0, 1, 3)) * (1 - np.eye(inputs))).sum(axis=1)
    return [int(i) for i in np.argsort(-strength.round(9), kind="stable")]
