"""Scenario files: signals over time, and plants that differ from the model. See docs/closed-loop.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from certmpc.algebra.affine import Algebra
from certmpc.algebra.expression import Expression, parse
from certmpc.arrays import Array
from certmpc.data.scenario_files import LOGS, SCENARIOS
from certmpc.data.scenario_keys import ScenarioFileKeys, ScenarioKeys, TruePlantKeys
from certmpc.data.time_signals import TimeSignals, read_expression
from certmpc.io.document import Entry, read_document, suggestion
from certmpc.model.problem import Parameters, Problem
from certmpc.model.rollout import input_limits
from certmpc.reader.declaration import read_keys
from certmpc.reader.scope import Scope, check_name

FORMAT = 1
_MOST_STEPS = 100_000
_MOST_OWN_STATES = 64


@dataclass(frozen=True)
class TruePlant:
    """Derivatives, in any form: of the problem's states, and then of the plant's `own_states`.

    `noise` (n_states,) is each sensor's standard deviation. The hidden states that are `modelled` follow the model.
    """

    constants: dict[str, float]
    definitions: dict[str, Expression]
    derivatives: tuple[Expression, ...]
    noise: Array
    own_states: tuple[str, ...] = ()
    modelled: tuple[int, ...] = ()


@dataclass(frozen=True)
class Scenario:
    """The three signal arrays have a row for each step, and a horizon more for the preview.

    Before the first step the inputs have stood at `previous`. `own_state` is the start of the plant's own states.
    """

    name: str
    steps: int
    state: Array
    previous: Array
    scheduling: Array
    disturbance: Array
    reference: Array
    plant: TruePlant | None = None
    own_state: tuple[float, ...] = field(default=(), kw_only=True)
    noisy: bool = field(default=True, kw_only=True)

    def points(self, problem: Problem, step: Array, state: Array, past: Array) -> Array:
        """What the controller is given at the steps (N,), in float32. References are those of k = 1..T."""
        ahead = step[:, None] + np.arange(problem.horizon)
        parts = Parameters(state, self.scheduling[ahead], self.disturbance[ahead], self.reference[ahead + 1], past)
        with np.errstate(over="ignore"):
            return problem.join(parts).astype(np.float32)


def load_scenarios(path: Path, problem: Problem, logs: Path | None = None) -> list[Scenario]:
    """The logs that it names lie in the folder `logs`, which by default is the file's own."""
    top = read_keys(read_document(path), ScenarioFileKeys)
    if "format" in top and top["format"].text() != str(FORMAT):
        raise top["format"].error(f"this certmpc reads format {FORMAT}, not {top['format'].text()}")
    members = top["plants"].members() if "plants" in top else {}
    plants = {name: _plant(entry, problem) for name, entry in members.items()}
    stated = top["scenarios"].members()
    return [_scenario(name, entry, problem, plants, logs or path.parent) for name, entry in stated.items()]


def kept_scenarios(folder: Path, problem: Problem) -> list[Scenario]:
    """Those of the copy that `ScenarioFiles.keep` has put in the folder, if there is one."""
    return load_scenarios(folder / SCENARIOS, problem, folder / LOGS) if (folder / SCENARIOS).exists() else []


def resting_inputs(problem: Problem, wished: Array, scheduling: Array, disturbance: Array, reference: Array) -> Array:
    """(n_inputs,): the nearest to those wished that are within their bounds, at one value of each signal."""
    state = problem.origin[problem.stack["x"]]
    parts = problem.held(*(values[None] for values in (state, scheduling, disturbance, reference, wished)))
    with np.errstate(all="ignore"):
        lower, upper = input_limits(problem, parts)[:2, 0, 0]
    nearest = np.fmin(np.fmax(wished, lower), upper)
    return np.where(np.isfinite(nearest), nearest, wished)


def _numbers(constants: Mapping[str, float]) -> Scope:
    scope = Scope(Algebra())
    scope.values |= {name: scope.algebra.number(value) for name, value in constants.items()}
    return scope


def _vector(entry: Entry | None, defaults: Sequence[tuple[str, float]], scope: Scope) -> Array:
    fields = entry.fields(optional=dict(defaults)) if entry else {}
    return np.array([scope.number(fields[name]) if name in fields else value for name, value in defaults])


