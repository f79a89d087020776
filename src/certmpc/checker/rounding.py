"""A bound on what float32 does to the checker's passes. docs/certificate.md has the derivation.

Unrolled over the horizon, the passes are z = K z + given values, with K strictly lower triangular. The
computed values satisfy the same equation plus local errors, |d| <= Lambda |z|, so their total error is
(I - K)^-1 d. That bounds each error by a weighted sum of magnitudes that the checker sees as it runs. The
weights are found here, as the worst over all steps and over the scheduling domain.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from certmpc.arrays import Array
from certmpc.checker.passes import GIVEN, ONE, Passes, Statement, Term, Variable, gradient_passes
from certmpc.problem import Problem
from certmpc.problem.enclosure import UNDERFLOW, UNIT_ROUNDOFF, Enclosure, enclose, gamma
from certmpc.problem.expression import ExpressionError

SAFETY = 1.5  # covers float32 weights and sums of magnitudes, and this analysis's own float64 arithmetic
SMALLEST_MARGIN = 1e-18  # covers the underflow of those sums; its square is still a normal float32
_BEYOND_RANGE = 0.05  # how far the domain reaches past a scheduling range, where the model allows it
_CELLS = 32  # over the held scheduling variables together
_COMPUTED = ("next", "slope", "residual")  # measuring these too costs instructions, and gives a tighter bound
_NEGLIGIBLE = 1e-5  # of t_max: a squared noise for which they are not measured


@dataclass(frozen=True)
class Margins:
    """With |v| for the sum of a variable's magnitudes over all steps, and scheduling inside `domain`:

    the whitened residual is off by at most sum(noise[v] |v|) in length, and the value of row i, counted
    from the first after the inputs' own, by at most row_factor[i] * sum(drift[v] |v|) + row_offset[i], where
    the magnitudes end at that row's step. `typical_drift` is that sum at the ranges' edge.
    Here `x` is the first state and `next` the later ones; `last` is the previous input and `u` the plan.
    """

    domain: Array
    noise: dict[Variable, float]
    drift: dict[Variable, float]
    row_factor: Array
    row_offset: Array
    typical_drift: float
    typical_noise: float


def rounding_margins(problem: Problem, whitening: Array) -> Margins:
    if not problem.constraints:
        coarse = _margins(problem, whitening, ())
        if coarse.typical_noise**2 <= _NEGLIGIBLE * problem.t_max:
            return coarse
    return _margins(problem, whitening, _COMPUTED)


def _margins(problem: Problem, whitening: Array, measured: tuple[str, ...]) -> Margins:
    domain, enclosure = _scheduling_domain(problem)
    trace = _Trace(problem, gradient_passes(problem), measured)
    channels = sorted(set(trace.channel.values()))
    nodes = [[n for n, channel in trace.channel.items() if channel == wanted] for wanted in channels]
    by_node = reduce(np.maximum, (trace.weights(whitening, cell) for cell in _cells(problem, enclosure)))
    weights = SAFETY * np.stack([by_node[:, group].max(axis=1) for group in nodes], axis=1)

    one = channels.index(ONE)
    rows, offset = weights[1:], weights[1:, one] + SMALLEST_MARGIN
    rows[:, one] = 0.0
    typical = np.array([_typical_magnitude(problem, channel) for channel in channels])
    drift = np.zeros(len(channels))
    labels = np.array(problem.rows.labels[problem.n_input_rows :])
    for constraint in problem.constraints:  # one sum serves them all, each in proportion to its own margin
        worst = rows[labels == constraint.label].max(axis=0)
        drift = np.maximum(drift, worst / max(worst @ typical, SMALLEST_MARGIN))
    factor = np.divide(rows, drift, out=np.zeros_like(rows), where=drift > 0).max(axis=1, initial=0.0)
    weights[0, one] += SMALLEST_MARGIN
    return Margins(
        domain=domain,
        noise={channel: float(w) for channel, w in zip(channels, weights[0], strict=True) if w > 0},
        drift={channel: float(w) for channel, w in zip(channels, drift, strict=True) if w > 0},
        row_factor=np.maximum(factor, SMALLEST_MARGIN),
        row_offset=offset + factor * SMALLEST_MARGIN,
        typical_drift=float(drift @ typical),
        typical_noise=float(weights[0] @ typical),
    )


class _Trace:
    """The passes unrolled: one node per value, and one edge per term."""

    def __init__(self, problem: Problem, passes: Passes, measured: tuple[str, ...]) -> None:
        self.size, self._measured = 0, measured
        self.channel: dict[int, Variable] = {}  # of the nodes whose magnitude the checker adds up
        self.edges: list[tuple[int, int, Term, int]] = []  # target, source, term, roundings
        self.residuals = np.zeros((problem.horizon, problem.n_inputs), dtype=int)
        self.values = np.zeros(len(problem.rows) - problem.n_input_rows, dtype=int)
        self._given: dict[tuple[Variable, int], int] = {}
        self._current: dict[Variable, int] = {}
        self.one = self._source(ONE, 0)
        for k in range(problem.horizon):
            for statement in passes.advance:
                self._given[("x", statement.target[1]), k + 1] = self._run(statement, k)
        for k in reversed(range(problem.horizon)):
            for statement in (passes.terminal if k == problem.horizon - 1 else passes.stage) + passes.adjoint:
                node = self._current[statement.target] = self._run(statement, k)
                name, index = statement.target
                if name == "residual":
                    self.residuals[k, index] = node
                elif name == "value":
                    self.values[problem.constraint_row(k, index) - problem.n_input_rows] = node

    def weights(self, whitening: Array, cell: Enclosure) -> Array:
        """(1 + rows, nodes): what each measured magnitude adds to the residual's and rows' errors."""
        targets, sources, terms, roundings = zip(*self.edges, strict=True)
        slots, factors = np.array([t.slot for t in terms]), np.array([t.factor for t in terms])

        def per_edge(scheduled: Array, constant: Array | float) -> Array:
            return np.where(slots >= 0, np.append(scheduled, 0.0)[slots], constant)

        def matrix(values: Array) -> sparse.csr_array:
            return sparse.csr_array((values, (targets, sources)), shape=(self.size, self.size))

        size = per_edge(cell.size, np.abs(factors))
        literal_error = np.where(np.abs(factors) == 1.0, 0.0, UNIT_ROUNDOFF * np.abs(factors) + UNDERFLOW)
        error = per_edge(cell.error, literal_error)
        flushed = (UNDERFLOW * (3.0 + size + error), (targets, np.full(len(targets), self.one)))
        local = matrix(error + gamma(np.array(roundings)) * (size + error))
        local = local + sparse.csr_array(flushed, shape=local.shape)

        centre = matrix(per_edge((cell.low + cell.high) / 2, factors))
        outputs = [*self.residuals.ravel(), *self.values]
        sensitivity = _inverse_rows(centre, outputs)
        n = self.residuals.size
        gains = np.vstack([np.linalg.norm(whitening @ sensitivity[:n], axis=0), np.abs(sensitivity[n:])])
        radius = matrix(per_edge((cell.high - cell.low) / 2, 0.0))
        uncertain = sorted(set(radius.nonzero()[1]))
        if uncertain:  # gains <= centre's gains + gains radius |(I - centre)^-1|
            spread = np.abs(_inverse_rows(centre, uncertain))
            loop = np.eye(len(uncertain)) - spread @ radius[:, uncertain]
            gains = gains + np.abs(np.linalg.solve(loop.T, (gains @ radius[:, uncertain]).T).T) @ spread

        weights = gains @ local
        weights[0, self.residuals.ravel()] += gamma(n + 1) * np.linalg.norm(whitening, axis=0)
        weights[0, self.one] += UNDERFLOW * (3.0 * n * n + np.abs(whitening).sum())
        weights[np.arange(1, len(weights)), outputs[n:]] += 4 * UNIT_ROUNDOFF  # for the rounded bound
        # A magnitude that is not measured is bounded by those that it was computed from.
        unmeasured = sparse.diags_array([float(node not in self.channel) for node in range(self.size)])
        return _solve_right(unmeasured @ (matrix(size) + local), weights)

    def _run(self, statement: Statement, k: int) -> int:
        terms = [t for t in statement.terms if t.source[0] in GIVEN or t.source in self._current]
        sources = [self._source(term.source, k) for term in terms]
        node = self._node(statement.target if statement.target[0] in self._measured else None)
        self.edges += [(node, source, term, len(terms)) for source, term in zip(sources, terms, strict=True)]
        return node

    def _source(self, variable: Variable, k: int) -> int:
        if variable in self._current:
            return self._current[variable]
        name, index = variable
        name, step = {"next": ("x", k + 1), "last": ("u", k - 1), "one": ("one", 0)}.get(name, (name, k))
        key = (name, index), step
        if key not in self._given:
            self._given[key] = self._node(("last" if step < 0 else name, index))
        return self._given[key]

    def _node(self, channel: Variable | None) -> int:
        if channel:
            self.channel[self.size] = channel
        self.size += 1
        return self.size - 1


def _solve_right(lower: sparse.csr_array, rows: Array) -> Array:
    """rows (I - lower)^-1, by substitution."""
    from scipy.sparse.linalg import splu

    system = sparse.csc_array((sparse.eye_array(lower.shape[0]) - lower).T)
    return np.asarray(splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.0).solve(rows.T).T)


def _inverse_rows(lower: sparse.csr_array, rows: list[int]) -> Array:
    selection = np.zeros((len(rows), lower.shape[0]))
    selection[np.arange(len(rows)), rows] = 1.0
    return _solve_right(lower, selection)


def _scheduling_domain(problem: Problem) -> tuple[Array, Enclosure]:
    """(2, n_scheduling) in float32: the ranges, widened without crossing zero. And the enclosure on it."""
    ranges = np.array([(s.low, s.high) for s in problem.scheduling]).reshape(-1, 2).T
    room = np.minimum(np.abs(ranges), np.where(ranges[1] > ranges[0], ranges[1] - ranges[0], np.inf))
    exact = enclose(problem.coefficients, *ranges)
    for share in (_BEYOND_RANGE, 0.0):
        domain = (ranges + share * room * np.array([[-1.0], [1.0]])).astype(np.float32).astype(np.float64)
        try:
            enclosure = enclose(problem.coefficients, *domain)
        except ExpressionError:
            continue
        if enclosure.size.max(initial=0.0) <= 2.0 * exact.size.max(initial=0.0):
            return domain, enclosure
    inward = np.nextafter(ranges.astype(np.float32), ranges[::-1].astype(np.float32))
    return inward.astype(np.float64), exact


def _cells(problem: Problem, enclosure: Enclosure) -> list[Enclosure]:
    """Merge the fine grid into a few cells. A previewed variable changes by the step: it is not divided."""
    held = sum(not signal.preview for signal in problem.scheduling)
    pieces = max(1, int(_CELLS ** (1 / max(held, 1)) + 1e-9))
    low, high, error = enclosure.low, enclosure.high, enclosure.error
    for axis, signal in enumerate(problem.scheduling):
        starts = np.unique(np.linspace(0, low.shape[axis], 1 if signal.preview else pieces, False, dtype=int))
        low = np.minimum.reduceat(low, starts, axis)
        high, error = np.maximum.reduceat(high, starts, axis), np.maximum.reduceat(error, starts, axis)
    return [Enclosure(low[index], high[index], error[index]) for index in np.ndindex(low.shape[:-1])]


def _typical_magnitude(problem: Problem, channel: Variable) -> float:
    """Summed over the steps. It only guides choices: the bound holds whatever this is."""
    name, index = channel
    steps = 1 if name in ("x", "last") else problem.horizon
    signals = {"x": problem.states, "next": problem.states, "w": problem.disturbances, "ref": problem.references}
    if name in ("u", "last"):
        entry = problem.inputs[index]
        return steps * max([abs(x) for x in (entry.lower, entry.upper) if 0 < abs(x) < 1e9], default=1.0)
    if name in signals:
        return steps * (max(abs(signals[name][index].low), abs(signals[name][index].high)) or 1.0)
    return 0.0
