"""DAQP, started from the policy's answer, with LQR where it finds no solution in time."""

import math
from dataclasses import dataclass

from certmpc.backup.daqp.ldp import ldp_view
from certmpc.backup.daqp.library import daqp_sources
from certmpc.backup.lqr import lqr_source
from certmpc.checker.sources import Checker
from certmpc.ctext.render import render
from certmpc.errors import InputError
from certmpc.model.problem import Problem
from certmpc.solvers.condensing import condensing_sources

_MOST_ITERATIONS = 10_000
_LARGEST_START = 1e4  # times sqrt(t_max), of a multiplier from the policy: a wild one would drown the others


@dataclass(frozen=True)
class Daqp:
    iterations: int
    description = "DAQP, then LQR"
    informed = False

    def __post_init__(self) -> None:
        if not (type(self.iterations) is int and 0 < self.iterations <= _MOST_ITERATIONS):
            raise InputError(f"iterations: {self.iterations!r} is not a whole number from 1 to {_MOST_ITERATIONS:,}")

    def objection(self, problem: Problem) -> str | None:
        features = {
            "a control horizon": problem.n_moves < problem.horizon,
            "limits on inputs that vary": bool(problem.varying_limits),
            "a cost that is not strictly convex": bool(problem.flat_inputs),
            "linear penalties": bool(problem.rows.linear.any()),
        }
        return next((f"DAQP is not set up for {feature}" for feature, used in features.items() if used), None)

    def sources(self, checker: Checker) -> dict[str, str]:
        problem = checker.problem
        name, ldp = problem.name, ldp_view(problem, self.iterations)
        solver = render("backup/daqp/solver.c", name, ldp=ldp, largest_start=_LARGEST_START * math.sqrt(problem.t_max))
        files = {f"{name}_solver.c": solver} | daqp_sources(name, ldp.soft) | lqr_source(problem)
        return files | ({} if ldp.fixed else condensing_sources(problem))


BACKUP = Daqp
