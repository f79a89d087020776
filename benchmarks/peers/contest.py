"""Every entrant on one problem. Each part of that is stored, and measured again only if what it rests on changes."""

import os
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.peers import daqp_peer, osqp_peer, qoco_peer
from benchmarks.peers.ablation import with_network, without_network
from benchmarks.peers.accuracy import Accuracy, demand_of
from benchmarks.peers.cases import Case, loop_points, uniform_points
from benchmarks.peers.entrant import model_sources, rebuilt, structure_of
from benchmarks.peers.figures import Absence, Bench, Figures, result_from_json
from benchmarks.peers.input_limits import require_readable
from benchmarks.peers.limits import NoFigureError
from benchmarks.peers.search import Task
from benchmarks.peers.warm_start import BackupFigures, backup_figures
from certmpc import Bundle, ecu
from certmpc.backup import backup_of
from certmpc.checker.sources import Checker
from certmpc.controller import controller_sources
from certmpc.files import fingerprint, read_json, write_json

PEERS = {"DAQP": daqp_peer, "OSQP": osqp_peer, "QOCOGEN": qoco_peer}
_PRESENTATION = ("__main__.py", "page.py", "plot.py", "tables.py")  # a change to these changes no figure
_BACKUP_POINTS = 100


@dataclass(frozen=True)
class Outcome:
    """`uniform` and `loop` each start with the controller."""

    case: Case
    horizon: int
    description: str
    judged: int
    loop_steps: int
    demand: Accuracy
    uniform: list[Figures | Absence]
    loop: list[Figures | Absence]
    backup: BackupFigures | None

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Outcome":
        parts: dict[str, Any] = {"case": Case(**fields["case"]), "demand": Accuracy(**fields["demand"])}
        parts |= {key: [result_from_json(row) for row in fields[key]] for key in ("uniform", "loop")}
        return Outcome(**fields | parts | {"backup": fields["backup"] and BackupFigures.from_json(fields["backup"])})


def contest(case: Case, bundle: Bundle, toolchain: ecu.Toolchain, store: Path) -> Outcome:
    problem, bench, checker = bundle.problem, Bench(toolchain), Checker(bundle.problem)
    model, firmware = model_sources(checker), rebuilt(bundle, checker)
    generated = controller_sources(checker, structure_of(bundle), backup_of(bundle.manifest["backup"]))
    if not generated.items() <= firmware.items():
        print(f"{case.name}: another certmpc made this bundle, so 'no network' differs in more", file=sys.stderr)
    (drawn, data), loop = uniform_points(case, bundle), loop_points(case, bundle)
    task = Task(data, case.searched, demand_of(bundle, data), loop)

    def stored(part: str, basis: object, measure: Callable[[], Any]) -> Any:
        file = store / f"{case.name}-{part}-{fingerprint(asdict(case), problem.digest, _method(), basis)}.json"
        if not file.exists():
            start = sum(os.times()[:4])
            write_json(file, {"figures": measure()})
            print(f"{case.name}: {part}, {sum(os.times()[:4]) - start:.0f} s of processor time", file=sys.stderr)
        return read_json(file)["figures"]

    def controller() -> list[list[dict[str, Any]]]:
        own = with_network(bundle, checker, drawn)
        pairs = [own, without_network(bundle, checker, drawn)] if bundle.manifest["policy"]["width"] else [own]
        uniform = [bench.measure_controller(entrant, data, case.emulated, hardest) for entrant, hardest in pairs]
        return [[*map(asdict, uniform)], [asdict(bench.measure_controller(own[0], loop, len(loop), drawn[:0]))]]

    def peer(name: str) -> list[list[dict[str, Any]]]:
        try:
            require_readable(problem)
            groups = zip(PEERS[name].entrants(problem, model, task), (data, loop), strict=True)
        except NoFigureError as error:
            return [[asdict(Absence(name, str(error)))]] * 2
        return [[asdict(bench.measure_peer(entrant, points)) for entrant in group] for group, points in groups]

    def backup() -> dict[str, Any]:
        return asdict(backup_figures(bundle, checker, toolchain, data[:_BACKUP_POINTS]))

    parts = [stored("certmpc", [firmware, generated], controller)]
    parts += [stored(name, [model, asdict(task.demand), version(name)], partial(peer, name)) for name in PEERS]
    sizes = f"horizon {problem.horizon}, {problem.n_free} variables, {len(problem.rows)} rows"
    return Outcome(
        case=case,
        horizon=problem.horizon,
        description=f"{sizes}, {'scheduled' if problem.coefficients else 'not scheduled'}, t_max = {problem.t_max:g}",
        judged=len(data),
        loop_steps=len(loop),
        demand=task.demand,
        uniform=[result_from_json(row) for uniform, _ in parts for row in uniform],
        loop=[result_from_json(row) for _, looped in parts for row in looped],
        backup=BackupFigures.from_json(stored("backup", [firmware, generated], backup)) if case.backup else None,
    )


def _method() -> list[str]:
    """The benchmark's own code."""
    files = sorted(path for path in Path(__file__).parent.rglob("*") if path.suffix in (".py", ".j2", ".c", ".h"))
    return [path.read_text("utf-8") for path in files if path.name not in _PRESENTATION]
