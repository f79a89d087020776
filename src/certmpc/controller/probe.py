"""A controller's C without its networks, so that training can judge any weights with no compiler in the loop."""

import ctypes
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Steps, load_sources, run_batch
from certmpc.codegen.render import render
from certmpc.controller import controller_sources
from certmpc.policy.structure import Structure

_KNOBS = "extern int certmpc_probe_refinements;\nextern float certmpc_probe_inward[N_ROWS];\n"


@dataclass(frozen=True)
class Sizes:
    """For probe.c.j2: the number of features, and of each network's outputs."""

    n_features: int
    networks: Mapping[str, int]


class Probe:
    """It is not thread-safe."""

    def __init__(self, checker: Checker, structure: Structure) -> None:
        self.checker, self.problem = checker, checker.problem
        self.n_features, self.networks = structure.n_features(self.problem), structure.networks(self.problem)
        name, sizes = self.problem.name, Sizes(self.n_features, self.networks)
        sources = controller_sources(checker, structure, tunable=True)
        sources[f"{name}_internal.h"] += _KNOBS
        sources["host-probe.c"] = render("controller/templates/probe.c", name, sizes=sizes)
        self.library = load_sources(sources)

    def features(self, points: Array) -> Array:
        """(N, n_features); NaN where the unconstrained plan is feasible, so that no network is asked."""
        zeros = {role: np.zeros((len(points), size)) for role, size in self.networks.items()}
        return self._run(points, zeros, 0, 1.0)[1]

    def __call__(self, points: Array, outputs: Mapping[str, Array], refinements: int, tightening: float) -> Steps:
        return self._run(points, outputs, refinements, tightening)[0]

    def _run(
        self, points: Array, outputs: Mapping[str, Array], refinements: int, tightening: float
    ) -> tuple[Steps, Array]:
        ctypes.c_int.in_dll(self.library, "certmpc_probe_refinements").value = refinements
        inward = (ctypes.c_float * len(self.problem.rows)).in_dll(self.library, "certmpc_probe_inward")
        inward[:] = self.checker.inward(tightening).tolist()
        features = np.full((len(points), self.n_features), np.nan, dtype=np.float32)
        shapes = {role: (len(points), self.networks.get(role, 0)) for role in ("primal", "dual")}
        answers = [
            np.ascontiguousarray(outputs.get(role, ()), dtype=np.float32).reshape(shape)
            for role, shape in shapes.items()
        ]
        return run_batch(self.problem, self.library.certmpc_probe, points, features, *answers), features