def _plant(entry: Entry, problem: Problem) -> TruePlant:
    fields = read_keys(entry, TruePlantKeys)
    constants = {"pi": np.pi} | problem.constants
    for name, member in (fields["constants"].members() if "constants" in fields else {}).items():
        constants[name] = _numbers(constants).number(member)
    states = [state.name for state in problem.states]
    signals = [s.name for s in (*problem.scheduling, *problem.disturbances)] + [u.name for u in problem.inputs]
    stated = fields["definitions"].members() if "definitions" in fields else {}
    previous = [f"{u.name}_prev" for u in problem.inputs]
    written = fields["equations"].members()
    for name in (name for name in problem.transfer_signals if name in written):
        raise written[name].error(f"a transfer signal has no equation; its hidden states, such as {name}_x1, may have")
    modelled = tuple(i for i in range(len(states) - problem.n_hidden, len(states)) if states[i] not in written)
    integrated = [state for i, state in enumerate(states) if i not in modelled]
    own = _own_states(fields["equations"], integrated, {*constants, *signals, *stated, *previous, *problem.columns})
    known = {*constants, *integrated, *own, *signals}
    definitions = {}
    for name, member in stated.items():
        definitions[name] = read_expression(member, known)
        known.add(name)
    equations = fields["equations"].fields([*integrated, *own])
    derivatives = tuple(read_expression(equations[x], known) if x in equations else parse("0") for x in (*states, *own))
    noise = _vector(fields.get("noise"), [(state, 0.0) for state in states], _numbers(constants))
    return TruePlant(constants, definitions, derivatives, np.abs(noise), own, modelled)


def _own_states(equations: Entry, states: list[str], taken: set[str]) -> tuple[str, ...]:
    members = equations.members()
    own = tuple(name for name in members if name not in states)
    for state in (state for state in states if state not in members):
        raise equations.error(f"the key '{state}' is missing" + suggestion(state, own, "is '{}' a misspelling of it?"))
    for name in own:
        check_name(name, members[name])
        if name in taken:
            raise members[name].error("a state of the plant's own needs a name that means nothing else")
    if len(own) > _MOST_OWN_STATES:
        raise equations.error(f"{len(own):,} states of the plant's own are over the limit of {_MOST_OWN_STATES}")
    return own


def _scenario(name: str, entry: Entry, problem: Problem, plants: Mapping[str, TruePlant], logs: Path) -> Scenario:
    check_name(name, entry)
    fields = read_keys(entry, ScenarioKeys)
    scope = _numbers(problem.constants)
    steps = round(scope.positive(fields["duration"]) / problem.dt)
    if not 1 <= steps <= _MOST_STEPS:
        raise fields["duration"].error(f"gives {steps:,} steps; there must be 1 to {_MOST_STEPS:,}")
    table = _signals(entry, fields.get("signals"), problem, TimeSignals(problem, steps, scope, logs))
    scheduling, disturbance, reference = np.split(
        table, np.cumsum([len(problem.scheduling), len(problem.disturbances)]), axis=1
    )
    plant = plants[fields["plant"].choice(plants)] if "plant" in fields else None

    resting = resting_inputs(problem, np.zeros(problem.n_inputs), scheduling[0], disturbance[0], reference[1])
    defaults = [(state.name, 0.0) for state in problem.states]
    defaults += [(f"{u.name}_prev", value) for u, value in zip(problem.inputs, resting.tolist(), strict=True)]
    defaults += [(own_name, 0.0) for own_name in (plant.own_states if plant else ())]
    initial = _vector(fields.get("initial"), defaults, scope)
    state, previous, own = np.split(initial, np.cumsum([problem.n_states, problem.n_inputs]))
    noisy = "noise" not in fields or fields["noise"].flag()
    signals = scheduling, disturbance, reference
    return Scenario(name, steps, state, previous, *signals, plant, own_state=tuple(own), noisy=noisy)


def _signals(scenario: Entry, entry: Entry | None, problem: Problem, reader: TimeSignals) -> Array:
    """(times, signals): the scheduling, the disturbances and the references."""
    needed = [signal.name for signal in problem.scheduling + problem.disturbances + problem.references]
    members = entry.members() if entry else {}
    values = {name: reader.read(name, member) for name, member in members.items()}
    for name in (name for name in members if name not in needed and name not in reader.used):
        raise members[name].error(f"neither a signal of the problem nor used by one{suggestion(name, needed)}")
    for name in (s.name for s in problem.scheduling if s.name not in members):
        raise scenario.error(f"'signals' needs the scheduling variable '{name}'")
    table = np.zeros((len(reader.time), len(needed)))
    for j, name in enumerate(needed):
        table[:, j] = values.get(name, 0.0)
    return table
