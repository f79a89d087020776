"""Everything that the interior-point method's templates print."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from certmpc.arrays import Array
from certmpc.checker.printing import StepNames
from certmpc.checker.sources import Checker
from certmpc.ctext.syntax import at_least, at_most, literal, plus
from certmpc.model.problem import Problem
from certmpc.solvers.aims import RowEntry, VaryingLimit, aimed_limits, row_scales, varying_limits
from certmpc.solvers.condensing import input_origins
from certmpc.solvers.interior.form import StageForm, StageRow
from certmpc.solvers.interior.looped import LoopedView, looped_view, passes_for
from certmpc.solvers.interior.sides import Sides

_FEW_PRODUCTS = 1000  # in all passes of a stage, up to which a second copy of the factorisation is little ROM
_FLOOR = 0.005  # method.c.j2 explains it
_UNMOVED_DISTANCE = 1e3  # times sqrt(t_max): where such a row's bound is put
_LEAST_WIDTH = 1e-3  # times sqrt(t_max), in scales: between two limits of an input that vary


@dataclass(frozen=True)
class Body:
    """Of a loop over the stages: the declarations that it needs, and its statements."""

    names: str
    statements: str


@dataclass(frozen=True)
class InteriorView:
    """A backup `starts_far` from the solution. A `tunable` method reads the tightening from the probe.

    A `learned` one has the start and the iteration of `learned.py`, in place of Mehrotra's. If it `yields`, its hard
    rows on the states can give way, so that it has an answer where no plan is feasible. A large stage is `looped`.
    """

    n_z: int
    n_sides: int
    n_input_sides: int
    n_terminal_sides: int
    input_rows: list[StageRow]
    path_rows: list[StageRow]
    terminal_rows: list[StageRow]
    row_of_side: list[int]
    has_every_row: bool
    n_pairs: float
    trajectory: dict[str, int]
    rows: list[RowEntry]
    has_penalties: bool
    has_quadratic_penalties: bool
    has_linear_penalties: bool
    by_blocks: bool
    move: str
    varying: list[VaryingLimit]
    limits_entry: str
    input_origins: Array | None
    first_z: list[str]
    previous: list[str]
    to_inputs: list[str]
    to_deviations: list[str]
    factorisation: Body
    feedback: str
    simulation: Body
    start: Body
    prediction: Body
    correction: Body
    advance: Body
    multipliers: str
    constants: list[float]
    settles: bool
    regularised: bool
    t_max: float
    t_rel: float
    t_cap: float | None
    unmoved_distance: float
    least_width: float
    starts_far: bool = False
    tunable: bool = False
    learned: bool = False
    yields: bool = False
    specialises: bool = False
    floor: float = _FLOOR
    looped: LoopedView | None = None


def stage_body(problem: Problem, statements: str) -> Body:
    used = set(re.findall(r"\b(c|w|ref|before)(?=\[|->)", statements))
    before = ["const stage_data *before = &work->stages[k];"] if "before" in used else []
    return Body("\n".join([*before, *StepNames(problem).declarations(used)]), statements)


def first_z(form: StageForm) -> list[str]:
    """The C for each entry of z at the first step."""
    columns = [*range(form.nx), *(form.problem.layout.past[age, i] for i, age in form.memory)]
    return [_deviation(form.problem, column) for column in columns]


def method_view(
    checker: Checker,
    problem: Problem,
    inward: Array,
    left_out: Collection[int] = (),
    learned: bool = False,
    yields: bool = False,
) -> InteriorView:
    """The method alone. `problem` is the checker's, or that with other penalties; `inward` (m,) tightens its rows."""
    form, names = StageForm(problem, left_out), StepNames(problem)
    passes, origins, body = (
        passes_for(form, Sides(form, yields), guards_pivots=learned),
        names.origin("u"),
        partial(stage_body, problem),
    )
    n_input_sides, n_sides, n_terminal_sides = side_counts(form)
    return InteriorView(
        n_z=form.nz,
        n_sides=n_sides,
        n_input_sides=n_input_sides,
        n_terminal_sides=n_terminal_sides,
        input_rows=form.input_rows,
        path_rows=form.path_rows,
        terminal_rows=form.terminal_rows,
        row_of_side=[row.place for row in form.rows for _ in range(row.first_side, row.end)],
        has_every_row=sum(len(row.rows) for row in form.rows) == len(problem.rows),
        n_pairs=float(problem.n_moves * n_input_sides + problem.horizon * (n_sides - n_input_sides) + n_terminal_sides),
        trajectory={"u": form.nu, "next": form.nx},
        rows=_rows(checker.problem, inward),
        has_penalties=yields or bool(problem.rows.soft.any()),
        has_quadratic_penalties=yields or any(c.quadratic and not c.linear for c in problem.constraints),
        has_linear_penalties=bool(problem.rows.linear.any()),
        by_blocks=problem.n_moves < problem.horizon,
        move=names.move("k"),
        varying=varying_limits(problem, inward, finite=True),
        limits_entry="move" if checker.limits.previewed else "0",
        input_origins=input_origins(problem),
        first_z=first_z(form),
        previous=[_deviation(problem, column) for column in problem.layout.previous],
        to_inputs=[f"applied[{i}] = {plus(f'wanted[{i}]', origin)};" for i, origin in enumerate(origins)],
        to_deviations=[f"stage->u[{i}] = {plus(f'applied[{i}]', -origin)};" for i, origin in enumerate(origins)],
        factorisation=body(passes.factorisation()),
        feedback=passes.feedback(),
        simulation=body(passes.simulation()),
        start=body(passes.by_sides(passes.sides.started)),
        prediction=body(passes.rollout("predict")),
        correction=body(passes.correction()),
        advance=body(passes.rollout("advance")),
        multipliers=passes.by_sides(passes.sides.handed_over),
        constants=list(passes.constants.values) or [0.0],
        looped=looped_view(passes),
        learned=learned,
        yields=yields,
        specialises=learned and passes.constants.products <= _FEW_PRODUCTS,
        settles=not checker.metric.complete,
        regularised=bool(problem.flat_inputs),
        t_max=problem.t_max,
        t_rel=problem.t_rel,
        t_cap=problem.t_cap if math.isfinite(problem.t_cap) else None,
        unmoved_distance=_UNMOVED_DISTANCE * math.sqrt(problem.t_max),
        least_width=_LEAST_WIDTH * math.sqrt(problem.t_max),
    )


