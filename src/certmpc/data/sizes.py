"""How many points each set has, where params.yaml leaves that open."""

import math
from dataclasses import dataclass, replace

import numpy as np
from omegaconf import MISSING

from certmpc.data.sampling import Distribution
from certmpc.exact.solver import solve

SIZES = "sizes.json"  # beside the copy of the scenarios
_PILOT_POINTS = 500
_PILOT_SEED = (0, 0x517E)  # no set has such a seed, so a size is fixed before its points are seen
_WORK = (3e4, 3e5)  # up to the first a point is cheap, and from the second costly: about 0.1 and 0.5 ms
_LEAST_FEASIBLE = 0.1  # a smaller share does not make the sets any larger
# Each pair is for cheap points and for costly ones.
_TRAIN = (120_000, 20_000)
_VALIDATION = (100, 60)  # over epsilon
_CERTIFICATION = (5, 3)  # times the fewest points that give the guarantee, at which not one may be missed
_TEST = (20, 10)  # over epsilon
_FEWEST = 2000


@dataclass(frozen=True)
class Samples:
    """None stands for the size that `sized` finds."""

    train: int | None = MISSING
    validation: int | None = MISSING
    certification: int | None = MISSING
    test: int | None = MISSING

    @property
    def is_open(self) -> bool:
        return None in vars(self).values()

    def count(self, name: str) -> int:
        """That of a set whose size is not open."""
        return int(getattr(self, name))


def sized(given: Samples, distribution: Distribution, epsilon: float, beta: float) -> Samples:
    """The sizes that are given stay. The others follow from the guarantee, and from a few points that are solved."""
    if not given.is_open:
        return given
    feasible, work = _pilot(distribution)

    def by_cost(pair: tuple[int, int]) -> float:
        return float(np.interp(math.log(work), np.log(_WORK), pair))

    wanted = {
        "train": by_cost(_TRAIN),
        "validation": by_cost(_VALIDATION) / epsilon,
        "certification": by_cost(_CERTIFICATION) * math.log(2 / beta) / (epsilon / 2),
        "test": by_cost(_TEST) / epsilon,
    }
    found = {name: _rounded(max(count, _FEWEST) / max(feasible, _LEAST_FEASIBLE)) for name, count in wanted.items()}
    return replace(given, **{name: count for name, count in found.items() if getattr(given, name) is None})


def _pilot(distribution: Distribution) -> tuple[float, float]:
    """The share of points that have a plan, and the work for one: a Riccati solve for each limit that binds.

    It is counted and not timed, so that every machine draws the same sets.
    """
    problem = distribution.problem
    solutions = solve(problem, distribution.draw(_PILOT_POINTS, _PILOT_SEED))
    binding = np.count_nonzero(solutions.multipliers[solutions.feasible]) / max(solutions.feasible.sum(), 1)
    riccati = problem.horizon * (problem.n_states + problem.n_inputs) ** 2
    return float(solutions.feasible.mean()), float(distribution.solves * riccati * (1 + binding))


def _rounded(count: float) -> int:
    """To two digits."""
    return int(float(f"{count:.1e}"))
