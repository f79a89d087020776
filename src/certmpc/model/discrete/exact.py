"""The step of a plant of exact numbers, to 100 digits and with proved errors. See `numeric` for the terms."""

import math
from collections.abc import Sequence

import numpy as np
from flint import arb, arb_mat, ctx

from certmpc.algebra.affine import Affine
from certmpc.algebra.real import BITS, UNITY, Real, precise
from certmpc.algebra.real_matrices import identity, solved, to_balls, zeros
from certmpc.arrays import Array
from certmpc.errors import ExpressionError
from certmpc.model.discrete import numeric

_SINGULAR_GAIN = 1e12
_SHORT_SERIES = 64  # the norm up to which a series is cheaper for one column than the whole exponential


def step(plant: Array, method: str, dt: Real) -> Array:
    """From the continuous [A, B] to the discrete one, both of `Real`s. Structural zeros and ones are exact."""
    states, width = plant.shape
    generator = zeros((width, width))
    for place, value in np.ndenumerate(plant):
        generator[place] = value if value.is_zero else dt * value
    transition = increment(generator, method)[:states]
    for i in range(states):
        transition[i, i] += UNITY
    return transition


def step_of_forms(derivatives: Sequence[Affine], first: Sequence[str], method: str, dt: Real) -> list[Affine]:
    """The same for forms whose factors are numbers. `first` names the states, and then any other columns in order."""
    algebra = derivatives[0].algebra
    names = list(dict.fromkeys([*first, *(name for form in derivatives for name in form.terms)]))
    plant = np.array([[form.factor(name).value for name in names] for form in derivatives], dtype=object)
    return [
        Affine.of(algebra, {name: algebra.collect([((), x)]) for name, x in zip(names, row, strict=True)})
        for row in step(plant, method, dt)
    ]


@precise
def increment(generator: Array, method: str) -> Array:
    matrix, unit = to_balls(generator), identity(len(generator))
    with ctx.workprec(BITS + _bits_lost(matrix)):
        if method == "zoh":
            balls = matrix.exp() - unit
        elif method == "tustin":
            balls = _tustin(matrix, unit)
        else:
            balls = arb_mat(*generator.shape)
            for k in range(numeric.TAYLOR_ORDERS[method], 0, -1):
                balls = (matrix + matrix * balls) / k
    return _where_moved(generator, balls)


@precise
def first_column(generator: Array) -> Array:
    """Of exp(G) - I."""
    size = len(generator)
    matrix = to_balls(generator)
    norm = math.floor(_norm(matrix) * 1.01) + 1
    if norm > _SHORT_SERIES:
        return np.asarray(increment(generator, "zoh")[:, 0])
    with ctx.workprec(BITS + 2 * norm):
        term = arb_mat(size, 1, [1] + [0] * (size - 1))
        total = arb_mat(size, 1)
        order = 0
        largest = arb(1)  # no entry of the term is above norm^order / order!
        while order < 2 * norm or not largest < arb(2) ** -BITS:
            order += 1
            term = matrix * term / order
            total += term
            largest = largest * norm / order
        total += arb_mat(size, 1, [arb(0, largest.upper())] * size)  # each later term is at most half the one before
    return _where_moved(generator, total)[:, 0]


def _tustin(matrix: arb_mat, unit: arb_mat) -> arb_mat:
    try:
        balls = solved(unit - matrix / 2, matrix)
    except ExpressionError:
        raise ExpressionError(numeric.SINGULAR) from None
    if not all(abs(balls[i, i] + 1) < _SINGULAR_GAIN for i in range(unit.nrows())):
        raise ExpressionError(numeric.SINGULAR)
    return balls


def _where_moved(generator: Array, balls: arb_mat) -> Array:
    """Columns of the increment as `Real`s, with an exact 0 wherever the structure has one."""
    pattern = np.array([not Real.of(value).is_zero for value in generator.flat]).reshape(generator.shape)
    result = zeros((balls.nrows(), balls.ncols()))
    try:
        for i, j in np.argwhere(numeric.moved(pattern)[:, : balls.ncols()]).tolist():
            result[i, j] = Real.within(balls[i, j])
    except ExpressionError:
        raise ExpressionError("the step is too large for any number: the plant grows too fast for this dt") from None
    return result


def _norm(matrix: arb_mat) -> float:
    """But for float64's rounding."""
    return min(max(sum(float(ball.abs_upper()) for ball in row) for row in matrix.tolist()), 1e300)


def _bits_lost(matrix: arb_mat) -> int:
    """About: each squaring of a stiff plant's step costs one or two."""
    return 2 * max(0, math.frexp(_norm(matrix))[1])
