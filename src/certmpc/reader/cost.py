"""The `cost` section and the inputs' targets, lowered to weighted errors and one linear row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from certmpc import limits
from certmpc.algebra.affine import OFFSET, Affine
from certmpc.algebra.coefficients import Polynomial
from certmpc.algebra.real import ZERO
from certmpc.arrays import Array
from certmpc.io.document import Entry
from certmpc.model.convexity import is_semidefinite, least_eigenvalue, projected
from certmpc.model.problem import Remarks
from certmpc.model.stage import LinearMap, Squares
from certmpc.reader.declaration import read_keys
from certmpc.reader.keys import CostKeys
from certmpc.reader.lowering import Lowering, number
from certmpc.reader.matrices import MatrixReader, describe_shape, is_vector
from certmpc.reader.variables import Slack

_SYMMETRY = 1e-6  # relative; lets a Riccati solution printed with few digits pass
_SINGLE_PRECISION = 1e-6  # times its size: a negative eigenvalue that rounding to float32 can explain
_UNREMARKABLE = 1e-12  # the same for float64


@dataclass(frozen=True)
class Weight:
    """The entries that are not zero, row by row, and the key that gave them."""

    rows: list[dict[int, Polynomial]]
    entry: Entry

    @staticmethod
    def of(matrix: Array, entry: Entry) -> "Weight":
        return Weight([{j: number(x) for j, x in enumerate(row) if number(x)} for row in matrix], entry)


class CostReader:
    """With `stored`, a weight that an earlier release accepted and this one refuses becomes a doubt."""

    def __init__(self, entry: Entry, matrices: MatrixReader, remarks: Remarks, stored: bool) -> None:
        self.entry, self.matrices, self.remarks, self.stored = entry, matrices, remarks, stored
        self.fields = read_keys(entry, CostKeys)
        self.scheduled_weights: list[tuple[Polynomial, Entry]] = []

    @property
    def by_lqr(self) -> bool:
        entry = self.fields.get("Q_terminal")
        return entry is not None and entry.is_text and entry.text() == "lqr" and "lqr" not in self.matrices.scope.values

    def weight(self, key: str, size: int) -> Weight:
        """From a scalar, a diagonal or a matrix; zero if the key is missing."""
        if key not in self.fields:
            return Weight([{} for _ in range(size)], self.entry)
        entry = self.fields[key]
        cells = self.matrices.cells(entry, size)
        if cells.shape != (size, size):
            if not (is_vector(cells, size) or (entry.is_text and cells.size == 1)):
                expected = f"a scalar, a diagonal of {size} or a {size} x {size} matrix"
                raise entry.error(f"wrong shape: expected {expected}, found {describe_shape(cells)}")
            diagonal, cells = cells.ravel(), np.full((size, size), self.matrices.scope.algebra.number(0.0))
            cells[np.diag_indices(size)] = diagonal
        for cell in cells.flat:
            if cell.signals:
                raise entry.error(f"a weight may depend on scheduling, but not on '{cell.signals[0]}'")
        with entry.blamed():
            numbers = [ZERO if cell.value is None else cell.value.require_faithful() for cell in cells.flat]
        values = np.array(numbers, dtype=object).reshape(size, size)
        if np.abs(values).max() > limits.MAGNITUDE:
            raise entry.error(f"an entry is over the limit of {limits.MAGNITUDE:g}")
        scheduled = np.array([cell.value is None for cell in cells.flat]).reshape(size, size)
        if scheduled.any() and ((values != 0) | scheduled)[~np.eye(size, dtype=bool)].any():
            raise entry.error("a weight that depends on scheduling must be a scalar or a diagonal")
        weight = Weight.of(self._convex(values, entry), entry)
        for i in np.flatnonzero(np.diag(scheduled)).tolist():
            weight.rows[i][i] = cells[i, i].terms[OFFSET]
            self.scheduled_weights.append((weight.rows[i][i], entry))
        return weight

    def tracking(self, lowering: Lowering, errors: LinearMap, weight: Weight) -> Squares:
        return Squares(errors, lowering.matrix(weight.rows, len(errors), weight.entry))

    def effort(
        self,
        lowering: Lowering,
        targets: Sequence[Affine],
        weight: Weight,
        rate_weight: Weight,
        slacks: Sequence[Slack],
    ) -> Squares:
        """The `targets` are those of the inputs and the variables, of which the `slacks` are the last."""
        size = len(targets)
        errors = [{("u", i): number(1.0)} | lowering.row(-target) for i, target in enumerate(targets)]
        errors += [{("u", i): number(1.0), ("last", i): number(-1.0)} for i in range(size)]
        cells = dict(enumerate(weight.rows))
        cells |= {i: {i: number(slack.quadratic)} for i, slack in enumerate(slacks, size - len(slacks))}
        cells |= {size + i: {size + j: factor for j, factor in row.items()} for i, row in enumerate(rate_weight.rows)}
        rows = [cells.get(i, {}) for i in range(2 * size)]
        error_map = lowering.linear_map([lowering.centred(row) for row in errors], self.entry)
        return Squares(error_map, lowering.matrix(rows, 2 * size, self.entry))

    def linear(self, lowering: Lowering, step_index: Affine | None, horizon: int, slacks: Sequence[Slack]) -> LinearMap:
        """The terminal part is that of each step, times a factor that is 1 at the last and 0 before."""
        scope = self.matrices.scope
        algebra = scope.algebra
        entry = self.fields.get("linear", self.entry)
        with entry.blamed():
            row = lowering.row(scope.form(entry)) if "linear" in self.fields else {}
        for slack in slacks:
            row |= lowering.row(algebra.number(slack.linear) * algebra.signal(slack.name))
        if step_index is not None and (terminal := self.fields.get("linear_terminal")):
            form = scope.form(terminal)
            with terminal.blamed():
                if lowering.has_input(form):
                    raise terminal.error("this is taken at k = T, where an input has no value; use states only")
                is_last = algebra.extreme("max", step_index - algebra.number(horizon - 2), algebra.number(0.0))
                for variable, factor in lowering.timed(form * is_last, has_input=False).items():
                    row[variable] = algebra.collect(row.get(variable, ()) + factor)
        return lowering.linear_map([lowering.centred(row)], entry)

    def _convex(self, exact: Array, entry: Entry) -> Array:
        """The exact numbers where they are convex, and else the weight that takes their place."""
        values = exact.astype(float)
        scale = np.sqrt(np.abs(np.diag(values)))
        if np.any(np.abs(values - values.T) > _SYMMETRY * np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)):
            raise entry.error("the matrix is not symmetric")
        exact = (exact + exact.T) / 2
        values = exact.astype(float)
        if is_semidefinite(exact):
            return exact
        least = least_eigenvalue(values)
        if least >= -_SINGLE_PRECISION * len(values):
            if least < -_UNREMARKABLE:
                self.remarks.notes.append(
                    f"{entry.key} is convex but for rounding (eigenvalue {least:.1g} with a unit diagonal); "
                    "it is projected onto the nearest convex weight"
                )
            return projected(values, scale)
        cause = "the cost is not convex: the weight has a negative eigenvalue"
        if len(empty := np.flatnonzero((np.diag(values) == 0) & values.any(axis=1))):
            cause += f", since row {empty[0]} is 0 on the diagonal and not elsewhere; was it printed with few digits?"
        if not self.stored:
            raise entry.error(cause)
        self.remarks.doubts.append(f"{entry.key}: {cause}")
        return values
