"""The metric M <= Hessian in which the checker measures the Lagrangian's gradient, with a proof of that order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.domain import Domain, UncertifiableError
from certmpc.checker.recursion import Recursion, riccati_recursion
from certmpc.model.convexity import is_definite
from certmpc.model.flat import flat_widths
from certmpc.model.problem import Problem
from certmpc.model.qp import condense, responses
from certmpc.model.stage import LinearMap, Squares

FLOAT64_ERROR = 2.0**-44  # 512 roundings in float64: of a sum of products, and 32 for the doubt of each constant
_ALWAYS_DENSE = 32  # variables, up to which a dense W is cheap enough
_ROWS_AT_ONCE = 64  # of one product; with the number of products, that keeps a sum within FLOAT64_ERROR
_LEAST_PROVED = 0.25  # of W Hessian W', whose eigenvalues are 1 but for rounding


@dataclass(frozen=True)
class Metric:
    """r' Hessian^-1 r <= |W r|^2 on the whole domain, for W = `whitening`, (n, n).

    W is lower triangular, or `stretch` times what a `recursion` gives. If `complete`, M has the outputs' part of
    the Hessian too, and else only what R and R_rate give.

    With flat inputs, all of this holds for the other inputs alone. The flat ones have `widths`, (nu,), in its place,
    and columns of zeros in W. If all are flat, W has no rows.

    A variable has columns of zeros after the first move, where its whole residual is.
    """

    whitening: Array
    complete: bool
    recursion: Recursion | None = None
    stretch: float = 1.0
    widths: Array | None = None

    @property
    def diagonal(self) -> bool:
        return np.count_nonzero(self.whitening) == np.count_nonzero(np.diag(self.whitening))


def proved_metric(problem: Problem, domain: Domain, transitions: Array) -> Metric:
    """M leaves out the errors whose slope is scheduled, and takes scheduled weights at their least."""
    if problem.effort.errors[:, problem.stack.moving].scheduled:  # M always has these errors
        raise UncertifiableError("inputs: a target has a variable times scheduling, so no curvature can be proved")
    if problem.flat_inputs:
        return _partial_metric(problem, domain, transitions)
    slopes = (problem.dynamics, problem.tracking.errors, problem.terminal_tracking.errors)
    constant = not any(matrix[:, problem.stack.moving].scheduled for matrix in slopes)
    for complete in (True, False) if constant else (False,):
        if metric := _first_proved(problem, domain, transitions, complete):
            return metric
    if constant:
        raise UncertifiableError(
            "cost: the Hessian's curvature cannot be proved: the plant grows too fast over the horizon, or a "
            "scheduled weight reaches 0; make R + R_rate positive definite"
        )
    raise UncertifiableError(
        "cost: with scheduled dynamics or outputs the checker takes its curvature from R and R_rate, "
        "so their sum must be positive definite"
        + "; and each variable needs a weighted output that has no state in it"
        * bool(problem.variables)
    )


def _first_proved(problem: Problem, domain: Domain, transitions: Array, complete: bool) -> Metric | None:
    with np.errstate(all="ignore"):
        for metric in _candidates(problem, domain, complete):
            least = _least_eigenvalue(problem, domain, transitions, complete, metric.whitening)
            if least >= _LEAST_PROVED:
                stretch = min(least, 1.0) ** -0.5
                is_read = np.ones((problem.n_moves, problem.n_inputs))
                is_read[1:, problem.variables] = 0.0
                return replace(metric, whitening=stretch * metric.whitening * is_read.ravel(), stretch=stretch)
    return None


def _partial_metric(problem: Problem, domain: Domain, transitions: Array) -> Metric:
    """From what R and R_rate give the inputs that are not flat. No entry of those weights joins them to a flat one.

    So the flat ones may have any weight of their own while W is found: it only ever meets residuals of 0.
    """
    nu, widths, stated = problem.n_inputs, flat_widths(problem), problem.effort.weight
    flat = np.flatnonzero(widths)
    if len(flat) == nu:
        return Metric(np.zeros((0, problem.n_free)), complete=False, widths=widths)
    kept = np.outer(*[np.tile(widths == 0, 2)] * 2)
    weight = LinearMap(stated.constant * kept, np.where(kept, stated.slots, -1), stated.doubt * kept)
    weight.constant[flat, flat] = domain.least(weight).max()
    filled = replace(problem, effort=Squares(problem.effort.errors, weight))
    if (metric := _first_proved(filled, domain, transitions, complete=False)) is None:
        raise UncertifiableError(
            "cost: it is not strictly convex, so R + R_rate must be positive definite, for any scheduling, on the "
            "inputs that it weighs"
        )
    return replace(metric, whitening=metric.whitening * np.tile(widths == 0, problem.n_moves), widths=widths)


def weight_root(weight: Array) -> Array:
    """F with F'F = 2 weight, up to rounding."""
    if not np.count_nonzero(weight - np.diag(np.diag(weight))):
        return np.diag(np.sqrt(2 * np.abs(np.diag(weight))))
    scale = np.sqrt(np.where(np.diag(weight) > 0, np.diag(weight), 1.0))
    values, vectors = np.linalg.eigh(2 * weight / scale / scale[:, None])
    return np.asarray(np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * scale)


