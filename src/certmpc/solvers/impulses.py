"""The Hessian of a model that is the same at every step, from the outputs' responses to an impulse."""

from dataclasses import dataclass

import numpy as np

from certmpc.checker.metric import weight_root
from certmpc.checker.passes import product
from certmpc.ctext.statements import Statement, Term, arrays_read, arrays_written
from certmpc.ctext.syntax import literal
from certmpc.model.problem import Problem
from certmpc.model.stage import ONE


@dataclass(frozen=True)
class HessianEntry:
    """Of the Hessian, flat. Its mirror image is at `mirror`."""

    place: int
    mirror: int
    value: str


@dataclass(frozen=True)
class WrittenOut:
    """For a small plan: `response_j` for entry j of it, from the states `x_j`, and then each entry of the Hessian."""

    reads_coefficients: bool
    arrays: dict[str, int]
    statements: list[Statement]
    entries: list[HessianEntry]


@dataclass(frozen=True)
class ImpulseHessian:
    """The state after a unit impulse of each input, how it advances, its outputs times sqrt(2 Q), and 2 R."""

    impulses: list[list[tuple[Term, ...]]]
    advance: list[Statement]
    response: list[Statement]
    input_weights: list[HessianEntry]
    written_out: WrittenOut | None


def impulse_hessian(problem: Problem, small: bool) -> ImpulseHessian | None:
    """None unless the Hessian is block Toeplitz in its sums: the same model and weights at every step."""
    stack, tracking, nu = problem.stack, problem.tracking, problem.n_inputs
    steady = not any(signal.preview for signal in problem.all_scheduling) and problem.terminal_tracking is tracking
    memory = problem.effort.weight[nu:].pattern.any() or any(delay for _, delay in problem.taps)
    varying = tracking.errors.scheduled or tracking.weight.scheduled or problem.effort.weight.scheduled
    other = (
        problem.constraints
        or problem.variables
        or problem.n_moves < problem.horizon
        or tracking.errors[:, stack["u"]].pattern.any()
    )
    outputs = weight_root(tracking.weight.constant) @ tracking.errors.constant[:, stack["next"]]
    if not (steady and problem.scheduled and outputs.any()) or memory or varying or other:
        return None
    response = [
        Statement(("response", j), tuple(Term(("x", i), float(f)) for i, f in enumerate(row) if f))
        for j, row in enumerate(outputs[outputs.any(axis=1)])
    ]
    rows = [statement.terms for statement in product("next", problem.dynamics, stack.variables)]
    impulses = [[tuple(t._replace(source=ONE) for t in row if t.source == ("u", j)) for row in rows] for j in range(nu)]
    advance = [Statement(("next", i), tuple(t for t in row if t.source[0] == "x")) for i, row in enumerate(rows)]
    weight, n = 2 * problem.effort.weight.constant[:nu, :nu], problem.n_free
    weights = [HessianEntry(i * n + j, j * n + i, literal(value)) for (i, j), value in np.ndenumerate(weight) if value]
    written = _written_out(problem, _unrolled(impulses, advance, response, n), len(response)) if small else None
    return ImpulseHessian(impulses, advance, response, weights, written)


def _unrolled(
    impulses: list[list[tuple[Term, ...]]], advance: list[Statement], response: list[Statement], n: int
) -> list[Statement]:
    """Without the values that are always zero or never used."""
    statements: list[Statement] = []

    def add(name: str, originals: list[Statement], state: str) -> None:
        known = {statement.target for statement in statements}
        for (_, index), terms in originals:
            renamed = (term._replace(source=(state, term.source[1])) for term in terms)
            if kept := tuple(term for term in renamed if term.source in known):
                statements.append(Statement((name, index), kept))

    for j in reversed(range(n)):
        if j + len(impulses) >= n:
            statements += [Statement((f"x_{j}", i), t) for i, t in enumerate(impulses[j % len(impulses)]) if t]
        else:
            add(f"x_{j}", advance, f"x_{j + len(impulses)}")
        add(f"response_{j}", response, f"x_{j}")
    live: list[Statement] = []
    for statement in reversed(statements):
        used = any(term.source == statement.target for later in live for term in later.terms)
        live += [statement] if used or statement.target[0].startswith("response") else []
    return live[::-1]


def _written_out(problem: Problem, statements: list[Statement], n_outputs: int) -> WrittenOut:
    n, nu, nonzero = problem.n_free, problem.n_inputs, {statement.target for statement in statements}
    entries = []
    for i in reversed(range(n)):
        for j in range(i + 1):
            terms = [f"hessian[{(i + nu) * n + j + nu}]"] if i + nu < n else []
            shared = (y for y in range(n_outputs) if {(f"response_{i}", y), (f"response_{j}", y)} <= nonzero)
            terms += [f"response_{i}[{y}] * response_{j}[{y}]" for y in shared]
            weight = problem.effort.weight.constant[i % nu, j % nu] if j + nu >= n else 0.0
            terms += [literal(2 * weight)] if weight or not terms else []
            entries.append(HessianEntry(i * n + j, j * n + i, " + ".join(terms)))
    return WrittenOut("c" in arrays_read(statements), arrays_written(statements), statements, entries)


Entry = HessianEntry  # its name up to release 0.3
