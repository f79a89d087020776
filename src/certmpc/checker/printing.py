"""The passes as pieces of C: the statements, and the declarations that give their names a meaning at step k.

The pieces expect `point`, and an array of the moves' deviations from the operating point.
"""

import textwrap
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap

from certmpc.arrays import Array
from certmpc.checker.passes import CARRIED, Passes
from certmpc.ctext.statements import arrays_read, arrays_written, assignments
from certmpc.ctext.syntax import plus
from certmpc.model.problem import Problem

_LOCAL = ("error", "weighted_error", "costate", "effort", "weighted_effort", "linear_cost")
_UNROLLED_TERMS = 400  # over the whole horizon: a few kilobytes of code
_TERMS_A_ROW = 8  # its tests take about as much code as so many terms


@dataclass(frozen=True)
class PassCode:
    """`start` goes before both loops, `*_names` at the head of a loop's body, and the statements after them.

    The caller declares `state`, and in the backward loop `residual`, `value` and the multipliers.
    """

    start: str
    forward_names: str
    forward: str
    backward_names: str
    backward: str


class StepNames:
    """C expressions for a step's variables. Without `parameters`, all of those are at the operating point."""

    def __init__(self, problem: Problem, moves: str = "moves", parameters: bool = True) -> None:
        self.problem, self.moves, self.parameters = problem, moves, parameters
        used = problem.coefficients.variables()
        self.coefficient_step = "k" if any(problem.all_scheduling[i].preview for i in used) else "0"

    def move(self, step: str) -> str:
        """The number of the move that a step applies."""
        if self.problem.n_moves < self.problem.horizon:
            return f"{self.problem.name}_move({step})"
        return step if step.isalnum() else f"({step})"

    def origin(self, part: str) -> Array:
        return self.problem.origin[self.problem.stack[part]]

    def first_state(self) -> str:
        """Fills the head of `state`."""
        lines = (f"state[{i}] = {plus(f'point->values[{i}]', -x)};" for i, x in enumerate(self.origin("x")))
        return "\n".join(lines)

    def previous(self) -> str:
        """Declares the deviation of u_{-1}."""
        if not self.parameters:
            return "static const float previous[N_INPUTS] = {0};"
        if not self.origin("u").any():
            return "const float *previous = point->previous;"
        return _array("previous", (plus(f"point->previous[{i}]", -u) for i, u in enumerate(self.origin("u"))))

    def signals(self, part: str) -> list[str]:
        """The deviations of the disturbances or the references. `ahead` points k values in."""
        columns = self.problem.layout.disturbance if part == "w" else self.problem.layout.reference
        places = (f"{'ahead' if steps[-1] > steps[0] else 'point->values'}[{steps[0]}]" for steps in columns.T)
        return [plus(place, -origin) for place, origin in zip(places, self.origin(part), strict=True)]

    def declarations(self, used: Collection[str], writes_next: bool = False) -> Iterator[str]:
        """Of the parts of the stack that are `used`, and of the coefficients `c`."""
        layout = self.problem.layout
        pointers = {
            "c": f"const float *c = point->coefficients[{self.coefficient_step}];",
            "x": "const float *x = &state[k * N_STATES];",
            "next": f"{'' if writes_next else 'const '}float *next = &state[(k + 1) * N_STATES];",
            "u": f"const float *u = &{self.moves}[{self.move('k')} * N_INPUTS];",
            "last": f"const float *last = (k == 0) ? previous : &{self.moves}[{self.move('k - 1')} * N_INPUTS];",
        }
        yield from (line for name, line in pointers.items() if name in used)
        if "delayed" in used:
            yield _array("delayed", starmap(self._delayed, self.problem.taps))
        signals = {"w": layout.disturbance, "ref": layout.reference}
        if any((columns[-1] > columns[0]).any() for part, columns in signals.items() if part in used):
            yield "const float *ahead = &point->values[k];"
        yield from (_array(part, self.signals(part)) for part in signals if part in used)

    def _delayed(self, i: int, delay: int) -> str:
        if not delay:
            return "0.0f"
        oldest = self.problem.layout.past[delay - 1, i]
        past = plus(f"point->values[{oldest} - k]", -self.origin("u")[i]) if self.parameters else "0.0f"
        return f"(k < {delay}) ? ({past}) : {self.moves}[({self.move(f'k - {delay}')} * N_INPUTS) + {i}]"


