"""Every entrant on one problem. Each part of that is stored, and measured again only if what it rests on changes."""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers import workload
from benchmarks.peers.accuracy import Accuracy, demand_of
from benchmarks.peers.cases import Case
from benchmarks.peers.entrant import model_sources
from benchmarks.peers.figures import Absence, Bench, Figures, result_from_json
from benchmarks.peers.input_limits import require_readable
from benchmarks.peers.limits import NoFigureError
from benchmarks.peers.search import Task
from benchmarks.peers.shipped import Shipped, accuracy_in, measure_shipped, require_comparable
from certmpc import Bundle, ecu
from certmpc.files import fingerprint, read_json, write_json

PEERS = {"DAQP": "daqp_peer", "OSQP": "osqp_peer", "QOCOGEN": "qoco_peer"}  # only those that run need be installed
_PRESENTATION = ("__main__.py", "page.py", "plot.py", "tables.py")  # a change to these changes no figure


@dataclass(frozen=True)
class Round:
    """The peers on one workload of so many `steps`. `results` has each peer's set-ups, by its name."""

    steps: int
    left_out: int
    demand: Accuracy
    results: dict[str, list[Figures | Absence]]

    def best(self, peer: str, key: str) -> Figures | Absence:
        """The set-up with the least of that figure, among those that meet the demand if any does."""
        measured = [result for result in self.results[peer] if isinstance(result, Figures)]
        meeting = [figures for figures in measured if figures.accuracy.meets(self.demand)]
        return min(meeting or measured, key=lambda figures: getattr(figures, key), default=self.results[peer][0])


@dataclass(frozen=True)
class Outcome:
    case: Case
    horizon: int
    description: str
    controller: Shipped
    episodes: Round
    uniform: Round


def contest(case: Case, bundle: Bundle, peers: Sequence[str], toolchain: ecu.Toolchain, store: Path) -> Outcome:
    require_comparable(bundle, toolchain)
    problem, bench, model = bundle.problem, Bench(toolchain), model_sources(bundle)
    episodes = workload.episodes(bundle, case.episodes)
    uniform = workload.uniform_points(problem, case.uniform)
    data = uniform.at(uniform.counted)
    demand = demand_of(bundle, data)
    loop = episodes.at(np.random.default_rng(0).permutation(episodes.counted)[: case.uniform])
    task = Task(data, case.searched, demand, loop, demand.eased_to(accuracy_in(bundle, episodes)))
    common = asdict(case), bundle.digest, episodes.digest, uniform.digest, _method()

    def stored(part: str, basis: object, measure: Callable[[], Any]) -> Any:
        file = store / f"{case.name}-{part}-{fingerprint(common, basis)}.json"
        if not file.exists():
            start = sum(os.times()[:4])
            write_json(file, {"figures": measure()})
            print(f"{case.name}: {part}, {sum(os.times()[:4]) - start:.0f} s of processor time", file=sys.stderr)
        return read_json(file)["figures"]

    def peer(name: str) -> dict[str, list[dict[str, Any]]]:
        module = import_module(f"benchmarks.peers.{PEERS[name]}")
        try:
            require_readable(problem)
            for_uniform, for_episodes = module.entrants(problem, model, task)
        except NoFigureError as error:
            return {key: [asdict(Absence(name, str(error)))] for key in ("episodes", "uniform")}
        starts = [(entrant, warm) for entrant in for_episodes for warm in sorted({False, entrant.has_warm_start})]
        return {
            "episodes": [asdict(bench.measure(entrant, episodes, warm)) for entrant, warm in starts],
            "uniform": [asdict(bench.measure(entrant, uniform, warm=False)) for entrant in for_uniform],
        }

    own = stored("certmpc", None, lambda: asdict(measure_shipped(bundle, toolchain, episodes, uniform)))
    parts = {name: stored(name, [model, asdict(demand), version(name)], partial(peer, name)) for name in peers}

    def round_of(key: str, work: workload.Workload, asked: Accuracy) -> Round:
        results = {name: [result_from_json(row) for row in part[key]] for name, part in parts.items()}
        return Round(len(work), len(work) - len(work.counted), asked, results)

    sizes = f"horizon {problem.horizon}, {problem.n_free} variables, {len(problem.rows)} rows"
    return Outcome(
        case=case,
        horizon=problem.horizon,
        description=f"{sizes}, {'scheduled' if problem.coefficients else 'not scheduled'}, t_max = {problem.t_max:g}",
        controller=Shipped.from_json(own),
        episodes=round_of("episodes", episodes, task.loop_demand),
        uniform=round_of("uniform", uniform, demand),
    )


def _method() -> list[str]:
    """The benchmark's own code."""
    files = sorted(path for path in Path(__file__).parent.rglob("*") if path.suffix in (".py", ".j2", ".c", ".h"))
    return [path.read_text("utf-8") for path in files if path.name not in _PRESENTATION]
