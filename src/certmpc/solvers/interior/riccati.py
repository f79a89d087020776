"""The bodies of the passes over the stages: the factorisation, the corrector's recursion, and the rollouts.

The cost to go from the next state is z' P z / 2 + p' z. With the step's own terms it becomes a quadratic in
(z, u) with the Hessian H and the gradient h, whose minimum is at u = K z + feedforward.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from certmpc.codegen.straight_line import Constants, Matrix, StraightLine, Symbol, Value, Vector, symbols, transposed
from certmpc.model.stage import Squares
from certmpc.solvers.interior.form import StageForm, StageRow, in_c
from certmpc.solvers.interior.sides import Sides
from certmpc.solvers.proximal import proximal_weights

LAST_STEP = "k == (HORIZON - 1)"
Products = list[tuple[Value, Value]]


@dataclass(frozen=True)
class Quadratic:
    """The products that add up to each entry of a Hessian's lower triangle, and of a gradient."""

    hessian: dict[tuple[int, int], Products]
    gradient: list[Products]

    @staticmethod
    def of(size: int, values: Vector | None = None) -> "Quadratic":
        """`values` has the triangle and then the gradient, as `summed` gives them."""
        places = triangle(size)
        start: list[Products] = [[(value, 1.0)] for value in values or [0.0] * (len(places) + size)]
        return Quadratic(dict(zip(places, start, strict=False)), start[len(places) :])

    def add(self, slope: Vector, weighted: Vector, factor: Value) -> None:
        """Add slope weighted' to the Hessian, and slope x factor to the gradient."""
        for (i, j), products in self.hessian.items():
            products.append((slope[i], weighted[j]))
        for products, entry in zip(self.gradient, slope, strict=True):
            products.append((entry, factor))

    def summed(self, block: StraightLine, hessian: str, gradient: str) -> list[Value]:
        entries = [block.sum(f"{hessian}_{i}_{j}", products) for (i, j), products in self.hessian.items()]
        return entries + [block.sum(f"{gradient}_{i}", products) for i, products in enumerate(self.gradient)]


def triangle(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i + 1)]


def _unpacked(values: Vector, size: int) -> tuple[list[list[Value]], list[Value]]:
    entries = dict(zip(triangle(size), values, strict=False))
    return [[entries[max(i, j), min(i, j)] for j in range(size)] for i in range(size)], list(values[len(entries) :])


