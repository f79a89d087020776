"""Constants that the C needs, computed ahead in float64."""

import math
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.passes import Statement, Term, row_terms
from certmpc.checker.rounding import Margins
from certmpc.problem.enclosure import UNIT_ROUNDOFF
from certmpc.problem.model import Input, Problem
from certmpc.problem.qp import QP, apply, condense

REACH_SHORTFALL = 8 * UNIT_ROUNDOFF  # of |last input| + rate: keeps a clipped rate strictly inside its limit
_POLISHING_ROOM = 16 * UNIT_ROUNDOFF
_TYPICAL_POINTS = 8
_ACCUMULATORS = 8


@dataclass(frozen=True)
class FixedQP:
    """For a model without scheduling. `factor` is L below the diagonal and 1 / D on it; see dual.c.j2."""

    hessian: Array
    factor: Array
    coupling: Array
    response: Array


@dataclass(frozen=True)
class TiledTriangle:
    tile: int
    tiles: int
    entries: Array


@dataclass(frozen=True)
class RowTables:
    """By row. A missing bound is 0 here, and flagged as missing in the C."""

    lower: Array
    upper: Array
    weight: Array
    tightening: Array


@dataclass(frozen=True)
class ImpulseResponse:
    """The state after a unit impulse of each input, how it advances, and its outputs times sqrt(2 Q)."""

    impulses: list[list[tuple[Term, ...]]]
    advance: list[Statement]
    response: list[Statement]

    def unrolled(self, horizon: int) -> list[Statement]:
        """The same steps written out, without the values that are always zero or never used.

        They give `response_j` for entry j of the plan, from the states `x_j`.
        """
        statements: list[Statement] = []
        n_inputs = len(self.impulses)

        def add(name: str, originals: list[Statement], state: str) -> None:
            known = {statement.target for statement in statements}
            for (_, index), terms in originals:
                renamed = (term._replace(source=(state, term.source[1])) for term in terms)
                if kept := tuple(term for term in renamed if term.source in known):
                    statements.append(Statement((name, index), kept))

        for j in reversed(range(horizon * n_inputs)):
            if j + n_inputs >= horizon * n_inputs:
                statements += [Statement((f"x_{j}", i), t) for i, t in enumerate(self.impulses[j % n_inputs]) if t]
            else:
                add(f"x_{j}", self.advance, f"x_{j + n_inputs}")
            add(f"response_{j}", self.response, f"x_{j}")
        live: list[Statement] = []
        for statement in reversed(statements):
            used = any(term.source == statement.target for later in live for term in later.terms)
            live += [statement] if used or statement.target[0].startswith("response") else []
        return live[::-1]


def fixed_qp(problem: Problem) -> FixedQP:
    size = len(problem.columns)
    qp = condense(problem, np.vstack([np.eye(size), np.zeros(size)]))
    hessian, normals = qp.hessian[0], qp.normals[0]
    values = qp.offset - apply(qp.normals, np.linalg.solve(hessian, qp.gradient.T).T)
    values[:-1] -= values[-1]
    root = np.linalg.cholesky(hessian)
    factor = np.tril(root / np.diag(root), -1) + np.diag(np.diag(root) ** -2.0)
    tile, tiles = tiling(len(normals))
    starts = np.minimum(tile * np.arange(tiles), len(normals) - tile)
    response = np.array([np.roll(values, 1, axis=0)[:, start : start + tile] for start in starts])
    return FixedQP(hessian, factor, normals @ np.linalg.solve(hessian, normals.T), response)


def tiling(rows: int) -> tuple[int, int]:
    """How many rows are summed at once in registers, and how many such tiles cover them all."""
    tiles = math.ceil(rows / _ACCUMULATORS)
    return math.ceil(rows / tiles), tiles


def tiled_triangle(lower: Array) -> TiledTriangle:
    tile, tiles = tiling(len(lower))
    padded = np.vstack([lower, np.zeros((tile * tiles - len(lower), len(lower)))])
    blocks = [padded[i * tile : (i + 1) * tile, : (i + 1) * tile].T.ravel() for i in range(tiles)]
    return TiledTriangle(tile, tiles, np.concatenate(blocks))


