"""The `dynamics` section, turned into one affine form per next state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias, get_args

import numpy as np

from certmpc.algebra.affine import OFFSET, Affine
from certmpc.algebra.exact_values import exact_entries
from certmpc.algebra.real import UNITY, Real
from certmpc.io.document import Entry
from certmpc.model.discrete import exact, numeric
from certmpc.model.discrete.generator import Plant
from certmpc.model.discrete.region import Region
from certmpc.model.discrete.stiffness import stiffness_warnings
from certmpc.model.discrete.tustin import approximate_tustin, exact_tustin
from certmpc.model.discrete.zoh import scheduled_zoh
from certmpc.model.problem import Remarks
from certmpc.reader.declaration import read_keys
from certmpc.reader.delays import Arrival, Delay, with_arrivals
from certmpc.reader.grid import Grid
from certmpc.reader.keys import DynamicsKeys, Method
from certmpc.reader.lowering import earlier
from certmpc.reader.matrices import MatrixReader
from certmpc.reader.scheduling import Scheduling
from certmpc.reader.soundness import check_defined
from certmpc.reader.transfer import Transfer

_EIGENVALUE_WORK = 10**7  # samples x states^3


@dataclass(frozen=True)
class Dynamics:
    """`next_states` may be approximated, with errors that are proved. `at` gives them exactly, at one scheduling."""

    next_states: list[Affine]
    at: Callable[[Mapping[int, Real]], list[Affine]]

    def followed_by(self, constant: list[Affine]) -> "Dynamics":
        return Dynamics(self.next_states + constant, lambda scheduling: self.at(scheduling) + constant)


_Discretiser: TypeAlias = Callable[[Real, Remarks], Dynamics]  # over a share of a step


class DynamicsReader:
    """`names` has those of the states, the inputs and the disturbances. See `approximate` for `stored`."""

    def __init__(
        self,
        entry: Entry,
        matrices: MatrixReader,
        names: Sequence[Sequence[str]],
        scheduling: Scheduling,
        remarks: Remarks,
        stored: bool,
    ) -> None:
        self.entry = entry
        self.matrices = matrices
        self.scheduling = scheduling
        self.remarks = remarks
        self.stored = stored
        self.fields = read_keys(entry, DynamicsKeys)
        self.method = self.fields["method"].choice(get_args(Method))
        self.columns = dict(zip(("A", "B", "E", "offset"), (*names, [OFFSET]), strict=True))
        self.states = self.columns["A"]

    def read(
        self, dt: Real, operating_point: Mapping[str, float], delays: Mapping[str, Delay], transfer: Transfer
    ) -> Dynamics:
        """Of the file's own states. `delays` are the inputs'."""
        algebra = self.matrices.scope.algebra
        arrivals = {
            name: Arrival(delay.fraction, algebra.signal(name), algebra.signal(earlier(name, delay.steps + 1)))
            for name, delay in delays.items()
            if not delay.fraction.is_zero
        }
        for name in arrivals if self.method != "zoh" else ():
            cause = f"'{self.method}' needs a whole number of steps as inputs.{name}.delay; a fraction needs 'zoh'"
            raise self.fields["method"].error(cause)
        arrivals |= transfer.arrivals
        over = self._on_grid(dt) if "grid" in self.fields else self._stated(dt, operating_point, transfer)
        found: dict[object, Dynamics] = {}

        def step(share: Real) -> Dynamics:
            if share.identity != UNITY.identity and self.method != "zoh":
                raise self.fields["method"].error("the equations use a dead time with a fraction of a step; use 'zoh'")
            if share.identity not in found:
                found[share.identity] = over(share, Remarks([], [], []) if found else self.remarks)
            return found[share.identity]

        count = len(self.states)
        return Dynamics(
            with_arrivals(lambda share: step(share).next_states[:count], arrivals),
            lambda scheduling: with_arrivals(lambda share: step(share).at(scheduling)[:count], arrivals),
        )

    def _on_grid(self, dt: Real) -> _Discretiser:
        grid = Grid(self.fields["grid"], self.matrices, list(self.scheduling.named.values()), self.remarks)
        return lambda share, _: Dynamics(*grid.next_states(self.fields, self.columns, self.method, dt * share))

    def _stated(self, dt: Real, operating_point: Mapping[str, float], transfer: Transfer) -> _Discretiser:
        """Continuous equations that use a transfer function are discretised together with its hidden states."""
        states = list(self.states)
        if "equations" in self.fields:
            known = {name for names in (*self.columns.values(), transfer.next_states) for name in names}
            sides = _equations(self.fields["equations"], self.matrices, states, known)
        else:
            sides = _products(self.fields, self.matrices, self.columns)
        self.scheduling.refuse_step_index(sides, self.entry)
        if self.method != "discrete":
            for name, form in transfer.passed_on.items():
                sides = [side + side.factor(name) * (form - side.algebra.signal(name)) for side in sides]
            used = {name for side in sides for name in side.signals}
            blocks = (block for own in transfer.blocks.values() for block in own if block[0] in used)
            hidden = [name for block in blocks for name in block if name in transfer.derivatives]
            sides += [transfer.derivatives[name] for name in hidden]
            states += hidden
        return lambda share, remarks: self._discretised(sides, states, dt * share, operating_point, remarks)

    def _discretised(
        self, sides: list[Affine], states: list[str], dt: Real, operating_point: Mapping[str, float], remarks: Remarks
    ) -> Dynamics:
        method = self.method
        if method == "discrete":
            return _as_they_are(sides)
        if method in numeric.TAYLOR_ORDERS:
            with self.entry.blamed(), np.errstate(all="ignore"):
                plant = Plant.of(sides, states, dt)
                remarks.warnings.extend(_stiffness(plant, method, float(dt), Region.of(self.scheduling.variables)))
                return _as_they_are(_taylor(sides, states, dt, numeric.TAYLOR_ORDERS[method]))
        if all(side.factor(name).value is not None for side in sides for name in side.terms):
            return _as_they_are(self._fixed_step(sides, states, dt))
        next_states = self._scheduled_step(sides, states, dt, operating_point, remarks)
        return Dynamics(next_states, lambda scheduling: self._fixed_step(_at(sides, scheduling), states, dt))

    def _fixed_step(self, derivatives: list[Affine], states: list[str], dt: Real) -> list[Affine]:
        names = [*states, *(name for group in self.columns.values() for name in group)]
        with self.fields["method"].blamed():
            return exact.step_of_forms(derivatives, names, self.method, dt)

    def _scheduled_step(
        self, sides: list[Affine], states: list[str], dt: Real, operating_point: Mapping[str, float], remarks: Remarks
    ) -> list[Affine]:
        """It is taken in deviations, so that the error of an entry is not multiplied by the operating point."""
        algebra, ranges = sides[0].algebra, Region.of(self.scheduling.variables)
        program = algebra.program([factor for side in sides for factor in side.terms.values()])
        check_defined(program, self.scheduling.variables, self.entry)
        with self.fields["method"].blamed(), np.errstate(all="ignore"):
            centred = [_shifted(side, operating_point, 1.0) for side in sides]
            forms = exact_tustin(centred, states, dt, ranges) if self.method == "tustin" else None
            if forms is None:
                step = scheduled_zoh if self.method == "zoh" else approximate_tustin
                forms = step(Plant.of(centred, states, dt), ranges, remarks, self.stored)
            return [
                _shifted(form, operating_point, -1.0) + algebra.number(operating_point.get(state, 0.0))
                for state, form in zip(states, forms, strict=True)
            ]


def _as_they_are(next_states: list[Affine]) -> Dynamics:
    return Dynamics(next_states, partial(_at, next_states))


def _at(forms: Sequence[Affine], scheduling: Mapping[int, Real]) -> list[Affine]:
    algebra = forms[0].algebra
    values = iter(exact_entries(algebra.program([f for form in forms for f in form.terms.values()]), scheduling))
    return [Affine.of(algebra, {name: algebra.collect([((), next(values))]) for name in form.terms}) for form in forms]


def _shifted(form: Affine, operating_point: Mapping[str, float], sign: float) -> Affine:
    """The form at x + sign x the operating point, as one of x."""
    moves = (form.factor(name) * form.algebra.number(sign * value) for name, value in operating_point.items())
    return sum(moves, form)


def _equations(entry: Entry, matrices: MatrixReader, states: Sequence[str], known: set[str]) -> list[Affine]:
    equations = entry.fields(states)
    sides = [matrices.scope.form(equations[state]) for state in states]
    for state, side in zip(states, sides, strict=True):
        for name in set(side.signals) - known:
            raise equations[state].error(f"the plant cannot depend on the reference or variable '{name}'")
    return sides


def _products(fields: dict[str, Entry], matrices: MatrixReader, columns: dict[str, Sequence[str]]) -> list[Affine]:
    """A x + B u + E w + offset."""
    algebra = matrices.scope.algebra
    sides = [algebra.number(0.0)] * len(columns["A"])
    for key, names in columns.items():
        if key in fields:
            for i, row in enumerate(matrices.forms(fields[key], len(sides), len(names))):
                for name, cell in zip(names, row, strict=True):
                    sides[i] += cell * algebra.signal(name)
    return sides


def _stiffness(plant: Plant, method: str, dt: float, ranges: Region) -> list[str]:
    generator, n = plant.generator, plant.n_states
    points = ranges.samples()[: max(64, _EIGENVALUE_WORK // n**3) if generator.scheduled else 1]
    samples = generator.at(points)[:, :n, :n]
    return stiffness_warnings(method, dt, samples, lambda i: ranges.describe(generator.program, points[i]))


def _taylor(derivatives: list[Affine], states: Sequence[str], dt: Real, order: int) -> list[Affine]:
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
