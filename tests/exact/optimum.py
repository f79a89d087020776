"""J*, as the value of the dual function at multipliers that maximise it. So it is never above the true one."""

from decimal import Decimal

import numpy as np
from exact.arithmetic import INFINITY, ZERO, precise, solved, zeros

_GIVE = Decimal("1e-50")  # of a hard side, beside its own curvature: it makes the dual strictly concave
_SETTLED = Decimal("1e-80")
INFEASIBLE = Decimal("1e25")  # an optimum above this comes from that give


@precise()
def optimum(program):
    """A penalty a v + b v^2 is the most of m v + n v - n^2 / 4b, over 0 <= m <= a and 0 <= n."""
    parts = [(i, INFINITY, ZERO) for i, side in enumerate(program.sides) if not side.soft]
    parts += [(i, side.linear, ZERO) for i, side in enumerate(program.sides) if side.linear]
    parts += [(i, INFINITY, 1 / (2 * side.quadratic)) for i, side in enumerate(program.sides) if side.quadratic]
    rows, caps, compliance = (np.array([part[j] for part in parts], dtype=object) for j in range(3))
    excesses, form = program.excesses[rows.astype(int)], program.form
    normals = excesses[:, :-1]

    responses = solved(2 * form[:-1, :-1], np.column_stack([2 * form[:-1, -1], normals.T]))
    free_plan, responses = -responses[:, 0], responses[:, 1:]
    unconstrained = form[-1, -1] + form[-1, :-1] @ free_plan
    if not parts:
        return unconstrained
    compliance = compliance + np.array([_GIVE * (own or 1) for own in (normals * responses.T).sum(axis=1)])
    slope = normals @ free_plan + excesses[:, -1]
    multipliers = _maximiser(normals, responses, compliance, slope, caps)
    curvature = (multipliers @ normals) @ (responses @ multipliers) + compliance @ multipliers**2
    return unconstrained + slope @ multipliers - curvature / 2


def _maximiser(normals, responses, compliance, slope, caps):
    """Of slope' m - m' (normals responses + compliance) m / 2 over 0 <= m <= caps, by an active set."""
    multipliers, free = zeros(len(slope)), []
    own = (normals * responses.T).sum(axis=1) + compliance

    def gradient():
        return slope - normals @ (responses @ multipliers) - compliance * multipliers

    for _ in range(20 * len(slope)):
        rise = gradient()
        gains = np.where(np.where(rise > 0, multipliers < caps, multipliers > 0), rise * rise / own, ZERO)
        gains[free] = ZERO
        if gains.max() <= _SETTLED * (1 + abs(slope @ multipliers)):
            return multipliers
        free.append(int(np.argmax(gains)))
        while free:
            step = solved(normals[free] @ responses[:, free] + np.diag(compliance[free]), gradient()[free])
            ends = np.where(step > 0, caps[free], ZERO)
            lengths = [
                (end - m) / s if s else INFINITY for end, m, s in zip(ends, multipliers[free], step, strict=True)
            ]
            first = int(np.argmin(lengths))
            multipliers[free] += min(lengths[first], 1) * step
            if lengths[first] > 1:
                break
            multipliers[free.pop(first)] = ends[first]
    raise ArithmeticError("the active set did not settle")
