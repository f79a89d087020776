"""The passes for a large stage, whose code grows with the entries of F and not with the cube of its size.

F, F' and the solution with the factors are each printed once, as functions. The loops of looped.c.j2 call them for the
rows of a matrix, and every pass shares them. That takes more instructions than straight-line code, and far less ROM.
"""

import textwrap
from dataclasses import dataclass
from functools import partial

from certmpc.codegen.straight_line import Constants, Matrix, StraightLine, Symbol, Value, Vector, symbols
from certmpc.solvers.interior.form import StageForm, StageRow
from certmpc.solvers.interior.riccati import LAST_STEP, Products, Quadratic, RiccatiPasses, solved, triangle
from certmpc.solvers.interior.sides import Sides

BYTES_A_PRODUCT, BYTES_A_PAIR = 10, 450  # of straight-line code
MOST_STRAIGHT_BYTES = 40_000  # beyond this, GCC's time grows much faster than the code
_FEW_INPUTS = 14  # up to which the compiler is asked to unroll the factorisation of H_uu
_WIDTH = 96
_WIDE = 3  # a row's part of the Hessian is a loop if it has over so many products for each variable


@dataclass(frozen=True)
class LoopedView:
    """For looped.c.j2: the bodies of its functions. If it `pins`, some step repeats an earlier input."""

    transition: str
    transposed: str
    solution: str
    constants: list[float]
    is_scheduled: bool
    guards_pivots: bool
    has_drift: bool
    has_few_inputs: bool
    has_wide_rows: bool
    pins: bool


def straight_bytes(form: StageForm) -> int:
    """An estimate of the code of `RiccatiPasses`, without printing it."""
    nz, nu, scratch = form.nz, form.nu, StraightLine(Constants())
    entries = sum(_count(row) for row in form.transition[: form.nx])
    products = 3 * nz * entries // 2 + ((nz + nu) ** 3 - nz**3) // 6 + nz * nu * nu // 2
    for row in form.rows:
        slope = row.entries if form.is_on_next(row.entries) else form.through_next(scratch, "", row.entries)
        products += _count(slope) * (_count(slope) + 7) // 2
    return BYTES_A_PRODUCT * products + BYTES_A_PAIR * sum(row.end - row.first_side for row in form.rows)


def passes_for(form: StageForm, sides: Sides | None = None, guards_pivots: bool = False) -> RiccatiPasses:
    kind = LoopedPasses if straight_bytes(form) > MOST_STRAIGHT_BYTES else RiccatiPasses
    return kind(form, sides, guards_pivots)


def looped_view(passes: RiccatiPasses) -> LoopedView | None:
    """After their factorisation has been printed. None for straight-line passes."""
    return passes.view() if isinstance(passes, LoopedPasses) else None


class _CopyingBlock(StraightLine):
    """It copies a whole array by a call."""

    def store(self, place: str, values: Vector) -> None:
        if (source := _array_of(values)) and source != place:
            self.line(f"copy_floats({source}, {len(values)}, {place});")
        else:
            super().store(place, values)


