"""The bodies of the passes in passes.c.j2: the controller's own recursions, on arrays with an entry for each row."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from certmpc.codegen.straight_line import StraightLine, Symbol, Value, Vector, symbols, transposed
from certmpc.ctext.render import render
from certmpc.model.problem import Problem
from certmpc.model.stage import Squares
from certmpc.solvers.interior.form import StageForm, StageRow, in_c
from certmpc.solvers.interior.looped import looped_view, passes_for
from certmpc.solvers.interior.riccati import RiccatiPasses
from certmpc.solvers.interior.sides import Sides
from certmpc.solvers.interior.view import Body, stage_body


@dataclass(frozen=True)
class LaneBodies:
    """`shared` has the functions that the passes of a large stage call."""

    factorisation: Body
    feedback: str
    simulation: Body
    correction: Body
    rollout: Body
    response: Body
    costates: Body
    constants: list[float]
    shared: str


class _RowArrays(Sides):
    """A row reads its entry of `weights` or `slopes`, and writes that of `values`."""

    def linearised(self, block: StraightLine, stack: Vector) -> list[tuple[Value, Value]]:
        weights = self._grouped(block, "barrier", "barrier != 0", lambda _, row, __: [_entry("weights", row)], 1)
        return [(weight, 0.0) for weight in weights]

    def corrected(self, block: StraightLine) -> list[Value]:
        return self._grouped(block, "slope", None, lambda _, row, __: [_entry("slopes", row)], 1)

    def stepped(self, block: StraightLine, function: str, changes: Vector) -> None:
        self._stored(block, lambda _: changes)

    def placed(self, block: StraightLine, wanted: Vector, clipped: Vector) -> None:
        self._stored(block, lambda row: clipped if row.constraint else wanted)

    def _stored(self, block: StraightLine, stack_of: Callable[[StageRow], Vector]) -> None:
        def store(block: StraightLine, row: StageRow, name: str) -> list[Value]:
            value = block.sum(f"value_{name}", zip(row.entries, stack_of(row), strict=True))
            block.line(f"{_entry('values', row).text} = {block.expression(value)};")
            return []

        self._grouped(block, "value", None, store, 0)


def lane_bodies(problem: Problem, left_out: Collection[int]) -> LaneBodies:
    form = StageForm(problem, left_out, every_input=True)
    passes = passes_for(form, _RowArrays(form))

    def in_lanes(text: str) -> str:
        return re.sub(r"\bfloat\b", "lanes", text).replace(f"{problem.name}_abs(", "size_of(")

    def body(statements: str, declares_move: bool = True) -> Body:
        names = "const int move = move_at(k);\n" * declares_move + stage_body(problem, statements).names
        return Body(in_lanes(names), in_lanes(statements))

    factorisation = body(passes.factorisation())
    looped = looped_view(passes)
    shared = in_lanes(render("solvers/interior/looped.c", problem.name, looped=looped)) if looped else ""
    return LaneBodies(
        factorisation=factorisation,
        feedback=in_lanes(passes.feedback()),
        simulation=body(passes.simulation(), declares_move=False),
        correction=body(passes.correction()),
        rollout=body(passes.rollout("predict")),
        response=body(_response(passes)),
        costates=body(_costates(passes)),
        constants=list(passes.constants.values) or [0.0],
        shared=re.sub(r"lanes (?=\*constants|transition_constants)", "double ", shared),
    )


def _entry(array: str, row: StageRow) -> Symbol:
    return Symbol(f"{array}[{row.number}]")


def _response(passes: RiccatiPasses) -> str:
    form, problem = passes.form, passes.problem
    block = StraightLine(passes.constants)
    z, u = symbols("z", form.nz), symbols("u", form.nu)
    following = block.apply("next", form.transition, [*z, *u])
    stack = form.stacked(z, u, following, signals=False)
    passes.sides.stepped(block, "", stack)

    def pull(block: StraightLine, name: str, squares: Squares) -> list[Value]:
        """The slope of the squares by the stack."""
        errors = block.apply(name, in_c(squares.errors), stack)
        weighted = block.apply(f"weighted_{name}", in_c(squares.weight), errors)
        doubled = [block.sum(f"doubled_{name}_{i}", [(value, 2.0)]) for i, value in enumerate(weighted)]
        return block.apply(f"{name}_pull", transposed(in_c(squares.errors), len(stack)), doubled)

    tracking = block.either(
        "tracking",
        "k == (HORIZON - 1)",
        lambda own: pull(own, "error", problem.terminal_tracking),
        lambda own: pull(own, "error", problem.tracking),
    )
    parts = enumerate(zip(tracking, pull(block, "effort", problem.effort), strict=True))
    total = [block.sum(f"total_{i}", [(first, 1.0), (second, 1.0)]) for i, (first, second) in parts]
    block.store("pull", form.through_next(block, "step_pull", total))
    block.carry("z", following)
    return block.text()


def _costates(passes: RiccatiPasses) -> str:
    form = passes.form
    block = StraightLine(passes.constants)
    normals = transposed([row.entries for row in form.rows], len(form.stack))
    by_stack = block.apply("by_stack", normals, passes.sides.corrected(block))
    ahead = block.apply("ahead", passes.columns, symbols("p", form.nz), symbols("pull", form.nz + form.nu))
    parts = enumerate(zip(ahead, form.through_next(block, "by_step", by_stack), strict=True))
    gradient = [block.sum(f"h_{j}", [(first, 1.0), (second, 1.0)]) for j, (first, second) in parts]
    for i, value in enumerate(gradient[form.nz :]):
        block.line(f"own[{i}] += {block.expression(value)};")
    block.carry("p", gradient[: form.nz])
    return block.text()
