"""DAQP as the whole controller."""

import numpy as np

from benchmarks.peers.accuracy import Accuracy, accuracy
from benchmarks.peers.cases import Points
from benchmarks.peers.entrant import Entrant, render
from certmpc.backup.daqp import Daqp
from certmpc.backup.daqp import library as daqp
from certmpc.backup.daqp.ldp import TOLERANCE, ldp_view, tolerances
from certmpc.codegen import render as product
from certmpc.data.solver import NO_BOUND
from certmpc.errors import InputError
from certmpc.policy.condensing import row_origins
from certmpc.problem import Problem
from certmpc.problem.qp import condense

_TOLERANCES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001, TOLERANCE)
_ITERATIONS = 10_000  # DAQP's default
_SOFT = 8  # DAQP's flag for a soft row


def require_suited(problem: Problem) -> None:
    """The peers are set up for the problems that the DAQP backup takes."""
    if objection := Daqp(_ITERATIONS).objection(problem):
        raise InputError(f"{problem.name}: {objection}")


def loosest_tolerance(problem: Problem, model: dict[str, str], data: Points, demand: Accuracy) -> float:
    for tolerance in _TOLERANCES[:-1]:
        if accuracy(problem, data, lean(problem, model, tolerance, warm=False).controller(data.points)).meets(demand):
            return tolerance
    return _TOLERANCES[-1]


def lean(problem: Problem, model: dict[str, str], tolerance: float, warm: bool) -> Entrant:
    """DAQP's iterations, on the problem as the firmware's backup poses it."""
    ldp = product.render("backup/daqp/ldp.c", problem.name, ldp=ldp_view(problem, _ITERATIONS, tolerance))
    step = render("daqp.c", problem, ldp=ldp, warm=warm)
    sources = model | daqp.daqp_sources(problem.name, bool(problem.rows.soft.any())) | {"peer.c": step}
    return Entrant(f"DAQP, {'warm' if warm else 'cold'}", f"tolerance {tolerance:g}", problem, sources)


def with_own_setup(problem: Problem, model: dict[str, str], tolerance: float) -> Entrant:
    """For a scheduled problem: DAQP's own code factorises the Hessian and forms the least-distance problem."""
    library = daqp.joined(
        daqp.distribution(), [*daqp.HEADERS, "eq_elim.h", "presolve.h", "utils.h", *daqp.UNITS, "utils.c"]
    )
    # The peer calls what this wrapper calls. Left in, it would bring presolve and equality elimination into ROM.
    library = library.replace("\nint daqp_update_ldp(int mask", "\nstatic inline int unused_update(int mask")
    rows, origins = problem.rows, row_origins(problem)
    step = render(
        "daqp_own.c",
        problem,
        library=library,
        lower=np.maximum(rows.lower - origins, -NO_BOUND),
        upper=np.minimum(rows.upper - origins, NO_BOUND),
        kinds=_SOFT * rows.soft,
        normals=condense(problem, problem.ranges[:1]).normals[0, problem.n_plan :],
        settings=tolerances(problem, tolerance),
    )
    return Entrant("DAQP, cold, its own set-up", f"tolerance {tolerance:g}", problem, model | {"peer.c": step})
