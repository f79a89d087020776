"""What solver.c.j2 prints: the interior-point method on the softened problem, and the test of its answer."""

from dataclasses import dataclass, replace

from certmpc.checker.sources import Checker
from certmpc.codegen.straight_line import Constants, StraightLine, Symbol, symbols
from certmpc.ctext.syntax import among, comment, literal, plus
from certmpc.data.softened import soften
from certmpc.model.problem import Problem
from certmpc.solvers.interior.form import StageForm
from certmpc.solvers.interior.looped import LoopedPasses
from certmpc.solvers.interior.riccati import RiccatiPasses
from certmpc.solvers.interior.view import Body, InteriorView, method_view, stage_body
from certmpc.solvers.nearest import Clamp, clamps

_TIGHTENING = 2.0  # of the hard limits, in typical margins of the checker
_RELATIVE = 1e-3  # of the softened cost, penalties included: the least allowance that float32 can reach
_FAR = 2000.0  # the first slack x multiplier, in usual penalties
_KEPT = 4.0  # times t_max: a feasible plan with a gap up to this is applied as it is


@dataclass(frozen=True)
class SolverView:
    method: InteriorView
    iterations: int
    kept_gap: float
    first_product: float
    breaches: Body
    restoration: Body
    constants: list[float]
    clamps: list[Clamp]
    limits_vary: bool
    rated: list[int]
    first_entry: int


def solver_view(checker: Checker, iterations: int) -> SolverView:
    problem, constants, softened = checker.problem, Constants(), soften(checker.problem)
    soft = replace(softened.problem, t_rel=max(problem.t_rel, _RELATIVE))
    breaches = stage_body(problem, _breaches(checker, soft, StraightLine(constants)))
    method = replace(method_view(checker, soft, checker.inward(_TIGHTENING)), starts_far=True)
    passes = (LoopedPasses if method.looped else RiccatiPasses)(StageForm(problem))
    restored = _restoration(passes, passes.block_type(constants)) if softened.usual_penalty else ""
    return SolverView(
        method=method,
        iterations=iterations,
        kept_gap=_KEPT * problem.t_max,
        first_product=_FAR * softened.usual_penalty,
        breaches=breaches,
        restoration=stage_body(problem, restored),
        constants=list(constants.values) or [0.0],
        clamps=clamps(checker),
        limits_vary=bool(problem.varying_limits),
        rated=[i for i in problem.rated if i not in problem.variables],
        first_entry=checker.limits.first_entry if problem.varying_limits else 0,
    )


def _breaches(checker: Checker, soft: Problem, block: StraightLine) -> str:
    """Adds the penalties of a stage's hard rows, for what the iterate is beyond their tolerance and their rounding."""
    form = StageForm(checker.problem)
    for number, row in enumerate(form.path_rows + form.terminal_rows):
        if (constraint := row.constraint) is None or constraint.soft:
            continue
        penalty = literal(soft.constraints[checker.problem.constraints.index(constraint)].linear)
        room = constraint.tolerance + _TIGHTENING * float(checker.row_margins[row.numbers[-1]])
        value = block.sum(f"value_{number}", zip(row.entries, form.iterate, strict=True))
        for sign in row.signs:
            limit = room + sign * ((constraint.upper if sign > 0 else constraint.lower) - constraint.shift)
            excess = plus(block.expression(value if sign > 0 else -value), -limit)
            term = f"{penalty} * {soft.name}_max({excess}, 0.0f)"
            when = "k == (HORIZON - 1)" if constraint.terminal else among(constraint.steps, "k")
            term = f"({when}) ? ({term}) : 0.0f" if when else term
            block.line(f"paid += {term}; /* {comment(row.label)} */")
    return block.text()


def _restoration(passes: RiccatiPasses, block: StraightLine) -> str:
    """Simulates a stage again from `z`, with feedback on `shift`, by which z differs from the stored trajectory."""
    form = passes.form
    z, shift = symbols("z", form.nz), symbols("shift", form.nz)
    push = passes.fed_back(block, "push", shift)
    u = [block.sum(f"u_{i}", [(Symbol(f"stage->u[{i}]"), 1.0), (own, 1.0)]) for i, own in enumerate(push)]
    following = passes.simulated(block, z, u)
    moved = [block.define(f"moved_{i}", f"{block.expression(x)} - stage->next[{i}]") for i, x in enumerate(following)]
    older = form.transition[form.nx :]
    block.store("stage->u", u)
    block.store("stage->next", following)
    block.carry("z", following + block.apply("older", older, [*z, *u]))
    block.carry("shift", [*moved, *block.apply("older_shift", older, [*shift, *push])])
    return block.text()
