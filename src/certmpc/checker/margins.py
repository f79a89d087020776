"""A bound on what float32 does to the checker's passes. Its steps are those of "Rounding" in docs/certificate.md.

Unrolled over the horizon, the passes are z = K z + given values, with K strictly lower triangular. The
computed values satisfy the same equation plus local errors, |d| <= Lambda |z|, so their total error is
(I - K)^-1 d. That bounds each error by a weighted sum of magnitudes that the checker sees as it runs. The
weights are found here, as the worst over all steps and over the scheduling domain.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from certmpc.algebra.enclosure import UNDERFLOW, UNIT_ROUNDOFF, gamma
from certmpc.algebra.real import ABSOLUTE_DOUBT, RELATIVE_DOUBT
from certmpc.arrays import Array
from certmpc.checker.domain import Domain
from certmpc.checker.metric import FLOAT64_ERROR, Metric, UncertifiableError, weight_root
from certmpc.checker.trace import Trace, solve_right
from certmpc.model.problem import Problem
from certmpc.model.stage import ONE, Squares, Variable

SAFETY = 1.5  # covers float32 weights and sums of magnitudes, and this analysis's own float64 arithmetic
SMALLEST_MARGIN = 1e-18  # covers the underflow of those sums; its square is still a normal float32
_LARGEST_WEIGHT = 1e30  # float32 holds it, and no plan passes a checker that needs more
_MOST_GROWTH = 1e10  # up to which the error of a state, times ABSOLUTE_DOUBT, is far below UNDERFLOW
_FORWARD = ("next", "error", "effort")  # the values that the plan's cost is made of
_COMPUTED = ("next", "costate", "residual")  # measuring these too costs instructions, and gives a tighter bound
_NEGLIGIBLE = 1e-5  # of t_max: a squared noise for which they are not measured
_BATCH_FLOATS = 20_000_000  # of the gains that are worked out at once
_ROUNDED_BOUND = 4 * UNIT_ROUNDOFF  # of a row's value: its bound is rounded inward, and then subtracted


@dataclass(frozen=True)
class Margins:
    """With |v| for the sum of a variable's magnitudes over the steps, and scheduling inside the domain:

    the residual is off by at most sum(noise[v] |v|) in the norm of the inverse Hessian, and so are the weighted
    errors in length. The value of row i, counted from the first after the inputs' own, is off by at most
    row_factor[i] * sum(drift[v] |v|) + row_offset[i], where the magnitudes end at that row's step. The linear
    cost of each step follows as a row of its own, if the passes have it.

    A constraint among the `local` ones has sum(local[j][v] |v|), over its own step alone, in place of that product.

    With flat inputs, the residual's error d has a further part, with sum(width |d|) <= sum(tilt[v] |v|).

    Here `x` is the first state and `next` the later ones; `last` is the previous input and `u` the plan.
    `typical_drift` and `typical_noise` are those sums at the ranges' edge.
    """

    noise: dict[Variable, float]
    drift: dict[Variable, float]
    row_factor: Array
    row_offset: Array
    typical_drift: float
    typical_noise: float
    tilt: dict[Variable, float]
    local: dict[int, dict[Variable, float]]


def rounding_margins(trace: Trace, domain: Domain, metric: Metric) -> Margins:
    problem = trace.problem
    if np.any(trace.size == 0) and not trace.transitions.max() <= _MOST_GROWTH:
        raise UncertifiableError(
            "horizon: a state grows so fast over it that a factor which is too small for float64 could matter"
        )
    with np.errstate(all="ignore"):
        rows = _row_nodes(trace)
        local = _local_errors(trace, domain)
        gains = np.vstack([_noise_gains(trace, domain, metric), _tilt_gains(trace, metric)])
        sums = gains @ local + _last_roundings(trace, metric)
        if not len(rows) and not problem.flat_inputs:
            coarse = _margins(trace, _by_magnitude(trace, sums, local, ()))
            if coarse.typical_noise**2 <= _NEGLIGIBLE * problem.t_max:
                return coarse
        parts = [
            _by_magnitude(trace, by_node, local, _COMPUTED) for by_node in chain([sums], _row_errors(trace, local))
        ]
        margins = _margins(trace, {v: np.concatenate([part[v] for part in parts]) for v in parts[0]})
    weights = [*margins.noise.values(), *margins.drift.values(), *margins.row_factor, *margins.row_offset]
    weights += [weight for own in (margins.tilt, *margins.local.values()) for weight in own.values()]
    if not np.all(np.array(weights) < _LARGEST_WEIGHT):
        raise UncertifiableError("horizon: the plant grows so fast over it that the rounding margin overflows float32")
    return margins


def _local_errors(trace: Trace, domain: Domain) -> sparse.csr_array:
    """Steps 1 and 2: Lambda, with |d| <= Lambda |z| for the error d that each statement adds."""
    problem, size = trace.problem, trace.size
    origins = dict(zip(problem.stack.variables, np.abs(problem.origin), strict=True))
    origin = np.array([origins.get(variable, 0.0) for variable, _ in trace.node])[trace.source]

    # A coefficient's distance from the file's exact value: a literal's, or what the enclosure of a scheduled one says.
    literal = np.where(size == 1.0, 0.0, UNIT_ROUNDOFF * size + UNDERFLOW) + RELATIVE_DOUBT * size + ABSOLUTE_DOUBT
    error = np.where(
        trace.scheduled, np.abs(trace.factor) * np.append(domain.enclosure.error, 0.0)[trace.slot], literal
    )

    # One rounding for each term of the statement, and one more for a source that had its origin taken off.
    roundings = np.bincount(trace.target)[trace.target] + (origin > 0)
    relative = trace.matrix(error + gamma(roundings) * (size + error))

    # A term can be flushed to zero as an operand, as a product and as a sum. Its origin may have moved in float64.
    absolute = UNDERFLOW * (3.0 + size + error) + FLOAT64_ERROR * size * origin
    return relative + sparse.csr_array((absolute, (trace.target, np.full(len(size), trace.one))), shape=relative.shape)


def _noise_gains(trace: Trace, domain: Domain, metric: Metric) -> Array:
    """Steps 3 and 4, for the gradient: (nodes,), what a unit error at each adds to `noise`."""
    problem = trace.problem

    # An error in the forward pass acts through the weighted errors, and the Hessian is at least their square.
    outputs = []
    for k in range(problem.horizon):
        for name, squares in (("error", problem.tracking_at(k)), ("effort", problem.effort)):
            root = weight_root(domain.most(squares.weight))
            outputs.append(_outputs(trace, root[root.any(axis=1)], trace.nodes(name, len(root), [k])[0]))
    forward = _lengths(trace, sparse.csr_array(sparse.vstack(outputs)), order=2)

    # An error in the adjoint pass acts through W, unless the cost weighs its variable directly.
    adjoint = _lengths(trace, _outputs(trace, metric.whitening, _residual_nodes(trace)), order=2)
    for k in range(problem.horizon):
        for variable, step, gain in _weighed_directly(problem, domain, problem.tracking_at(k), k):
            if (node := trace.node.get((variable, step))) is not None:
                adjoint[node] = min(adjoint[node], gain)
    return np.where(trace.among(_FORWARD), forward, adjoint)


def _tilt_gains(trace: Trace, metric: Metric) -> Array:
    """(nodes,): what a unit error at each adds to `tilt`. One in the forward pass is all in `noise`."""
    if metric.widths is None:
        return np.zeros(len(trace))
    widths = np.tile(metric.widths, trace.problem.n_moves)
    gains = _lengths(trace, _outputs(trace, np.diag(widths)[widths > 0], _residual_nodes(trace)), order=1)
    return np.where(trace.among(_FORWARD), 0.0, gains)


def _row_errors(trace: Trace, local: sparse.csr_array) -> Iterator[Array]:
    """Step 3, for some rows at a time: (rows, nodes), what a unit of each node's magnitude adds to their errors."""
    problem, rows = trace.problem, _row_nodes(trace)
    shifts = np.zeros(len(rows))
    stated = [abs(c.shift) for k in range(problem.horizon) for c in problem.constraints_at(k)]
    shifts[: len(stated)] = stated
    for batch in _batches(trace, len(rows)):
        selection = _selection(trace, rows[batch]).toarray()
        by_node = trace.gains(selection) @ local + _ROUNDED_BOUND * selection
        by_node[:, trace.one] += FLOAT64_ERROR * shifts[batch]
        yield by_node


