"""An estimate of the instructions that a candidate's networks and refinements add to a step."""

import itertools
from dataclasses import dataclass

from certmpc.policy.structure import Structure
from certmpc.problem import Problem


@dataclass(frozen=True)
class CostModel:
    """Instructions on the target for each kind of work. conf/sweep/default.yaml explains them."""

    multiply_add: float
    neuron: float
    shift: float
    row: float

    def networks(self, problem: Problem, structure: Structure, width: int, depth: int) -> float:
        total = 0.0
        for outputs in structure.networks(problem).values():
            sizes = [structure.n_features(problem), *[width] * depth, outputs]
            total += sum(b * (a * self.multiply_add + self.neuron) for a, b in itertools.pairwise(sizes))
        return total
