"""The trusted files of a problem. Beyond it, they depend only on the entry points and the backup's call."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from certmpc.arrays import Array
from certmpc.checker import limits
from certmpc.checker.domain import scheduling_domain
from certmpc.checker.fallbacks import fallbacks
from certmpc.checker.gap import SPLIT, gap_view
from certmpc.checker.keeper import KeeperView, keeper_view, kept_places
from certmpc.checker.margins import rounding_margins, typical_magnitude
from certmpc.checker.metric import proved_metric
from certmpc.checker.model import model_source
from certmpc.checker.passes import gradient_passes
from certmpc.checker.trace import Trace
from certmpc.checker.transitions import transition_bounds
from certmpc.ctext.render import render
from certmpc.ctext.syntax import identifiers
from certmpc.model.problem import Problem

TRUSTED = (".h", "_internal.h", ".c", "_model.c", "_checker.c")  # after the controller's name


@dataclass(frozen=True)
class Field:
    """Of NAME_params."""

    name: str
    preview: bool
    sampled: str


@dataclass(frozen=True)
class Interface:
    """For public.h.j2."""

    horizon: int
    inputs: list[str]
    fields: list[Field]
    allowance: str
    has_varying_limits: bool
    tells_unsolved: bool
    advances: bool
    n_rows: int
    n_kept: int


@dataclass(frozen=True)
class VaryingLimits:
    """The limits that the step works out. `upper` and `rate` say of each what kind it is."""

    entries: int
    first_entry: int
    previewed: bool
    by_blocks: bool
    upper: list[int]
    rate: list[int]
    fallbacks: list[float]
    pairs: list[limits.VaryingPair]
    widening: float

    @property
    def both_vary(self) -> bool:
        return any(pair.both_vary for pair in self.pairs)


@dataclass(frozen=True)
class Shared:
    """For internal.h.j2 and step.c.j2. `sizes` become the enumeration, and `move_of` is empty without blocks."""

    sizes: Mapping[str, int]
    coefficient_steps: str
    n_coefficients: int
    move_of: list[int]
    clips: list[limits.Clip]
    limits_by_move: bool
    varying: VaryingLimits | None
    flushes_plan: bool
    informs_backup: bool
    tells_unsolved: bool
    advances: bool
    keeper: KeeperView | None
    shortfall_of_rate: float = limits.SHORTFALL_OF_RATE
    shortfall_of_input: float = limits.SHORTFALL_OF_INPUT


class Checker:
    """Proves the premises and bounds the rounding. Raises UncertifiableError where it cannot."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.limits = problem, limits.InputLimits(problem)
        self.domain = scheduling_domain(problem)
        transitions = transition_bounds(problem, self.domain)
        self.metric = proved_metric(problem, self.domain, transitions)
        self.passes = gradient_passes(problem, costs=problem.t_rel > 0, whole=True)
        self.margins = rounding_margins(Trace(problem, self.passes, self.domain, transitions), self.domain, self.metric)

    @property
    def gap_metric(self) -> Array:
        """The W with which the checker's gap is sum(multiplier * slack) + |W r|^2 / 2, rounding aside.

        For flat inputs that only imitates their terms, which it equals where they add up to a tenth of t_max.
        """
        whitening = self.metric.whitening * math.sqrt(1 + 1 / SPLIT)
        problem = self.problem
        if self.metric.widths is not None:
            widths = np.tile(self.metric.widths, problem.n_moves)
            flat = np.diag(widths) * math.sqrt(20 * problem.n_free / problem.t_max)
            whitening = flat + whitening if len(whitening) else flat
        for i in problem.variables:  # the checker sums such a residual over the moves
            whitening[:, i :: problem.n_inputs] = whitening[:, [i]]
        return np.asarray(whitening)

    @cached_property
    def row_margins(self) -> Array:
        """(m,): each constraint's typical margin, at the edge of the ranges; 0 for the inputs' own rows."""
        problem, margins = self.problem, self.margins
        steps = np.array([k + 1 for k in range(problem.horizon) for _ in problem.constraints_at(k)])
        own = margins.row_factor[: len(steps)] * margins.typical_drift * steps / problem.horizon
        for j, weights in margins.local.items():
            rows = j + problem.n_path_constraints * np.arange(problem.horizon)
            own[rows] += sum(w * typical_magnitude(problem, v) for v, w in weights.items()) / problem.horizon
        return np.concatenate([np.zeros(problem.n_input_rows), own + margins.row_offset[: len(steps)]])

    @property
    def typical_margins(self) -> Array:
        """The same, with 0 for the rows whose penalty is only quadratic, which need no room.

        A linear penalty does. On its bound it adds penalty x margin to the gap, and inside only multiplier x margin.
        """
        rows = self.problem.rows
        return np.where(rows.soft & (rows.linear == 0), 0.0, self.row_margins)

    def inward(self, tightening: float) -> Array:
        """(m,): how far inside its bounds a plan should aim, to leave so many typical margins of room.

        With enough tolerance it aims as far outside, where a binding row adds nothing to the gap.
        """
        rows, room = self.problem.rows, tightening * self.typical_margins
        inward = np.maximum(-room, room - rows.tolerance) + self._rate_room
        return np.asarray(np.minimum(inward, (rows.upper - rows.lower) / 2))

    @cached_property
    def _rate_room(self) -> Array:
        """(m,): what clipping takes off a rate. It moves a whole run of steps one way, and a metric that lacks the
        outputs charges dearly for that, so a plan should then aim short of its rates."""
        problem, room = self.problem, np.zeros(len(self.problem.rows))
        if not self.metric.complete:
            sizes = np.maximum(
                np.abs(self.domain.least(problem.limit_map)), np.abs(self.domain.most(problem.limit_map))
            )
            signals = [max(abs(s.low), abs(s.high)) for s in problem.disturbances + problem.references]
            varying = dict(zip(problem.varying_limits, sizes @ [*signals, 1.0], strict=True))
            shortfalls = [
                limits.usual_shortfall(problem.inputs[i], varying.get((i, "down"), 0.0), varying.get((i, "up"), 0.0))
                for i in problem.rated
            ]
            room[problem.n_free : problem.n_input_rows] = np.tile(shortfalls, problem.n_moves)
        return room

    def sources(self, informs_backup: bool = False, advances: bool = False) -> dict[str, str]:
        """File names and contents. An informed backup is `NAME_rescue`, and any other `NAME_backup`.

        If it `advances`, there is `NAME_advance` beside `NAME_step`.
        """
        problem, name, shared = self.problem, self.problem.name, self._shared(informs_backup, advances)
        if not problem.has_t_max:
            raise ValueError(f"{name} has no t_max yet; certmpc.choose_accuracy gives the problem with one")
        view = gap_view(problem, self.passes, self.domain, self.metric, self.margins, self.limits)
        texts = (
            render("checker/templates/public.h", name, interface=self._interface(shared)),
            render("checker/templates/internal.h", name, shared=shared),
            render("checker/templates/step.c", name, shared=shared),
            model_source(problem, self.domain.ends),
            render("checker/templates/checker.c", name, gap=view),
        )
        return {name + suffix: text for suffix, text in zip(TRUSTED, texts, strict=True)}

    def _interface(self, shared: Shared) -> Interface:
        problem = self.problem
        relative = f" + {problem.t_rel:g} * max(optimum, 0)" if problem.t_rel else ""
        inputs = [entry.name for entry in problem.inputs]
        allowance = f"{problem.t_max:g}{relative}"
        if problem.t_rel and math.isfinite(problem.t_cap):
            allowance = f"min({allowance}, {problem.t_cap:g})"
        return Interface(
            horizon=problem.horizon,
            inputs=inputs,
            fields=list(self._fields()),
            allowance=allowance,
            has_varying_limits=bool(problem.varying_limits),
            tells_unsolved=shared.tells_unsolved,
            advances=shared.advances,
            n_rows=len(problem.rows),
            n_kept=kept_places(problem).get("N_KEPT", 0),
        )

    def _fields(self) -> Iterator[Field]:
        signals = self.problem.signals
        for signal, name in zip(signals, identifiers([s.name for s in signals], self.problem.name), strict=True):
            yield Field(name, signal.preview, f"{signal.low:g} to {signal.high:g} {signal.unit}")

    def _shared(self, informs_backup: bool, advances: bool) -> Shared:
        problem, own = self.problem, self.limits
        sides = [side for _, side in problem.varying_limits]
        varying = VaryingLimits(
            entries=own.entries,
            first_entry=own.first_entry,
            previewed=own.previewed,
            by_blocks=own.blocked,
            upper=[int(side in ("upper", "up")) for side in sides],
            rate=[int(side in ("down", "up")) for side in sides],
            fallbacks=fallbacks(problem),
            pairs=own.varying_pairs(),
            widening=limits.WIDENING,
        )
        previewed = any(problem.all_scheduling[i].preview for i in problem.coefficients.variables())
        return Shared(
            sizes={
                "HORIZON": problem.horizon,
                "N_STATES": problem.n_states,
                "N_INPUTS": problem.n_inputs,
                "N_PARAMETERS": len(problem.columns),
                "N_PLAN": problem.n_plan,
                "N_MOVES": problem.n_moves,
                "N_FREE": problem.n_free,
                "N_RATES": len(problem.rated),
                "N_PATH": problem.n_path_constraints,
                "N_INPUT_ROWS": problem.n_input_rows,
                "N_ROWS": len(problem.rows),
                "N_VARYING": len(sides),
            },
            coefficient_steps="HORIZON" if previewed else "1",
            n_coefficients=len(problem.coefficients),
            move_of=problem.move_of.tolist() if own.blocked else [],
            clips=own.clips(),
            limits_by_move=own.previewed,
            varying=varying if sides else None,
            flushes_plan=own.has_zero,
            informs_backup=informs_backup,
            tells_unsolved=informs_backup and not all(constraint.soft for constraint in problem.constraints),
            advances=advances,
            keeper=keeper_view(problem),
        )