def _weighed_directly(problem: Problem, domain: Domain, squares: Squares, k: int) -> list[tuple[Variable, int, float]]:
    """If the cost has the term q e^2, the slope g of e by the plan has g' Hessian^-1 g <= 1 / 2q."""
    found: list[tuple[Variable, int, float]] = []
    for j, weights in enumerate(domain.least(squares.weight)):
        if weights[j] > 0 and np.count_nonzero(weights) == 1:
            gain, slope = (2 * weights[j]) ** -0.5, squares.errors[j, problem.stack.moving]
            found.append((("weighted_error", j), k, gain))
            columns = np.flatnonzero(slope.pattern)
            if len(columns) == 1 and not slope.scheduled and problem.stack.variables[columns[0]][0] == "next":
                i, gain = problem.stack.variables[columns[0]][1], gain / abs(slope.constant[columns[0]])
                found += [(("costate", i), k, gain), (("future_x", i), k + 1, gain)]
    return found


def _last_roundings(trace: Trace, metric: Metric) -> Array:
    """(2, nodes), for `noise` and `tilt`: what follows the passes, which is the product with W or with a width."""
    problem, n = trace.problem, len(metric.whitening)
    weights = np.zeros((2, len(trace)))
    residuals = _residual_nodes(trace)
    if metric.recursion:
        errors = metric.recursion.errors()
        weights[0, residuals] = metric.stretch * errors.on_residual
        weights[0, trace.one] = metric.stretch * errors.constant
    else:
        weights[0, residuals] = gamma(n + 1) * np.linalg.norm(metric.whitening, axis=0) + n * UNDERFLOW
        weights[0, trace.one] = UNDERFLOW * (3.0 * n * n + np.abs(metric.whitening).sum())
    if metric.widths is not None:
        widths = np.tile(metric.widths, problem.n_moves)
        weights[0, residuals[widths > 0]] = 0.0  # W gets 0 in their place
        weights[1, trace.one] = UNDERFLOW * (widths + 2.0).sum()
    return weights


