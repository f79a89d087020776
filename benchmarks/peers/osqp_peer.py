"""OSQP's generated code as the whole controller, with its form and settings searched for."""

import ctypes
import itertools
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import osqp

from benchmarks.peers.accuracy import Accuracy, accuracy
from benchmarks.peers.cases import Points
from benchmarks.peers.entrant import Entrant, render
from benchmarks.peers.figures import Bench
from benchmarks.peers.forms import ScaledQP, condensed_form, sparse_form
from certmpc.backup.daqp.library import single_precision
from certmpc.codegen.host import Controller, Steps
from certmpc.problem import Problem

_RHOS = (1.0, 0.3, 3.0, 0.1, 10.0, 0.03, 30.0, 0.01, 100.0)
_TOLERANCES = (0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6)
_CHECK_EVERY = 5  # iterations. With OSQP's default of 25, a warm start could save little.
_SIGMA = 1e-3  # with the default of 1e-6, a state without a cost ruins the sparse form's factorisation in float32
_HOPELESS = 500.0  # iterations on average
_SEARCH_POINTS, _RACE_POINTS = 100, 20


@dataclass(frozen=True)
class Settings:
    rho: float
    tolerance: float
    adaptive: bool


def tuned(
    problem: Problem, model: dict[str, str], data: Points, demand: Accuracy, bench: Bench
) -> tuple[Entrant, Entrant]:
    """Cold and warm, in the form that meets the demand in fewer instructions."""
    ranked = []
    for qp in (condensed_form(problem), sparse_form(problem)):
        tunable = _entrant(problem, model, qp, Settings(1.0, 1.0, True), tunable=True).controller
        settings, found = _tightened(tunable, _searched(tunable, data[:_SEARCH_POINTS], demand), data, demand)
        cold = _entrant(problem, model, qp, settings)
        cost = bench.emulate(cold, data[:_RACE_POINTS]).instructions.mean()
        ranked.append(((0.0 if found.meets(demand) else 1.0 + found.missed_share, cost), cold, qp, settings))
    _, cold, qp, settings = min(ranked, key=lambda row: row[0])
    return cold, _entrant(problem, model, qp, settings, warm=True)


def _searched(controller: Controller, data: Points, demand: Accuracy) -> Settings:
    """The settings that meet the demand in the fewest iterations; OSQP's defaults if none does."""
    best, fewest = Settings(0.1, 1e-3, True), _HOPELESS
    for adaptive, rho in itertools.product((False, True), _RHOS):
        for tolerance in _TOLERANCES:
            settings = Settings(rho, tolerance, adaptive)
            steps = _run(controller, settings, data)
            if steps.gap.mean() >= fewest:
                break
            if accuracy(controller.problem, data, steps).meets(demand):
                best, fewest = settings, steps.gap.mean()
                break
    return best


def _tightened(controller: Controller, settings: Settings, data: Points, demand: Accuracy) -> tuple[Settings, Accuracy]:
    """The search's few points hide rare misses. If no tolerance meets the demand, the one with the fewest."""
    tried = []
    for tolerance in _TOLERANCES[_TOLERANCES.index(settings.tolerance) :]:
        tighter = replace(settings, tolerance=tolerance)
        tried.append((tighter, accuracy(controller.problem, data, _run(controller, tighter, data))))
        if tried[-1][1].meets(demand):
            return tried[-1]
    return min(tried, key=lambda row: (row[1].missed_share, row[1].mean))


def _run(controller: Controller, settings: Settings, data: Points) -> Steps:
    controller.library.peer_tune(ctypes.c_float(settings.rho), ctypes.c_float(settings.tolerance), settings.adaptive)
    return controller(data.points)


def _entrant(
    problem: Problem, model: dict[str, str], qp: ScaledQP, settings: Settings, warm: bool = False, tunable: bool = False
) -> Entrant:
    """Unless the matrices or rho change, the generated code holds a finished factorisation and cannot redo it."""
    solver = osqp.OSQP()
    solver.setup(
        *(qp.matrix("P"), qp.typical("q"), qp.matrix("A"), qp.typical("l"), qp.typical("u")),
        rho=settings.rho,
        adaptive_rho=int(settings.adaptive),
        eps_abs=settings.tolerance,
        eps_rel=settings.tolerance,
        warm_starting=warm,
        check_termination=_CHECK_EVERY,
        check_dualgap=False,
        sigma=_SIGMA,
        scaling=0,
        verbose=False,
    )
    with tempfile.TemporaryDirectory(prefix="certmpc-") as folder:
        parameters = "matrices" if qp.scheduled or settings.adaptive else "vectors"
        solver.codegen(folder, parameters, extension_name=None, force_rewrite=True, use_float=True)
        paths = [path for path in sorted(Path(folder).rglob("*.[ch]")) if path.name != "emosqp.c"]
        generated = {path.name: single_precision(path.read_text("utf-8")) for path in paths}
    condenses = qp.form == "condensed" and not problem.affine
    step = render("osqp.c", problem, qp=qp, condenses=condenses, tunable=tunable)
    rho = f"rho {'adapted from ' * settings.adaptive}{settings.rho:g}"
    setting = f"{qp.form}, {rho}, tolerance {settings.tolerance:g}"
    return Entrant(f"OSQP, {'warm' if warm else 'cold'}", setting, problem, model | generated | {"peer.c": step})
