"""DAQP as the whole controller."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.peers.entrant import Entrant, render
from benchmarks.peers.limits import NoFigureError
from benchmarks.peers.search import Search, Task
from certmpc.backup.daqp import library as daqp
from certmpc.backup.daqp.ldp import ldp_view, tolerances
from certmpc.codegen import render as product
from certmpc.exact.solver import NO_BOUND
from certmpc.model.qp import condense
from certmpc.problem import Problem
from certmpc.solvers.condensing import row_origins

_TOLERANCES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)  # in units of sqrt(t_max)
_ITERATIONS = 10_000  # DAQP's default
_SOFT = 8  # DAQP's flag for a soft row


def entrants(problem: Problem, model: dict[str, str], task: Task) -> tuple[list[Entrant], list[Entrant]]:
    """For uniform points and for episodes alike.

    The lean set-up is the cheaper where all matrices change or none does. DAQP's own can also keep some of them.
    """
    rows, unit = problem.rows, math.sqrt(problem.t_max)
    if np.any((rows.linear > 0) & (rows.quadratic == 0)):
        raise NoFigureError("not set up: a penalty without a quadratic part")

    def tuned(setup: Callable[..., Entrant]) -> Entrant:
        tunable = setup(problem, model, 1.0, tunable=True).controller
        tolerance = Search(tunable, task, [unit * tolerance for tolerance in _TOLERANCES]).best().knobs[0] / unit
        return setup(problem, model, tolerance)

    chosen = []
    if has_lean := not rows.linear.any() and not (problem.affine and problem.n_moves < problem.horizon):
        chosen.append(tuned(_lean))
    if not (has_lean and (problem.affine or problem.hessian_scheduled)):
        chosen.append(tuned(_with_own_setup))
    return chosen, chosen


def _lean(problem: Problem, model: dict[str, str], tolerance: float, tunable: bool = False) -> Entrant:
    """DAQP's iterations, on the problem as the firmware's backup poses it: here over moves, with limits that vary."""
    view, rows, n = ldp_view(problem, _ITERATIONS, tolerance), len(problem.rows), problem.n_free
    view = replace(view, general=rows > n, tallest="N_GENERAL" if rows > 2 * n else "N_FREE")
    ldp = product.render("backup/daqp/ldp.c", problem.name, ldp=view)
    ldp = ldp.replace("N_PLAN", "N_FREE").replace("HORIZON", "N_MOVES")
    if problem.varying_limits:
        ldp = re.sub(r"const (?=float (lower|upper)\[)", "", ldp)
    if tunable:
        ldp = ldp.replace("const DAQPSettings settings", "DAQPSettings settings")
    step = render("daqp.c", problem, ldp=ldp, tunable=tunable)
    sources = model | daqp.daqp_sources(problem.name, bool(problem.rows.soft.any())) | {"peer.c": step}
    return Entrant("DAQP", f"tolerance {tolerance:g}", problem, sources)


def _with_own_setup(problem: Problem, model: dict[str, str], tolerance: float, tunable: bool = False) -> Entrant:
    """DAQP's own code factorises the Hessian and forms the least-distance problem, as far as they change."""
    library = daqp.joined(
        daqp.distribution(), [*daqp.HEADERS, "eq_elim.h", "presolve.h", "utils.h", *daqp.UNITS, "utils.c"]
    )
    # The peer calls what this wrapper calls. Left in, it would bring presolve and equality elimination into ROM.
    library = library.replace("\nint daqp_update_ldp(int mask", "\nstatic inline int unused_update(int mask")
    rows, origins, qp = problem.rows, row_origins(problem), condense(problem, problem.ranges[:1])
    step = render(
        "daqp_own.c",
        problem,
        library=library,
        lower=np.maximum(rows.lower - origins, -NO_BOUND),
        upper=np.minimum(rows.upper - origins, NO_BOUND),
        kinds=_SOFT * rows.soft,
        hessian=qp.hessian[0],
        normals=qp.normals[0, problem.n_free :],
        settings=tolerances(problem, tolerance),
        tunable=tunable,
    )
    sources = model | {"peer.c": step}
    return Entrant("DAQP, its own set-up", f"tolerance {tolerance:g}", problem, sources, sets_up=True)