def _by_magnitude(
    trace: Trace, by_node: Array, local: sparse.csr_array, computed: tuple[str, ...]
) -> dict[Variable, Array]:
    """Step 5: for each row of `by_node`, the weight of each variable that is measured, as the worst over its steps."""
    measured = trace.given | {node: variable for (variable, _), node in trace.node.items() if variable[0] in computed}

    # A magnitude that is not measured is bounded by those that it was computed from.
    unmeasured = sparse.diags_array([float(node not in measured) for node in range(len(trace))])
    weights = SAFETY * solve_right(unmeasured @ (trace.matrix(trace.size) + local), by_node)
    nodes: dict[Variable, list[int]] = {}
    for node, variable in measured.items():
        nodes.setdefault(variable, []).append(node)
    return {variable: np.nan_to_num(weights[:, nodes[variable]], nan=np.inf).max(axis=1) for variable in sorted(nodes)}


def _margins(trace: Trace, weights: dict[Variable, Array]) -> Margins:
    """Step 6: one running sum, `drift`, serves all rows, each in proportion to its own margin."""
    problem, variables = trace.problem, list(weights)
    table, one = np.column_stack(list(weights.values())), variables.index(ONE)
    table[:, one] += SMALLEST_MARGIN
    noise, tilt, rows = table[0], table[1], table[2:]
    offset = rows[:, one].copy()
    rows[:, one] = 0.0
    typical = np.array([typical_magnitude(problem, variable) for variable in variables])
    labels = np.array([*problem.rows.labels[problem.n_input_rows :], *[""] * len(rows)][: len(rows)])
    local = {}
    for j in _local_constraints(problem):
        own = [problem.constraint_row(k, j) - problem.n_input_rows for k in range(problem.horizon)]
        local[j] = {variable: float(w) for variable, w in zip(variables, rows[own].max(axis=0), strict=True) if w != 0}
        rows[own] = 0.0
    drift = np.zeros(len(variables))
    for label in set(labels):
        worst = rows[labels == label].max(axis=0)
        drift = np.maximum(drift, worst / max(worst @ typical, SMALLEST_MARGIN))
    factor = np.divide(rows, drift, out=np.zeros_like(rows), where=drift > 0).max(axis=1, initial=0.0)
    return Margins(
        noise={variable: float(w) for variable, w in zip(variables, noise, strict=True) if w != 0},
        drift={variable: float(w) for variable, w in zip(variables, drift, strict=True) if w != 0},
        row_factor=np.maximum(factor, SMALLEST_MARGIN),
        row_offset=offset + factor * SMALLEST_MARGIN,
        typical_drift=float(drift @ typical),
        typical_noise=float(noise @ typical),
        local=local,
        tilt={
            variable: float(w) for variable, w in zip(variables, tilt, strict=True) if w != 0 and problem.flat_inputs
        },
    )


