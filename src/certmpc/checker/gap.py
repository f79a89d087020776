"""Everything that checker.c.j2 prints: the terms of the duality gap, with each constant rounded the safe way."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from certmpc.algebra.enclosure import UNDERFLOW, UNIT_ROUNDOFF, gamma
from certmpc.arrays import Array
from certmpc.checker.domain import Domain
from certmpc.checker.limits import InputCheck, InputLimits, signed_multiplier
from certmpc.checker.margins import SAFETY, Margins
from certmpc.checker.metric import Metric
from certmpc.checker.passes import MULTIPLIERS, Passes
from certmpc.checker.printing import PassCode, StepNames, at_last_step, pass_code, unrolls_steps
from certmpc.checker.rest import Comparison, tests_at_rest
from certmpc.ctext.statements import Statement, arrays_read
from certmpc.ctext.syntax import among, at_least, at_most, literal, plus, wrapped
from certmpc.ctext.tiles import TiledTriangle, tiled_triangle
from certmpc.model.flat import linear_slacks, rows_of_slack
from certmpc.model.problem import Problem
from certmpc.model.stage import ONE, Squares, Variable

SPLIT = 32  # the gap is widened by 1 part in this many, so that the rounding margin needs no square root
_WIDE_SPLIT = 3  # the other way to share the two out, for a plan that is exact but for the margin
_SHORT = 1 - 8 * UNIT_ROUNDOFF  # on a tolerance or an allowance, for the few roundings of the test against it
_SURE_SHARE = 0.96  # of the computed squares: 1 / SPLIT goes to the noise, and the rest to the rounding of sums
_EXCESS_ERROR = 4 * UNIT_ROUNDOFF  # relative, of a row's excess and of the violation that its multiplier implies


@dataclass(frozen=True)
class Side:
    """One limit of a constraint. `rest` names the function that tests it exactly, if there is one."""

    excess: str
    multiplier: str
    rest: str | None


@dataclass(frozen=True)
class ConstraintCheck:
    """`penalty` has the last arguments of a soft constraint's `function`, and is None for a hard one.

    If it has a `when`, it counts only at the steps where that is true. `own_margin` has the terms, if any, that its
    margin takes from its own step.
    """

    index: int
    label: str
    signed: str
    sides: list[Side]
    tolerance: str | None
    function: str
    penalty: str | None
    sure_weights: str
    when: str | None
    own_margin: str


@dataclass(frozen=True)
class RestTest:
    function: str
    by_step: dict[int, str]


@dataclass(frozen=True)
class Sums:
    """Statements that add to `noise`, `drift` and `tilt`: before the loops, and in the body of each."""

    start: str
    forward: str
    backward: str


@dataclass(frozen=True)
class LowerBound:
    """For `t_rel`: the statements that add up a plan's cost from below, and the constants of the allowance."""

    squares: str
    linear_margins: Array | None
    linear_error: str
    sure_share: str
    noise_factor: str
    gap_factor: str
    t_rel: str
    cap: str | None


@dataclass(frozen=True)
class Split:
    """on_residual |W r|^2 + on_noise noise^2 is at least (|W r| + noise)^2 / 2."""

    on_residual: str
    on_noise: str


@dataclass(frozen=True)
class RecursionView:
    """For recursion.c.j2: its statements with their table, and what each entry of p adds to `noise`."""

    statements: list[Statement]
    table: Array
    size: int
    noise_weights: dict[int, str]
    stretch_squared: str


@dataclass(frozen=True)
class FlatInput:
    """If its bounds vary, `width` is only their usual distance. The true one is at most `distance`, if `is_finite`."""

    index: int
    name: str
    width: str
    inverse_width: str
    distance: str
    is_finite: str
    is_held: bool


@dataclass(frozen=True)
class LinearSlack:
    """The multipliers of its rows, which are `asked`, are scaled down to add up to `aim`. They may add up to `most`."""

    index: int
    name: str
    asked: list[str]
    rows: list[int]
    aim: str
    most: str
    weight: str
    sure_share: str


@dataclass(frozen=True)
class Flat:
    """The terms of the inputs that are certified through their bounds."""

    inputs: list[FlatInput]
    varies: bool
    least_tilt: str
    sum_factor: str


