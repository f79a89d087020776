"""Exact MPC. An answer is given only with its proof: a duality gap, or a certificate that no plan is feasible."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import CertmpcError
from certmpc.exact.native import Answers, Questions, Solver, SolverMethod, SolverStatus
from certmpc.exact.points import HasProblem, Points, as_problem, check_shape
from certmpc.exact.program import build_program, known_at
from certmpc.model.flat import flat_widths, linear_slacks
from certmpc.model.problem import Problem
from certmpc.model.rollout import roll_out, row_limits

NO_BOUND = 1e30  # DAQP's word for a missing bound
_LARGEST = float(np.finfo(np.float32).max)  # a controller takes any larger parameter as infinite
_NOTICED = 1e-10  # relative: a change of a variable that its cost must follow
_SLACK_BOUNDS = (10.0, 1e5, 1e10)  # in spans of its rows: tried in turn
_BATCH_FLOATS = 200_000  # in one array: it stays in the cache, and Ctrl-C is heard between batches

# Which method to try, and whether in quadruple precision. Each gets the points that those before it left unsolved.
ATTEMPTS = tuple((method, quadruple) for quadruple in (False, True) for method in SolverMethod)


@dataclass(frozen=True)
class Solutions:
    """The answers of exact MPC at N points.

    Attributes:
        feasible: (N,): where a plan was found.
        unsolved: (N,): where no method ended with a proof, so that the point may be feasible or not.
        cost: (N,): the optimal cost. It is NaN where infeasible, and +inf where unsolved.
        plan: (N, horizon x inputs), or NaN.
        multipliers: (N, rows), or NaN. Each is positive at its row's upper limit, negative at the lower, and exactly 0
            if the row does not bind.

    Example:
        >>> exact = certmpc.solve(problem, points)
        >>> first_inputs = exact.plan[exact.feasible, : problem.n_inputs]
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
    """Exact MPC: solve the quadratic program at each point in float64, and return the `Solutions`.

    Args:
        problem: A `Problem` or a `Design`.
        points: (N, columns) in the order of `problem.columns`, or one point as a vector. A DataFrame, a Series, a dict
            of numbers or of arrays, or a list of dicts is matched by name, and other names are ignored.
        inward: (rows,) or (N, rows). It moves both limits of each row inward, or outward if it is negative. The limits
            of a hard row may cross, which is infeasible; those of a soft row stop where they meet. The cost is still
            that of the plan in the stated problem, and the plan is within the inputs' stated bounds unless they were
            moved outward.

    Example:
        >>> exact = certmpc.solve(problem, {"position": 0, "speed": 0, "mass": 1.5, "position_ref": 0.8})
        >>> print(exact.plan[0, 0].round(3))
        4.0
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
    answers = _with_bounded_slacks(problem, questions) if linear_slacks(problem) else _answers(problem, questions)

    cost = np.where((answers.status == SolverStatus.UNSOLVED) | np.isinf(answers.cost), np.inf, answers.cost)
    moves = np.clip(answers.moves + origin[:, :n], lower[:, :n], upper[:, :n])
    moves[np.isinf(cost)] = answers.multipliers[np.isinf(cost)] = np.nan
    plan = problem.plan_of(moves)
    if problem.variables:
        _hold_variables(problem, points, plan, cost)
    return cost, plan, answers.multipliers


def _hold_variables(problem: Problem, points: Array, plan: Array, cost: Array) -> None:
    """Exactly, in place. A row is met to a share of its usual size, which is no accuracy at a point very near 0."""
    is_noticed = np.zeros(len(plan), dtype=bool)
    for i in problem.variables:
        values = plan[:, i :: problem.n_inputs]
        is_noticed |= np.ptp(values, axis=1) > _NOTICED * np.abs(values).max(axis=1)
        values[:] = values[:, :1]
    if is_noticed.any():
        cost[is_noticed] = roll_out(problem, points[is_noticed], plan[is_noticed]).cost


def _answers(problem: Problem, questions: Questions) -> Answers:
    attempts = [each for each in ATTEMPTS if not (problem.flat_inputs and each[0] is SolverMethod.ACTIVE_SET)]
    answers = _solver(problem)(questions, *attempts[0])
    if problem.n_slacks and len(left := np.flatnonzero(answers.status == SolverStatus.UNSOLVED)):
        relaxed = _solver(problem)(_without_shared_rows(problem, questions[left]), *attempts[0])
        answers.status[left[relaxed.status == SolverStatus.INFEASIBLE]] = SolverStatus.INFEASIBLE
    for attempt in attempts[1:]:
        if len(left := np.flatnonzero(answers.status == SolverStatus.UNSOLVED)):
            answers[left] = _solver(problem)(questions[left], *attempt)
    return answers


def _without_shared_rows(problem: Problem, questions: Questions) -> Questions:
    """A slack can always meet its rows, so they have no part in a proof that no plan exists, and only blur it."""
    shared = [c.shared for k in range(problem.horizon) for c in problem.constraints_at(k)]
    is_shared = np.array([False] * problem.n_input_rows + shared)
    lower = np.where(is_shared, -np.inf, questions.lower)
    return replace(questions, lower=lower, upper=np.where(is_shared, np.inf, questions.upper))


def _with_bounded_slacks(problem: Problem, questions: Questions) -> Answers:
    """The proof for a flat input needs two bounds. An upper one that a solution stays well below changes nothing."""
    slacks = linear_slacks(problem)
    widths = flat_widths(problem)[slacks]
    left = np.arange(len(questions.known))
    for reach in _SLACK_BOUNDS:
        questions.upper[:, slacks] = reach * widths
        found = _answers(problem, questions[left])
        is_optimal = found.status == SolverStatus.OPTIMAL
        is_near = is_optimal & (found.moves[:, slacks] > reach * widths / 2).any(axis=1)
        found.status[is_near] = SolverStatus.UNSOLVED
        if reach == _SLACK_BOUNDS[0]:
            answers = found
        else:
            is_news = found.status != SolverStatus.UNSOLVED
            answers[left[is_news]] = found[is_news]
        if not len(left := left[is_near | ~is_optimal]):
            break
    return answers


def _moved(problem: Problem, lower: Array, upper: Array, inward: Array) -> tuple[Array, Array]:
    middle, lower, upper = (lower + upper) / 2, lower + inward, upper - inward
    met = problem.rows.soft & (lower > upper)
    return np.where(met, middle, lower), np.where(met, middle, upper)