def iteration_size(problem: Problem, left_out: Collection[int] = ()) -> tuple[int, int, int]:
    """For one stage: the products that an iteration takes, the complementary pairs, and the floats in RAM."""
    form = StageForm(problem, left_out)
    passes, pairs = passes_for(form), side_counts(form)[1]
    for body in (
        passes.factorisation,
        passes.correction,
        partial(passes.rollout, "predict"),
        partial(passes.rollout, "advance"),
    ):
        body()
    return passes.constants.products, pairs, 5 * pairs + form.nu * (form.nz + form.nu + 2) + 2 * form.nx


def side_counts(form: StageForm) -> tuple[int, int, int]:
    """The complementary pairs of a stage's inputs, of the whole stage, and of the terminal rows."""
    groups = form.input_rows, form.input_rows + form.path_rows, form.terminal_rows
    inputs, stage, terminal = (rows[-1].end if rows else 0 for rows in groups)
    return inputs, stage, terminal


def _deviation(problem: Problem, column: int) -> str:
    return plus(f"point->values[{column}]", -problem.operating_point[column]) if column >= 0 else "0.0f"


def _rows(problem: Problem, inward: Array) -> list[RowEntry]:
    return [
        RowEntry(
            label,
            [
                at_least(low) if low > -math.inf else "-FLT_MAX",
                at_most(high) if high < math.inf else "FLT_MAX",
                literal(scale),
            ],
        )
        for label, low, high, scale in zip(
            problem.rows.labels, *aimed_limits(problem, inward, finite=True), row_scales(problem), strict=True
        )
    ]
