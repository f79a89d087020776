"""The reader of the `observer` section."""

from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np

from certmpc import limits
from certmpc.algebra.affine import Affine
from certmpc.io.document import Entry, suggestion
from certmpc.model.problem import Problem
from certmpc.observer.design.kalman import Kalman
from certmpc.observer.design.numbers import FilterModel, Measurement, ObserverDesign, spreads
from certmpc.reader.angles import period_of
from certmpc.reader.declaration import read_keys
from certmpc.reader.keys import MeasurementKeys, ObserverKeys, UnknownKeys, Visibility
from certmpc.reader.lowering import Lowering
from certmpc.reader.scope import Scope, check_name
from certmpc.reader.soundness import check_defined

_PROCESS_NOISE = 0.001  # the defaults in a step, as shares of a range's width
_DRIFT = 0.01


class ObserverReader:
    def __init__(self, entry: Entry, scope: Scope, problem: Problem, outputs: Mapping[str, Affine]) -> None:
        self.entry, self.scope, self.problem = entry, scope, problem
        self.fields = read_keys(entry, ObserverKeys)
        self.states = [signal.name for signal in problem.states]
        self.drifts = self._drifts()
        self.offset_free = "offset_free" not in self.fields or self.fields["offset_free"].flag()

        section = self.fields["measurements"]
        if section.is_list:
            raise section.error("each needs its noise: write 'name: {noise: 0.01}', with its standard deviation")
        members = section.members()
        if not 1 <= len(members) <= limits.SIGNALS:
            raise section.error(f"there must be 1 to {limits.SIGNALS}, found {len(members):,}")
        read = [self._measurement(name, member, outputs) for name, member in members.items()]
        self.measurements, self.forms = zip(*read, strict=True)
        if (late := sum(sensor.delay for sensor in self.measurements)) > limits.LATE_SAMPLES:
            raise section.error(f"the delays add up to {late:,} steps, over the limit of {limits.LATE_SAMPLES}")

    def design(self, next_states: Sequence[Affine]) -> ObserverDesign:
        problem, section, measurements = self.problem, self.fields["measurements"], self.measurements
        lowering = Lowering(
            self.scope.algebra,
            problem.states,
            problem.inputs,
            problem.disturbances,
            problem.references,
            problem.all_scheduling,
        )
        dynamics = lowering.dynamics(next_states, self.entry)
        sensors = lowering.linear_map([lowering.present(form) for form in self.forms], section)
        check_defined(lowering.coefficients, problem.all_scheduling, section)

        names = (*self.states, *self.drifts)
        signals = {signal.name: (i, signal) for i, signal in enumerate(problem.states)}
        signals |= {signal.name: (i, signal) for i, signal in enumerate(problem.disturbances, problem.stack["w"].start)}
        places, estimated = zip(*(signals[name] for name in names), strict=True)
        spread = spreads([(signal.low, signal.high) for signal in estimated])
        noise = spread * np.where(np.arange(len(names)) < problem.n_states, _PROCESS_NOISE, _DRIFT)
        for name, value in (self._process_noise() | self.drifts).items():
            if value is not None:
                noise[names.index(name)] = value
        model = FilterModel(
            names, np.array(places), spread, noise, measurements, lowering.coefficients, dynamics, sensors
        )
        if 0 < len(self.drifts) < len(measurements):
            problem.remarks.notes.append(
                "observer: with fewer unknown disturbances than measurements, an error in the model can leave an offset"
            )
        required = self.fields["require"].choice(get_args(Visibility)) if "require" in self.fields else ""
        return ObserverDesign(model, Kalman(problem, model, self.entry, required).steady_filter())

    def _drifts(self) -> dict[str, float | None]:
        """Of each unknown disturbance, where it is given."""
        entry = self.fields.get("unknown")
        if entry is None:
            return {}
        if entry.is_text:
            raise entry.error(f"expected a list of disturbances, as [{entry.text()}], or 'name: {{drift: 0.01}}'")
        members = {item.text(): item for item in entry.items()} if entry.is_list else entry.members()
        if entry.is_list and len(members) < len(entry.items()):
            raise entry.error("a disturbance is listed twice")
        known = [signal.name for signal in self.problem.disturbances]
        drifts: dict[str, float | None] = {}
        for name, member in members.items():
            if name not in known:
                hint = suggestion(name, known) or "; declare it under 'disturbances', and put it in the dynamics"
                raise member.error(f"'{name}' is not a disturbance{hint}")
            fields = {} if entry.is_list else read_keys(member, UnknownKeys)
            drifts[name] = self.scope.positive(fields["drift"]) if "drift" in fields else None
        return drifts

    def _process_noise(self) -> dict[str, float]:
        fields = self.fields["process_noise"].fields(optional=self.states) if "process_noise" in self.fields else {}
        return {name: self.scope.not_negative(entry) for name, entry in fields.items()}

    def _measurement(self, name: str, entry: Entry, outputs: Mapping[str, Affine]) -> tuple[Measurement, Affine]:
        check_name(name, entry)
        fields, problem = read_keys(entry, MeasurementKeys), self.problem
        form = self.scope.form(fields["expr"]) if "expr" in fields else self._named(name, entry, outputs)
        units = {signal.name: signal.unit for signal in problem.states + problem.disturbances}
        units |= {entry.name: entry.unit for entry in problem.inputs if not entry.is_variable}
        for signal in form.signals:
            if signal not in units:
                raise entry.error(f"no sensor reads a reference or a variable, such as '{signal}'")
        if not any(signal in self.states or signal in self.drifts for signal in form.signals):
            raise entry.error("it has no state and no unknown disturbance in it, so there is nothing to learn from it")
        own_unit = next((units[s] for s in form.signals if form == self.scope.values.get(s)), "")
        unit = fields["unit"].text() if "unit" in fields else own_unit
        every = self.scope.whole(fields["every"], 1) if "every" in fields else 1
        if every > limits.SAMPLE_SPACING:
            raise fields["every"].error(f"{every:,} steps are over the limit of {limits.SAMPLE_SPACING:,}")
        delay = self.scope.whole(fields["delay"], 0) if "delay" in fields else 0
        period = period_of(form, problem.states)
        if not period and any(state.period and state.name in form.signals for state in problem.states):
            problem.remarks.warnings.append(
                f"wraps: the measurement {name} has no one period, so it is misread when an angle in it wraps"
            )
        return Measurement(name, unit, self.scope.positive(fields["noise"]), every, delay, period), form

    def _named(self, name: str, entry: Entry, outputs: Mapping[str, Affine]) -> Affine:
        known = {**self.scope.values, **outputs}
        if name not in known:
            hint = suggestion(name, known) or "; say what it measures with 'expr'"
            raise entry.error(f"'{name}' is not a state, an output, a disturbance or a definition{hint}")
        if known[name] != self.scope.values.get(name, known[name]):
            raise entry.error(f"the output '{name}' is not what that name means elsewhere; say which with 'expr'")
        return known[name]
