"""The cost of MPC for tracking (Limon et al., 2008): the distance from an artificial steady state, and its offset."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from certmpc.arrays import Array
from certmpc.invariance.design import Design
from certmpc.invariance.keeper import INSIDE
from certmpc.invariance.plant import joined
from certmpc.invariance.regulator import Tuning
from certmpc.io.document import Entry
from certmpc.model.problem import Problem
from certmpc.model.stage import LinearMap, Squares
from certmpc.reader.lowering import Lowering, number

_OFFSET_WEIGHT = 10.0  # times what it costs the feedback to go from one steady state to another


def with_terminal_cost(problem: Problem, lowering: Lowering, tuning: Tuning, design: Design, entry: Entry) -> Problem:
    plant = design.plant
    stack = problem.stack
    unit = np.eye(len(stack))
    given = [plant.places[column] for column in (*plant.constants, -1)]
    artificial = given[: len(plant.r)]
    references = list(range(stack["ref"].start, stack["ref"].stop))

    def from_steady(squares: Squares) -> Squares:
        """The artificial references replace the file's, and each weighted error is 0 at their steady state."""
        residuals = tuning.at_rest(squares.errors.at(tuning.coefficients)[0])
        residuals[~squares.weight.pattern.any(axis=1)] = 0.0
        rows = lowering.cells(squares.errors)
        for row, residual in zip(rows, residuals.tolist(), strict=True):
            for place, reference in zip(artificial, references, strict=True):
                row[place] = lowering.algebra.collect(row[place] + row.pop(reference))
            for place, value in zip(given, residual, strict=True):
                row[place] = lowering.algebra.collect(row[place] + number(-value))
        return Squares(lowering.matrix(rows, len(stack), entry), squares.weight)

    at_end = design.regulator.root @ unit[plant.places_after]
    steady = tuning.at_rest(at_end)
    weighed = tuning.tracking[:, references]
    costs = np.sum(steady[:, : len(artificial)] ** 2, axis=0) + np.sum(weighed**2, axis=0)
    offsets = _OFFSET_WEIGHT * np.where(costs > 0, costs, 1.0) / problem.horizon
    tracking = _extended(from_steady(problem.tracking), unit[artificial] - unit[references], offsets)

    # The checker needs the errors that have an input in them at every step, so the terminal ones weigh 0 before.
    at_end = at_end - steady @ unit[given]
    inputs = list(problem.inputs)
    for i, column in zip(problem.variables, plant.r, strict=True):
        ends = plant.origin[column] + INSIDE**2 * design.rounding.near[column] * np.array([-1, 1])
        lower, upper = ends.astype(np.float32).tolist()
        inputs[i] = replace(inputs[i], lower=lower, upper=upper)
    return replace(
        problem,
        inputs=tuple(inputs),
        tracking=_extended(tracking, at_end, np.zeros(len(at_end))),
        terminal_tracking=_extended(tracking, at_end, np.ones(len(at_end))),
        effort=from_steady(problem.effort),
    )


def _extended(squares: Squares, errors: Array, weights: Array) -> Squares:
    more = LinearMap.fixed(np.diag(weights))
    old = squares.weight
    weight = LinearMap(
        linalg.block_diag(old.constant, more.constant),
        linalg.block_diag(old.slots + 1, more.slots + 1) - 1,
        linalg.block_diag(old.doubt, more.doubt),
    )
    return Squares(joined([squares.errors, LinearMap.fixed(errors)]), weight) if len(errors) else squares