@dataclass(frozen=True)
class GapView:
    code: PassCode
    first_state: str
    input_origin: Array | None
    unrolls_steps: bool
    by_blocks: bool
    move: str
    limits_entry: str | None
    bounded: bool
    rated: bool
    inputs: list[InputCheck]
    constraints: list[ConstraintCheck]
    path: list[ConstraintCheck]
    terminal: list[ConstraintCheck]
    has_quadratic_penalty: bool
    has_linear_penalty: bool
    rest_tests: list[RestTest]
    row_margins: Array | None
    has_drift: bool
    least_noise: str
    sums: Sums
    scales: list[str] | None
    whitening: TiledTriangle | None
    recursion: RecursionView | None
    flat: Flat | None
    slacks: list[LinearSlack]
    variables: list[int]
    small_noise: Split
    large_noise: Split
    sum_factor: str
    lower_bound: LowerBound | None
    t_max: str
    excess_error: float = _EXCESS_ERROR


def gap_view(
    problem: Problem, passes: Passes, domain: Domain, metric: Metric, margins: Margins, limits: InputLimits
) -> GapView:
    centred, nu = problem.origin[problem.stack["u"]].any(), problem.n_inputs
    names = StepNames(problem, "deviations" if centred else "moves")
    measured = {name for name, _ in margins.noise | margins.drift | margins.tilt}
    rest = {key: _rest_test(problem, key, steps) for key, steps in tests_at_rest(problem, domain).items()}
    constraints = [_constraint(problem, j, rest, margins.local.get(j, {})) for j in range(len(problem.constraints))]
    slacks = [_linear_slack(problem, i, domain, constraints) for i in linear_slacks(problem)]
    for slack in slacks:
        for j in slack.rows:
            constraints[j] = replace(constraints[j], signed=f"share{slack.index} * ({constraints[j].signed})")
    n_rows = len(problem.rows) - problem.n_input_rows
    row_margins = np.column_stack([margins.row_factor, margins.row_offset])
    scales = np.diag(metric.whitening)
    by_step = (
        metric.diagonal
        and not (limits.blocked or metric.recursion)
        and np.array_equal(scales, np.tile(scales[:nu], problem.horizon))
    )
    sum_factor = 1.0 + float(gamma(2 * len(problem.rows) + 32))  # two terms a row, and a few roundings in each

    def split(t: float) -> Split:
        return Split(at_least(sum_factor * (1 + t) / 2), at_least(sum_factor * (1 + 1 / t) / 2))

    return GapView(
        code=pass_code(names, passes, forward_also=measured & {"u", "delayed", "w", "ref"}),
        first_state=names.first_state(),
        input_origin=names.origin("u") if centred else None,
        unrolls_steps=unrolls_steps(problem, passes),
        by_blocks=limits.blocked,
        move=names.move("k"),
        limits_entry=("move" if limits.previewed else "0") if problem.varying_limits else None,
        bounded=any(entry.bounded for entry in problem.inputs),
        rated=bool(problem.rated),
        inputs=limits.checks("now", "before"),
        constraints=constraints,
        path=constraints[: problem.n_path_constraints],
        terminal=constraints[problem.n_path_constraints :],
        has_quadratic_penalty=any(c.quadratic and not c.linear for c in problem.constraints),
        has_linear_penalty=any(c.linear for c in problem.constraints),
        rest_tests=list(rest.values()),
        row_margins=row_margins[:n_rows] if n_rows else None,
        has_drift=len(row_margins) > 0,
        least_noise=at_least(margins.noise[ONE]),
        sums=_sums(problem, passes, margins),
        scales=[literal(scale) for scale in scales[:nu]] if by_step else None,
        whitening=None if by_step or metric.recursion or not len(scales) else tiled_triangle(metric.whitening),
        recursion=_recursion(metric),
        slacks=slacks,
        variables=problem.variables,
        flat=_flat(problem, metric, margins, limits),
        small_noise=split(1 / SPLIT),
        large_noise=split(_WIDE_SPLIT),
        sum_factor=at_least(sum_factor),
        lower_bound=_lower_bound(problem, passes, domain, row_margins[n_rows:]) if problem.t_rel else None,
        t_max=at_most(problem.t_max * _SHORT if problem.t_rel else problem.t_max),
    )


