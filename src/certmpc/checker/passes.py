"""The forward and adjoint passes that give the Lagrangian's gradient, as lists of linear statements.

The C is printed from these statements and the rounding margin is derived from them, so the two cannot
drift apart. At step k the statements read the stack of `problem.stage`, and

    bound_multiplier, rate_multiplier, multiplier   of the inputs' bounds, their rates and the other constraints
    future_x, future_u   the derivatives of step k + 1 and later by its x and its `last`; 0 at first
    future_delayed       the derivative of step k + delay by its `delayed`, for each tap
    held                 the residual of step k + 1, where that step holds the same move

They give `next`, the constraints' `value`, the `linear_cost`, and the `residual`: the Lagrangian's derivative
by u_k and by the steps that hold it.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from certmpc.ctext.statements import Statement, Term
from certmpc.model.problem import Problem
from certmpc.model.stage import ONE, LinearMap, Squares, Variable

MULTIPLIERS = ("bound_multiplier", "rate_multiplier", "multiplier")
GIVEN = ("x", "next", "u", "last", "delayed", "w", "ref", "one", *MULTIPLIERS)
CARRIED = ("future_x", "future_u")
_RESULTS = ("next", "value", "residual")
_COSTS = ("linear_cost", "weighted_error", "weighted_effort")


@dataclass(frozen=True)
class Passes:
    """Forward over k: `advance`. Then backward over k: `stage` (`terminal` at k = T - 1), and `adjoint`."""

    advance: tuple[Statement, ...]
    stage: tuple[Statement, ...]
    terminal: tuple[Statement, ...]
    adjoint: tuple[Statement, ...]

    @property
    def backward(self) -> tuple[Statement, ...]:
        return self.stage + self.terminal + self.adjoint


def gradient_passes(problem: Problem, zero: Collection[str] = (), costs: bool = False, whole: bool = False) -> Passes:
    """The passes, without the terms of the names in `zero` and without whatever is then unused.

    With `costs` they also give all that the plan's cost is made of. With `whole`, a variable's residual is summed over
    all later steps, so that at the first it is the derivative by the one decision, and its rate needs no multiplier.
    """
    early = [j for j, (part, _) in enumerate(problem.stack.variables) if part in ("x", "u", "last", "delayed")]
    slopes = [squares.errors[:, early] for squares in (problem.tracking, problem.terminal_tracking)]
    if any(slope.pattern.any() for slope in slopes) and not all(
        map(np.array_equal, *(vars(s).values() for s in slopes))
    ):
        raise ValueError("the errors that have an input in them must be the same at the last step")  # see `_adjoint`
    groups = [
        list(product("next", problem.dynamics, problem.stack.variables)),
        list(_stage(problem, problem.tracking, problem.n_path_constraints)),
        list(_stage(problem, problem.terminal_tracking, len(problem.constraints))),
        list(_adjoint(problem, problem.variables if whole else ())),
    ]
    given = [name for name in GIVEN if name not in zero]
    return Passes(*_pruned(groups, given, _RESULTS + (_COSTS if costs else ())))


def product(target: str, matrix: LinearMap, sources: list[Variable], factor: float = 1.0) -> Iterator[Statement]:
    """target = factor * matrix * sources"""
    for i in range(len(matrix)):
        yield Statement((target, i), _terms(matrix[i], sources, factor))


def _terms(entries: LinearMap, sources: list[Variable], factor: float = 1.0) -> tuple[Term, ...]:
    """One row or one column of a map, applied to the sources. An inexact 0 has a term too, for the margin."""
    present = entries.pattern | (entries.doubt > 0)
    cells = zip(sources, entries.constant.tolist(), entries.slots.tolist(), present, strict=True)
    return tuple(
        Term(source, factor, slot) if slot >= 0 else Term(source, factor * constant)
        for source, constant, slot, is_present in cells
        if is_present
    )


def _weighted(problem: Problem, squares: Squares, errors: str, weighted: str) -> Iterator[Statement]:
    yield from product(errors, squares.errors, problem.stack.variables)
    yield from product(weighted, squares.weight, [(errors, j) for j in range(len(squares.errors))], 2.0)


def _through(problem: Problem, variable: Variable, matrix: LinearMap, name: str) -> tuple[Term, ...]:
    """What the derivatives `name` by a map's rows add to the derivative by one of its variables."""
    column = matrix[:, problem.stack.variables.index(variable)]
    return _terms(column, [ONE if name == "one" else (name, j) for j in range(len(matrix))])


