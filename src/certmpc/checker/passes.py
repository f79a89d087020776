"""The forward and adjoint passes that give the Lagrangian's gradient, as lists of linear statements.

The C is printed from these statements and the rounding margin is derived from them, so the two cannot
drift apart. At step k the statements read

    x, next      the states x_k and x_{k+1}
    u, last      the inputs u_k and u_{k-1}
    w, ref, one  the disturbances, the references and the number 1
    bound_price, rate_price, price    the multipliers of the input bounds, rate limits and other constraints
    costate, later                    what the adjoint pass carries back from step k + 1, 0 at first

and give `next`, the constraints' `value` and the `residual`, the Lagrangian's derivative by u_k.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from certmpc.problem.model import LinearMap, Problem, Tracking

Variable: TypeAlias = tuple[str, int]
ONE: Variable = ("one", 0)
PRICES = ("bound_price", "rate_price", "price")
GIVEN = ("x", "next", "u", "last", "w", "ref", "one", *PRICES)
RESULTS = ("next", "value", "residual")


class Term(NamedTuple):
    """`source` times the scheduled coefficient `slot`, or times `factor` where the slot is -1."""

    source: Variable
    factor: float = 1.0
    slot: int = -1


class Statement(NamedTuple):
    target: Variable
    terms: tuple[Term, ...]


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


def gradient_passes(problem: Problem, zero: Collection[str] = ()) -> Passes:
    """The passes, without the terms of the names in `zero` and without whatever is then unused."""
    advance = [Statement(("next", i), row_terms(problem, problem.dynamics, i)) for i in range(problem.n_states)]
    stage = _stage(problem, problem.tracking, problem.n_path_constraints)
    terminal = _stage(problem, problem.terminal_tracking, len(problem.constraints))
    groups = [advance, list(stage), list(terminal), list(_adjoint(problem))]
    return Passes(*_pruned(groups, [name for name in GIVEN if name not in zero]))


def row_terms(problem: Problem, linear_map: LinearMap, row: int, state: str = "x") -> tuple[Term, ...]:
    sizes = {state: problem.n_states, "u": problem.n_inputs, "w": len(problem.disturbances), "one": 1}
    sources = [(name, i) for name, size in sizes.items() for i in range(size)]
    return tuple(term for j, source in enumerate(sources) for term in _entry(linear_map, row, j, source))


def _entry(linear_map: LinearMap, row: int, column: int, source: Variable) -> list[Term]:
    slot = int(linear_map.slots[row, column])
    return [Term(source, 1.0, slot)] if slot >= 0 else _scaled(source, linear_map.constant[row, column])


def _scaled(source: Variable, factor: float) -> list[Term]:
    return [Term(source, float(factor))] if factor != 0.0 else []


def _column(linear_map: LinearMap, column: int, name: str, rows: Collection[int] | None = None) -> list[Term]:
    """One entry of the transposed map, applied to the variable `name`."""
    rows = range(len(linear_map)) if rows is None else rows
    return [term for row in rows for term in _entry(linear_map, row, column, (name, row))]


def _twice(weight: Collection[float], name: str) -> list[Term]:
    return [term for j, factor in enumerate(weight) for term in _scaled((name, j), 2.0 * factor)]


def _stage(problem: Problem, tracking: Tracking, n_constraints: int) -> Iterator[Statement]:
    """`slope`: the derivative by x_{k+1} of all that comes after u_k."""
    for j, selected in enumerate(tracking.selector):
        reference = [term for r, factor in enumerate(selected) for term in _scaled(("ref", r), -factor)]
        yield Statement(("error", j), (*row_terms(problem, tracking.outputs, j, "next"), *reference))
    for j, weight in enumerate(tracking.weight):
        yield Statement(("pull", j), tuple(_twice(weight, "error")))
    on_next = [j for j in range(n_constraints) if problem.constraints[j].kind != "mixed"]
    for j in range(n_constraints):
        state = "next" if j in on_next else "x"
        yield Statement(("value", j), row_terms(problem, problem.constraint_map, j, state))
    for i in range(problem.n_states):
        terms = _column(tracking.outputs, i, "pull") + _column(problem.constraint_map, i, "price", on_next)
        yield Statement(("slope", i), (Term(("costate", i)), *terms))


def _adjoint(problem: Problem) -> Iterator[Statement]:
    """`tension`: the derivative by u_k - u_{k-1}, which acts on both inputs."""
    mixed = [j for j, constraint in enumerate(problem.constraints) if constraint.kind == "mixed"]

    def through_model(column: int) -> list[Term]:
        return _column(problem.dynamics, column, "slope") + _column(problem.constraint_map, column, "price", mixed)

    inputs = range(problem.n_inputs)
    for i in inputs:
        yield Statement(("change", i), (Term(("u", i)), Term(("last", i), -1.0)))
    for i in inputs:
        price = [Term(("rate_price", i))] if i in problem.rated else []
        yield Statement(("tension", i), (*price, *_twice(problem.rate_weight[i], "change")))
    for i, entry in enumerate(problem.inputs):
        price = [Term(("bound_price", i))] if np.isfinite([entry.lower, entry.upper]).any() else []
        own = [Term(("tension", i)), Term(("later", i), -1.0), *price, *_twice(problem.input_weight[i], "u")]
        yield Statement(("residual", i), (*own, *through_model(problem.n_states + i)))
    for i in inputs:
        yield Statement(("later", i), (Term(("tension", i)),))
    for i in range(problem.n_states):
        yield Statement(("costate", i), tuple(through_model(i)))


def _pruned(groups: list[list[Statement]], given: Collection[str]) -> list[tuple[Statement, ...]]:
    everything = [statement for group in groups for statement in group]
    nonzero: set[Variable] = set()

    def kept(statement: Statement) -> tuple[Term, ...]:
        return tuple(term for term in statement.terms if term.source[0] in given or term.source in nonzero)

    while fresh := {s.target for s in everything if s.target not in nonzero and kept(s)}:
        nonzero |= fresh
    live = {s.target for s in everything if s.target[0] in RESULTS}
    while fresh := {term.source for s in everything if s.target in live for term in kept(s)} - live:
        live |= fresh
    return [tuple(Statement(s.target, kept(s)) for s in group if s.target in live) for group in groups]
