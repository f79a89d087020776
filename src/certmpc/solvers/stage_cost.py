"""The cost of one step in C, for simulations that compare plans."""

from certmpc.checker.printing import at_last_step
from certmpc.codegen.straight_line import StraightLine, Value, Vector
from certmpc.model.problem import Problem
from certmpc.model.stage import Squares
from certmpc.solvers.interior.form import in_c


def add_stage_cost(block: StraightLine, problem: Problem, stack: Vector) -> None:
    """Adds it to the variable `cost`, without the penalties of soft constraints."""
    terms: list[Value] = [
        _squares(block, "effort", problem.effort, stack),
        block.sum("linear_cost", zip(in_c(problem.linear_cost)[0], stack, strict=True)),
    ]
    parts = {"tracked": problem.tracking, "terminal": problem.terminal_tracking}
    totals = {
        name: block.sum(f"with_{name}", [(term, 1.0) for term in (*terms, _squares(block, name, squares, stack))])
        for name, squares in parts.items()
    }
    block.line(at_last_step(*(f"cost += {block.expression(totals[name])};" for name in ("terminal", "tracked"))))


def _squares(block: StraightLine, name: str, squares: Squares, stack: Vector) -> Value:
    errors = block.apply(f"{name}_error", in_c(squares.errors), stack)
    return block.sum(name, zip(errors, block.apply(f"weighted_{name}", in_c(squares.weight), errors), strict=True))
