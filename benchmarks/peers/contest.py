"""Every entrant on one problem."""

import sys
from dataclasses import dataclass
from typing import Any

from benchmarks.peers import daqp_peer, osqp_peer
from benchmarks.peers.ablation import without_network
from benchmarks.peers.accuracy import Accuracy, demand_of
from benchmarks.peers.cases import Case, loop_points, uniform_points
from benchmarks.peers.entrant import Entrant, model_sources, structure_of
from benchmarks.peers.figures import Bench, Figures
from benchmarks.peers.warm_start import BackupFigures, backup_figures
from certmpc import Bundle, ecu
from certmpc.backup import backup_of
from certmpc.checker.sources import Checker
from certmpc.codegen.sources import read_sources
from certmpc.controller import controller_sources

_JUDGED = 10  # points on the host for each that is emulated


@dataclass(frozen=True)
class Outcome:
    """`uniform` and `loop` each start with the controller."""

    case: Case
    description: str
    judged: int
    loop_steps: int
    demand: Accuracy
    uniform: list[Figures]
    loop: list[Figures]
    backup: BackupFigures | None

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Outcome":
        parts: dict[str, Any] = {"case": Case(**fields["case"]), "demand": Accuracy(**fields["demand"])}
        for key in ("uniform", "loop"):
            parts[key] = [Figures(**row | {"accuracy": Accuracy(**row["accuracy"])}) for row in fields[key]]
        return Outcome(**fields | parts | {"backup": fields["backup"] and BackupFigures.from_json(fields["backup"])})


def contest(case: Case, bundle: Bundle, toolchain: ecu.Toolchain) -> Outcome:
    problem, structure, bench = bundle.problem, structure_of(bundle), Bench(toolchain)
    daqp_peer.require_suited(problem)
    checker = Checker(problem)
    model = model_sources(checker)
    generated = controller_sources(checker, structure, backup_of(bundle.manifest["backup"]))
    if not generated.items() <= read_sources(bundle.folder).items():
        print(
            f"{bundle.folder}: another certmpc generated its C, so 'no network' differs in more than that",
            file=sys.stderr,
        )
    drawn, loop = uniform_points(case, problem), loop_points(case, bundle)
    data = drawn[: _JUDGED * case.emulated]
    demand, policy = demand_of(bundle, data), bundle.manifest["policy"]

    setting = (
        f"{structure.plan} plan, network {policy['width']} x {policy['depth']}, {structure.refinements} refinements"
    )
    controller = Entrant("certmpc", setting, problem, read_sources(bundle.folder))
    same_refinements, same_rate = without_network(bundle, checker, drawn)
    tolerance = daqp_peer.loosest_tolerance(problem, model, data, demand)
    daqp_cold, daqp_warm = (daqp_peer.lean(problem, model, tolerance, warm) for warm in (False, True))
    daqp_own = [] if problem.affine else [daqp_peer.with_own_setup(problem, model, tolerance)]
    osqp_cold, osqp_warm = osqp_peer.tuned(problem, model, data, demand, bench)

    cold = [controller, same_refinements, same_rate, daqp_cold, *daqp_own, osqp_cold]
    looped = [controller, same_rate, daqp_cold, daqp_warm, osqp_warm]
    uniform = [bench.measure(entrant, data, case.emulated) for entrant in cold]
    sizes = f"horizon {problem.horizon}, {problem.n_plan} variables, {len(problem.rows)} rows"
    return Outcome(
        case=case,
        description=f"{sizes}, {'scheduled' if problem.coefficients else 'not scheduled'}, t_max = {problem.t_max:g}",
        judged=len(data),
        loop_steps=len(loop),
        demand=demand,
        uniform=uniform,
        loop=[bench.measure(entrant, loop, len(loop)) for entrant in looped],
        backup=None if case.horizon else backup_figures(bundle, checker, toolchain, data[: case.emulated]),
    )
