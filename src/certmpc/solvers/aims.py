"""The rows' limits as a solver aims at them: tightened, and as deviations from the operating point."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from certmpc.arrays import Array
from certmpc.ctext.syntax import among, literal, plus
from certmpc.model.problem import Problem
from certmpc.model.qp import apply
from certmpc.solvers.condensing import row_origins, solved, typical_qp

_UNMOVED = 1e-40  # the coupling of a row that no input moves
_FAR = 1e3


@dataclass(frozen=True)
class VaryingLimit:
    """For the move number `move`: the row, which of its two ends, and its value from the point's `limits`."""

    row: str
    end: str
    value: str


@dataclass(frozen=True)
class RowEntry:
    """One row's line in a table of limits."""

    label: str
    fields: list[str]


def aimed_limits(problem: Problem, inward: Array, finite: bool = False) -> tuple[Array, Array]:
    """(m,) each. A limit that is missing or varies is infinite. So is a lifted one, unless that must be `finite`."""
    rows = problem.rows
    origins = row_origins(problem)
    lower = rows.lower - origins + inward
    upper = rows.upper - origins - inward
    if finite and rows.lifted.any():
        far = _out_of_reach(problem)
        return np.where(rows.lifted, -far, lower), np.where(rows.lifted, far, upper)
    return lower, upper


def _out_of_reach(problem: Problem) -> Array:
    """(m,): a size that each row's value stays far below. An interior-point method needs its limits finite."""
    qp = typical_qp(problem)
    unconstrained = apply(qp.normals, -solved(problem, qp.hessian, qp.gradient[..., None])[..., 0])
    typical = (np.abs(qp.offset) + np.abs(unconstrained)).max(axis=0) + np.abs(row_origins(problem))
    return np.asarray(_FAR * (typical + math.sqrt(problem.t_max) * row_scales(problem)))


def varying_limits(problem: Problem, inward: Array, finite: bool = False) -> list[VaryingLimit]:
    """`inward` (m,) moves those of the rates. `finite` is as in `aimed_limits`."""
    found = []
    for number, (i, side) in enumerate(problem.varying_limits):
        end, value = "lower" if side in ("lower", "down") else "upper", f"limits[{number}].clip"
        if side in ("lower", "upper"):
            origin = problem.origin[problem.stack["u"]][i]
            if finite and (test := among(problem.bounded_moves(i), "move")) is not None:
                far = _out_of_reach(problem)[i : problem.n_free : problem.n_inputs].max()
                value = f"(({test}) ? {value} : {literal(origin + (far if side == 'upper' else -far))})"
            found.append(VaryingLimit(f"(move * N_INPUTS) + {i}", end, plus(value, -origin)))
        else:
            place = problem.rated.index(i)
            room = inward[problem.n_free + place] * (1 if end == "lower" else -1)
            found.append(VaryingLimit(f"N_FREE + (move * N_RATES) + {place}", end, plus(value, room)))
    return found


@lru_cache(maxsize=16)
def typical_coupling(problem: Problem, held: bool = True) -> Array:
    """(m,): g' Hessian^-1 g for each row's normal g, which is how far a unit of its multiplier moves it.

    Unless the variables are `held` already, it is left to their rows to do that.
    """
    qp = typical_qp(problem)
    normals = np.swapaxes(qp.normals, 1, 2)
    moves = solved(problem, qp.hessian, normals) if held else np.linalg.solve(qp.hessian, normals)
    coupling = np.asarray(np.einsum("...ij,...ji->...i", qp.normals, moves).mean(axis=0))
    coupling.setflags(write=False)  # callers share it
    return coupling


def row_scales(problem: Problem) -> Array:
    """(m,): how far a row moves for a cost of 1/2, without any other row. 0 for a hard row that no input moves."""
    rows = problem.rows
    squares = typical_coupling(problem) + rows.compliance * (rows.linear == 0)
    unmoved = np.divide(math.sqrt(problem.t_max), rows.linear, out=np.zeros(len(rows)), where=rows.linear > 0)
    return np.where(squares > _UNMOVED, np.sqrt(np.abs(squares)), unmoved)
