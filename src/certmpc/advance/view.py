"""What improve.c.j2 and roll_out.c.j2 print."""

import math
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.backup.lqr import GridAxis, grid_axes
from certmpc.backup.lqr.gains import gain_columns, lqr_gains
from certmpc.checker.printing import StepNames, unrolls_steps
from certmpc.checker.sources import Checker
from certmpc.codegen.straight_line import Constants, StraightLine, Symbol, Value, Vector, symbols
from certmpc.ctext.syntax import among, comment, literal, plus
from certmpc.data.softened import soften
from certmpc.model.problem import Constraint, Problem
from certmpc.policy import policy_of
from certmpc.policy.protocol import Resumes
from certmpc.policy.structure import Structure
from certmpc.solvers.interior.form import StageForm, StageRow, in_c
from certmpc.solvers.interior.view import Body, first_z, stage_body
from certmpc.solvers.nearest import Clamp, clamps
from certmpc.solvers.stage_cost import add_stage_cost

_SHORT = 4  # up to this horizon, simulations that only compare costs would be a large part of the whole step
_TIGHTENING = 4.0  # of the hard limits that a roll-out keeps, in typical margins of the checker


@dataclass(frozen=True)
class RollOutView:
    """`gains` is (cells, terms), and `sizes` says how large a change of each input is usual."""

    first_z: list[str]
    move: str
    is_free: str
    limits_entry: str
    gains: Array
    cells: int
    axes: list[GridAxis]
    sizes: list[float]
    keeps_rows: bool
    unrolls_steps: bool
    step: Body
    constants: list[float]
    t_max: float


@dataclass(frozen=True)
class ImproveView:
    """The solver resumes from the parts of its last answer that are `carried`.

    Without a `roll_out`, its plan has no rival.
    """

    carried: tuple[str, ...]
    roll_out: RollOutView | None
    by_blocks: bool
    improvises: bool
    clamps: list[Clamp]
    limits_vary: bool


def improve_view(checker: Checker, structure: Structure) -> ImproveView:
    problem, policy = checker.problem, policy_of(structure)
    is_plain = problem.horizon <= _SHORT and not problem.constraints and problem.n_moves == problem.horizon
    return ImproveView(
        carried=policy.carried if isinstance(policy, Resumes) else (),
        roll_out=None if is_plain else _roll_out_view(checker),
        by_blocks=problem.n_moves < problem.horizon,
        improvises=bool(problem.varying_limits or len(problem.coefficients)),
        clamps=clamps(checker),
        limits_vary=bool(problem.varying_limits),
    )


def _roll_out_view(checker: Checker) -> RollOutView:
    problem = checker.problem
    names, gains, constants = StepNames(problem), lqr_gains(problem), Constants()
    table = gains.table.copy()
    table[:, :, -1] += table[:, :, :-1] @ np.append(problem.operating_point, 0.0)[gain_columns(problem)]
    is_used = np.asarray(table.any(axis=0))
    step = stage_body(problem, _step(checker, is_used, StraightLine(constants)))
    sizes = [u.past[0].high - u.past[0].low if u.past else u.upper - u.lower for u in problem.inputs]
    return RollOutView(
        first_z=first_z(StageForm(problem)),
        move=names.move("k"),
        is_free=f"(k == 0) || ({names.move('k - 1')} != move)" if problem.n_moves < problem.horizon else "1",
        limits_entry="move" if checker.limits.previewed else "0",
        gains=np.clip(table[:, is_used], -1e25, 1e25) if is_used.any() else np.zeros((len(table), 1)),
        cells=gains.cells,
        axes=grid_axes(problem, gains),
        sizes=[size if 0 < size < math.inf else 1.0 for size in sizes],
        keeps_rows="keep_row(" in step.statements,
        unrolls_steps=unrolls_steps(problem, checker.passes),
        step=step,
        constants=list(constants.values) or [0.0],
        t_max=problem.t_max,
    )


