"""OSQP's generated code as the whole controller, with its form and settings searched for."""

import math
import tempfile
from pathlib import Path

import osqp

from benchmarks.peers.entrant import Entrant, render
from benchmarks.peers.forms import condensed_form, sparse_form
from benchmarks.peers.limits import CONDENSED_VARIABLES, NoFigureError
from benchmarks.peers.scaled_qp import ScaledQP
from benchmarks.peers.search import Knobs, Search, Task, rank
from certmpc.backup.daqp.library import single_precision
from certmpc.problem import Problem

_RHOS = (1.0, 0.3, 3.0, 0.1, 10.0, 0.03, 30.0, 0.01, 100.0)
_TOLERANCES = (0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
_CHECK_EVERY = 5  # iterations. With OSQP's default of 25, a warm start could save little.
_SIGMA = 1e-3  # with the default of 1e-6, a state without a cost ruins the sparse form's factorisation in float32
_HOPELESS = 1_500.0  # iterations on average
_CLOSE = 2.0  # two forms are both measured unless one's estimated work is this many times the other's


def entrants(problem: Problem, model: dict[str, str], task: Task) -> tuple[list[Entrant], list[Entrant]]:
    """For uniform points and for episodes alike: each form that may be the cheaper."""
    forms, found = [condensed_form] * (problem.n_free <= CONDENSED_VARIABLES) + [sparse_form], []
    for qp in (form(problem) for form in forms):
        tunable, work = _entrant(problem, model, qp, (1.0, 1.0, True), tunable=True).controller, _iteration_work(qp)
        rival = min((cost for trial, cost, _ in found if trial.accuracy.meets(task.demand)), default=math.inf)
        search = Search(tunable, task, _TOLERANCES, min(_HOPELESS, _CLOSE * rival / work))
        if trial := search.best((1.0, True), [{1: _RHOS, 2: (True, False)}]):
            factorising = problem.n_free / 6 if qp.form == "condensed" and qp.scheduled else 0  # in iterations
            found.append((trial, (trial.cost + factorising) * work, qp))
    if not found:
        raise NoFigureError(f"not run: over {_HOPELESS:,.0f} iterations a step at every setting")
    best, *others = sorted(found, key=lambda row: rank(row[0].accuracy, task.demand, row[1]))
    kept = [best, *(row for row in others if row[0].accuracy.meets(task.demand) and row[1] < _CLOSE * best[1])]
    chosen = [_entrant(problem, model, qp, trial.knobs) for trial, _, qp in kept]
    return chosen, chosen


def _iteration_work(qp: ScaledQP) -> float:
    """Roughly, in multiply-adds: two triangular solves with some fill-in, and the passes over the vectors."""
    entries = len(qp.places["P"]) + len(qp.places["A"])
    return 2 * entries * (2 if qp.form == "sparse" else 1) + 8 * (len(qp.unit) + len(qp.entries["shift"]))


def _entrant(problem: Problem, model: dict[str, str], qp: ScaledQP, knobs: Knobs, tunable: bool = False) -> Entrant:
    """Unless the matrices or rho change, the generated code holds a finished factorisation and cannot redo it."""
    (tolerance, rho, adaptive), solver = knobs, osqp.OSQP()
    solver.setup(
        *(qp.matrix("P"), qp.typical("q"), qp.matrix("A"), qp.typical("l"), qp.typical("u")),
        rho=rho,
        adaptive_rho=int(adaptive),
        eps_abs=tolerance,
        eps_rel=tolerance,
        check_termination=_CHECK_EVERY,
        check_dualgap=False,
        sigma=_SIGMA,
        scaling=0,
        verbose=False,
    )
    with tempfile.TemporaryDirectory(prefix="certmpc-") as folder:
        parameters = "matrices" if qp.scheduled or adaptive else "vectors"
        solver.codegen(folder, parameters, extension_name=None, force_rewrite=True, use_float=True)
        paths = [path for path in sorted(Path(folder).rglob("*.[ch]")) if path.name != "emosqp.c"]
        generated = {path.name: _undated(single_precision(path.read_text("utf-8"))) for path in paths}
    condenses = qp.form == "condensed" and not problem.affine
    step = render("osqp.c", problem, qp=qp, condenses=condenses, tunable=tunable)
    setting = f"rho {'adapted from ' * adaptive}{rho:g}, tolerance {tolerance:g}"
    return Entrant(f"OSQP, {qp.form}", setting, problem, model | generated | {"peer.c": step})


def _undated(text: str) -> str:
    """Without the opening comment, whose date would make every object file a new one."""
    return text.partition("*/")[2] if text.startswith("/*") else text
