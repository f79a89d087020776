"""NAME_observer.h and NAME_observer.c. They need only the controller's public header."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.definitions import Definition
from certmpc.checker.functions import functions_for
from certmpc.checker.schedule import NamedArray, ScheduleWriter, Tables
from certmpc.ctext.render import render
from certmpc.ctext.syntax import at_least, at_most, identifiers, literal, plus, weighted_sum
from certmpc.model.problem import Problem, Signal
from certmpc.model.stage import LinearMap
from certmpc.observer.design.numbers import LEAST_VARIANCE, ObserverDesign, SteadyFilter
from certmpc.observer.design.tabulation import Tabulated
from certmpc.observer.view import Covariance, Estimate, Filter, Known, KnownRole, ObserverSums, Sensor, SteadyTables

SUFFIXES = ("_observer.h", "_observer.c")  # after the controller's name
_REACH = 1e9  # widths of its range: an estimate that is further out is lost
_LARGEST = 1e30
_FIRST_DOUBT = 0.01  # of a range's width: the standard deviation of the first guess, where no filter is steady
_LONGEST_DRIFT = 10_000  # samples, over which the variance of an unknown disturbance may grow beyond its range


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
        self.first = len(self.model.late)  # where the estimates start in the filter's state
        self.newest = {j: i for i, (_, j) in enumerate(self.model.late)}  # the places of a late sensor's samples
        self.oldest = {j: i for i, (left, j) in enumerate(self.model.late) if left == 0}

    def view(self) -> Filter:
        problem, model = self.problem, self.model
        by_name = {signal.name: signal for signal in problem.states + problem.disturbances}
        estimated, origin = [by_name[name] for name in model.names], problem.origin[model.places]
        names = identifiers([measurement.name for measurement in model.measurements], problem.name)
        following = [self._sum(model.dynamics[i], self.terms) for i in range(problem.n_states)]
        following += [f"z[{i}]" for i in range(problem.n_states, len(estimated))]
        following += [self._sum(model.sensors[j], self.sensed) for j in self.newest]
        targets = [(f"next[{i}]", name) for i, name in enumerate(model.names)]
        targets += [(f"observer->late[{i}]", model.measurements[j].name) for j, i in self.newest.items()]
        called = {atom.function for atom in model.coefficients.computed.atoms.values()}
        return Filter(
            sensors=[self._sensor(j, name) for j, name in enumerate(names)],
            estimates=[
                Estimate(s.name, self.fields[s], s.preview, plus(self._source(s), -x), plus(f"z[{i}]", x), s.period)
                for i, (s, x) in enumerate(zip(estimated, origin.tolist(), strict=True))
            ],
            known=self.known,
            middle=np.array([(s.low + s.high) / 2 for s in estimated]) - origin,
            reach=np.minimum(_REACH * model.spread, _LARGEST),
            functions=functions_for(called),
            tables=self.tables,
            takes_sizes=bool(called & {"abs", "tanh", "atan", "sin", "cos", "tan"}),
            clamps=bool(model.coefficients.variables()),
            steady=self._steady(self.design.steady) if self.design.steady else None,
            covariance=self._covariance(),
            innovations=self._sums([self._innovation(j, name) for j, name in enumerate(names)]),
            following=self._sums(following),
            targets=targets,
        )

    def _sensor(self, j: int, name: str) -> Sensor:
        sensor = self.model.measurements[j]
        reads_input = self.model.sensors.pattern[j, self.problem.stack["u"]].any()
        timing = f", every {sensor.every} steps" * (sensor.every > 1) + f", delay {sensor.delay}" * (sensor.delay > 0)
        return Sensor(name, sensor.unit, f"{sensor.noise:g}", timing, sensor.delay + int(reads_input), sensor.period)

    def _innovation(self, j: int, name: str) -> str:
        if j in self.oldest:
            return f"measurements->{name} - observer->late[{self.oldest[j]}]"
        return self._sum(self.model.sensors[j], self.sensed, f"measurements->{name}")

    def _steady(self, steady: SteadyFilter) -> SteadyTables:
        gains, gain_index, gain = self._lookup(steady.gains, "((i * SENSORS) + j)")
        factors, factor_index, factor = self._lookup(steady.covariance, "i")
        return SteadyTables(gains, gain_index, gain, factors, factor_index, factor, steady.settling)

    def _lookup(self, table: Tabulated, entry: str) -> tuple[Array, str, ObserverSums]:
        """The table as (entries, nodes); where an entry's cell starts in it; and its value, from a pointer to there."""
        sizes = [len(points) for points in table.points]
        strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        corner = [f"(cell{axis}.left * {stride})" for axis, stride in enumerate(strides[:-1])]
        index = " + ".join([f"({entry} * {math.prod(sizes)})", *corner])
        return table.values.reshape(math.prod(sizes), -1).T, index, self._sums([_interpolation(strides)])

    def _covariance(self) -> Covariance:
        """In the units of `FilterModel.augmented`."""
        model, first, n_states = self.model, self.first, self.problem.n_states
        noises, count = model.sensor_noise, len(model.names)

        def moved(row: LinearMap, unit: float) -> str:
            return weighted_sum(_term(row, place, f"from[{i}]", size / unit) for i, place, size in self._read_by(row))

        rows = {first + i: moved(model.dynamics[i], model.spread[i]) for i in range(n_states)}
        rows |= {first + i: f"from[{i}]" for i in range(n_states, count)}
        rows |= {i: moved(model.sensors[j], noises[j]) for j, i in self.newest.items()}
        slopes = {(j, i): literal(1.0) for j, i in self.oldest.items()}
        for j in sorted(set(range(len(noises))) - set(self.oldest)):
            for i, place, size in self._read_by(model.sensors[j]):
                slopes[j, first + i] = weighted_sum([_term(model.sensors[j], place, "", size / noises[j])])

        places = {sample: i for i, sample in enumerate(model.late)}
        process = np.maximum(model.process_variances, LEAST_VARIANCE)
        rarest = max(sensor.every for sensor in model.measurements)
        return Covariance(
            units=np.append([noises[j] for _, j in model.late], model.spread),
            noises=noises,
            first=np.append(np.ones(first), np.maximum(process, _FIRST_DOUBT**2)),
            process=process,
            least=LEAST_VARIANCE,
            most=np.maximum(1.0, _LONGEST_DRIFT * rarest * process[n_states:]).tolist(),
            sources=[places.get((left + 1, j), first) for left, j in model.late],
            rows=list(rows),
            moved=self._sums(list(rows.values())),
            entries=list(slopes),
            slopes=self._sums(list(slopes.values())),
        )

    def _read_by(self, row: LinearMap) -> list[tuple[int, int, float]]:
        """Each estimate in a row: its number, its place in the stack and its spread."""
        pairs = enumerate(zip(self.model.places.tolist(), self.model.spread.tolist(), strict=True))
        return [(i, place, spread) for i, (place, spread) in pairs if row.pattern[place]]

    def _source(self, signal: Signal) -> str:
        return f"params->{self.fields[signal]}" + "[0]" * signal.preview

    def _keep(self, label: str, source: str, middle: float, role: KnownRole = "parameter") -> str:
        self.known.append(Known(label, source, middle, role))
        return f"observer->known[{len(self.known) - 1}]"

    def _keep_signal(self, signal: Signal) -> str:
        return self._keep(signal.name, self._source(signal), (signal.low + signal.high) / 2)

    def _estimate_of(self, state: Signal) -> str:
        column = self.problem.columns.index(state.name)
        return plus(f"observer->estimate[{column}]", self.problem.operating_point[column])

    def _define_scheduling(self) -> None:
        """The coefficients, as the checker prints them for scheduling that is held, and the cells of the gains."""
        problem, program, gains = (
            self.problem,
            self.model.coefficients,
            self.design.gains or Tabulated((), (), np.empty(0)),
        )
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
        """A name for each variable of the stack, as its deviation: `terms` for dynamics, `sensed` for sensors."""
        problem, model, stack = self.problem, self.model, self.problem.stack
        self.terms = {int(place): f"z[{i}]" for i, place in enumerate(model.places)} | {len(stack) - 1: ""}
        self.kept: dict[int, str] = {}
        sensed = np.flatnonzero(model.sensors.pattern.any(axis=0)).tolist()
        inputs = {place: stack.variables[place][1] for place in sensed if stack.variables[place][0] == "u"}
        for place in sorted({*np.flatnonzero(model.dynamics.pattern.any(axis=0)).tolist(), *set(sensed) - set(inputs)}):
            if place not in self.terms:
                self.terms[place] = self._deviation("{}{}".format(*stack.variables[place]), self._kept(place), place)

        # A sensor sees the input that the last prediction gave to the plant.
        self.sensed = dict(self.terms)
        for place, i in inputs.items():
            given = self._kept(stack["delayed"].start + i if problem.inputs[i].delay else place)
            acting = self._keep(f"{problem.inputs[i].name}, as it acts", given, float(problem.origin[place]), "acting")
            self.sensed[place] = self._deviation(f"acting{i}", acting, place)

    def _kept(self, place: int) -> str:
        """Where the observer keeps a known disturbance or an input."""
        if place not in self.kept:
            problem = self.problem
            part, i = problem.stack.variables[place]
            if part == "w":
                self.kept[place] = self._keep_signal(problem.disturbances[i])
            elif part == "delayed":
                tapped, delay = problem.taps[i]
                self.kept[place] = self._keep_signal(problem.inputs[tapped].past[delay - 1])
            else:
                self.kept[place] = self._keep(problem.inputs[i].name, f"u[{i}]", float(problem.origin[place]), "input")
        return self.kept[place]

    def _deviation(self, name: str, value: str, place: int) -> str:
        self.definitions.append(Definition(name, plus(value, -float(self.problem.origin[place]))))
        return name

    def _sum(self, row: LinearMap, names: Mapping[int, str], taken_from: str = "") -> str:
        """A row's value, or what is left of a measurement without it. Its large constant part goes first there."""
        terms = [_term(row, place, names[place]) for place in np.flatnonzero(row.pattern).tolist()]
        if not taken_from:
            return weighted_sum(terms)
        return weighted_sum([(1.0, taken_from), *((-factor, text) for factor, text in reversed(terms))])

    def _sums(self, values: list[str]) -> ObserverSums:
        """With only the definitions that they need: a compiler warns of one that is not used."""
        words, needed = set(_words(" ".join(values))), []
        for definition in reversed(self.definitions):
            if definition.name in words:
                words.update(_words(definition.value))
                needed.append(definition)
        return ObserverSums(needed[::-1], values)


def _term(row: LinearMap, place: int, text: str, scale: float = 1.0) -> tuple[float, str]:
    """An entry of a row, times a text and a number."""
    slot = row.slots[place]
    return (float(scale * row.constant[place]), text) if slot < 0 else (scale, f"c{slot} * {text}".removesuffix(" * "))


def _words(code: str) -> list[str]:
    """The variables in it. A member of a struct, which the user has named, is none."""
    return re.findall(r"(?<![\w>.])[A-Za-z]\w*", code)


def _interpolation(strides: Sequence[int], axis: int = 0, start: int = 0) -> str:
    """One entry of a table, from its values at the corners of a cell."""
    if not strides:
        return "node[0]"
    if axis == len(strides) - 1:
        return f"interpolate(&node[{start}], cell{axis})"
    first, second = (_interpolation(strides, axis + 1, start + step) for step in (0, strides[axis]))
    return f"blend({first}, {second}, cell{axis}.fraction)"
