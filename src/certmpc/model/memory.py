"""A step with the past inputs as part of the state, which is the form that Riccati's recursion needs."""

from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.model.problem import Problem


@dataclass(frozen=True)
class Augmented:
    """Matrices on the columns (z, u, w, ref, 1), where z is x_k and then the `remembered` inputs.

    stack      gives the stack of `stage`
    following  gives the next z
    """

    stack: Array
    following: Array

    @property
    def size(self) -> int:
        return len(self.following)


def remembered(problem: Problem) -> list[tuple[int, int]]:
    """The inputs u_{k-1-j}[i] that a later step needs, as (i, j)."""
    held = int(problem.n_moves < problem.horizon)
    return [(i, j) for i, entry in enumerate(problem.inputs) for j in range(max(len(entry.past), held, entry.rated))]


def augmented(problem: Problem, coefficients: Array, holding: bool = False) -> Augmented:
    """At the coefficients (n_coefficients,). A step that is `holding` repeats the last input, and ignores u."""
    stack, nx, nu = problem.stack, problem.n_states, problem.n_inputs
    places = {key: nx + place for place, key in enumerate(remembered(problem))}
    size = nx + len(places)
    unit = np.eye(size + nu + len(stack) - stack.moving.stop)
    past = {key: unit[place] for key, place in places.items()}
    past |= {(i, -1): past[i, 0] if holding else unit[size + i] for i in range(nu)}

    def inputs(ages: list[int]) -> list[Array]:
        return [past.get((i, age), 0 * unit[0]) for i, age in enumerate(ages)]

    delayed = [past[i, delay - 1] for i, delay in problem.taps]
    variables = np.vstack([unit[:nx], 0 * unit[:nx], inputs([-1] * nu), inputs([0] * nu), delayed, unit[size + nu :]])
    variables[stack["next"]] = problem.dynamics.at(coefficients[None])[0] @ variables
    return Augmented(variables, np.vstack([variables[stack["next"]], *(past[i, j - 1] for i, j in places)]))


def stage_matrix(problem: Problem, step: Augmented, coefficients: Array, k: int = -1) -> Array:
    """The cost of a step as a quadratic form in its columns. k = -1 stands for any step but the last."""
    total = np.zeros((step.stack.shape[1],) * 2)
    for squares in (problem.tracking_at(k), problem.effort):
        slope = squares.errors.at(coefficients[None])[0] @ step.stack
        total += slope.T @ squares.weight.at(coefficients[None])[0] @ slope
    linear = problem.linear_cost.at(coefficients[None])[0, 0] @ step.stack / 2
    total[-1] += linear
    total[:, -1] += linear
    return total
