"""A scenario's signals over time: points, expressions and the columns of logs."""

import re
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from pathlib import Path

import numpy as np

from certmpc.algebra.coefficients import NUMPY_FUNCTIONS
from certmpc.algebra.expression import Expression, parse
from certmpc.arrays import Array
from certmpc.data.scenario_files import LOG_COLUMN, log_name
from certmpc.errors import InputError
from certmpc.io.document import Entry, suggestion
from certmpc.io.table import read_header, read_points
from certmpc.model.problem import Problem
from certmpc.reader.scope import Scope

SWITCHES: dict[str, Callable[[Array], Array]] = {"step": lambda x: np.heaviside(x, 1.0), "sign": np.sign}
_SAME_TIME = 1e-6  # of a step
_ROUNDING = 1e-13  # of the largest value that a switch is given: what is nearer to 0 is 0
_TIME = re.compile(r"(?:t|(?i:time))(?:[_ ](?:s|sec))?\s*(?:[\[(]\s*(.*?)\s*[\])])?")
_SECONDS = (None, "s", "sec", "second", "seconds")


def read_expression(entry: Entry, known: Collection[str], text: str | None = None) -> Expression:
    """The entry's, or the `text` that stands for it."""
    with entry.blamed():
        expression = parse(entry.text() if text is None else text, SWITCHES)
    for name in expression.names():
        if name not in known:
            raise entry.error(f"undefined name '{name}'{suggestion(name, known)}")
    return expression


def value_of(
    expression: Expression,
    values: Mapping[str, Array | float],
    functions: Mapping[str, Callable[..., Array]] = NUMPY_FUNCTIONS,
) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(
            expression.evaluate(np.float64, lambda n: np.float64(values[n]), lambda f, *x: functions[f](*x))
        )


def _without_rounding(switch: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """So that step(t - 0.1 - 0.2) switches at t = 0.3."""
    return lambda x: switch(np.where(np.abs(x) < _ROUNDING * np.abs(x[np.isfinite(x)]).max(initial=0.0), 0.0, x))


class TimeSignals:
    """Reads a scenario's signals in order, at each step and a horizon more. `used` has those that others have read."""

    def __init__(self, problem: Problem, steps: int, scope: Scope, logs: Path) -> None:
        self.dt = problem.dt
        self.steps = steps
        self.scope = scope
        self.logs = logs
        self.time = _times(problem.dt, steps + problem.horizon + 1)
        self.values: dict[str, Array | float] = {"pi": np.pi, "t": self.time, **problem.constants}
        self.used: set[str] = set()
        self.functions = NUMPY_FUNCTIONS | {name: _without_rounding(switch) for name, switch in SWITCHES.items()}

    def read(self, name: str, entry: Entry) -> Array:
        values = self.values[name] = self._points(entry) if entry.is_list else self._expression(entry)
        if not np.all(np.isfinite(values)):
            raise entry.error("not finite at some time")
        return values

    def _points(self, entry: Entry) -> Array:
        points = [[self.scope.number(cell) for cell in point.items()] for point in entry.items()]
        if {len(point) for point in points} != {2}:
            raise entry.error("expected a list of [time, value], with rising times")
        times, values = np.transpose(points)
        return self._through(times, values, entry)

    def _through(self, times: Array, values: Array, entry: Entry) -> Array:
        """Linear between the points, and held beyond them. Of two at one time, the second holds from then on."""
        near = _SAME_TIME * self.dt
        if np.any(wrong := np.diff(times) < -near):
            raise entry.error(f"expected rising times, found {times[1:][wrong][0]:g} after {times[:-1][wrong][0]:g}")
        if np.any(wrong := times[2:] - times[:-2] <= 0):
            raise entry.error(f"three points have the time {times[2:][wrong][0]:g}; two make a step")
        reached = np.searchsorted(np.maximum.accumulate(times), self.time + near, side="right")
        left = np.maximum(reached - 1, 0)
        right = np.minimum(reached, len(times) - 1)
        width = times[right] - times[left]
        share = np.divide(self.time - times[left], width, out=np.zeros(len(width)), where=width > 0)
        return np.asarray(values[left] + np.clip(share, 0.0, 1.0) * (values[right] - values[left]))

    def _expression(self, entry: Entry) -> Array:
        values = dict(self.values)

        def named(match: re.Match[str]) -> str:
            name = f"_column_{len(values)}"
            values[name] = self._logged(match, entry)
            return name

        text = LOG_COLUMN.sub(named, entry.text())
        expression = read_expression(entry, values, text)
        self.used.update(expression.names())
        return value_of(expression, values, self.functions)

    def _logged(self, match: re.Match[str], entry: Entry) -> Array:
        """By the log's column of times or, without one, a row to a step."""
        path, column = self.logs / log_name(match[1], entry), match[2]
        if not column:
            raise entry.error(f"say which column, as in {match[1]}:speed")
        try:
            clock = next(filter(None, map(_TIME.fullmatch, read_header(path, [column]))), None)
            rows = read_points(path, [column])[:, 0]
            times = read_points(path, [clock[0]])[:, 0] if clock else self.dt * np.arange(len(rows))
        except InputError as error:
            raise entry.error(str(error)) from None
        if clock and clock[1] not in _SECONDS:
            raise entry.error(f"{path}: the column '{clock[0]}' must be in seconds; units are never converted")
        if not len(rows):
            raise entry.error(f"{path}: there are no rows")
        if not clock and len(rows) < self.steps:
            raise entry.error(
                f"{path}: without a column 't' or 'time' a row is a step, and there are {len(rows):,} rows for "
                f"{self.steps:,} steps"
            )
        if times[0] > self.time[-1]:
            raise entry.error(f"{path}: its times start at {times[0]:g} s, after the scenario has ended")
        return self._through(times, rows, entry)


def _times(dt: float, count: int) -> Array:
    """Rounded once, so that with dt = 0.3 the third is 0.9 and not just below."""
    ratio = Fraction(dt).limit_denominator(10**9)
    if abs(ratio - Fraction(dt)) > 1e-15 * dt:
        return dt * np.arange(count)
    return np.arange(count) * float(ratio.numerator) / ratio.denominator
