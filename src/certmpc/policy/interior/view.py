"""What the interior-point policy's templates print, beside the method itself."""

from dataclasses import dataclass, replace

from certmpc.arrays import Array
from certmpc.data.softened import soften
from certmpc.model.problem import Problem
from certmpc.policy.interior.sight import Sight
from certmpc.policy.interior.start import StartView, start_view
from certmpc.policy.protocol import Tuning
from certmpc.policy.structure import Structure
from certmpc.solvers.interior.learned import N_STEPS, STEP_FIELDS, LearnedView, TableLayout
from certmpc.solvers.interior.view import InteriorView, method_view


@dataclass(frozen=True)
class LearnedPolicyView:
    """For learned.c.j2. `sight` is None without a network."""

    start: LearnedView
    sight: Sight | None
    table: tuple[float, ...]


@dataclass(frozen=True)
class ResumeView:
    """For resume.c.j2. `penalties` (m,) are those of the softened problem, and `entries` those of a warm iteration."""

    all_rows: LearnedView
    spare_rows: LearnedView | None
    penalties: Array
    entries: Array


@dataclass(frozen=True)
class PolicyView:
    """A structure with a table is `learned`. Any other may have a `network` that is called at each step.

    The file defines `NAME_propose` if it `proposes`, and `NAME_resume` if it has that view.
    """

    method: InteriorView
    network: StartView | None
    learned: LearnedPolicyView | None
    centring: str
    refinements: str
    proposes: bool = True
    resume: ResumeView | None = None


def policy_views(tuning: Tuning) -> dict[str, PolicyView]:
    """By the end of the file's name. Both entry points share one solver, unless that of `NAME_advance` must do more:
    it is always the learned kind, has every row, and lets hard rows yield."""
    checker, structure = tuning.checker, tuning.structure
    problem = checker.problem
    method = method_view(checker, problem, tuning.inward, structure.left_out, learned=bool(structure.table))
    own = PolicyView(
        method=replace(method, tunable=tuning.tunable),
        network=start_view(problem, structure) if structure.priced_rows and not structure.table else None,
        learned=_learned_view(tuning, structure) if structure.table else None,
        centring=tuning.centring,
        refinements=tuning.refinements,
    )
    if not tuning.resumes:
        return {"policy": own}
    yields = not all(constraint.soft for constraint in problem.constraints)
    if structure.table and not structure.left_out and not yields:
        return {"policy": replace(own, resume=_resume_view(problem, ()))}
    if not structure.table or not TableLayout(problem, structure.left_out).kinds:
        structure = replace(structure, priced_rows=(), left_out=(), table=tuple(TableLayout(problem).untrained()))
    resuming = replace(
        own,
        method=method_view(checker, problem, tuning.inward, learned=True, yields=yields),
        network=None,
        learned=_learned_view(tuning, structure, among_all=True),
        proposes=False,
        resume=_resume_view(problem, structure.left_out),
    )
    return {"policy": own, "resume": resuming}


def _learned_view(tuning: Tuning, structure: Structure, among_all: bool = False) -> LearnedPolicyView:
    """The table leaves out the iterations that the controller does not take."""
    layout = TableLayout(tuning.checker.problem, structure.left_out, among_all)
    n_steps = N_STEPS if tuning.tunable or tuning.resumes else min(max(structure.refinements, 1), N_STEPS)
    return LearnedPolicyView(
        start=LearnedView(layout, bool(structure.priced_rows), n_steps),
        sight=Sight(structure.columns, structure.seen_slots) if structure.priced_rows else None,
        table=structure.table[: layout.steps.start + n_steps * len(STEP_FIELDS)],
    )


def _resume_view(problem: Problem, left_out: tuple[int, ...]) -> ResumeView:
    whole = TableLayout(problem)
    learned = [int(kind.numbers[0]) for kind in whole.kinds if kind.numbers[0] not in left_out]
    return ResumeView(
        all_rows=LearnedView(whole, False, 0),
        spare_rows=LearnedView(TableLayout(problem, learned, among_all=True), False, 0) if left_out else None,
        penalties=soften(problem).problem.rows.linear,
        entries=whole.step_column(1)[: len(STEP_FIELDS)],
    )
