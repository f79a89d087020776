"""The calls of sides.c.j2's functions for the rows of a stage."""

from collections.abc import Callable, Iterator, Sequence

from certmpc.codegen.straight_line import StraightLine, Symbol, Value, Vector
from certmpc.ctext.syntax import comment
from certmpc.solvers.interior.form import StageForm, StageRow


class Sides:
    """Each method writes into a block, for rows in the order of `form.rows`. If it `yields`, so do its hard rows."""

    def __init__(self, form: StageForm, yields: bool = False) -> None:
        self.yields = yields
        self.form, self.blocked = form, form.problem.n_moves < form.problem.horizon

    def linearised(self, block: StraightLine, stack: Vector) -> list[tuple[Value, Value]]:
        """Each row's weight in the Hessian, and its share of the gradient."""

        def model(block: StraightLine, row: StageRow, name: str) -> list[Value]:
            value = block.sum(f"value_{name}", zip(row.entries, stack, strict=True))
            for side, call in self._calls(block, row, "linearise", value):
                block.line(f"const side_model model_{name}_{side} = {call}, &cost);")
            models = [(f"model_{name}_{side}", float(sign)) for side, sign in enumerate(row.signs)]
            weight = block.sum(f"row_weight_{name}", ((Symbol(f"{model}.weight"), 1.0) for model, _ in models))
            return [weight, block.sum(f"row_slope_{name}", ((Symbol(f"{m}.slope"), sign) for m, sign in models))]

        values = self._grouped(block, "barrier", "barrier != 0", model, 2)
        return list(zip(values[::2], values[1::2], strict=True))

    def corrected(self, block: StraightLine) -> list[Value]:
        """What the corrector adds to each row's share of the gradient."""

        def slope(block: StraightLine, row: StageRow, name: str) -> list[Value]:
            calls = self._calls(block, row, "correct")
            parts = [block.define(f"centring_{name}_{side}", f"{call}, target)") for side, call in calls]
            return [block.sum(f"row_slope_{name}", zip(parts, map(float, row.signs), strict=True))]

        return self._grouped(block, "corrector", None, slope, 1)

    def stepped(self, block: StraightLine, function: str, changes: Vector) -> None:
        """`function` is "predict" or "advance", and `changes` the stack's."""

        def step(block: StraightLine, row: StageRow, name: str) -> list[Value]:
            change = block.sum(f"change_{name}", zip(row.entries, changes, strict=True))
            for _, call in self._calls(block, row, function, change):
                block.line(f"{call}, &found);")
            return []

        self._grouped(block, function, None, step, 0)

    def placed(self, block: StraightLine, wanted: Vector, clipped: Vector) -> None:
        """Give each side its limit and its distance from it: an input's own before clipping, the others after."""

        def place(block: StraightLine, row: StageRow, name: str) -> list[Value]:
            value = block.sum(f"value_{name}", zip(row.entries, clipped if row.constraint else wanted, strict=True))
            block.line(
                f"const row_limits limits_{name} = limits_of(point, move, {row.number}); /* {comment(row.label)} */"
            )
            for side, sign in enumerate(row.signs):
                bound = f"limits_{name}.upper" if sign > 0 else f"-limits_{name}.lower"
                outward = block.expression(value if sign > 0 else -value)
                block.line(f"place({self._side(row, side)}, {bound}, {outward}, limits_{name}.scale, &found);")
            if self.yields and row.is_hard_constraint:
                block.line(f"{row.owner}give[{row.hard_place}] = 0.0f; /* as in training */")
            return []

        self._grouped(block, "place", None, place, 0)

    def started(self, block: StraightLine) -> None:
        def start(block: StraightLine, row: StageRow, name: str) -> list[Value]:
            for _, call in self._calls(block, row, "start"):
                block.line(f"complementarity += {call}, root);")
            return []

        self._grouped(block, "start", None, start, 0)

    def handed_over(self, block: StraightLine) -> None:
        def multiplier(block: StraightLine, row: StageRow, name: str) -> list[Value]:
            parts = ((Symbol(f"{self._side(row, side)[1:]}.multiplier"), float(s)) for side, s in enumerate(row.signs))
            block.line(f"multipliers[{row.number}] = {block.expression(block.sum(f'signed_{name}', parts))};")
            return []

        self._grouped(block, "multiplier", None, multiplier, 0)

    def _grouped(
        self,
        block: StraightLine,
        name: str,
        condition: str | None,
        write: Callable[[StraightLine, StageRow, str], list[Value]],
        count: int,
    ) -> list[Value]:
        """`count` values for each row, which are 0 at a step that does not have the row."""
        form, values = self.form, list[Value]()
        groups = [(form.input_rows, "input_is_free(k) != 0"), (form.path_rows, None)] if self.blocked else []
        groups = (groups or [(form.input_rows + form.path_rows, None)]) + [(form.terminal_rows, "k == (HORIZON - 1)")]
        for number, (rows, own) in enumerate(groups):

            def present(block: StraightLine, rows: Sequence[StageRow] = rows) -> list[Value]:
                return [value for row in rows for value in write(block, row, str(form.rows.index(row)))]

            def absent(_: StraightLine, rows: Sequence[StageRow] = rows) -> list[Value]:
                return [0.0] * (count * len(rows))

            tests = [test for test in (condition, own) if test]
            test = tests[0] if len(tests) == 1 else " && ".join(f"({test})" for test in tests)
            values += block.either(f"{name}_{number}", test, present, absent) if test else present(block)
        return values

    def _side(self, row: StageRow, side: int) -> str:
        return f"&{row.owner}sides[{row.first_side + side * row.pairs_a_side}]"

    def _calls(
        self, block: StraightLine, row: StageRow, function: str, value: Value | None = None
    ) -> Iterator[tuple[int, str]]:
        """Each side's call, without its last argument. The side sees `value` as positive outward."""
        constraint, kind, weights = row.constraint, "hard", list[Value]()
        if constraint and constraint.linear:
            kind, weights = "linear", [constraint.linear, 2 * constraint.quadratic]
        elif constraint and constraint.quadratic:
            kind, weights = "quadratic", [0.5 / constraint.quadratic]
        elif constraint and self.yields:
            kind, weights = "yielding", [Symbol(f"{row.owner}give[{row.hard_place}]")]
        for side, sign in enumerate(row.signs):
            outward = [] if value is None else [value if sign > 0 else -value]
            arguments = [self._side(row, side), *map(block.expression, [*outward, *weights])]
            yield side, f"{function}_{kind}({', '.join(arguments)}"
