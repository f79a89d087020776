"""NAME_observer.h and NAME_observer.c. They need only the controller's public header."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.definitions import Definition
from certmpc.checker.functions import Functions, functions_for
from certmpc.checker.schedule import NamedArray, ScheduleWriter, Tables
from certmpc.ctext.render import render
from certmpc.ctext.syntax import at_least, at_most, identifiers, literal, plus, weighted_sum
from certmpc.model.problem import Problem, Signal
from certmpc.model.stage import LinearMap
from certmpc.observer.design.numbers import ObserverDesign

SUFFIXES = ("_observer.h", "_observer.c")  # after the controller's name
_REACH = 1e9  # widths of its range: an estimate that is further out is lost
_LARGEST = 1e30


@dataclass(frozen=True)
class Sensor:
    """A member of NAME_measurements."""

    name: str
    unit: str
    noise: str


@dataclass(frozen=True)
class Estimate:
    """`first` reads its deviation from the parameters, and `value` gives it back to their `field`."""

    label: str
    field: str
    preview: bool
    first: str
    value: str


@dataclass(frozen=True)
class Known:
    """A signal that the filter reads at `source`, of which it keeps the last finite value."""

    label: str
    source: str
    middle: float
    is_input: bool


@dataclass(frozen=True)
class ObserverSums:
    """`values` are expressions, which need the `definitions`."""

    definitions: list[Definition]
    values: list[str]


@dataclass(frozen=True)
class Filter:
    """For the templates. `gains` is (estimates, measurements, grid points), and `gain` reads one at `corner`."""

    sensors: list[Sensor]
    estimates: list[Estimate]
    known: list[Known]
    middle: Array
    reach: Array
    functions: Functions
    tables: Tables
    clamps: bool
    takes_sizes: bool
    gains: Array
    corner: str
    gain: str
    innovations: ObserverSums
    following: ObserverSums


def observer_sources(problem: Problem) -> dict[str, str]:
    """File names and contents; none for a problem without an observer."""
    if problem.observer is None:
        return {}
    view = _Writer(problem, problem.observer).view()
    return {problem.name + end: render(f"observer/templates/{end[1:]}", problem.name, filter=view) for end in SUFFIXES}


def parameter_fields(problem: Problem) -> dict[Signal, str]:
    """The members of NAME_params."""
    return dict(zip(problem.signals, identifiers([s.name for s in problem.signals], problem.name), strict=True))


class _Writer:
    def __init__(self, problem: Problem, design: ObserverDesign) -> None:
        self.problem, self.design, self.model = problem, design, design.model
        self.fields = parameter_fields(problem)
        self.known: list[Known] = []
        self.definitions: list[Definition] = []  # all that either function may need, in order of evaluation
        self.tables = Tables([], bilinear=False)
        self._define_scheduling()
        self._define_stack()

    def view(self) -> Filter:
        problem, model, gains = self.problem, self.model, self.design.gains
        by_name = {signal.name: signal for signal in problem.states + problem.disturbances}
        estimated, origin = [by_name[name] for name in model.names], problem.origin[model.places]
        names = identifiers([measurement.name for measurement in model.measurements], problem.name)
        sizes = [len(points) for points in gains.points]
        strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        corner = " + ".join(f"(cell{axis}.left * {stride})" for axis, stride in enumerate(strides[:-1]))
        gain = _interpolation(strides)
        innovations = [self._sum(model.sensors[j], f"measurements->{name}") for j, name in enumerate(names)]
        following = [self._sum(model.dynamics[i]) for i in range(problem.n_states)]
        following += [f"z[{i}]" for i in range(problem.n_states, len(estimated))]
        called = {atom.function for atom in model.coefficients.computed.atoms.values()}
        return Filter(
            sensors=[Sensor(n, m.unit, f"{m.noise:g}") for n, m in zip(names, model.measurements, strict=True)],
            estimates=[
                Estimate(s.name, self.fields[s], s.preview, plus(self._source(s), -x), plus(f"z[{i}]", x))
                for i, (s, x) in enumerate(zip(estimated, origin.tolist(), strict=True))
            ],
            known=self.known,
            middle=np.array([(s.low + s.high) / 2 for s in estimated]) - origin,
            reach=np.minimum(_REACH * model.spread, _LARGEST),
            functions=functions_for(called),
            tables=self.tables,
            takes_sizes=bool(called & {"abs", "tanh", "atan", "sin", "cos", "tan"}),
            clamps=bool(model.coefficients.variables()),
            gains=np.moveaxis(gains.values.reshape(-1, len(estimated), len(names)), 0, -1),
            corner=corner,
            gain=gain,
            innovations=ObserverSums(self._needed([*innovations, corner, gain]), innovations),
            following=ObserverSums(self._needed(following), following),
        )

    def _source(self, signal: Signal) -> str:
        return f"params->{self.fields[signal]}" + "[0]" * signal.preview

    def _keep(self, label: str, source: str, middle: float, is_input: bool = False) -> str:
        self.known.append(Known(label, source, middle, is_input))
        return f"observer->known[{len(self.known) - 1}]"

    def _keep_signal(self, signal: Signal) -> str:
        return self._keep(signal.name, self._source(signal), (signal.low + signal.high) / 2)

    def _estimate_of(self, state: Signal) -> str:
        column = self.problem.columns.index(state.name)
        return plus(f"observer->estimate[{column}]", self.problem.operating_point[column])

    def _define_scheduling(self) -> None:
        """The coefficients, as the checker prints them for scheduling that is held, and the cells of the gains."""
        problem, program, gains = self.problem, self.model.coefficients, self.design.gains
        held = tuple(replace(signal, preview=False) for signal in problem.scheduling)
        ranges = np.array([(signal.low, signal.high) for signal in problem.all_scheduling]).T
        writer = ScheduleWriter(replace(problem, scheduling=held, coefficients=program), ranges)
        if writer.schedule is None:
            return
        name = problem.name
        for i in program.variables():
            signal = problem.all_scheduling[i]
            value = self._estimate_of(signal) if signal in problem.derived else self._keep_signal(signal)
            raised = f"{name}_max({value}, {at_least(signal.low)})"
            self.definitions.append(Definition(f"q{i}", f"{name}_min({raised}, {at_most(signal.high)})"))
        self.definitions += writer.schedule.once.definitions
        self.definitions += [Definition(f"c{slot}", entry.value) for slot, entry in enumerate(writer.schedule.entries)]
        axes = [NamedArray(f"axis{axis}", points) for axis, points in enumerate(gains.points)]
        for axis, (i, array) in enumerate(zip(gains.variables, axes, strict=True)):
            search = f"locate({array.name}, {len(array.numbers)}, q{i})"
            self.definitions.append(Definition(f"cell{axis}", search, "table_place"))
        self.tables = replace(writer.tables, arrays=writer.tables.arrays + axes)

    def _define_stack(self) -> None:
        """A name for each variable of the stack that the model reads, as its deviation."""
        problem, model = self.problem, self.model
        self.terms = {int(place): f"z[{i}]" for i, place in enumerate(model.places)} | {len(problem.stack) - 1: ""}
        for place in np.flatnonzero(model.dynamics.pattern.any(axis=0) | model.sensors.pattern.any(axis=0)).tolist():
            if place not in self.terms:
                (part, i), origin = problem.stack.variables[place], float(problem.origin[place])
                if part == "w":
                    value = self._keep_signal(problem.disturbances[i])
                elif part == "delayed":
                    value = self._keep_signal(problem.inputs[i].past[problem.inputs[i].delay - 1])
                else:
                    value = self._keep(problem.inputs[i].name, f"u[{i}]", origin, is_input=True)
                self.terms[place] = f"{part}{i}"
                self.definitions.append(Definition(self.terms[place], plus(value, -origin)))

    def _sum(self, row: LinearMap, taken_from: str = "") -> str:
        """A row's value, or what is left of a measurement without it. Its large constant part goes first there."""
        terms = []
        for place in np.flatnonzero(row.pattern).tolist():
            slot, text = row.slots[place], self.terms[place]
            term = (float(row.constant[place]), text) if slot < 0 else (1.0, f"c{slot} * {text}".removesuffix(" * "))
            terms.append(term)
        if not taken_from:
            return weighted_sum(terms) if terms else literal(0.0)
        return weighted_sum([(1.0, taken_from), *((-factor, text) for factor, text in reversed(terms))])

    def _needed(self, expressions: Sequence[str]) -> list[Definition]:
        """A compiler warns of a definition that is not used."""
        words, needed = set(_words(" ".join(expressions))), []
        for definition in reversed(self.definitions):
            if definition.name in words:
                words.update(_words(definition.value))
                needed.append(definition)
        return needed[::-1]


def _words(code: str) -> list[str]:
    """The variables in it. A member of a struct, which the user has named, is none."""
    return re.findall(r"(?<![\w>.])[A-Za-z]\w*", code)


def _interpolation(strides: Sequence[int], axis: int = 0, start: int = 0) -> str:
    """One gain, from its values at the corners of a cell."""
    if not strides:
        return "gain[0]"
    if axis == len(strides) - 1:
        return f"interpolate(&gain[{start}], cell{axis})"
    first, second = (_interpolation(strides, axis + 1, start + step) for step in (0, strides[axis]))
    return f"blend({first}, {second}, cell{axis}.fraction)"