def row_tables(problem: Problem, margins: Margins) -> RowTables:
    rows, qp = problem.rows, _typical_qp(problem)
    solved = np.linalg.solve(qp.hessian, np.swapaxes(qp.normals, 1, 2))
    softness = np.einsum("...ij,...ji->...i", qp.normals, solved).mean(axis=0) + rows.compliance
    # weight x violation is the square root of twice the least that mending it costs, in units of t_max
    weight = np.divide(1.0, np.sqrt(softness * problem.t_max), out=np.zeros(len(rows)), where=softness > 1e-40)
    tightening = np.zeros(len(rows))
    for k in range(problem.horizon):
        for j, constraint in enumerate(problem.constraints_at(k)):
            row, drift = problem.constraint_row(k, j), margins.typical_drift * (k + 1) / problem.horizon
            margin = margins.row_factor[row - problem.n_input_rows] * drift
            tightening[row] = 0.0 if constraint.soft else margin + margins.row_offset[row - problem.n_input_rows]
    lower, upper = (np.where(np.isfinite(side), side, 0.0) for side in (rows.lower, rows.upper))
    return RowTables(lower, upper, weight, tightening)


def constant_reach(entry: Input) -> float | None:
    """The largest change that is safely below the rate for any input near the bounds, if that loses little."""
    shortfall = REACH_SHORTFALL * (max(abs(entry.lower), abs(entry.upper)) + 2 * entry.rate)
    return entry.rate - shortfall if shortfall < 1e-3 * entry.rate else None


def coupling_order(problem: Problem) -> list[int]:
    """The inputs, by how strongly the cost ties each to the others. The first ones are polished most often."""
    hessians, (steps, inputs) = _typical_qp(problem).hessian, (problem.horizon, problem.n_inputs)
    scale = np.sqrt(np.diagonal(hessians, axis1=1, axis2=2))
    ties = (hessians / (scale[:, :, None] * scale[:, None, :])).reshape(-1, steps, inputs, steps, inputs) ** 2
    strength = (ties.sum(axis=(0, 1, 3)) * (1 - np.eye(inputs))).sum(axis=1)
    return [int(i) for i in np.argsort(-strength.round(9), kind="stable")]


def polishing_limits(entry: Input) -> tuple[float, float, float]:
    """Bounds and rate, far enough inside the true ones that the rounding of a few shifts cannot cross those."""
    room = _POLISHING_ROOM * max(abs(entry.lower), abs(entry.upper))
    return entry.lower + room, entry.upper - room, entry.rate * (1 - REACH_SHORTFALL) - room


def impulse_response(problem: Problem) -> ImpulseResponse | None:
    """None unless the Hessian is block Toeplitz in its sums: the same model and weights at every step."""
    tracking, nx = problem.tracking, problem.n_states
    steady = not any(signal.preview for signal in problem.scheduling) and problem.terminal_tracking is tracking
    plain = not (problem.constraints or problem.rate_weight.any() or tracking.outputs.scheduled)
    if not (steady and plain and np.any(problem.dynamics.slots[:, : nx + problem.n_inputs] >= 0)):
        return None
    if np.count_nonzero(tracking.weight - np.diag(np.diag(tracking.weight))):
        values, vectors = np.linalg.eigh(tracking.weight)
    else:
        values, vectors = np.diag(tracking.weight), np.eye(len(tracking.weight))
    outputs = (np.sqrt(2 * np.maximum(values, 0.0)) * vectors).T @ tracking.outputs.constant[:, :nx]
    response = [
        Statement(("response", j), tuple(Term(("x", i), float(f)) for i, f in enumerate(row) if f))
        for j, row in enumerate(outputs[outputs.any(axis=1)])
    ]
    rows = [row_terms(problem, problem.dynamics, i) for i in range(nx)]
    impulses = [
        [tuple(t._replace(source=("one", 0)) for t in row if t.source == ("u", j)) for row in rows]
        for j in range(problem.n_inputs)
    ]
    advance = [Statement(("next", i), tuple(t for t in row if t.source[0] == "x")) for i, row in enumerate(rows)]
    return ImpulseResponse(impulses, advance, response) if response else None


def _typical_qp(problem: Problem) -> QP:
    low, high = problem.ranges
    return condense(problem, np.random.default_rng(0).uniform(low, high, (_TYPICAL_POINTS, len(low))))
