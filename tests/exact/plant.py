"""One step of the file's dynamics, and the Riccati solution for it."""

import itertools
import math
from decimal import Decimal
from functools import lru_cache

import numpy as np
from exact.arithmetic import ONE, identity, solved, zeros
from exact.expressions import Scope, plus, shares


def step_matrix(document, signals):
    """(states, states + inputs + 1): the next state from the state, the inputs that arrive, and 1."""
    dynamics, names = document["dynamics"], [*document["states"], *document["inputs"]]
    scope = Scope(document, signals | dict(zip(names, identity(len(names) + 1), strict=False)))
    if "equations" in dynamics:
        sides = [plus(zeros(len(names) + 1), scope(dynamics["equations"][x])) for x in document["states"]]
        return _discretised(np.array(sides), dynamics["method"], scope(document["dt"]))

    total, disturbances = 0, [signals[name] for name in document.get("disturbances", {})]
    axes = [enumerate(shares(knots, signals[name])) for name, knots in dynamics["grid"].items()]
    for corner in itertools.product(*axes):
        index, weights = zip(*corner, strict=True)
        if share := math.prod(weights):
            given = {key: scope.matrix(np.array(dynamics[key])[index]) for key in dynamics.keys() - {"method", "grid"}}
            known = given["offset"][:, 0] + (given["E"] @ disturbances if "E" in given else 0)
            sides = np.column_stack([given["A"], given["B"], known])
            total = total + share * _discretised(sides, dynamics["method"], scope(document["dt"]))
    return total


def _discretised(sides, method, dt):
    if method == "discrete":
        return sides
    size = len(sides)
    return identity(sides.shape[1])[:size] + dt * _averaging(tuple(map(tuple, dt * sides[:, :size])), method) @ sides


@lru_cache(maxsize=64)
def _averaging(rows, method):
    """S in x+ = x + dt S (A x + b), from A dt. Euler and RK4 cut off the series of the exact step."""
    matrix, unit = np.array(rows), identity(len(rows))
    if method == "tustin":
        return solved(unit - matrix / 2, unit)
    total = term = unit
    for order in range(2, {"euler": 1, "rk4": 4, "zoh": 60}[method] + 1):
        term = term @ matrix / order
        total = total + term
    return total


def riccati(a, b, q, r):
    """The cost over 2^40 steps, by doubling the horizon."""
    g = b @ solved(r, b.T)
    for _ in range(40):
        inverse = solved(identity(len(a)) + g @ q, identity(len(a)))
        a, g, q = a @ inverse @ a, g + a @ inverse @ g @ a.T, q + a.T @ q @ inverse @ a
        if np.abs(a).max() < ONE / Decimal(10) ** 60:
            break
    return q