class LoopedPasses(RiccatiPasses):
    """`constants.products` counts those that the functions carry out too."""

    block_type = _CopyingBlock

    def __init__(self, form: StageForm, sides: Sides | None = None, guards_pivots: bool = False) -> None:
        super().__init__(form, sides, guards_pivots)
        self._is_scheduled = any(isinstance(entry, Symbol) for column in self.columns for entry in column)
        self._model = "&c[0], " * self._is_scheduled + "transition_constants"
        self._entries = sum(map(_count, self.columns))
        self._wide_rows: list[tuple[StageRow, Vector, Value]] = []

    def view(self) -> LoopedView:
        form, constants = self.form, Constants()

        def product(matrix: Matrix, entries: list[str]) -> str:
            block = StraightLine(constants)
            vector = [block.define(f"v_{i}", entry) for i, entry in enumerate(entries)]
            for i, row in enumerate(matrix):
                value = block.sum(f"sum_{i}", zip(row, vector, strict=True))
                block.line(f"result[{i}] = {block.expression(value)};")
            return block.text()

        solution, places = StraightLine(constants), triangle(form.nu)
        factor = dict(zip(places, symbols("factor", len(places)), strict=True))
        solution.store("result", solved(solution, "u", factor, symbols("right", form.nu)))
        return LoopedView(
            transition=product(
                form.transition, [*(f"z[{i}]" for i in range(form.nz)), *(f"u[{i}]" for i in range(form.nu))]
            ),
            transposed=product(self.columns, [f"ahead[{i} * stride]" for i in range(form.nz)]),
            solution=solution.text(),
            constants=list(constants.values) or [0.0],
            is_scheduled=self._is_scheduled,
            guards_pivots=self.guards_pivots,
            has_drift=_count(self._drift(StraightLine(Constants()))) > 0,
            has_few_inputs=form.nu <= _FEW_INPUTS,
            has_wide_rows=bool(self._wide_rows),
            pins=self.sides.blocked or bool(form.repeated),
        )

    def factorisation(self) -> str:
        block, nz, nu = StraightLine(self.constants), self.form.nz, self.form.nu
        drift = self._drift(block)
        to_go = Quadratic.of(nz)
        on_step = Quadratic.of(nz + nu)
        self._wide_rows = []
        self._add_stage(block, drift, to_go, on_step)
        self._add_to(block, "to_go->", "P", to_go)

        block.label("Carry it back through the dynamics. The first pass starts from zeros, which the signals leave.")
        padded = [*drift, *[0.0] * len(self.form.memory)]
        shift = f"barrier, {_array(block, 'drifted', padded)}, " if _count(drift) else ""
        block.line("step_cost whole;")
        block.line(f"carry_back({self._model}, to_go, {shift}&whole);")
        self._add_to(block, "whole.", "H", on_step)

        block.label("Minimise over the input.")
        if self.sides.blocked:
            every = {i: self.form.nx + self.form.memory.index((i, 0)) for i in range(nu)}
            free = partial(self._minimum, repeated=self.form.repeated)
            block.either("minimum", "input_is_free(k) != 0", free, partial(self._repeated, places=every))
        else:
            self._minimum(block, self.form.repeated)
        self.constants.products += (2 * nz + nu + 1) * self._entries + nu**3 // 6 + (nz + 1) * nu * (nu + nz // 2 + 1)
        return block.text()

    def fed_back(self, block: StraightLine, name: str, z: Vector, start: Vector | None = None) -> list[Value]:
        nu = self.form.nu
        arguments = (
            f"stage->gain, {_array(block, f'{name}_state', z)}, {_array(block, f'{name}_start', start or [0.0] * nu)}"
        )
        return self._called(block, "feed_back", arguments, f"{name}_fed_back", nu, nu * self.form.nz)

    def simulated(self, block: StraightLine, z: Vector, u: Vector) -> list[Value]:
        parts = enumerate(zip(self._following(block, z, u), self._drift(block), strict=False))
        return [block.sum(f"next_{i}", [(moved, 1.0), (drift, 1.0)]) for i, (moved, drift) in parts]

    def _following(self, block: StraightLine, z: Vector, u: Vector) -> list[Value]:
        arguments = f"{self._model}, {_array(block, 'state', z)}, {_array(block, 'input', u)}"
        return self._called(block, "times_transition", arguments, "following", self.form.nz, self._entries)

    def _carried_back(self, block: StraightLine, ahead: Vector) -> list[Products]:
        arguments = f"{self._model}, {_array(block, 'ahead', ahead)}, 1"
        carried = self._called(block, "times_transposed", arguments, "carried", len(self.columns), self._entries)
        return [[(value, 1.0)] for value in carried]

    def _minimised(self, block: StraightLine, gradient: Vector) -> tuple[list[Value], list[Value]]:
        nz, nu = self.form.nz, self.form.nu
        by_state = _array(block, "by_state", gradient[:nz])
        by_input = _array(block, "by_input", gradient[nz:])
        behind = self._called(block, "pull_back", f"stage->gain, {by_input}, {by_state}", "behind", nz, nu * nz)
        return behind, self._called(block, "best_input", f"stage->factor, {by_input}", "correction", nu, nu * nu)

    def _weighted(self, block: StraightLine, number: int, row: StageRow | None, slope: Vector, weight: Value) -> Vector:
        if row is None or _count(slope) * (_count(slope) + 1) // 2 <= _WIDE * len(slope):
            return super()._weighted(block, number, row, slope, weight)
        self._wide_rows.append((row, slope, weight))
        return [0.0] * len(slope)

    def _called(
        self, block: StraightLine, function: str, arguments: str, name: str, size: int, products: int
    ) -> list[Value]:
        """The array that a function writes to its last argument."""
        block.line(f"float {name}[{size}];")
        block.line(f"{function}({arguments}, {name});")
        self.constants.products += products
        return symbols(name, size)

    def _add_to(self, block: StraightLine, owner: str, name: str, added: Quadratic) -> None:
        """Adds the terms, and the wide rows that have as many variables, to a quadratic in memory."""
        size = len(added.gradient)
        places = symbols(f"{owner}hessian", len(added.hessian)) + symbols(f"{owner}gradient", size)
        for i, (place, products) in enumerate(zip(places, [*added.hessian.values(), *added.gradient], strict=True)):
            if (total := block.sum(f"{name}_{i}", [(place, 1.0), *products])) != place:
                block.line(f"{block.expression(place)} = {block.expression(total)};")

        def add_rows(own: StraightLine, terminal: bool) -> Vector:
            for i, (row, slope, weight) in enumerate(self._wide_rows):
                if len(slope) == size and bool(row.constraint and row.constraint.terminal) == terminal:
                    normal = _array(own, f"normal_{i}", slope)
                    own.line(f"add_row({normal}, {size}, {own.expression(weight)}, {owner}hessian);")
                    self.constants.products += 0 if terminal else len(added.hessian)
            return []

        for terminal, test in ((False, "barrier != 0"), (True, f"(barrier != 0) && ({LAST_STEP})")):
            block.either(name, test, partial(add_rows, terminal=terminal), lambda _: [])

    def _minimum(self, block: StraightLine, repeated: dict[int, int]) -> Vector:
        def free(own: StraightLine) -> Vector:
            own.line("minimise(&whole, stage, to_go);")
            return []

        if not repeated:
            return free(block)
        return block.either("variables", "k > 0", partial(self._repeated, places=repeated), free)

    def _repeated(self, block: StraightLine, places: dict[int, int]) -> Vector:
        """These inputs repeat their places in z: K selects those, and a factor of 0 keeps the feedforward at 0."""
        for i, place in places.items():
            block.line(f"pin(&whole, N_Z + {i}, {place});")
        block.line("minimise(&whole, stage, to_go);")
        for i, place in places.items():
            block.line(f"stage->gain[{i * self.form.nz + place}] = 1.0f;")
            block.line(f"stage->factor[{len(triangle(i + 1)) - 1}] = 0.0f;")
        return []


def _count(entries: Vector) -> int:
    return sum(entry != 0.0 for entry in entries)


def _array(block: StraightLine, name: str, values: Vector) -> str:
    """The C for an array of the values, which is a new one unless they are the start of one already."""
    if place := _array_of(values):
        return place
    line = f"const float {name}[{len(values)}] = {{{', '.join(map(block.expression, values))}}};"
    block.line(textwrap.fill(line, _WIDTH, subsequent_indent="    ", break_on_hyphens=False))
    return name


def _array_of(values: Vector) -> str | None:
    """The array whose first entries they are, if there is one."""
    place = values[0].text.removesuffix("[0]") if isinstance(values[0], Symbol) else None
    return place if place and list(values) == symbols(place, len(values)) else None