def _kept(problem: Problem, complete: bool, k: int) -> tuple[Squares, ...]:
    kept: tuple[Squares, ...] = (problem.effort, problem.tracking_at(k)) if complete else (problem.effort,)
    if not problem.variables:
        return kept
    if not (complete or problem.flat_inputs):  # those errors may join a flat input to another
        kept += (_without_states(problem, problem.tracking_at(k)),)
    return (*kept, _changes_of_variables(problem)) if k else kept


def _without_states(problem: Problem, squares: Squares) -> Squares:
    """The errors that have no state and no scheduled slope in them, and that the weight joins to no other."""
    errors, weight = squares.errors, squares.weight
    states = slice(0, problem.stack["next"].stop)
    has_more = (errors.pattern | (errors.doubt > 0))[:, states].any(axis=1)
    has_more |= (errors.slots[:, problem.stack.moving] >= 0).any(axis=1)
    has_more |= ((weight.pattern | (weight.doubt > 0)) & ~np.eye(len(weight), dtype=bool)).any(axis=1)
    rows = np.flatnonzero(~has_more)
    return Squares(errors[rows], weight[np.ix_(rows, rows)])


@lru_cache(maxsize=4)
def _changes_of_variables(problem: Problem) -> Squares:
    """A cost that M may count although the problem lacks it, as an augmented Lagrangian does: it is 0 at every feasible
    plan, and so is its gradient. Any weight is sound. This one is well above each variable's whole curvature."""
    stack, count = problem.stack, problem.n_moves
    unit = np.eye(len(stack))
    held = np.tile(np.eye(problem.n_inputs)[:, problem.variables], (count, 1))
    curvatures = np.diag(held.T @ condense(problem, problem.ranges.mean(axis=0)[None]).hessian[0] @ held)
    weights = [float(f"{10 * count * curvature:.1g}") if 0 < curvature < np.inf else 0.0 for curvature in curvatures]
    changes = (unit[stack["u"]] - unit[stack["last"]])[problem.variables]
    return Squares(LinearMap.fixed(changes), LinearMap.fixed(np.diag(weights)))


def _responses(problem: Problem, complete: bool, directions: Array) -> Iterator[Array]:
    coefficients = np.zeros((1, problem.horizon, len(problem.coefficients)))  # no error that is kept reads them
    for response in responses(problem, coefficients, directions):
        if not complete:
            response[0, : problem.stack["next"].stop] = 0.0
        yield response[0]


