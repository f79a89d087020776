"""QOCOGEN's generated interior-point solver as the whole controller, on the sparse form."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from benchmarks.peers.accuracy import accuracy
from benchmarks.peers.entrant import Entrant, render
from benchmarks.peers.forms import sparse_form
from benchmarks.peers.limits import QOCO_ROWS, NoFigureError
from benchmarks.peers.polynomial import Polynomial
from benchmarks.peers.qoco_code import solver_sources
from benchmarks.peers.scaled_qp import ScaledQP
from benchmarks.peers.search import Knobs, Search, Task
from certmpc.problem import Problem

_TOLERANCES = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7)
# The other knobs, as qoco.c.j2 orders them. The scale is that of the vectors, and so places QOCO's start, whose size
# is 1. The weight is that of the cost, which balances the regularisation between variables and multipliers.
_RELATIVE, _SCALE, _WEIGHT, _REGULARISATION, _REFINEMENTS = range(1, 6)
_PRECISION = {_REGULARISATION: (1e-6, 1e-5, 1e-4, 1e-3), _REFINEMENTS: (0, 1, 3)}  # the defaults are 1e-8 and 1
_SCALES = (3.0, 0.3, 30.0, 0.03, 300.0, 3000.0)  # over sqrt(t_max)
_REFINEMENT_COST = 0.25  # of an iteration
_SETTING = "abstol {:g}, reltol {:g} of it, scale {:.2g}, weight {:g}, regularisation {:g}, {} refinements"
_HOPELESS = 60.0  # iterations on average


def entrants(problem: Problem, model: dict[str, str], task: Task) -> tuple[list[Entrant], list[Entrant]]:
    """QOCO has no warm start. The episodes have their own settings only if those of the uniform points fail there."""
    qp = sparse_form(problem)
    arrays, matrices = _standard_form(qp)
    if (rows := sum(matrix.shape[0] for matrix in matrices)) > QOCO_ROWS:
        raise NoFigureError(f"not built: {rows:,} KKT rows, over {QOCO_ROWS:,}")
    sources = model | solver_sources(*matrices)

    def entrant(knobs: Knobs, tunable: bool = False) -> Entrant:
        step = render("qoco.c", problem, qp=qp, arrays=arrays, knobs=np.array(knobs, float), tunable=tunable)
        setting = _SETTING.format(*knobs)
        return Entrant("QOCOGEN", setting, problem, sources | {"peer.c": step}, has_warm_start=False, sets_up=True)

    scales = [scale / math.sqrt(problem.t_max) for scale in _SCALES]
    start = (1e-3, scales[0], 1.0, 1e-5, 1)
    grids = [_PRECISION, {_SCALE: scales, _WEIGHT: (1.0, 0.01, 100.0)}, {_RELATIVE: (0.03, 1.0)}, _PRECISION]
    search = Search(entrant((1.0, *start), tunable=True).controller, task, _TOLERANCES, _HOPELESS, _cost)
    if (found := search.best(start, grids, repair=_PRECISION)) is None:
        raise NoFigureError(f"not run: over {_HOPELESS:.0f} iterations a step at every setting")
    chosen = entrant(found.knobs)
    if accuracy(problem, task.loop, chosen.controller(task.loop.points)).meets(task.loop_demand):
        return [chosen], [chosen]
    looped = replace(task, data=task.loop, demand=task.loop_demand)
    again = replace(search, task=looped).best(start, grids, repair=_PRECISION)
    return [chosen], [entrant((again or found).knobs)]


def _cost(knobs: Knobs, iterations: float) -> float:
    """The start costs about an iteration."""
    return (iterations + 1) * (1 + _REFINEMENT_COST * knobs[_REFINEMENTS])


def _standard_form(qp: ScaledQP) -> tuple[dict[str, list[Polynomial]], list[sparse.csc_matrix]]:
    """min x'Px / 2 + c'x with Ax = b and Gx <= h: the entries of those six, and typical P, A and G."""
    entries, count = qp.entries, len(qp.entries["shift"]) - qp.equalities
    sides = (("upper", 1.0), ("lower", -1.0))
    groups = {
        ("A", "b"): [(row, *sides[0]) for row in range(count, count + qp.equalities)],
        ("G", "h"): [(row, side, sign) for side, sign in sides for row in np.flatnonzero(qp.has(side)[:count])],
    }
    by_row: dict[int, list[tuple[int, Polynomial]]] = {}
    for (column, row), entry in zip(qp.places["A"], entries["A"], strict=True):
        by_row.setdefault(row, []).append((column, entry))
    arrays, matrices = {"P": entries["P"], "c": entries["q"]}, [qp.matrix("P")]
    for (matrix, vector), rows in groups.items():
        cells = {(j, i): entry * sign for i, (row, _, sign) in enumerate(rows) for j, entry in by_row.get(row, [])}
        arrays[matrix] = [cells[place] for place in sorted(cells)]
        arrays[vector] = [(entries[side][row] - entries["shift"][row]) * sign for row, side, sign in rows]
        columns, numbers = np.array(sorted(cells)).T
        typical = [entry.at(qp.values) for entry in arrays[matrix]]
        matrices.append(sparse.csc_matrix((typical, (numbers, columns)), (len(rows), len(qp.unit))))
    return arrays, matrices
