"""Exact MPC. An answer is given only with its proof: a duality gap, or a certificate that no plan is feasible."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import CertmpcError
from certmpc.exact.native import Questions, Solver, SolverMethod, SolverStatus
from certmpc.exact.points import HasProblem, Points, as_problem, check_shape
from certmpc.exact.program import build_program, known_at
from certmpc.model.problem import Problem
from certmpc.model.rollout import row_limits

NO_BOUND = 1e30  # DAQP's word for a missing bound
_LARGEST = float(np.finfo(np.float32).max)  # a controller takes any larger parameter as infinite
_BATCH_FLOATS = 200_000  # in one array: it stays in the cache, and Ctrl-C is heard between batches

# Which method to try, and whether in quadruple precision. Each gets the points that those before it left unsolved.
ATTEMPTS = tuple((method, quadruple) for quadruple in (False, True) for method in SolverMethod)


@dataclass(frozen=True)
class Solutions:
    """feasible (N,), cost (N,), plan (N, n_plan), multipliers (N, m).

    Where a point is infeasible the last three are NaN. Where it is unsolved, they are too but for a cost of +inf.
    A multiplier is positive at its row's upper limit, negative at the lower, and exactly 0 if the row does not bind.
    """

    feasible: Array
    cost: Array
    plan: Array
    multipliers: Array

    @property
    def unsolved(self) -> Array:
        """(N,): where no method ended with a proof, so that the point may be feasible or not."""
        return np.asarray(np.isposinf(self.cost))

    @staticmethod
    def joined(parts: Sequence["Solutions"]) -> "Solutions":
        return Solutions(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, index: Array | slice) -> "Solutions":
        return Solutions(self.feasible[index], self.cost[index], self.plan[index], self.multipliers[index])


def solve(problem: Problem | HasProblem, points: Points, inward: Array | None = None) -> Solutions:
    """Solve the MPC at each row of `points`, whose columns are `problem.columns`, in that order or by name.

    `inward`, (m,) or (N, m), moves both limits of each row inward, or outward if it is negative. The limits of a
    hard row may cross, which is infeasible; those of a soft row stop where they meet. The cost is still that of the
    plan in the stated problem, and the plan is within the inputs' stated bounds unless they were moved outward.
    """
    problem = as_problem(problem)
    points = check_shape(problem.columns, points).astype(np.float64)
    count, m = len(points), len(problem.rows)
    cost, plan, multipliers = np.empty(count), np.empty((count, problem.n_plan)), np.empty((count, m))
    inward = None if inward is None else np.broadcast_to(inward, (count, m))
    size = max(1, _BATCH_FLOATS // (m + len(problem.columns)))
    for start in range(0, count, size):
        batch = slice(start, start + size)
        with np.errstate(all="ignore"):
            answers = _solve_batch(problem, points[batch], None if inward is None else inward[batch], start)
        cost[batch], plan[batch], multipliers[batch] = answers
    return Solutions(np.isfinite(cost), cost, plan, multipliers)


class UnsolvableError(CertmpcError, ValueError):
    """A point at which the problem has no meaning."""

    exit_code = 2

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(index, cause)
        self.index, self.cause = index, cause

    def __str__(self) -> str:
        return f"data row {self.index + 1}: {self.cause}"


@lru_cache(maxsize=16)
def _solver(problem: Problem) -> Solver:
    return Solver(build_program(problem))


def _solve_batch(problem: Problem, points: Array, inward: Array | None, first: int) -> tuple[Array, Array, Array]:
    """The cost, the plan and the multipliers. `first` is the number of the first point."""
    known, stated, n = known_at(problem, points), row_limits(problem, points), problem.n_free
    defined = (np.abs(points) <= _LARGEST).all(axis=1) & np.isfinite(known).all(axis=1)
    defined &= ((stated[0] < np.inf) & (stated[1] > -np.inf)).all(axis=1)
    if not defined.all():
        raise UnsolvableError(first + int(np.argmin(defined)), "the model is not finite there")

    # The solver's inputs are deviations from the operating point.
    lower, upper = stated if inward is None else _moved(problem, *stated, inward)
    origin = np.zeros((len(points), len(problem.rows)))
    origin[:, :n] = np.tile(problem.origin[problem.stack["u"]], problem.n_moves)
    questions = Questions(known, *(limits - origin for limits in (lower, upper, *stated)))

    attempts = [each for each in ATTEMPTS if not (problem.flat_inputs and each[0] is SolverMethod.ACTIVE_SET)]
    answers = _solver(problem)(questions, *attempts[0])
    for attempt in attempts[1:]:
        if len(left := np.flatnonzero(answers.status == SolverStatus.UNSOLVED)):
            answers[left] = _solver(problem)(questions[left], *attempt)

    cost = np.where((answers.status == SolverStatus.UNSOLVED) | np.isinf(answers.cost), np.inf, answers.cost)
    moves = np.clip(answers.moves + origin[:, :n], lower[:, :n], upper[:, :n])
    moves[np.isinf(cost)] = answers.multipliers[np.isinf(cost)] = np.nan
    return cost, problem.plan_of(moves), answers.multipliers


def _moved(problem: Problem, lower: Array, upper: Array, inward: Array) -> tuple[Array, Array]:
    middle, lower, upper = (lower + upper) / 2, lower + inward, upper - inward
    met = problem.rows.soft & (lower > upper)
    return np.where(met, middle, lower), np.where(met, middle, upper)