def _step(checker: Checker, is_used: Array, block: StraightLine) -> str:
    """`is_used` (inputs, terms) marks the gains that the table has."""
    problem = checker.problem
    form, origins = StageForm(problem), StepNames(problem).origin("u")
    z, nothing = symbols("z", form.nz), [0.0] * form.nz
    signals = [*symbols("w", len(problem.disturbances)), *symbols("ref", len(problem.references))]

    places = np.cumsum(is_used).reshape(is_used.shape) - 1
    gain: list[list[Value]] = [
        [Symbol(f"gains[{place}]") if used else 0.0 for place, used in zip(*row, strict=True)]
        for row in zip(places, is_used, strict=True)
    ]
    block.store("feedback", block.apply("by_state", [row[: form.nz] for row in gain], z))

    def feedforward(own: StraightLine) -> Vector:
        own.store("offset", own.apply("by_signals", [row[form.nz :] for row in gain], [*signals, 1.0]))
        return []

    block.either("feedforward", "k >= n_planned", feedforward, lambda _: [])
    unforced = block.apply("unforced", in_c(problem.dynamics), form.stacked(z, [0.0] * form.nu, nothing, signals=True))

    keeping = StraightLine(block.constants)
    for number, row in enumerate(form.path_rows):
        _keep(keeping, checker, form, row, number, form.stacked(z, [0.0] * form.nu, unforced, signals=True))
    block.line("if (is_free != 0) {\n    choose_inputs(point, entry, last, source, feedback, offset, applied);")
    if kept := keeping.text():
        block.line(
            "    int left = (source == FINISHED) ? 0 : N_INPUTS;\n    "
            + kept.replace("\n", "\n    ")
            + "\n    (void)left;"
        )
    block.line("}")
    block.store("offset", [block.define(f"offset_{i}", f"applied[{i}] - feedback[{i}]") for i in range(form.nu)])

    u = [block.sum(f"u_{i}", [(Symbol(f"applied[{i}]"), 1.0), (-x, 1.0)]) for i, x in enumerate(origins)]
    following = block.apply("next", in_c(problem.dynamics), form.stacked(nothing, u, nothing, signals=False), unforced)
    stack = form.stacked(z, u, following, signals=True)
    add_stage_cost(block, problem, stack)
    for number, row in enumerate(form.path_rows + form.terminal_rows):
        _charge(block, problem, row, number, stack)
    block.carry("z", following + block.apply("older", form.transition[form.nx :], [*z, *u]))
    return block.text()


def _keep(block: StraightLine, checker: Checker, form: StageForm, row: StageRow, number: int, stack: Vector) -> None:
    """Calls `keep_row` for a hard row that this step's inputs move. `stack` has them at the operating point."""
    constraint = row.constraint
    assert constraint
    slopes = form.through_next(block, f"slope_{number}", row.entries)[form.nz :]
    if constraint.soft or all(slope == 0.0 for slope in slopes):
        return
    origins = StepNames(form.problem).origin("u")
    products = [*zip(row.entries, stack, strict=True), *zip(slopes, -origins, strict=True)]
    value = block.expression(block.sum(f"unforced_row_{number}", products))
    room = _with_leeway(float(checker.inward(_TIGHTENING)[row.numbers].max()), constraint.tolerance)
    block.line(f"const float slopes_{number}[N_INPUTS] = {{{', '.join(map(block.expression, slopes))}}};")
    arguments = f"slopes_{number}, {value}, {_allowed(constraint)}, {room}, source, left, applied"
    call = f"left = keep_row(point, entry, last, {arguments}); /* {comment(row.label)} */"
    block.line(f"if ({when}) {{\n    {call}\n}}" if (when := among(constraint.steps, "k")) else call)


def _charge(block: StraightLine, problem: Problem, row: StageRow, number: int, stack: Vector) -> None:
    """A soft row's penalty goes to the cost, and a hard row's steep one to the breach."""
    constraint = row.constraint
    assert constraint
    value = block.sum(f"value_{number}", zip(row.entries, stack, strict=True))
    excess = f"excess_of({block.expression(value)}, {_allowed(constraint)})"
    when = "k == (HORIZON - 1)" if constraint.terminal else among(constraint.steps, "k")
    beyond = block.define(f"excess_{number}", f"({when}) ? {excess} : 0.0f" if when else excess).text
    if constraint.soft:
        slope = plus(f"({literal(constraint.quadratic)} * {beyond})", constraint.linear)
        block.line(f"cost += {beyond} * ({slope}); /* {comment(row.label)} */")
    else:
        penalty = literal(soften(problem).problem.rows.linear[row.numbers[-1]])
        block.line(f"breach += {penalty} * {beyond}; /* {comment(row.label)} */")


def _allowed(constraint: Constraint) -> str:
    """The lower and the upper limit of its row."""
    lower = _with_leeway(constraint.lower - constraint.shift, -constraint.tolerance)
    upper = _with_leeway(constraint.upper - constraint.shift, constraint.tolerance)
    return f"{lower}, {upper}"


def _with_leeway(limit: float, tolerance: float) -> str:
    """`leeway` is the share of the tolerance that a plan may use."""
    if math.isinf(limit):
        return "FLT_MAX" if limit > 0 else "-FLT_MAX"
    return f"{literal(limit)} + (leeway * {literal(tolerance)})" if tolerance else literal(limit)
