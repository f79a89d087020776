"""`Q_terminal: lqr`: the cost of an unending LQR, of the distance from the smallest state that meets the references."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from flint import arb_mat

from certmpc.algebra.affine import Affine, Algebra
from certmpc.algebra.coefficients import Polynomial
from certmpc.algebra.exact_values import exact_entries
from certmpc.algebra.real import UNITY, ZERO, Real, precise
from certmpc.algebra.real_matrices import from_balls, identity, pseudo_inverse, to_balls
from certmpc.arrays import Array
from certmpc.errors import ExpressionError
from certmpc.io.document import Entry
from certmpc.model.lqr import Regulator, lqr_cost
from certmpc.model.problem import Remarks
from certmpc.model.riccati import Riccati
from certmpc.model.stage import LinearMap, Squares
from certmpc.reader.lowering import Lowering, Row, number


@dataclass(frozen=True)
class StatedRegulator:
    """What the file says, exactly. `step` has the next states at the `middle` of the scheduling ranges."""

    middle: Mapping[int, Real]
    step: Sequence[Affine]
    errors: Sequence[Row]
    output_weight: Sequence[Mapping[int, Polynomial]]
    input_weight: Sequence[Mapping[int, Polynomial]]


@precise
def lqr_terminal(entry: Entry, lowering: Lowering, stated: StatedRegulator, remarks: Remarks, stored: bool) -> Squares:
    stack = lowering.stack

    def at_middle(rows: Sequence[Mapping[int, Polynomial]], width: int) -> Array:
        return _values(lowering.algebra, rows, width, stated.middle)

    if any(part == "u" for row in stated.errors for part, _ in row):
        raise entry.error("lqr needs outputs without an input or a variable in them; give the weight as numbers")
    with entry.blamed():
        model = at_middle(lowering.by_column(lowering.step_rows(stated.step)), len(stack))
        errors = at_middle(lowering.by_column(stated.errors), len(stack))
        observed = to_balls(errors[:, stack["next"]])
        regulator = Regulator(
            a=to_balls(model[:, stack["x"]]),
            b=to_balls(stack.on_held_inputs(model)[:, : len(stated.input_weight)]),
            q=observed.transpose() * to_balls(at_middle(stated.output_weight, len(errors))) * observed,
            r=to_balls(at_middle(stated.input_weight, len(stated.input_weight))),
        )
        inverse = pseudo_inverse(observed)
        distance = _faithful(inverse * to_balls(errors))
        distance[:, stack["next"]] = np.where(np.eye(stack.n_states), *np.array([[UNITY], [ZERO]], dtype=object))
        unseen = (identity(stack.n_states) - inverse * observed) * to_balls(lowering.origin[stack["next"], None])
        distance[:, -1] += _faithful(unseen)[:, 0]
        weight = _solved(regulator, entry, remarks, stored)
        return Squares(_lowered(lowering, distance, entry), _lowered(lowering, weight, entry))


def _solved(regulator: Regulator, entry: Entry, remarks: Remarks, stored: bool) -> Array:
    """A stored problem opens whatever happens, and its remarks say what an earlier release may have got wrong."""
    try:
        value, stabilises = lqr_cost(regulator)
        solution = _faithful(value)
    except ExpressionError:
        guess = _unproved(regulator.in_float64()) if stored else None
        if guess is None:
            raise entry.error(
                "lqr has no solution that is proved to meet the Riccati equation: the plant must be stabilisable, and "
                "detectable by Q. A mode that no input moves and that does not decay must be exactly hidden from Q, "
                "which rounded matrices can spoil: give C as 'outputs', and not C'C as Q"
            ) from None
        solution, stabilises = guess, False
    if stored and not stabilises:
        remarks.doubts.append(
            f"{entry.key}: no LQR is stable, and the Riccati equation was then solved without a proof"
        )
    return solution


def _unproved(equation: Riccati) -> Array | None:
    """As releases up to 0.3 solved it."""
    direct = equation.direct()
    solution = equation.verified(direct)
    if solution is None:
        solution = equation.verified(equation.by_recursion())
    return direct if solution is None else solution


def _values(algebra: Algebra, rows: Sequence[Mapping[int, Polynomial]], width: int, at: Mapping[int, Real]) -> Array:
    cells = [row.get(j, ()) for row in rows for j in range(width)]
    return np.array(exact_entries(algebra.program(cells), at), dtype=object).reshape(len(rows), width)


def _faithful(balls: arb_mat) -> Array:
    """Raises ExpressionError unless each entry is known to float64's precision."""
    return np.asarray(np.frompyfunc(Real.require_faithful, 1, 1)(from_balls(balls)))


def _lowered(lowering: Lowering, matrix: Array, entry: Entry) -> LinearMap:
    rows = [{j: number(value) for j, value in enumerate(row)} for row in matrix]
    return lowering.matrix(rows, matrix.shape[1], entry)