class RiccatiPasses:
    """Each method gives the C for one stage. With `guards_pivots`, no pivot is smaller than its own rounding."""

    block_type = StraightLine

    def __init__(self, form: StageForm, sides: Sides | None = None, guards_pivots: bool = False) -> None:
        self.guards_pivots = guards_pivots or bool(form.problem.flat_inputs)
        self.form, self.problem, self.sides, self.constants = form, form.problem, sides or Sides(form), Constants()
        nz, nu = form.nz, form.nu
        self.gain: Matrix = [symbols("stage->gain", nu * nz)[i * nz : (i + 1) * nz] for i in range(nu)]
        self.columns = transposed(form.transition, nz + nu)

    def factorisation(self) -> str:
        form, block, nz = self.form, self.block_type(self.constants), self.form.nz
        drift = self._drift(block)
        stored = symbols("to_go->hessian", len(triangle(nz))) + symbols("to_go->gradient", nz)
        to_go = Quadratic.of(nz, stored)
        on_step = Quadratic.of(nz + form.nu)
        self._add_stage(block, drift, to_go, on_step)
        hessian, gradient = _unpacked(to_go.summed(block, "P", "p"), nz)

        block.label("The first pass starts from zeros, which the signals' part of the dynamics leaves.")
        shifted = partial(
            StraightLine.apply,
            name="drifted",
            matrix=hessian,
            vector=[*drift, *[0.0] * len(form.memory)],
            start=gradient,
        )
        gradient = block.either("shifted", "barrier == 0", shifted, lambda _: gradient)

        block.label("Carry it back through the dynamics: H = F' P F, and h = F' p.")
        for j, column in enumerate(self.columns):
            product = block.apply(f"PF_{j}", hessian, column)
            for i in range(j, len(self.columns)):
                products = [*on_step.hessian[i, j], *zip(self.columns[i], product, strict=True)]
                on_step.hessian[i, j] = [(block.sum(f"H_{i}_{j}", products), 1.0)]
            on_step.gradient[j] += zip(column, gradient, strict=True)
        summed = [_copied(block, i, value) for i, value in enumerate(on_step.summed(block, "H", "h"))]
        hessian, gradient = _unpacked(summed, nz + form.nu)

        block.label("Minimise over the input.")
        free, held = (partial(function, hessian=hessian, gradient=gradient) for function in (self._free, self._held))
        if self.sides.blocked:
            block.either("minimum", "input_is_free(k) != 0", free, held)
        else:
            free(block)
        return block.text()

    def correction(self) -> str:
        """The same recursion for another gradient, with the stored factors."""
        form, block, nz = self.form, self.block_type(self.constants), self.form.nz
        to_go, on_step = Quadratic.of(nz), Quadratic.of(nz + form.nu)
        for number, (row, centring) in enumerate(zip(form.rows, self.sides.corrected(block), strict=True)):
            entries = row.entries
            on_next = form.is_on_next(entries)
            slope = form.on_next(entries) if on_next else form.through_next(block, f"row_normal_{number}", entries)
            (to_go if on_next else on_step).add(slope, [0.0] * len(slope), centring)
        ahead = [block.sum(f"ahead_{i}", [(Symbol(f"p[{i}]"), 1.0), *own]) for i, own in enumerate(to_go.gradient)]
        pairs = enumerate(zip(on_step.gradient, self._carried_back(block, ahead), strict=True))
        behind, change = self._minimised(block, [block.sum(f"h_{j}", [*own, *carried]) for j, (own, carried) in pairs])
        feedforward = [
            block.sum(f"feedforward_{i}", [(Symbol(f"stage->feedforward[{i}]"), 1.0), (change[i], 1.0)])
            for i in range(form.nu)
        ]
        block.store("stage->feedforward", feedforward)
        block.carry("p", behind)
        return block.text()

    def rollout(self, function: str) -> str:
        """The changes that the feedback gives. "advance" keeps them, and "predict" only looks at them."""
        form, block = self.form, self.block_type(self.constants)
        z = symbols("z", form.nz)
        u = self.fed_back(block, "u", z, symbols("stage->feedforward", form.nu))
        following = self._following(block, z, u)
        if function == "advance":
            block.store("stage->feedforward", u)
            block.store("stage->next_change", following[: form.nx])
        self.sides.stepped(block, function, form.stacked(z, u, following, signals=False))
        block.carry("z", following)
        return block.text()

    def feedback(self) -> str:
        """The input that is optimal without constraints, from the state `z` itself."""
        form, block = self.form, self.block_type(self.constants)
        block.store("wanted", self.fed_back(block, "u", symbols("z", form.nz), symbols("stage->feedforward", form.nu)))
        return block.text()

    def simulation(self) -> str:
        """One step under the clipped input, and each side's distance from its limit."""
        form, block = self.form, self.block_type(self.constants)
        z, u = symbols("z", form.nz), symbols("stage->u", form.nu)
        following = self.simulated(block, z, u)
        block.store("stage->next", following)
        wanted, clipped = (form.stacked(z, inputs, following, True) for inputs in (symbols("wanted", form.nu), u))
        self.sides.placed(block, wanted, clipped)
        block.carry("z", following + block.apply("older", form.transition[form.nx :], [*z, *u]))
        return block.text()

    def by_sides(self, write: Callable[[StraightLine], None]) -> str:
        block = self.block_type(self.constants)
        write(block)
        return block.text()

    def fed_back(self, block: StraightLine, name: str, z: Vector, start: Vector | None = None) -> list[Value]:
        """start + K z"""
        return block.apply(name, self.gain, z, start)

    def simulated(self, block: StraightLine, z: Vector, u: Vector) -> list[Value]:
        """x_{k+1}, with the signals' part."""
        stack = self.form.stacked(z, u, [0.0] * self.form.nz, signals=True)
        return block.apply("next", in_c(self.problem.dynamics), stack)

    def _following(self, block: StraightLine, z: Vector, u: Vector) -> list[Value]:
        """F (z, u)"""
        return block.apply("next", self.form.transition, [*z, *u])

    def _carried_back(self, block: StraightLine, ahead: Vector) -> list[Products]:
        """F' ahead"""
        return [list(zip(column, ahead, strict=True)) for column in self.columns]

    def _minimised(self, block: StraightLine, gradient: Vector) -> tuple[list[Value], list[Value]]:
        """For a gradient by (z, u): that by z at the best input, and that input."""
        nz, places = self.form.nz, triangle(self.form.nu)
        factor = dict(zip(places, symbols("stage->factor", len(places)), strict=True))
        behind = block.apply("behind", transposed(self.gain, nz), gradient[nz:], gradient[:nz])
        return behind, solved(block, "correction", factor, gradient[nz:])

    def _drift(self, block: StraightLine) -> list[Value]:
        """The signals' part of x_{k+1}."""
        form = self.form
        zeros = form.stacked([0.0] * form.nz, [0.0] * form.nu, [0.0] * form.nz, signals=True)
        return block.apply("drift", in_c(self.problem.dynamics), zeros)

    def _add_stage(self, block: StraightLine, drift: Vector, to_go: Quadratic, on_step: Quadratic) -> None:
        """The stage's cost and rows: to `to_go` what depends on the next state alone, and the rest to `on_step`."""
        form, nz = self.form, self.form.nz
        stack = form.iterate

        block.label("Replace each row by a weight and a slope.")
        models = list(zip(form.rows, self.sides.linearised(block, stack), strict=True))

        block.label("Add what depends on the next state alone to the cost to go.")
        self._add_tracking(block, stack, drift, to_go, on_step)
        self._add_squares(block, "effort", self.problem.effort, stack, on_step)
        for i in self.problem.flat_inputs:
            first, later = (block.expression(proximal_weights(self.problem, start)[i]) for start in (True, False))
            proximal = block.define(f"proximal_{i}", f"(barrier == 0) ? {first} : {later}")
            on_step.hessian[nz + i, nz + i].append((proximal, 1.0))
        linear = in_c(self.problem.linear_cost)[0]
        ahead = self.problem.stack["next"]  # with `linear_terminal`, it may have both the next state and an input
        parts = [
            [x if (ahead.start <= j < ahead.stop) == own else 0.0 for j, x in enumerate(linear)]
            for own in (True, False)
        ]
        terms: list[tuple[StageRow | None, Vector, tuple[Value, Value]]] = [(None, part, (0.0, 1.0)) for part in parts]
        terms += [(row, row.entries, model) for row, model in models]
        for number, (row, entries, (weight, factor)) in enumerate(terms):
            on_next = form.is_on_next(entries)
            slope = form.on_next(entries) if on_next else form.through_next(block, f"row_normal_{number}", entries)
            (to_go if on_next else on_step).add(slope, self._weighted(block, number, row, slope, weight), factor)
        if self.problem.t_rel:
            self._add_cost(block, [(block.sum("linear_cost", zip(linear, stack, strict=True)), 1.0)])

    def _weighted(self, block: StraightLine, number: int, row: StageRow | None, slope: Vector, weight: Value) -> Vector:
        """What a row's slope is multiplied by in the Hessian."""
        return [block.sum(f"weighted_row_{number}_{i}", [(weight, entry)]) for i, entry in enumerate(slope)]

    def _add_tracking(
        self, block: StraightLine, stack: Vector, drift: Vector, to_go: Quadratic, on_step: Quadratic
    ) -> None:
        problem = self.problem
        on_next = all(map(self.form.is_on_next, in_c(problem.tracking.errors)))
        total = to_go if on_next else on_step
        if not on_next:  # the errors are then taken by (z, u), and need the next state that those lead to
            following, stack = stack[problem.stack["next"]], list(stack)
            stack[problem.stack["next"]] = block.either("reached", "barrier == 0", lambda _: drift, lambda _: following)
        if problem.terminal_tracking is problem.tracking:
            self._add_squares(block, "error", problem.tracking, stack, total)
            return

        def added(block: StraightLine, squares: Squares) -> Vector:
            own = Quadratic(
                {key: [*value] for key, value in total.hessian.items()}, [[*value] for value in total.gradient]
            )
            self._add_squares(block, "error", squares, stack, own)
            return own.summed(block, "tracked_hessian", "tracked_gradient")

        terminal, stage = (partial(added, squares=squares) for squares in (problem.terminal_tracking, problem.tracking))
        merged = Quadratic.of(len(total.gradient), block.either("tracked", LAST_STEP, terminal, stage))
        total.hessian.update(merged.hessian)
        total.gradient[:] = merged.gradient

    def _add_squares(self, block: StraightLine, name: str, squares: Squares, stack: Vector, total: Quadratic) -> None:
        form, rows, size = self.form, in_c(squares.errors), len(total.gradient)
        weight = [
            [block.sum(f"{name}_weight_{i}", [(entry, 2.0)]) for entry in row]
            for i, row in enumerate(in_c(squares.weight))
        ]
        errors = block.apply(name, rows, stack)
        weighted = block.apply(f"weighted_{name}", weight, errors)
        slopes = [
            form.on_next(row) if size == form.nz else form.through_next(block, f"{name}_slope_{i}", row)
            for i, row in enumerate(rows)
        ]
        for i, (slope, factor) in enumerate(zip(slopes, weighted, strict=True)):
            total.add(slope, block.apply(f"weighted_{name}_slope_{i}", transposed(slopes, size), weight[i]), factor)
        if self.problem.t_rel:
            self._add_cost(block, [(block.sum(f"{name}_squares", zip(errors, weighted, strict=True)), 0.5)])

    def _add_cost(self, block: StraightLine, products: Products) -> None:
        for value, factor in products:
            if value != 0.0:
                block.line(f"cost += {'0.5f * ' * (factor == 0.5)}{block.expression(value)};")

    def _free(self, block: StraightLine, hessian: Matrix, gradient: Vector) -> Vector:
        """H_uu = L D L', which is stored with 1 / D on its diagonal. Rounding can make a pivot negative."""
        nz, nu = self.form.nz, self.form.nu
        repeated = self.form.repeated
        later: Value = block.define("is_later", "(k > 0) ? 1.0f : 0.0f") if repeated else 0.0
        first = block.sum("is_first", [(1.0, 1.0), (-later, 1.0)])
        if repeated:
            hessian, gradient = _with_variables_held(block, hessian, gradient, nz, repeated, first, later)
        factor: dict[tuple[int, int], Value] = {}
        scaled: dict[tuple[int, int], Value] = {}
        for i, j in triangle(nu):
            products = [(hessian[nz + i][nz + j], 1.0), *((-scaled[i, m], factor[j, m]) for m in range(j))]
            scaled[i, j] = block.sum(f"LD_{i}_{j}", products)
            if i == j:
                pivot = f"{self.problem.name}_abs({block.expression(scaled[i, i])})"
                if self.guards_pivots and i:
                    pivot = f"({pivot} + (6.0e-8f * {block.expression(hessian[nz + i][nz + i])}))"
                factor[i, i] = block.define(
                    f"inverse_{i}", f"{block.expression(first if i in repeated else 1.0)} / {pivot}"
                )
            else:
                factor[i, j] = block.sum(f"L_{i}_{j}", [(scaled[i, j], factor[j, j])])
        block.store("stage->factor", list(factor.values()))
        feedforward = solved(block, "feedforward", factor, gradient[nz:])
        block.store("stage->feedforward", feedforward)
        for j in range(nz):
            gain = solved(block, f"K_{j}", factor, hessian[j][nz:])
            for i, value in enumerate(gain):
                whole = block.sum(f"whole_K_{i}_{j}", [(value, 1.0), (later, float(repeated.get(i) == j))])
                block.line(f"stage->gain[{i * nz + j}] = {block.expression(whole)};")
            for i in range(j, nz):
                entry = block.sum(
                    f"earlier_P_{i}_{j}", [(hessian[i][j], 1.0), *zip(hessian[i][nz:], gain, strict=True)]
                )
                block.line(f"to_go->hessian[{triangle(nz).index((i, j))}] = {block.expression(entry)};")
            entry = block.sum(f"earlier_p_{j}", [(gradient[j], 1.0), *zip(gradient[nz:], gain, strict=True)])
            block.line(f"to_go->gradient[{j}] = {block.expression(entry)};")
        return []

    def _held(self, block: StraightLine, hessian: Matrix, gradient: Vector) -> Vector:
        """The input repeats the last one: K selects it, and a factor of 0 keeps the feedforward at 0."""
        form, nz = self.form, self.form.nz
        gain = [[float(j >= form.nx and form.memory[j - form.nx] == (i, 0)) for j in range(nz)] for i in range(form.nu)]
        closed = [[float(i == j) for i in range(nz)] + [row[j] for row in gain] for j in range(nz)]
        products = [block.apply(f"HK_{j}", hessian, column) for j, column in enumerate(closed)]
        entries = [block.sum(f"held_P_{i}_{j}", zip(closed[i], products[j], strict=True)) for i, j in triangle(nz)]
        behind = block.apply("held_p", closed, gradient)
        block.store("stage->factor", [0.0] * len(triangle(form.nu)))
        block.store("stage->feedforward", [0.0] * form.nu)
        block.store("stage->gain", [entry for row in gain for entry in row])
        block.store("to_go->hessian", entries)
        block.store("to_go->gradient", behind)
        return []


