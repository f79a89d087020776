"""A whole problem file, section by section. docs/problem-format.md is the reference."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import get_args

from certmpc import limits
from certmpc.algebra.affine import Affine, Algebra
from certmpc.algebra.real import ZERO, Real
from certmpc.io.document import Entry, suggestion
from certmpc.io.text import read_bytes
from certmpc.model.problem import Outputs, Problem, Remarks, Signal
from certmpc.reader.angles import bearings
from certmpc.reader.constraints import lowered_rows, stated_constraints
from certmpc.reader.cost import CostReader
from certmpc.reader.declaration import read_keys
from certmpc.reader.delays import input_delay
from certmpc.reader.dynamics import Dynamics, DynamicsReader
from certmpc.reader.hidden import hidden_states
from certmpc.reader.keys import C_PREFIX, ProblemKeys, Terminal
from certmpc.reader.lowering import Lowering, Row, number
from certmpc.reader.matrices import MatrixReader
from certmpc.reader.present import PresentScope
from certmpc.reader.scheduling import Scheduling, define_scheduling
from certmpc.reader.scope import Scope, check_name
from certmpc.reader.signals import SignalReader, StatedInput
from certmpc.reader.soundness import check_defined, check_not_negative, with_flat_inputs
from certmpc.reader.steps import uses_step_index
from certmpc.reader.tables import define_tables
from certmpc.reader.terminal import StatedRegulator, lqr_terminal
from certmpc.reader.transfer import Transfer
from certmpc.reader.variables import Slack, artificial_reference, read_variable, shared_slacks, slack_variable

FORMAT = 1
_NAMED = (
    "constants",
    "tables",
    "states",
    "inputs",
    "variables",
    "scheduling",
    "disturbances",
    "transfer",
    "definitions",
)
_WITH_STEP_INDEX = (
    "states",
    "inputs",
    "variables",
    "definitions",
    "outputs",
    "cost",
    "constraints",
    "terminal_constraints",
)
_C_HEADERS = ("float", "math", "stdint", "stddef", "stdio", "stdlib", "string", "limits", "time", "features")


@dataclass(frozen=True)
class Reading:
    """The problem without its `observer` section, and what that section is read with."""

    problem: Problem
    lowering: Lowering
    next_states: list[Affine]


class FileReader:
    """With `stored`, a cost that is not convex is a doubt in the problem's remarks, and no error."""

    def __init__(self, root: Entry, stored: bool) -> None:
        self.root = root
        version = root.members().get("format")
        if version and version.text() != str(FORMAT):
            raise version.error(f"this certmpc reads format {FORMAT}, not {version.text()}")
        self.top = read_keys(root, ProblemKeys)
        self.sections = {key: self.top[key].members() if key in self.top else {} for key in _NAMED}
        self.limit("states", len(self.sections["states"]), limits.STATES, least="states" in self.top)
        self.limit("transfer", len(self.sections["transfer"]), limits.SIGNALS, least="states" not in self.top)
        self.limit("inputs", len(self.sections["inputs"]), limits.INPUTS, least=1)
        self.limit("scheduling", len(self.sections["scheduling"]), limits.SCHEDULING)
        self.limit("disturbances", len(self.sections["disturbances"]), limits.SIGNALS)
        self.algebra = Algebra()
        self.scope = Scope(self.algebra)
        self.matrices = MatrixReader(self.scope)
        self.remarks = Remarks([], [], [])
        self.cost = CostReader(self.top["cost"], self.matrices, self.remarks, stored)
        self.is_invariant = "terminal" in self.top and bool(self.top["terminal"].choice(get_args(Terminal)))
        if self.is_invariant and "Q_terminal" in self.cost.fields:
            raise self.cost.fields["Q_terminal"].error("'terminal: invariant' makes its own terminal cost; remove this")

    @property
    def uncertainties(self) -> list[Entry]:
        """The keys of those that are not 0."""
        states = self.sections["states"]
        return [states[state.name].members()["uncertainty"] for state in self.signals.states if state.uncertainty]

    def read(self) -> Reading:
        with self.root.blamed():  # for what goes wrong once the expressions of several keys are joined
            return self._read()

    def _read(self) -> Reading:
        top, scope, sections, cost = self.top, self.scope, self.sections, self.cost

        # The names, each from those before it.
        for members in sections.values():
            scope.claim(members)
        scope.define(sections["constants"])
        constants = {name: float(value.value or 0.0) for name, value in scope.values.items()}
        define_tables(sections["tables"], self.matrices)
        dt, blocks = scope.positive(top["dt"]), self.blocks()
        horizon = sum(blocks)
        present = PresentScope.of_all(scope, list(sections["states"]), sections["definitions"])
        self.signals = SignalReader(scope, {*sections["states"], *sections["inputs"]}, present, sections["variables"])
        for name, entry in sections["states"].items():
            self.signals.state(name, entry)
        tracked = top["references"].members() if "references" in top else {}
        delays = {name: input_delay(entry.members().get("delay"), scope) for name, entry in sections["inputs"].items()}
        transfer = Transfer(
            sections["transfer"], self.matrices, scope.exact(top["dt"]), delays, sections["disturbances"]
        )
        self.add_hidden_states(transfer, tracked, horizon)
        states = tuple(self.signals.states)
        self.scheduling = self.read_scheduling(transfer, horizon)
        scheduling = self.scheduling.variables
        disturbances = tuple(self.signals.signal(n, e) for n, e in sections["disturbances"].items())
        references = tuple(self.signals.signal(f"{name}_ref", entry) for name, entry in tracked.items())
        self.declare(references)
        scope.values |= transfer.signals
        scope.define(sections["definitions"])
        rate_weight = cost.weight("R_rate", len(sections["inputs"]))
        stated = [
            self.signals.input(name, entry, bool(row), blocks, transfer.ages[name])
            for (name, entry), row in zip(sections["inputs"].items(), rate_weight.rows, strict=True)
        ]
        slacks = shared_slacks(top, scope, horizon)
        stated += self.variables(list(slacks.values()), blocks, disturbances, references)
        inputs = tuple(entry.input for entry in stated)

        # The maps of a step.
        lowering = Lowering(self.algebra, states, inputs, disturbances, references, scheduling, cost.stored)
        step = Dynamics([], lambda _: [])
        if "dynamics" in top:
            step = self.dynamics().read(scope.exact(top["dt"]), lowering.operating_point, delays, transfer)
        step = step.followed_by(list(transfer.next_states.values()))
        dynamics = lowering.dynamics(step.next_states, top.get("dynamics") or top["transfer"])
        errors = self.errors(lowering, tracked)
        error_map = lowering.linear_map(errors, top.get("outputs", self.root))
        output_weight = cost.weight("Q", len(errors))
        tracking = cost.tracking(lowering, error_map, output_weight)
        self.limit("horizon", horizon * (len(states) + len(tracking.errors)), limits.TRAJECTORY, "states and outputs")
        input_weight = cost.weight("R", len(sections["inputs"]))
        targets = [entry.target for entry in stated]
        effort = cost.effort(lowering, targets, input_weight, rate_weight, list(slacks.values()))
        limited = stated_constraints(top, self.signals, self.matrices)
        rows = [row for constraint in limited for row in lowered_rows(constraint, scope, lowering, horizon, slacks)]
        count = horizon * 2 * len(inputs) + sum(1 if constraint.terminal else horizon for constraint, _ in rows)
        self.limit("horizon", count, limits.ROWS, "constraint rows")
        constraint_map = lowering.linear_map([row for _, row in rows], self.root)
        linear_cost = cost.linear(lowering, self.scheduling.step_index, horizon, list(slacks.values()))
        exact_limits = lowering.signal_rows([form for entry in stated for form in entry.limits])
        limit_map = lowering.matrix(exact_limits, len(disturbances) + len(references) + 1, top["inputs"])
        check_defined(lowering.coefficients, scheduling, top.get("scheduling", self.root))
        terminal = tracking
        if cost.by_lqr:
            middle = self.middle()
            regulator = StatedRegulator(middle, step.at(middle), errors, output_weight.rows, input_weight.rows)
            terminal = lqr_terminal(cost.fields["Q_terminal"], lowering, regulator, self.remarks, cost.stored)
        elif "Q_terminal" in cost.fields:
            terminal = cost.tracking(lowering, error_map, cost.weight("Q_terminal", len(errors)))
        for polynomial, entry in cost.scheduled_weights:
            check_not_negative(self.algebra.program([polynomial]), scheduling, entry)

        problem = Problem(
            name=self.name(),
            dt=dt,
            horizon=horizon,
            t_max=scope.positive(top["t_max"]) if "t_max" in top else 1.0,
            has_t_max="t_max" in top,
            t_rel=self.relative_allowance(),
            constants=constants,
            states=states,
            inputs=inputs,
            scheduling=self.scheduling.given,
            derived=self.scheduling.derived,
            transfer_signals=tuple(transfer.signals),
            n_slacks=len(slacks),
            n_hidden=len(transfer.next_states),
            disturbances=disturbances,
            references=references,
            blocks=blocks,
            coefficients=lowering.coefficients,
            origin=lowering.origin,
            dynamics=dynamics,
            outputs=Outputs(tuple(self.outputs()), tracking.errors),
            tracking=tracking,
            terminal_tracking=terminal,
            effort=effort,
            linear_cost=linear_cost,
            constraints=tuple(constraint for constraint, _ in rows),
            constraint_map=constraint_map,
            limit_map=limit_map,
            exact_limits=tuple(exact_limits),
            remarks=self.remarks,
            files={self.root.file.name: read_bytes(self.root.file), **self.matrices.files},
        )
        self.check_columns(problem)
        problem = replace(problem, bearings=tuple(bearings(problem, self.outputs(), tracked)))
        if not self.is_invariant:  # or else its cost is not yet whole
            problem = with_flat_inputs(problem, top["cost"], self.cost.stored)
        return Reading(problem, lowering, step.next_states)

    def limit(self, key: str, count: int, most: int, what: str = "entries", least: int = 0) -> None:
        if count > most:
            raise self.top[key].error(f"{count:,} {what} are over the limit of {most:,}")
        if count < least:
            raise self.top[key].error("at least one is needed")

    def name(self) -> str:
        entry = self.top["name"]
        name = entry.text()
        if not re.fullmatch(C_PREFIX, name):
            raise entry.error("it prefixes C symbols: use up to 40 ASCII letters, digits and '_', a letter first")
        if name.lower() in _C_HEADERS:
            raise entry.error(f"the header {name}.h would hide the C library's; choose another name")
        return name

    def relative_allowance(self) -> float:
        share = self.scope.not_negative(self.top["t_rel"]) if "t_rel" in self.top else 0.0
        if share > 1:
            raise self.top["t_rel"].error(f"it is a share of the optimal cost, at most 1: 0.01 is 1%; found {share:g}")
        return share

    def blocks(self) -> tuple[int, ...]:
        """The number of steps over which each move is held."""
        horizon = self.scope.whole(self.top["horizon"], 1)
        self.limit("horizon", horizon, limits.HORIZON, "steps")
        self.limit("horizon", horizon * len(self.sections["inputs"]), limits.PLAN, "inputs in a plan")
        entry = self.top.get("control_horizon")
        if entry is None:
            return (1,) * horizon
        stated = [self.scope.whole(item, 1) for item in (entry.items() if entry.is_list else [entry])]
        if not stated:
            raise entry.error("expected a number of steps, or a list of at least one block's length")
        if sum(stated) > horizon:
            raise entry.error(f"it covers {sum(stated):,} steps, and the horizon has only {horizon}")
        *first, _ = stated if entry.is_list else [1] * stated[0]
        return (*first, horizon - sum(first))

    def declare(self, references: tuple[Signal, ...]) -> None:
        """Give the variables their names. A name of the user's own wins over a reference's."""
        sections, algebra = self.sections, self.algebra
        names = [*sections["states"], *sections["inputs"], *sections["variables"], *sections["disturbances"]]
        names += [signal.name for signal in references if not self.scope.is_claimed(signal.name)]
        self.scope.values |= {name: algebra.signal(name) for name in names}

    def variables(
        self,
        slacks: list[Slack],
        blocks: tuple[int, ...],
        disturbances: tuple[Signal, ...],
        references: tuple[Signal, ...],
    ) -> list[StatedInput]:
        """The file's own, the artificial references, and then the slacks."""
        members = self.sections["variables"]
        known = disturbances + references
        artificial = [artificial_reference(signal, self.scope, blocks) for signal in references if self.is_invariant]
        count = len(self.sections["inputs"]) + len(members) + len(artificial) + len(slacks)
        self.limit("inputs", count, limits.INPUTS, "inputs, variables and shared slacks")
        self.limit("horizon", sum(blocks) * count, limits.PLAN, "inputs, variables and shared slacks in a plan")
        previewed: list[str | int] = [signal.name for signal in known if signal.preview]
        previewed += [i for i, signal in enumerate(self.scheduling.variables) if signal.preview]
        own = [read_variable(name, entry, self.signals, blocks, previewed) for name, entry in members.items()]
        return own + artificial + [slack_variable(slack, self.scope, blocks) for slack in slacks]

    def add_hidden_states(self, transfer: Transfer, tracked: dict[str, Entry], horizon: int) -> None:
        signals = self.signals
        if not transfer.signals:
            return
        entry = self.top["transfer"]
        count = len(signals.states) + len(transfer.next_states)
        self.limit("transfer", count, limits.STATES, "states, with the hidden ones,")
        if not count:
            raise entry.error("the model has no state: give a term a pole or a dead time")
        for name in filter(self.scope.is_claimed, transfer.next_states):
            raise self.scope.owners[name].error("a transfer function's hidden state has this name; choose another")

        def range_of(name: str) -> tuple[float, float]:
            if name in self.sections["inputs"]:
                return signals.input_range(self.sections["inputs"][name])
            signal = signals.signal(name, self.sections["disturbances"][name])
            return signal.low, signal.high

        fixed = [signals.signal(f"{name}_ref", e) for name, e in tracked.items() if "around" not in e.members()]
        wanted = {signal.name.removesuffix("_ref"): max(-signal.low, signal.high) for signal in fixed}
        for state in hidden_states(transfer, range_of, wanted, horizon):
            signals.hidden_state(state)
        signals.present.add_signals(transfer.signals)

    def read_scheduling(self, transfer: Transfer, horizon: int) -> Scheduling:
        weights_and_limits = [self.top[key] for key in _WITH_STEP_INDEX if key in self.top]
        counts = "linear_terminal" in self.cost.fields or uses_step_index(weights_and_limits, self.scope)
        counts = counts or (horizon > 1 and bool(self.uncertainties))  # the tightening grows from step to step
        members = self.sections["scheduling"]
        return define_scheduling(
            members, self.sections["definitions"], self.signals, transfer.signals, horizon * counts
        )

    def dynamics(self) -> DynamicsReader:
        names = [list(self.sections[key]) for key in ("states", "inputs", "disturbances")]
        return DynamicsReader(
            self.top["dynamics"], self.matrices, names, self.scheduling, self.remarks, self.cost.stored
        )

    def middle(self) -> dict[int, Real]:
        """Of each scheduling variable's range, exactly. The step's index is that of the last step."""
        variables = self.scheduling.variables
        middles = {i: self.signals.middles.get(signal.name, ZERO) for i, signal in enumerate(variables)}
        if self.scheduling.step_index is not None:
            middles[len(variables) - 1] = Real.of(variables[-1].high)
        return middles

    def errors(self, lowering: Lowering, tracked: dict[str, Entry]) -> list[Row]:
        """Each output less its reference."""
        with self.top.get("outputs", self.root).blamed():
            outputs = {name: lowering.row(form) for name, form in self.outputs().items()}
        for i, (name, entry) in enumerate(tracked.items()):
            if name not in outputs:
                raise entry.error(f"'{name}' is not an output{suggestion(name, outputs)}")
            outputs[name]["ref", i] = self.algebra.collect(outputs[name].get(("ref", i), ()) + number(-1.0))
        return [lowering.centred(row) for row in outputs.values()]

    def outputs(self) -> dict[str, Affine]:
        entry, states = self.top.get("outputs"), [*self.sections["states"], *self.sections["transfer"]]
        if entry is None:
            return {name: self.scope.values[name] for name in states}
        members = {item.text(): item for item in entry.items()} if entry.is_list else entry.members()
        if entry.is_list and len(members) < len(entry.items()):
            raise entry.error("an output is listed twice")
        self.limit("outputs", len(members), limits.SIGNALS, least=1)
        for name, member in members.items():
            check_name(name, member)
        return {name: self.scope.form(member) for name, member in members.items()}

    def check_columns(self, problem: Problem) -> None:
        results = ("status", "cost", "gap", *(entry.name for entry in problem.inputs), *problem.plan_columns)
        fields = tuple(signal.name for signal in problem.signals)
        for columns in (problem.columns, fields, results):
            for column, count in Counter(columns).items():
                if count > 1:
                    owners = [m[column] for m in self.sections.values() if column in m] or [self.root]
                    raise owners[0].error(f"two CSV columns would be called '{column}'; rename one")
