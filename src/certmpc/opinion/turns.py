"""The references of angles, moved by whole turns as docs/certificate.md defines it, rounding included."""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from certmpc.opinion.arithmetic import ZERO, may_be_zero, precise
from certmpc.opinion.expressions import Generic
from certmpc.opinion.forms import CONSTANT, Form
from certmpc.opinion.statement import Statement, given
from certmpc.opinion.syntax import Node


class Turns:
    @precise()
    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.widths = {}
        for name, entry in statement.top["states"].members().items() if "states" in statement.top else ():
            if "wraps" in given(entry) and given(entry)["wraps"].flag():
                self.widths[name] = float(statement.states[name].high - statement.states[name].low)
        tracked = {name: node for name, node in statement.outputs.items() if f"{name}_ref" in statement.references}
        found = {f"{name}_ref": self._angle(node) for name, node in tracked.items() if self.widths}
        self.angles = {name: angle for name, angle in found.items() if angle}

    def moved(self, point: Mapping[str, float]) -> dict[str, float]:
        result = dict(point)
        signals = self.statement.states | self.statement.disturbances
        for reference, (period, factors) in self.angles.items():
            with np.errstate(all="ignore"):
                here = np.float32(factors.get(CONSTANT, 0.0) / period)
                for name in (name for name in signals if name in factors):
                    here += np.float32(point.get(signals[name].columns[0], 0.0)) / np.float32(period / factors[name])
                for column in dict.fromkeys(self.statement.references[reference].columns):
                    result[column] = _toward(here, point.get(column, 0.0), period)
                    here = np.float32(result[column]) / np.float32(period)
        return result

    def _angle(self, node: Node) -> tuple[float, dict[str, float]] | None:
        """Its period and its factors, if it is an angle."""
        statement = self.statement
        ranges = {name: (signal.low, signal.high) for name, signal in statement.scheduling.items()}
        ranges |= {name: (ZERO, k) for name, k in statement.step_index(ZERO + statement.horizon).items()}
        one, other = (Form.of(scope.form(node)) for scope in (Generic(statement.names, ranges), statement.middle()))
        if not all(map(may_be_zero, (one - other).factors.values())):
            return None
        factors = {name: float(factor) for name, factor in one.factors.items() if not may_be_zero(factor)}
        periods = [abs(factors[name]) * width for name, width in self.widths.items() if name in factors]
        if not periods or not np.allclose(periods, periods[0], rtol=1e-9, atol=0):
            return None
        if factors.keys() - {CONSTANT, *statement.states, *statement.disturbances}:
            return None
        is_scaled = any(abs(factors.get(name, 1.0)) != 1 for name in self.widths)
        has_others = any(name in factors and name not in self.widths for name in statement.states)
        return None if is_scaled and has_others else (periods[0], factors)


def _toward(here: np.float32, value: float, period: float) -> float:
    distance = float(here - np.float32(value) / np.float32(period))
    if not 0.5 < abs(distance) < 4096:
        return value
    turns = np.copysign(np.ceil(abs(distance) - 0.5), distance)
    head = _twelve_bits(period)
    result = np.float32(value)
    for part in (head, _twelve_bits(period - head)):
        result += np.float32(turns * part)
    return float(result)


def _twelve_bits(value: float) -> float:
    unit = Fraction(2) ** (int(np.frexp(value)[1]) - 12)
    return float(round(Fraction(value) / unit) * unit)