def _with_variables_held(
    block: StraightLine,
    hessian: Matrix,
    gradient: Vector,
    nz: int,
    repeated: dict[int, int],
    first: Value,
    later: Value,
) -> tuple[Matrix, Vector]:
    """The quadratic in (z, u) after each variable is replaced by `first` x itself + `later` x its place in z.

    At a later step it is then left with a pivot of 1 and nothing else.
    """
    size = len(gradient)
    columns: list[list[Value]] = [[float(i == j) for i in range(size)] for j in range(size)]
    for i, place in repeated.items():
        columns[nz + i][nz + i] = first
        columns[place][nz + i] = later
    products = [block.apply(f"HT_{j}", hessian, column) for j, column in enumerate(columns)]
    entries = [
        block.sum(
            f"pinned_{i}_{j}",
            [*zip(columns[i], products[j], strict=True), (later, float(i == j and i - nz in repeated))],
        )
        for i, j in triangle(size)
    ]
    return _unpacked([*entries, *block.apply("pinned_h", columns, gradient)], size)


def _copied(block: StraightLine, number: int, value: Value) -> Value:
    """A state that is only passed on, as in a delay, leaves an entry of `to_go` as it is, and that is overwritten."""
    is_stored = isinstance(value, Symbol) and value.text.startswith("to_go->")
    return block.define(f"passed_on_{number}", block.expression(value)) if is_stored else value


def solved(block: StraightLine, name: str, factor: dict[tuple[int, int], Value], right: Vector) -> list[Value]:
    """-(L D L')^-1 right"""
    forward: list[Value] = []
    for i, entry in enumerate(right):
        forward.append(
            block.sum(f"{name}_forward_{i}", [(entry, 1.0), *((-factor[i, m], forward[m]) for m in range(i))])
        )
    solution: dict[int, Value] = {}
    for i in reversed(range(len(right))):
        later = ((-factor[m, i], solution[m]) for m in solution)
        solution[i] = block.sum(f"{name}_{i}", [(-forward[i], factor[i, i]), *later])
    return [solution[i] for i in range(len(right))]


Passes = RiccatiPasses  # its name up to release 0.3