def _local_constraints(problem: Problem) -> list[int]:
    """Those that read only the inputs and signals of their own step, so that no error builds up in them, and that
    have a linear penalty, which pays for a margin at every step that it is active."""
    stack, matrix = problem.stack, problem.constraint_map
    read = matrix.pattern | (matrix.doubt > 0)
    reads_more = np.hstack([read[:, stack[part]] for part in ("x", "next", "last", "delayed")])
    return [j for j, c in enumerate(problem.constraints) if c.linear and not (c.terminal or reads_more[j].any())]


def _row_nodes(trace: Trace) -> Array:
    problem, steps = trace.problem, range(trace.problem.horizon)
    values = [trace.nodes("value", len(problem.constraints_at(k)), [k])[0] for k in steps]
    costs = trace.nodes("linear_cost", 1, steps).ravel()
    return np.concatenate([*values, costs[costs >= 0]])


def _residual_nodes(trace: Trace) -> Array:
    """(n,): of the Lagrangian's derivative by each move."""
    problem = trace.problem
    return trace.nodes("residual", problem.n_inputs, problem.first_steps.tolist()).ravel()


def _selection(trace: Trace, nodes: Array) -> sparse.csr_array:
    """(len(nodes), all nodes), with a row of zeros for -1."""
    present = np.flatnonzero(nodes >= 0)
    return sparse.csr_array((np.ones(len(present)), (present, nodes[present])), shape=(len(nodes), len(trace)))


def _outputs(trace: Trace, matrix: Array, nodes: Array) -> sparse.csr_array:
    """(len(matrix), all nodes): a matrix times the values at some nodes."""
    return sparse.csr_array(matrix) @ _selection(trace, nodes)


def _lengths(trace: Trace, outputs: sparse.csr_array, order: int) -> Array:
    """(nodes,): a bound on what a unit error at each does to the outputs, in their 1-norm or 2-norm."""
    total = np.zeros(len(trace))
    for batch in _batches(trace, outputs.shape[0]):
        total += np.sum(trace.gains(outputs[batch].toarray()) ** order, axis=0)
    return np.asarray(total ** (1 / order))


def _batches(trace: Trace, count: int) -> list[slice]:
    size = max(1, _BATCH_FLOATS // len(trace))
    return [slice(start, start + size) for start in range(0, count, size)]


def typical_magnitude(problem: Problem, variable: Variable) -> float:
    """Summed over the steps. It only guides choices: the bound holds whatever this is."""
    name, index = variable
    if variable == ONE or variable not in problem.stack.variables:
        return 0.0
    if name in ("u", "last", "delayed"):
        entry = problem.inputs[problem.taps[index][0]]
        ends = [entry.lower, entry.upper, *(end for past in entry.past for end in (past.low, past.high))]
    else:
        signals = {"w": problem.disturbances, "ref": problem.references}.get(name, problem.states)
        ends = [signals[index].low, signals[index].high]
    deviations = np.abs(np.array(ends) - problem.origin[problem.stack.variables.index(variable)])
    steps = 1 if name in ("x", "last") else problem.horizon
    return steps * float(deviations[deviations < 1e20].max(initial=0.0) or 1.0)
