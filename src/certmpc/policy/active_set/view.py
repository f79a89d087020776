"""Everything that the active-set policy's templates print."""

from dataclasses import dataclass, replace

import numpy as np

from certmpc.arrays import Array
from certmpc.ctext.syntax import at_least, at_most, literal
from certmpc.ctext.tiles import tiling
from certmpc.data.softened import soften
from certmpc.model.problem import Problem
from certmpc.policy.features import Factoring, Features, features_view
from certmpc.policy.protocol import Tuning
from certmpc.policy.screening import kept_rows
from certmpc.policy.structure import Structure
from certmpc.solvers.aims import RowEntry, VaryingLimit, aimed_limits, typical_coupling, varying_limits
from certmpc.solvers.condensing import (
    input_origins,
    is_small,
    parameter_origins,
    solved,
    typical_qp,
    unconstrained_response,
)

_DEPENDENCE = 2e-6  # a pivot this small beside its diagonal entry is rounding noise
_NEGLIGIBLE = 1e-6  # of a weighted violation
_USUAL_WORTH = 64.0  # of a multiplier over its weight, in t_max: the middle of the ranks by which guesses are sorted
_UNMOVED = 1e-40  # the coupling of a row that no input moves
_FEW_ROWS = 4  # with a limit: so many are sorted by comparing each pair
_UNROLLED_ROWS = 16


@dataclass(frozen=True)
class ActiveSetView:
    """`coupling` is there unless the problem is scheduled, and `response` if it is affine too.

    The limits are copied to RAM if they are `tunable` or some are `varying`. `normals_parameter` and
    `normals_argument` pass the normals between the functions of a scheduled problem with constraints.
    Unless the method has every row, all is about those that are `kept`. `limited` numbers those of them that have
    a limit. If it `has_few_rows`, the loops over them are unrolled.
    """

    kept: Array | None
    limited: Array
    has_few_rows: bool
    corrects_rounding: bool
    capacity: int
    tile: int
    tiles: int
    rows: list[RowEntry]
    has_compliance: bool
    has_linear_penalties: bool
    has_constraints: bool
    rated: list[int]
    tunable: bool
    resumes: bool
    varying: list[VaryingLimit]
    limits_entry: str
    copies_limits: bool
    coupling: Array | None
    couples_on_demand: bool
    normals_parameter: str
    normals_argument: str
    response: Array | None
    parameter_origins: Array | None
    input_origins: Array | None
    previous_deviations: list[str]
    refinements: str
    factoring: Factoring
    features: Features | None
    usual_worth: float
    dependence: float = _DEPENDENCE
    negligible: float = _NEGLIGIBLE


def solver_rows(problem: Problem, structure: Structure) -> Array:
    """The numbers of the rows that the method has. Its tables lack a constraint at the steps where it does not hold."""
    kept = kept_rows(problem, structure.left_out)
    if problem.scheduled:
        return kept
    return np.asarray(kept[(kept < problem.n_input_rows) | problem.rows.limited[kept]])


def active_set_view(tuning: Tuning) -> ActiveSetView:
    problem, rows = tuning.checker.problem, tuning.checker.problem.rows
    kept = solver_rows(problem, tuning.structure)
    limited = np.flatnonzero(rows.limited[kept])
    tile, tiles = tiling(len(kept))
    features = features_view(problem, tuning.structure)
    passes_normals, origins = problem.scheduled and bool(problem.constraints), problem.origin[problem.stack["u"]]
    return ActiveSetView(
        kept=kept if len(kept) < len(rows) else None,
        limited=limited,
        has_few_rows=0 < len(limited) <= _FEW_ROWS and len(kept) <= _UNROLLED_ROWS,
        corrects_rounding=tuning.structure.corrects_rounding,
        capacity=tuning.structure.working_rows,
        tile=tile,
        tiles=tiles,
        rows=[entry for row, entry in enumerate(_rows(tuning)) if row in kept],
        has_compliance=bool(rows.quadratic.any()),
        has_linear_penalties=bool(_caps(tuning).any()),
        has_constraints=bool(problem.constraints),
        rated=problem.rated,
        tunable=tuning.tunable,
        resumes=tuning.resumes,
        varying=varying_limits(problem, np.zeros(len(rows))),
        limits_entry="move" if tuning.checker.limits.previewed else "0",
        copies_limits=tuning.tunable or bool(problem.varying_limits),
        coupling=None if problem.scheduled else coupling_of(problem)[np.ix_(kept, kept)],
        couples_on_demand=problem.scheduled and len(rows) > problem.n_free,
        normals_parameter="const float *normals, " * passes_normals,
        normals_argument="normals, " * passes_normals,
        response=_tiled_response(problem, kept) if problem.affine else None,
        parameter_origins=parameter_origins(problem),
        input_origins=input_origins(problem),
        previous_deviations=[
            f"(point->previous[{i}] - ({literal(origins[i])}))" if origins[i] else f"point->previous[{i}]"
            for i in problem.rated
        ],
        refinements=tuning.refinements,
        factoring=Factoring(problem.scheduled, is_small(problem), has_products=True),
        features=features and replace(features, priced_rows=tuple(np.searchsorted(kept, features.priced_rows))),
        usual_worth=_USUAL_WORTH * problem.t_max,
    )


def _caps(tuning: Tuning) -> Array:
    """(m,): the linear penalties of the softened problem. They give an answer where no plan is feasible."""
    return soften(tuning.checker.problem).problem.rows.linear


def _rows(tuning: Tuning) -> list[RowEntry]:
    problem, rows = tuning.checker.problem, tuning.checker.problem.rows
    # weight x violation is the square root of twice the least that mending it costs, in units of t_max
    softness = typical_coupling(problem, held=not problem.scheduled) + rows.compliance * (rows.linear == 0)
    weights = np.where(
        softness > _UNMOVED, (np.maximum(softness, _UNMOVED) * problem.t_max) ** -0.5, rows.linear / problem.t_max
    )
    caps, entries = _caps(tuning), []
    for i, (lower, upper) in enumerate(zip(*aimed_limits(tuning.checker.problem, tuning.inward), strict=True)):
        fields = [
            at_least(lower) if np.isfinite(lower) else "-FLT_MAX",
            at_most(upper) if np.isfinite(upper) else "FLT_MAX",
        ]
        fields += [literal(weights[i])]
        fields += [literal(rows.compliance[i])] if rows.quadratic.any() else []
        fields += [literal(caps[i]) if caps[i] else "FLT_MAX"] if caps.any() else []
        entries.append(RowEntry(rows.labels[i], fields))
    return entries


def coupling_of(problem: Problem) -> Array:
    """(m, m): how far a unit of each row's multiplier moves each row. If that is scheduled, at one point."""
    qp = typical_qp(problem)
    return np.asarray(qp.normals[0] @ solved(problem, qp.hessian[0], qp.normals[0].T))


def _tiled_response(problem: Problem, kept: Array) -> Array:
    """For each tile of rows: their values at the operating point, then their slopes by each parameter."""
    tile, tiles = tiling(len(kept))
    response = np.roll(unconstrained_response(problem), 1, axis=0)[:, kept]
    starts = np.minimum(tile * np.arange(tiles), len(kept) - tile)
    return np.array([response[:, start : start + tile] for start in starts])