def _direct(problem: Problem, variable: Variable, tracking: Squares, n_constraints: int) -> tuple[Term, ...]:
    """The derivative by a variable of one step's tracking cost, linear cost and constraints."""
    return (
        *_through(problem, variable, tracking.errors, "weighted_error"),
        *_through(problem, variable, problem.linear_cost, "one"),
        *_through(problem, variable, problem.constraint_map[:n_constraints], "multiplier"),
    )


def _stage(problem: Problem, tracking: Squares, n_constraints: int) -> Iterator[Statement]:
    """`costate`: the derivative by x_{k+1} of all that comes after u_k."""
    yield from _weighted(problem, tracking, "error", "weighted_error")
    yield from product("value", problem.constraint_map[:n_constraints], problem.stack.variables)
    for i in range(problem.n_states):
        terms = _direct(problem, ("next", i), tracking, n_constraints)
        yield Statement(("costate", i), (Term(("future_x", i)), *terms))


def _adjoint(problem: Problem, summed: Collection[int]) -> Iterator[Statement]:
    """What has an input in it is the same at the last step: `lqr` uses states only, and a terminal constraint has a
    multiplier of 0 at the other steps."""

    def derivative(variable: Variable) -> tuple[Term, ...]:
        return (
            *_through(problem, variable, problem.effort.errors, "weighted_effort"),
            *_through(problem, variable, problem.dynamics, "costate"),
            *_direct(problem, variable, problem.tracking, len(problem.constraints)),
        )

    def optional(name: str, i: int, present: bool, factor: float = 1.0) -> tuple[Term, ...]:
        return (Term((name, i), factor),) if present else ()

    yield from _weighted(problem, problem.effort, "effort", "weighted_effort")
    if problem.linear_cost.pattern.any():
        yield from product("linear_cost", problem.linear_cost, problem.stack.variables)
    for i, entry in enumerate(problem.inputs):
        own = (
            *optional("rate_multiplier", i, entry.rated and i not in summed),
            Term(("future_u", i)),
            *optional("bound_multiplier", i, entry.bounded),
            *(Term(("future_delayed", j)) for j, (tapped, delay) in enumerate(problem.taps) if tapped == i and delay),
            *optional("held", i, problem.n_moves < problem.horizon and i not in summed),
        )
        yield Statement(("residual", i), (*own, *derivative(("u", i))))
    for i, entry in enumerate(problem.inputs):
        passed = (Term(("residual", i)),) if i in summed else optional("rate_multiplier", i, entry.rated, -1.0)
        yield Statement(("future_u", i), (*passed, *derivative(("last", i))))
        yield Statement(("by_delayed", i), derivative(("delayed", i)))
    for j in range(problem.n_inputs, len(problem.taps)):
        yield Statement(("by_delayed", j), derivative(("delayed", j)))
    for i in range(problem.n_states):
        yield Statement(("future_x", i), derivative(("x", i)))


def writer_of(variable: Variable) -> Variable:
    """The target, at a later step, whose value a statement reads under this name."""
    name, index = variable
    return {"future_delayed": "by_delayed", "held": "residual"}.get(name, name), index


def _pruned(
    groups: list[list[Statement]], given: Collection[str], results: Collection[str]
) -> list[tuple[Statement, ...]]:
    everything = [statement for group in groups for statement in group]
    nonzero: set[Variable] = set()

    def kept(statement: Statement) -> tuple[Term, ...]:
        return tuple(term for term in statement.terms if term.source[0] in given or writer_of(term.source) in nonzero)

    while fresh := {s.target for s in everything if s.target not in nonzero and kept(s)}:
        nonzero |= fresh
    live = {s.target for s in everything if s.target[0] in _RESULTS or (s.target[0] in results and s.target in nonzero)}
    while fresh := {writer_of(term.source) for s in everything if s.target in live for term in kept(s)} - live:
        live |= fresh
    return [tuple(Statement(s.target, kept(s)) for s in group if s.target in live) for group in groups]
