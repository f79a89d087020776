"""The winner as C: Torch to ONNX to TVM for the networks, templates for the rest."""

from dataclasses import asdict

import numpy as np

from certmpc.codegen.export import export_onnx, require_agreement, run_onnx
from certmpc.codegen.host import Controller, Probe
from certmpc.codegen.kernels import compile_network
from certmpc.backup.daqp.ldp import solver_sources
from certmpc.codegen.sources import Generator, needs_libm, network_source, write_sources
from certmpc.console import say
from certmpc.data.shards import DataSet
from certmpc.files import check_format, read_json, staged_folder, write_bytes, write_json
from certmpc.policy.networks import load_network
from certmpc.policy.structure import Structure
from certmpc.project import Project
from certmpc.sweep.candidate import FORMAT, RESULT

_CHECKED_POINTS = 500


def run(project: Project) -> None:
    problem, record, backup = project.problem, read_json(project.winner / RESULT), project.build("backup")
    check_format(project.winner / RESULT, record.get("format"), FORMAT)
    structure, generator = Structure.from_json(record["structure"]), Generator(problem)
    features = Probe(generator, structure).features(DataSet(project.data, "train").load(_CHECKED_POINTS)[0])
    features = np.nan_to_num(features)
    models = {role: export_onnx(load_network(project.winner / f"{role}.npz"), features) for role in record["networks"]}
    sources = generator.sources(structure, backup)
    if backup.solver:
        sources |= solver_sources(problem, backup.iterations)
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
        write_json(folder / "design.json", {"libm": needs_libm(sources), "policy": policy, "backup": asdict(backup)})
    say(f"{len(sources)} files; its networks agree with ONNX Runtime, and that with Torch")
