"""The variables of a controller's FMU, and where each lies among the controller's own parameters."""

from dataclasses import dataclass, replace

from certmpc.codegen.host import Status
from certmpc.model.problem import Problem, Signal


@dataclass(frozen=True)
class FmuVariable:
    """`columns` are the entries of NAME_params that it fills, or of which it shows the first."""

    name: str
    causality: str
    description: str
    unit: str = ""
    start: float | None = None
    columns: tuple[int, ...] = ()
    integer: bool = False


@dataclass(frozen=True)
class Variables:
    """A variable's value reference is its place in `ordered`. `renamed` has the names that were taken, as (old, new).

    measurements  inputs, for the observer
    signals       inputs, which go straight to the controller
    starts        parameters: the past inputs and the estimates before the first sample
    commands      outputs: the plant's inputs
    estimates     outputs: what the observer gave to the controller
    use_applied   an input, or none if no input's past matters: whether `applied` counts
    applied       inputs: what the plant really got, by the index of its input

    The last two come after `time`, so that the others have the same value references in every release.
    """

    measurements: list[FmuVariable]
    signals: list[FmuVariable]
    starts: list[FmuVariable]
    commands: list[FmuVariable]
    estimates: list[FmuVariable]
    status: FmuVariable
    gap: FmuVariable
    time: FmuVariable
    use_applied: list[FmuVariable]
    applied: dict[int, FmuVariable]
    renamed: list[tuple[str, str]]

    @property
    def ordered(self) -> list[FmuVariable]:
        groups = self.measurements + self.signals + self.starts + self.commands + self.estimates
        return [*groups, self.status, self.gap, self.time, *self.use_applied, *self.applied.values()]


def variables_of(problem: Problem) -> Variables:
    """Where two would have one name, the later one gains underscores: time is first, and then the user's names."""
    observer = problem.observer
    unknown = [signal for signal in problem.disturbances if observer and signal.name in observer.unknown]
    estimated = [*problem.states, *unknown] if observer else []
    position = {column: i for i, column in enumerate(problem.columns)}

    def columns(signal: Signal) -> tuple[int, ...]:
        return tuple(position[column] for column in problem.columns_of(signal))

    def start(name: str, signal: Signal, description: str) -> FmuVariable:
        return FmuVariable(name, "parameter", description, signal.unit, _resting(signal), columns(signal))

    kinds = {
        "State": problem.states,
        "Scheduling variable": problem.scheduling,
        "Known disturbance": problem.disturbances,
        "Reference": problem.references,
    }
    signals = [
        FmuVariable(column, "input", _meaning(kind, signal, k), signal.unit, _resting(signal), (position[column],))
        for kind, members in kinds.items()
        for signal in members
        if signal not in estimated
        for k, column in enumerate(problem.columns_of(signal), start=int(signal in problem.references))
    ]
    measurements = [
        FmuVariable(entry.name, "input", f"Measurement {entry.name}", entry.unit, 0.0)
        for entry in (observer.measurements if observer else ())
    ]
    meanings = {False: "Input {}, to apply to the plant", True: "Variable {}, as the controller has chosen it"}
    commands = [FmuVariable(u.name, "output", meanings[u.is_variable].format(u.name), u.unit) for u in problem.inputs]
    past = [
        start(signal.name, signal, f"Input {u.name}, {_samples(age)} before the first")
        for u in problem.inputs
        for age, signal in enumerate(u.past, start=1)
    ]
    guesses = [start(f"{s.name}_start", s, f"Estimate of {s.name} before the first measurement") for s in estimated]
    estimates = [
        FmuVariable(f"{s.name}_est", "output", f"Estimate of {s.name}", s.unit, columns=columns(s)) for s in estimated
    ]
    codes = ", ".join(f"{code.value} {code.name.lower()}" for code in Status)
    status = FmuVariable("status", "output", f"Where the inputs came from: {codes}", integer=True)
    gap = FmuVariable("gap", "output", "The plan costs at most this much more than the optimum; 3.4e38 if not known")
    time = FmuVariable("time", "independent", "Simulation time", "s")
    remembered = {i: u for i, u in enumerate(problem.inputs) if u.past or observer}
    applied = [
        FmuVariable(f"{u.name}_applied", "input", f"Input {u.name}, as the plant got it up to now", u.unit, 0.0)
        for u in remembered.values()
    ]
    meaning = "1: the plant got the inputs that end in _applied; 0: it got this FMU's outputs"
    use_applied = [FmuVariable("use_applied", "input", meaning, start=0.0)] if applied else []

    groups = [[time], commands, signals, measurements, past, [status, gap], estimates, guesses, use_applied, applied]
    renamed = _make_distinct(groups)
    status, gap = groups[5]
    by_input = dict(zip(remembered, applied, strict=True))
    return Variables(
        measurements, signals, past + guesses, commands, estimates, status, gap, time, use_applied, by_input, renamed
    )


def _make_distinct(groups: list[list[FmuVariable]]) -> list[tuple[str, str]]:
    """Rename in place, and never to a name that another variable wants."""
    wanted = {variable.name for group in groups for variable in group}
    taken, renamed = set(), []
    for group in groups:
        for i, variable in enumerate(group):
            name = variable.name
            if name in taken:
                while name in taken or name in wanted:
                    name += "_"
                group[i] = replace(variable, name=name)
                renamed.append((variable.name, name))
            taken.add(name)
    return renamed


def _resting(signal: Signal) -> float:
    return 0.0 if signal.low <= 0 <= signal.high else float(signal.low + signal.high) / 2


def _samples(count: int) -> str:
    return f"{count} sample{'s' * (count != 1)}"


def _meaning(kind: str, signal: Signal, ahead: int) -> str:
    when = f", {_samples(ahead)} ahead" if signal.preview and ahead else ""
    return f"{kind} {signal.name}{when}; trained from {signal.low:g} to {signal.high:g}"
