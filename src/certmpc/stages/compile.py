"""The winner as C: Torch to ONNX to TVM for the networks, templates for the rest, and episodes for the pace."""

from dataclasses import asdict

import numpy as np

from certmpc.backup import backup_record
from certmpc.checker.sources import Checker
from certmpc.codegen.export import export_onnx, require_agreement, run_onnx
from certmpc.codegen.host import Controller
from certmpc.codegen.kernels import compile_network, network_source
from certmpc.codegen.sources import needs_libm, write_sources
from certmpc.console import say, warn
from certmpc.controller import controller_sources
from certmpc.controller.probe import Probe
from certmpc.data.shards import DataSet
from certmpc.files import check_format, read_json, staged_folder, write_bytes, write_json
from certmpc.pacing.choice import PaceChoice, PaceSearch
from certmpc.pacing.costs import PaceCosts, time_budget
from certmpc.pacing.plot import plot_paces
from certmpc.pacing.settings import ADVANCE
from certmpc.policy.networks import load_network
from certmpc.policy.structure import Structure
from certmpc.project import Project
from certmpc.simulation.episodes import episodes_of
from certmpc.simulation.suite import scenarios_for
from certmpc.sweep.candidate import FORMAT, RESULT

_CHECKED_POINTS = 500
_SEED = 0xFACE  # with the project's: no other set of points or episodes has such a seed


def run(project: Project) -> None:
    problem, record = project.problem, read_json(project.winner / RESULT)
    backup = project.backup_for(problem)
    check_format(project.winner / RESULT, record.get("format"), FORMAT)
    structure, checker = Structure.from_json(record["structure"]), Checker(problem)
    features = Probe(checker, structure).features(DataSet(project.data, "train").load(_CHECKED_POINTS)[0])
    features = np.nan_to_num(features).reshape(-1, max(structure.n_features(problem), 1))[:_CHECKED_POINTS]
    models = {role: export_onnx(load_network(project.winner / f"{role}.npz"), features) for role in record["networks"]}
    compiled = {role: compile_network(model, f"{problem.name}_{role}") for role, model in models.items()}
    networks = network_source(problem.name, compiled) if compiled else {}
    choice = _choose_pace(project, checker, structure, networks)
    sources = controller_sources(checker, structure, backup, pace=choice.chosen.pace) | networks
    controller = Controller(problem, sources)
    for role, size in structure.networks(problem).items():
        outputs = controller.network(role, features, size)
        require_agreement("TVM's C", outputs, "ONNX Runtime", run_onnx(models[role], features))
    policy = {key: record[key] for key in ("width", "depth", "structure")}
    with staged_folder(project.firmware) as folder:
        write_sources(sources, folder)
        for role, model in models.items():
            write_bytes(folder / f"{role}.onnx", model.SerializeToString())
        design = {"libm": needs_libm(sources), "policy": policy, "backup": backup_record(backup)}
        write_json(
            folder / "design.json", design | {"entry": project.params.entry, "advance": asdict(choice.chosen.pace)}
        )
    with staged_folder(project.reports / "pace") as folder:
        write_json(folder / "trials.json", choice.record())
        plot_paces(folder / "pace.png", choice)
    agreement = "its networks agree with ONNX Runtime, and that with Torch" if models else "it needs no network"
    say(f"{len(sources)} files; {agreement}")
    chosen = choice.chosen
    say(
        f"{problem.name}_advance: {chosen.pace.iterations} iterations, which certify {chosen.certified_share:.2%} of "
        f"the steps of {chosen.episodes:,} episodes, at a cost of up to {chosen.excess_cost:+.2%} against exact MPC's"
    )
    if choice.shortfall and project.params.entry == ADVANCE:
        warn(choice.shortfall)


def _choose_pace(project: Project, checker: Checker, structure: Structure, networks: dict[str, str]) -> PaceChoice:
    params, target = project.params, project.build("target")
    episodes = episodes_of(checker.problem, project.context, params.episodes, kicked=True)
    scenarios = scenarios_for(checker.problem, project.context)
    count = -(-params.episodes.held_out // 2)
    cost_of = PaceCosts(checker, structure, networks, target)
    search = PaceSearch(checker, structure, networks, episodes, scenarios, count, (params.seed, _SEED), cost_of)
    return search.choose(params.advance, time_budget(checker.problem, target, params.entry, params.budgets))
