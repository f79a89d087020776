"""The numbers that the learned interior-point method is given, and where each stands in its one table.

The table has these parts, in this order. Stored models hold it, so its layout must not change.

    offsets, slopes   for each slot, which is a row at one step: its start is offset + slope x its first position
    pairs             PAIR_FIELDS for each kind of complementary pair
    steps             STEP_FIELDS for each of the first N_STEPS iterations; later ones repeat the last
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.model.problem import Problem
from certmpc.solvers.aims import row_scales
from certmpc.solvers.interior.form import StageForm, StageRow

# learned_start.c.j2 and learned_newton.c.j2 say what these do. A network adds to the first PAIR_OUTPUTS.
PAIR_FIELDS = ("root", "size", "gain", "root_slope", "edge")
PAIR_OUTPUTS = 3
# For each field: its value in Mehrotra's method, its first value in training, and the least and the most it may be.
STEP_FIELDS = {
    "primal_reach": (0.99, 1.0, 0.5, 100.0),
    "dual_reach": (0.99, 1.0, 0.5, 100.0),
    "kept_share": (-9.9, -6.0, -9.9, -1.0),  # float32 loses the Newton step if a pair falls more than 1000-fold
    "evenness": (1.0, 0.2, 0.0, 1.0),
    "centring": (0.0, 0.0, -12.0, 4.0),
    "centring_power": (3.0, 2.5, 0.0, 6.0),
    "correction": (0.0, 0.0, -6.0, 2.0),
    "correction_power": (0.0, 0.3, -0.5, 3.0),
}
N_STEPS = 16
_ONE_SIDED, _NARROWEST, _WIDEST = 10.0, 0.1, 100.0  # half-widths, in scales times sqrt(t_max)
_LEAST_SHARE = 3e-4  # of its row's half-width, or of the widest, below which no slack falls
_LEAST_FLAT_SHARE = 1e-8  # where scales come from proximal weights, and every variable ends on a limit


@dataclass(frozen=True)
class PairKind:
    """A slack and its multiplier, which are `sides[side]` of a stage. `sign` is that of the limit.

    The slack is large where `direction` x the row's position is below the pair's edge. With a linear penalty, a limit
    has a second pair, whose slack `is_violation`.
    """

    number: int
    side: int
    sign: int
    direction: int
    is_violation: bool


@dataclass(frozen=True)
class RowKind:
    """A row at all its steps. It has the slots from `first` on, and `numbers` says which row each of them is."""

    row: StageRow
    first: int
    numbers: Array
    pairs: list[PairKind]

    @property
    def slots(self) -> range:
        return range(self.first, self.first + len(self.numbers))

    @property
    def two_sided(self) -> bool:
        return len(self.row.signs) == 2

    @property
    def group(self) -> str:
        constraint = self.row.constraint
        return "input" if constraint is None else "terminal" if constraint.terminal else "path"


class TableLayout:
    """`among_all` numbers the sides as a solver does that has the rows which are `left_out` of the table."""

    def __init__(self, problem: Problem, left_out: Collection[int] = (), among_all: bool = False) -> None:
        self.kinds: list[RowKind] = []
        self.pairs: list[PairKind] = []
        self.n_slots = 0
        for row in StageForm(problem, () if among_all else left_out).rows:
            if row.rows[0] not in left_out:
                self._add(row)
        self.n_pairs = sum(len(kind.pairs) * len(kind.slots) for kind in self.kinds)
        self.offsets = slice(0, self.n_slots)
        self.slopes = slice(self.n_slots, 2 * self.n_slots)
        self.pair_entries = slice(self.slopes.stop, self.slopes.stop + len(PAIR_FIELDS) * len(self.pairs))
        self.steps = slice(self.pair_entries.stop, self.pair_entries.stop + len(STEP_FIELDS) * N_STEPS)
        self.slot_outputs = PAIR_OUTPUTS * len(self.pairs) + np.arange(self.n_slots)  # of a network
        self.n_outputs = PAIR_OUTPUTS * len(self.pairs) + self.n_slots
        self.t_max = problem.t_max
        # A linear program has little but its penalties to go by, so the multipliers must start as large as those.
        self.least_root = float(np.max(problem.rows.linear * row_scales(problem))) / 2 if problem.flat_inputs else 0.0
        self.one_sided_half = _ONE_SIDED * math.sqrt(problem.t_max)
        self.widest_half = _WIDEST * math.sqrt(problem.t_max)
        self.least_share = _LEAST_FLAT_SHARE if problem.flat_inputs else _LEAST_SHARE
        self.least_half = _NARROWEST * math.sqrt(problem.t_max)

    def __len__(self) -> int:
        return self.steps.stop

    def pair_entry(self, pair: PairKind, field: str) -> int:
        return self.pair_entries.start + pair.number * len(PAIR_FIELDS) + PAIR_FIELDS.index(field)

    def untrained(self) -> Array:
        """A table that starts at the clipped unconstrained plan, and then takes Mehrotra's steps."""
        table = np.zeros(len(self))
        table[self.slopes] = 1.0
        for pair in self.pairs:
            table[self.pair_entry(pair, "root")] = math.log2(max(math.sqrt(self.t_max / self.n_pairs), self.least_root))
            table[self.pair_entry(pair, "root_slope")] = 0.5
            table[self.pair_entry(pair, "edge")] = -1.0 if pair.is_violation else 1.0
        table[self.steps] = self.step_column(0)
        return table

    def step_column(self, column: int) -> Array:
        """One column of STEP_FIELDS, for all iterations."""
        return np.tile([values[column] for values in STEP_FIELDS.values()], N_STEPS)

    def _add(self, row: StageRow) -> None:
        pairs: list[PairKind] = []
        for place, sign in enumerate(row.signs):
            side = row.first_side + place * row.pairs_a_side
            direction = sign if len(row.signs) == 2 else 1
            pairs.append(PairKind(len(self.pairs) + len(pairs), side, sign, direction, False))
            if row.pairs_a_side == 2:
                pairs.append(PairKind(len(self.pairs) + len(pairs), side + 1, sign, -direction, True))
        self.kinds.append(RowKind(row, self.n_slots, row.rows, pairs))
        self.pairs += pairs
        self.n_slots += len(row.rows)


@dataclass(frozen=True)
class LearnedView:
    """For learned_start.c.j2. The controller's table has the entries of `n_steps` iterations."""

    layout: TableLayout
    has_network: bool
    n_steps: int

    def kinds(self, group: str) -> list[RowKind]:
        return [kind for kind in self.layout.kinds if kind.group == group]