def _flat(problem: Problem, metric: Metric, margins: Margins, limits: InputLimits) -> Flat | None:
    if metric.widths is None:
        return None
    inputs = []
    for i in sorted(set(problem.flat_inputs).difference(linear_slacks(problem))):
        entry, width = problem.inputs[i], metric.widths[i]
        lower, upper = (limits.end(i, side, "outer") for side in ("lower", "upper"))
        tests = {"lower": f"({lower} > -FLT_MAX)", "upper": f"({upper} < FLT_MAX)"}  # those stand for no end
        is_finite = " && ".join(test for side, test in tests.items() if side in entry.varying)
        widths = at_least(width), at_least(1 / width), f"{upper} - ({lower})"
        inputs.append(FlatInput(i, entry.name, *widths, is_finite, entry.is_variable))
    sum_factor = 1.0 + float(gamma(problem.n_free + 32))  # a term for each move's input, and a few more roundings
    return Flat(inputs, any(entry.is_finite for entry in inputs), at_least(margins.tilt[ONE]), at_least(sum_factor))


def _linear_slack(problem: Problem, i: int, domain: Domain, constraints: list[ConstraintCheck]) -> LinearSlack:
    rows = rows_of_slack(problem, i)
    each_step = problem.linear_cost[:, problem.stack["u"].start + i : problem.stack["u"].start + i + 1]
    count = problem.horizon * len(rows) + 8  # the terms of the sum, and a few more roundings
    error = float(gamma(count))
    least = problem.horizon * float(domain.least(each_step)[0, 0]) - count * UNDERFLOW
    most = problem.horizon * float(domain.most(each_step)[0, 0]) + count * UNDERFLOW
    return LinearSlack(
        index=i,
        name=problem.inputs[i].name,
        asked=[constraints[j].signed for j in rows],
        rows=rows,
        aim=at_most(least * (1 - 3 * error)),
        most=at_most(least * (1 - error)),
        weight=at_least(most * (1 + 4 * UNIT_ROUNDOFF)),
        sure_share=at_most(1 - error),
    )


def _recursion(metric: Metric) -> RecursionView | None:
    if not metric.recursion:
        return None
    weights = SAFETY * metric.stretch * metric.recursion.errors().on_carried
    noise = {i: at_least(weight) for i, weight in enumerate(weights) if weight}
    stretch = at_least(metric.stretch**2 * (1 + 2 * UNIT_ROUNDOFF))
    return RecursionView(*metric.recursion.printed, len(weights), noise, stretch)


def _constraint(
    problem: Problem, j: int, rest: Mapping[tuple[int, int], RestTest], local: Mapping[Variable, float]
) -> ConstraintCheck:
    """The bounds are rounded inward."""
    constraint, sides = problem.constraints[j], []
    lower, upper = float(constraint.lower - constraint.shift), float(constraint.upper - constraint.shift)
    functions = {side: test.function for (index, side), test in rest.items() if index == j}
    if math.isfinite(upper):
        sides.append(Side(plus(f"value[{j}]", -float(at_most(upper)[:-1])), f"multiplier[{j}]", functions.get(1)))
    if math.isfinite(lower):
        sides.append(Side(f"{at_least(lower)} - value[{j}]", f"-multiplier[{j}]", functions.get(-1)))

    # Without a quadratic weight, the dual function is finite only up to the linear one.
    most = constraint.linear if constraint.soft and not constraint.quadratic else None
    signed = signed_multiplier(problem.name, f"row_multipliers[{j}]", math.isfinite(lower), math.isfinite(upper), most)
    weights = [at_least(constraint.linear)] if constraint.linear else []
    weights += [at_least(constraint.quadratic), literal(0.5 / constraint.quadratic if constraint.quadratic else 0.0)]
    when = among(constraint.steps, "k")
    condition = "k == (HORIZON - 1)" if constraint.terminal else when
    return ConstraintCheck(
        index=j,
        label=constraint.label,
        signed=f"({condition}) ? {signed} : 0.0f" if condition else signed,
        sides=sides,
        tolerance=at_most(constraint.tolerance * _SHORT) if constraint.tolerance else None,
        function="linear_side" if constraint.linear else "quadratic_side",
        penalty=", ".join(weights) if constraint.soft else None,
        sure_weights=f"{at_most(constraint.linear)}, {at_most(constraint.quadratic)}",
        when=when,
        own_margin="".join(f" + ({at_least(w)} * {problem.name}_abs({part}[{i}]))" for (part, i), w in local.items()),
    )


