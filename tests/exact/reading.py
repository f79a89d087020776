"""What a problem file means at one point, from the format's documents alone."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np
import yaml
from exact.arithmetic import INFINITY, ONE, ZERO, identity, precise, solved, zeros
from exact.expressions import Scope, plus
from exact.plant import riccati, step_matrix


class Side(NamedTuple):
    """excess <= 0, or else a penalty."""

    label: str
    excess: np.ndarray
    linear: Decimal = ZERO
    quadratic: Decimal = ZERO
    tolerance: Decimal = ZERO

    @property
    def soft(self):
        return bool(self.linear or self.quadratic)


@dataclass
class Program:
    """With z = (moves, 1): the cost is z' form z and the sides' penalties."""

    form: np.ndarray
    sides: list[Side]

    @cached_property
    def excesses(self):
        return np.array([side.excess for side in self.sides], dtype=object).reshape(-1, len(self.form))

    @precise()
    def assess(self, moves):
        """The cost, and the labels of the hard limits that are broken."""
        z = np.append(moves, ONE)
        over = [(side, excess) for side, excess in zip(self.sides, self.excesses @ z, strict=True) if excess > 0]
        cost = z @ self.form @ z + sum(excess * (side.linear + side.quadratic * excess) for side, excess in over)
        return cost, [side.label for side, excess in over if not side.soft and excess > side.tolerance]


class Reading:
    """A point is a mapping from the names of the columns to decimals."""

    def __init__(self, path):
        self.document = document = yaml.safe_load(path.read_text("utf-8"))
        self.horizon, self.states, self.inputs = document["horizon"], document["states"], document["inputs"]
        outputs = document.get("outputs", list(self.states))
        self.outputs = outputs if isinstance(outputs, dict) else {name: name for name in outputs}
        blocks = document.get("control_horizon", self.horizon)
        starts = np.cumsum([0, *([1] * blocks if isinstance(blocks, int) else blocks)[:-1]])
        self.move_of = [int(np.sum(starts <= k)) - 1 for k in range(self.horizon)]
        self.first_steps = starts
        self.t_max, self.t_rel = (Decimal(document.get(key, 0)) for key in ("t_max", "t_rel"))

    def signals(self, point, k):
        values = {}
        for group, suffix, first in (("scheduling", "", 0), ("disturbances", "", 0), ("references", "_ref", 1)):
            for name, fields in self.document.get(group, {}).items():
                values[name + suffix] = point[name + suffix + (f"_{k + first}" if fields.get("preview") else "")]
        return values

    @precise()
    def input_limits(self, point, k):
        """For each input: its bounds, and the limits of its change."""
        scope, limits = Scope(self.document, self.signals(point, k)), []
        for fields in self.inputs.values():
            rate = fields.get("rate", [None, None])
            rate = rate if isinstance(rate, list) else [f"-({rate})", rate]
            limits.append((_ends(scope, fields.get("bounds", [None, None])), _ends(scope, rate)))
        return limits

    @precise()
    def program(self, point):
        document, cost, nu = self.document, self.document["cost"], len(self.inputs)
        unit = identity((self.move_of[-1] + 1) * nu + 1)
        one, form, sides = unit[-1], zeros(*unit.shape), []

        def inputs_at(k):
            if k >= 0:
                return unit[self.move_of[k] * nu :][:nu]
            return np.array([one * point.get(f"{u}_prev{f'_{-k}' * (k < -1)}", ZERO) for u in self.inputs])

        def limit(label, value, ends, **weights):
            for sign, end in zip((-1, 1), ends, strict=True):
                if end.is_finite():
                    sides.append(Side(label, sign * plus(value, -end), **weights))

        state = np.array([one * point[name] for name in self.states])
        for k in range(self.horizon):
            signals, u, last = self.signals(point, k), inputs_at(k), k == self.horizon - 1
            arriving = [inputs_at(k - fields.get("delay", 0))[i] for i, fields in enumerate(self.inputs.values())]
            following = step_matrix(document, signals) @ np.vstack([state, *arriving, one])
            now = Scope(document, signals | dict(zip([*self.states, *self.inputs], [*state, *u], strict=True)))
            then = Scope(document, signals | dict(zip(self.states, following, strict=True)))

            def taken(text, now=now, then=then):
                return plus(ZERO * one, (now if now.names_in(text) & self.inputs.keys() else then)(text))

            errors = np.array([plus(taken(y), -signals.get(f"{name}_ref", ZERO)) for name, y in self.outputs.items()])
            weight = cost.get("Q_terminal", cost["Q"]) if last else cost["Q"]
            if weight == "lqr":
                value, observed = self._lqr
                wanted = observed.T @ solved(observed @ observed.T, observed @ following - errors)
                form += (following - wanted).T @ value @ (following - wanted)
            else:
                form += errors.T @ _weight(now, weight, len(errors)) @ errors
            efforts = u - np.outer([now(fields.get("target", 0)) for fields in self.inputs.values()], one)
            changes = u - inputs_at(k - 1)
            form += efforts.T @ _weight(now, cost["R"], nu) @ efforts
            form += changes.T @ _weight(now, cost.get("R_rate", 0), nu) @ changes
            form[-1] += taken(cost.get("linear", 0))

            for name, value, change, (bounds, rates) in zip(
                self.inputs, u, changes, self.input_limits(point, k), strict=True
            ):
                limit(f"{name} at {k}", value, bounds)
                limit(f"rate of {name} at {k}", change, rates)
            rows = [{"expr": name} | fields for name, fields in self.states.items() if "bounds" in fields]
            for row in rows + document.get("constraints", []) + document.get("terminal_constraints", []) * last:
                soft = row.get("soft", {})
                weights = soft if isinstance(soft, dict) else {"quadratic": soft}
                weights = {key: now(x) for key, x in (weights | {"tolerance": row.get("tolerance", 0)}).items()}
                limit(f"{row['expr']} at {k}", taken(row["expr"]), _ends(now, row["bounds"]), **weights)
            state = following
        return Program((form + form.T) / 2, sides)

    @cached_property
    def _lqr(self):
        """The Riccati solution and the outputs' matrix, at the middle of the ranges."""
        document, nx = self.document, len(self.states)
        signals = document.get("scheduling", {}) | document.get("disturbances", {})
        middle = {name: sum(map(Decimal, fields["range"])) / 2 for name, fields in signals.items()}
        scope = Scope(document, middle | dict(zip(self.states, identity(nx + 1), strict=False)))
        observed, step = np.array([scope(y)[:nx] for y in self.outputs.values()]), step_matrix(document, middle)
        q = observed.T @ _weight(scope, document["cost"]["Q"], len(observed)) @ observed
        r = _weight(scope, document["cost"]["R"], len(self.inputs))
        return riccati(step[:, :nx], step[:, nx:-1], q, r), observed


def _ends(scope, pair):
    return [sign * INFINITY if end is None else scope(end) for sign, end in zip((-1, 1), pair, strict=True)]


def _weight(scope, cells, size):
    values = scope.matrix(cells)
    return values if np.ndim(values) == 2 else identity(size) * values