def pass_code(
    names: StepNames, passes: Passes, forward_also: Collection[str] = (), also: Collection[str] = ()
) -> PassCode:
    """The caller's own lines read `forward_also` in the forward loop, and `also` in the backward loop."""
    read, written = arrays_read(passes.backward) | set(also), arrays_written(passes.backward)
    start = [names.previous()] if "last" in read else []
    start += [_array(name, ["0.0f"] * written[name], const=False) for name in CARRIED if name in written]
    start += [f"float by_delayed_at[HORIZON * {_n_taps(names.problem)}];"] if "by_delayed" in written else []
    forward_names = names.declarations({"next", *arrays_read(passes.advance), *forward_also}, writes_next=True)
    backward_names = [
        *names.declarations(read),
        *(f"float {name}[{written[name]}];" for name in _LOCAL if name in written),
    ]
    if "by_delayed" in written:
        backward_names.append(f"float *by_delayed = &by_delayed_at[k * {_n_taps(names.problem)}];")
        backward_names.append(_future_delayed(names.problem, passes))
    backward = [_held(names.problem)] if "held" in read else []
    backward += [at_last_step(assignments(passes.terminal), assignments(passes.stage)), assignments(passes.adjoint)]
    pieces = start, forward_names, [assignments(passes.advance)], backward_names, backward
    return PassCode(*("\n".join(filter(None, lines)) for lines in pieces))


def unrolls_steps(problem: Problem, passes: Passes) -> bool:
    """Whether a loop over the steps is short enough to unroll. The compiler then settles each test on k."""
    terms = sum(len(statement.terms) for statement in passes.advance + passes.stage + passes.adjoint)
    return problem.horizon * terms + _TERMS_A_ROW * len(problem.rows) <= _UNROLLED_TERMS


def at_last_step(terminal: str, stage: str) -> str:
    """Lines for k = T - 1, and lines for the other steps."""
    if terminal == stage:
        return stage
    last, others = (textwrap.indent(lines, "    ") for lines in (terminal, stage))
    return f"if (k == (HORIZON - 1)) {{\n{last}\n}} else {{\n{others}\n}}"


def _n_taps(problem: Problem) -> str:
    return str(len(problem.taps)) if problem.stack.further else "N_INPUTS"


def _future_delayed(problem: Problem, passes: Passes) -> str:
    written = {statement.target for statement in passes.adjoint}
    entries = (
        f"((k + {delay}) < HORIZON) ? by_delayed[({delay} * {_n_taps(problem)}) + {j}] : 0.0f"
        if ("by_delayed", j) in written
        else "0.0f"
        for j, (_, delay) in enumerate(problem.taps)
    )
    return _array("future_delayed", entries)


def _held(problem: Problem) -> str:
    move = f"{problem.name}_move"
    goes_on = f"const int goes_on = (k < (HORIZON - 1)) && ({move}(k + 1) == {move}(k));"
    return f"{goes_on}\n" + _array("held", (f"(goes_on != 0) ? residual[{i}] : 0.0f" for i in range(problem.n_inputs)))


def _array(name: str, entries: Iterable[str], const: bool = True) -> str:
    items = list(entries)
    head, joined = f"{'const ' * const}float {name}[{len(items)}] = ", ", ".join(items)
    return head + (f"{{{joined}}};" if len(joined) < 72 else "{\n    " + ",\n    ".join(items) + "\n};")
