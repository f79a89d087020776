"""A controller's C without its networks, so that training can judge any weights with no compiler in the loop."""

import ctypes
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Steps, load_sources, run_batch
from certmpc.controller import controller_sources
from certmpc.ctext.render import render
from certmpc.policy import policy_of
from certmpc.policy.structure import Structure

_KNOBS = """
extern int certmpc_probe_refinements, certmpc_probe_used;
extern float certmpc_probe_centring, certmpc_probe_inward[N_ROWS];
extern const float *certmpc_probe_table;
"""


@dataclass(frozen=True)
class Sizes:
    """For probe.c.j2: how often a step calls a network, with how many features, and each one's outputs."""

    calls: int
    n_features: int
    networks: Mapping[str, int]


class Probe:
    """The controller's C with its networks cut out, by which training judges them. It is not thread-safe.

    Features and outputs have one row for each point, with all of its calls side by side.

    Args:
        checker: The problem's.
        structure: The policy's.

    Example:
        >>> def gaps_without_networks(probe: certmpc.Probe, points):
        ...     return probe(points, probe.zeros(len(points)), refinements=3, tightening=1.0).gap
    """

    def __init__(self, checker: Checker, structure: Structure) -> None:
        self.checker, self.structure, self.problem = checker, structure, checker.problem
        calls, n_features = policy_of(structure).inputs(self.problem, structure)
        name, sizes = self.problem.name, Sizes(calls, n_features, structure.networks(self.problem))
        self.n_features = calls * n_features if sizes.networks else 0
        self.networks = {role: calls * size for role, size in sizes.networks.items()}
        sources = controller_sources(checker, structure, tunable=True)
        sources[f"{name}_internal.h"] += _KNOBS
        sources["host-probe.c"] = render("controller/templates/probe.c", name, sizes=sizes)
        self.library = load_sources(sources)

    def zeros(self, count: int) -> dict[str, Array]:
        """Outputs that tell the policy nothing."""
        return {role: np.zeros((count, size), dtype=np.float32) for role, size in self.networks.items()}

    def features(self, points: Array) -> Array:
        """(N, n_features); NaN where the unconstrained plan is feasible, so that no network is asked."""
        features = np.full((len(points), self.n_features), np.nan, dtype=np.float32)
        self.run(points, self.zeros(len(points)), replace(self.structure, refinements=0), features)
        return features

    def __call__(self, points: Array, outputs: Mapping[str, Array], refinements: int, tightening: float) -> Steps:
        return self.run(points, outputs, replace(self.structure, refinements=refinements, tightening=tightening))[0]

    def run(
        self, points: Array, outputs: Mapping[str, Array], tuned: Structure, features: Array | None = None
    ) -> tuple[Steps, Array]:
        """With the knobs of `tuned`. Also (N,): the refinements used, beyond which more would change nothing."""
        ctypes.c_int.in_dll(self.library, "certmpc_probe_refinements").value = tuned.refinements
        ctypes.c_float.in_dll(self.library, "certmpc_probe_centring").value = tuned.centring
        inward = (ctypes.c_float * len(self.problem.rows)).in_dll(self.library, "certmpc_probe_inward")
        inward[:] = self.checker.inward(tuned.tightening).tolist()
        table = np.array(tuned.table, dtype=np.float32)
        ctypes.c_void_p.in_dll(self.library, "certmpc_probe_table").value = table.ctypes.data
        answers = [
            np.ascontiguousarray(outputs[role] if role in self.networks else (), dtype=np.float32).reshape(
                len(points), self.networks.get(role, 0)
            )
            for role in ("primal", "dual")
        ]
        used = np.zeros(len(points), dtype=np.intc)
        return run_batch(self.problem, self.library.certmpc_probe, points, used, *answers, features), used
