"""What comparison.c.j2 prints: a simulation that gives the cost of the plan, or of clipped LQR."""

from dataclasses import dataclass

from certmpc.backup.lqr.gains import gain_columns
from certmpc.checker.printing import StepNames
from certmpc.checker.sources import Checker
from certmpc.codegen.straight_line import Constants, StraightLine, Symbol, symbols
from certmpc.ctext.syntax import plus
from certmpc.solvers.interior.form import StageForm, in_c
from certmpc.solvers.interior.view import Body, first_z, stage_body
from certmpc.solvers.stage_cost import add_stage_cost

_SHORT = 4  # up to this horizon, two simulations would be a large part of the whole step


@dataclass(frozen=True)
class ComparedRollout:
    """`to_values` writes z and the step's signals where LQR reads them, and `step` adds a stage's cost."""

    first_z: list[str]
    move: str
    is_free: str | None
    limits_entry: str
    to_values: list[str]
    step: Body
    constants: list[float]


def comparison_view(checker: Checker) -> ComparedRollout | None:
    """None where the feasible plan is kept without a comparison."""
    problem = checker.problem
    if problem.horizon <= _SHORT:
        return None
    form, names, constants = StageForm(problem), StepNames(problem), Constants()
    step = stage_body(problem, _step(form, names, StraightLine(constants)))
    signals = [*problem.layout.disturbance.T, *problem.layout.reference.T]
    sources = [f"point->values[{steps[0]}{' + k' if steps[-1] > steps[0] else ''}]" for steps in signals]
    columns = gain_columns(problem)
    states = [plus(f"z[{j}]", problem.operating_point[column]) for j, column in enumerate(columns[: form.nz])]
    return ComparedRollout(
        first_z=first_z(form),
        move=names.move("k"),
        is_free=f"(k == 0) || ({names.move('k - 1')} != move)" if problem.n_moves < problem.horizon else None,
        limits_entry="move" if checker.limits.previewed else "0",
        to_values=[f"values[{c}] = {text};" for c, text in zip(columns, states + sources, strict=True) if c >= 0],
        step=step,
        constants=list(constants.values) or [0.0],
    )


def _step(form: StageForm, names: StepNames, block: StraightLine) -> str:
    problem, z = form.problem, symbols("z", form.nz)
    u = [block.sum(f"u_{i}", [(Symbol(f"applied[{i}]"), 1.0), (-x, 1.0)]) for i, x in enumerate(names.origin("u"))]
    following = block.apply("next", in_c(problem.dynamics), form.stacked(z, u, [0.0] * form.nz, signals=True))
    stack = form.stacked(z, u, following, signals=True)
    add_stage_cost(block, problem, stack)
    block.carry("z", following + block.apply("older", form.transition[form.nx :], [*z, *u]))
    return block.text()