def _candidates(problem: Problem, domain: Domain, complete: bool) -> list[Metric]:
    """Not yet proved, the cheapest first."""
    nu, effort = problem.n_inputs, domain.least(problem.effort.weight)
    real = nu - len(problem.variables)
    if not complete and not is_definite((effort[:nu, :nu] + effort[nu:, nu:])[:real, :real]):
        return []
    factors = [
        [LinearMap.fixed(weight_root(domain.least(s.weight)) @ s.errors.constant) for s in _kept(problem, complete, k)]
        for k in range(problem.horizon)
    ]
    dense = Metric(_inverse_root(problem, factors, complete), complete)
    if problem.n_free <= _ALWAYS_DENSE or (dense.diagonal and problem.n_moves == problem.horizon):
        return [dense]
    recursion = riccati_recursion(problem, factors, complete)
    if recursion is None or recursion.products > problem.n_free**2 / 2 or not recursion.accurate:
        return [dense]
    return [Metric(recursion.whitening, complete, recursion), dense]


def _inverse_root(problem: Problem, factors: list[list[LinearMap]], complete: bool) -> Array:
    """By QR of the weighted errors' slopes, which loses half as many digits as Cholesky's factorisation of M."""
    from scipy.linalg import solve_triangular

    n, moving = problem.n_free, problem.stack.moving
    steps = zip(factors, _responses(problem, complete, np.eye(n)), strict=True)
    slopes = [factor.constant[:, moving] @ response for own, response in steps for factor in own]
    factor = np.vstack(slopes)
    if np.all(np.count_nonzero(factor, axis=1) <= 1):
        return np.diag(np.linalg.norm(factor, axis=0) ** -1.0)
    root = np.asarray(np.linalg.qr(factor, mode="r")) if np.isfinite(factor).all() else np.zeros((n, n))
    if not np.diag(root).all():
        return np.full((n, n), np.nan)
    return np.asarray(solve_triangular(root.T * np.sign(np.diag(root)), np.eye(n), lower=True))


def _least_eigenvalue(problem: Problem, domain: Domain, transitions: Array, complete: bool, whitening: Array) -> float:
    """A lower bound on the eigenvalues of W M W', which allows for every float64 rounding on the way."""
    stack, n = problem.stack, problem.n_free
    steps = list(_responses(problem, complete, whitening.T))

    # Simulate the columns of W', and bound what rounding does to the states.
    sizes = np.max(np.abs(steps), axis=0)
    deviation = FLOAT64_ERROR * sizes
    if complete:
        carried = transitions.sum(axis=0) @ np.abs(problem.dynamics.constant[:, stack.moving]) @ deviation
        deviation[stack["x"]] += carried
        deviation[stack["next"]] += carried

    # Add up W M W', and beside it a bound on the error of each of its entries.
    gram, error = np.zeros((n, n)), np.zeros((n, n))
    terms: list[tuple[Array, Array, Array, Array]] = []
    for k, response in enumerate(steps):
        for squares in _kept(problem, complete, k):
            matrix, weight = squares.errors.constant[:, stack.moving], 2 * domain.least(squares.weight)
            slope, slack = matrix @ response, np.abs(matrix) @ deviation
            doubt = 2 * slack + FLOAT64_ERROR * np.abs(slope)
            terms.append((slope, weight @ slope, doubt, np.abs(weight) @ (np.abs(slope) + slack)))
        if sum(len(term[0]) for term in terms) >= _ROWS_AT_ONCE or k == problem.horizon - 1:
            slopes, weighted, doubts, weighted_sizes = map(np.vstack, zip(*terms, strict=True))
            gram += slopes.T @ weighted
            error += doubts.T @ weighted_sizes
            terms.clear()
    if not np.isfinite(error).all():
        return -np.inf
    return float(np.linalg.eigvalsh(gram)[0] - np.linalg.norm(error) - FLOAT64_ERROR * n * np.linalg.norm(gram))
