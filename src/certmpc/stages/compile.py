"""The winner as C: Torch to ONNX to TVM for the networks, templates for the rest."""

import numpy as np

from certmpc.backup import backup_record
from certmpc.checker.sources import Checker
from certmpc.codegen.export import export_onnx, require_agreement, run_onnx
from certmpc.codegen.host import Controller
from certmpc.codegen.kernels import compile_network, network_source
from certmpc.codegen.sources import needs_libm, write_sources
from certmpc.console import say
from certmpc.controller import controller_sources
from certmpc.controller.probe import Probe
from certmpc.data.shards import DataSet
from certmpc.files import check_format, read_json, staged_folder, write_bytes, write_json
from certmpc.policy.networks import load_network
from certmpc.policy.structure import Structure
from certmpc.project import Project
from certmpc.sweep.candidate import FORMAT, RESULT

_CHECKED_POINTS = 500


def run(project: Project) -> None:
    problem, record = project.problem, read_json(project.winner / RESULT)
    backup = project.backup_for(problem)
    check_format(project.winner / RESULT, record.get("format"), FORMAT)
    structure, checker = Structure.from_json(record["structure"]), Checker(problem)
    features = Probe(checker, structure).features(DataSet(project.data, "train").load(_CHECKED_POINTS)[0])
    features = np.nan_to_num(features).reshape(-1, max(structure.n_features(problem), 1))[:_CHECKED_POINTS]
    models = {role: export_onnx(load_network(project.winner / f"{role}.npz"), features) for role in record["networks"]}
    sources = controller_sources(checker, structure, backup)
    if models:
        compiled = {role: compile_network(model, f"{problem.name}_{role}") for role, model in models.items()}
        sources |= network_source(problem.name, compiled)
    controller = Controller(problem, sources)
    for role, size in structure.networks(problem).items():
        outputs = controller.network(role, features, size)
        require_agreement("TVM's C", outputs, "ONNX Runtime", run_onnx(models[role], features))
    policy = {key: record[key] for key in ("width", "depth", "structure")}
    with staged_folder(project.firmware) as folder:
        write_sources(sources, folder)
        for role, model in models.items():
            write_bytes(folder / f"{role}.onnx", model.SerializeToString())
        write_json(
            folder / "design.json", {"libm": needs_libm(sources), "policy": policy, "backup": backup_record(backup)}
        )
    agreement = "its networks agree with ONNX Runtime, and that with Torch" if models else "it needs no network"
    say(f"{len(sources)} files; {agreement}")