def _rest_test(problem: Problem, key: tuple[int, int], steps: Mapping[int, list[Comparison]]) -> RestTest:
    def text(comparison: Comparison) -> str:
        order, (column, sign, threshold) = f"{problem.name}_order", comparison
        relation, limit = ("<=", at_most(threshold)) if sign > 0 else (">=", at_least(threshold))
        return f"({order}(point->values[{column}]) {relation} {order}({limit}))"

    function = f"rests_{'below' if key[1] > 0 else 'above'}_{key[0]}"
    return RestTest(function, {k: "\n    && ".join(map(text, comparisons)) for k, comparisons in steps.items()})


def _sums(problem: Problem, passes: Passes, margins: Margins) -> Sums:
    def statements(arrays: Mapping[str, str]) -> str:
        lines = []
        for total, weights in (("noise", margins.noise), ("drift", margins.drift), ("tilt", margins.tilt)):
            terms = [
                f"{at_least(weight)} * {problem.name}_abs({arrays[name]}[{index}])"
                for (name, index), weight in weights.items()
                if name in arrays
            ]
            lines += [wrapped(f"{total} += {' + '.join(terms)};")] if terms else []
        return "\n".join(lines)

    def plain(*names: str) -> dict[str, str]:
        return {name: name for name in names}

    return Sums(
        start=statements({"x": "state"} | ({"last": "previous"} if "last" in arrays_read(passes.backward) else {})),
        forward=statements(plain("next", "u", "delayed", "w", "ref")),
        backward=statements(plain("costate", "residual", *MULTIPLIERS)),
    )


def _lower_bound(problem: Problem, passes: Passes, domain: Domain, linear_margins: Array) -> LowerBound:
    count = problem.horizon * (
        len(problem.terminal_tracking.errors) + len(problem.tracking.errors) + 2 * problem.n_inputs
    )
    sums = float(gamma(count + 2 * len(problem.rows) + 128))  # every term of the cost, and each one's own roundings

    def step(tracking: Squares, statements: tuple[Statement, ...]) -> str:
        written = {statement.target for statement in statements + passes.adjoint if statement.terms}
        terms = [
            *_squares(tracking, "error", written, domain, sums),
            *_squares(problem.effort, "effort", written, domain, sums),
        ]
        return "\n".join(f"sure_cost += {term};" for term in terms)

    return LowerBound(
        squares=at_last_step(step(problem.terminal_tracking, passes.terminal), step(problem.tracking, passes.stage)),
        linear_margins=linear_margins if len(linear_margins) else None,
        linear_error=at_least(2 * sums),
        sure_share=literal(_SURE_SHARE),
        noise_factor=literal(SPLIT / 2),
        gap_factor=at_least(1 + sums),
        t_rel=at_most(problem.t_rel * _SHORT),
        cap=at_most(problem.t_cap) if math.isfinite(problem.t_cap) else None,
    )


def _squares(squares: Squares, name: str, written: Collection[Variable], domain: Domain, sums: float) -> Iterator[str]:
    """Terms that add up to no more than e' weight e. With D for the error of the weight and of the sums,
    |e|' D |e| <= sum over j of e_j^2 sum over i of D_ji s_j / s_i, for any positive scales s."""
    size = np.abs(domain.most(squares.weight))
    error, scale = domain.error(squares.weight) + sums * size, np.sqrt(np.diag(size))
    doubts = 2 * scale * (error @ np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0))
    for j, doubt in enumerate(doubts):
        if (f"weighted_{name}", j) in written and (name, j) in written:
            yield f"{name}[{j}] * ((0.5f * weighted_{name}[{j}]) - ({at_least(doubt)} * {name}[{j}]))"
