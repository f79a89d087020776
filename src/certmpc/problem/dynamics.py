"""The `dynamics` section, turned into one affine form per next state."""

from collections.abc import Sequence

import numpy as np

from certmpc.problem.affine import OFFSET, Affine
from certmpc.problem.document import Entry
from certmpc.problem.matrices import MatrixReader
from certmpc.problem.model import Remarks, Signal

_MATRICES = ("A", "B", "E", "offset")


def read_dynamics(
    entry: Entry,
    matrices: MatrixReader,
    dt: float,
    states: Sequence[str],
    inputs: Sequence[str],
    disturbances: Sequence[str],
    scheduling: Sequence[Signal],
    remarks: Remarks,
) -> list[Affine]:
    scope = matrices.scope
    fields = entry.fields(["method"], ["equations", *_MATRICES])
    method = fields["method"].choice(("discrete", "euler", "rk4", "zoh"))
    known = {*states, *inputs, *disturbances}
    if "equations" in fields:
        if any(key in fields for key in _MATRICES):
            raise entry.error("give either 'equations' or matrices, not both")
        equations = fields["equations"].fields(states)
        sides = [scope.form(equations[state]) for state in states]
        for state, side in zip(states, sides, strict=True):
            for name in set(side.signals) - known:
                raise equations[state].error(f"the plant cannot depend on the reference '{name}'")
    else:
        entry.fields(["method", "A", "B"], _MATRICES)
        sides = [scope.algebra.number(0.0)] * len(states)
        for key, names in zip(_MATRICES, (states, inputs, disturbances, [OFFSET]), strict=True):
            if key in fields:
                rows = matrices.forms(fields[key], len(states), len(names))
                for i, row in enumerate(rows):
                    for name, cell in zip(names, row, strict=True):
                        sides[i] += cell * scope.algebra.signal(name)
    with entry.blamed():
        if method == "discrete":
            return sides
        if method == "zoh":
            return _zero_order_hold(fields["method"], sides, states, [*inputs, *disturbances, OFFSET], dt)
        return _taylor(sides, states, dt, order=1 if method == "euler" else 4)


def _taylor(derivatives: list[Affine], states: Sequence[str], dt: float, order: int) -> list[Affine]:
    """With inputs and scheduling held over the step, Euler and RK4 are this series of order 1 and 4."""
    algebra = derivatives[0].algebra
    slopes = derivatives
    for j in range(order, 1, -1):  # Horner's scheme: f + dt/2 A (f + dt/3 A (f + dt/4 A f))
        step = algebra.number(dt / j)
        slopes = [
            sum((f.factor(x) * step * s for x, s in zip(states, slopes, strict=True) if x in f.terms), f)
            for f in derivatives
        ]
    return [algebra.signal(x) + algebra.number(dt) * slope for x, slope in zip(states, slopes, strict=True)]


def _zero_order_hold(
    method: Entry, derivatives: list[Affine], states: Sequence[str], held: Sequence[str], dt: float
) -> list[Affine]:
    from scipy.linalg import expm

    algebra, names = derivatives[0].algebra, [*states, *held]
    values = [[f.factor(name).value for name in names] for f in derivatives]
    if any(None in row for row in values):
        raise method.error("zoh needs dynamics without scheduling; use rk4 or euler")
    generator = np.zeros((len(names), len(names)))
    generator[: len(states)] = values
    with np.errstate(all="ignore"):
        transition = expm(generator * dt)
    reachable = (generator != 0) | np.eye(len(names), dtype=bool)
    for _ in range(len(names).bit_length()):
        reachable = reachable @ reachable
    return [
        Affine.of(algebra, {name: algebra.collect([((), float(x))]) for name, x in zip(names, row, strict=True)})
        for row in np.where(reachable, transition, 0.0)[: len(states)]
    ]
