"""The longest path through the states of a program: a block, and the values of its inputs."""

from collections import Counter
from dataclasses import dataclass
from math import inf
from operator import eq, ne
from typing import NamedTuple, TypeAlias

from certmpc.ecu.bound.operations import CONDITION, Compute, UnboundedError, Values, assign
from certmpc.ecu.bound.routine import BasicBlock, MachineCode, Routine, runs_of
from certmpc.ecu.emulator import INPUT, MEMORY, OUTPUT, STACK_TOP
from certmpc.ecu.image import Image, MemoryRegion

STATE_LIMIT = 2_000_000

_Inputs: TypeAlias = tuple[int | None, ...]
_State: TypeAlias = tuple[int, _Inputs]


class _Step(NamedTuple):
    """`cost` includes a callee, and is -inf where a loop has outrun its comment.

    `blind` counts the blocks since the last branch that known values or a comment had a say in.
    """

    state: _State
    cost: float
    successors: list[_State]
    blind: int


@dataclass(frozen=True)
class Bound:
    """What no call of the entry exceeds.

    Attributes:
        instructions: Counted as in `Execution`.
        stack_bytes: Likewise.

    Example:
        >>> print(bound.instructions >= execution.instructions.max())
        True
    """

    instructions: int
    stack_bytes: int


def static_bound(image: Image, state_limit: int = STATE_LIMIT) -> Bound:
    """The `Bound` of a call, for any content of its input and of RAM.

    Args:
        image: The program. Its `sources` must still exist: the comments that limit its loops are read from them.
        state_limit: The most states that the search may visit.

    Raises:
        UnboundedError: With the reason and the place.

    Example:
        >>> bound = certmpc.static_bound(image)
    """
    return Analysis(image, state_limit).bound()


class Analysis:
    """The same for any values of the image's `const volatile int` variables, with its code decoded once."""

    def __init__(self, image: Image, state_limit: int = STATE_LIMIT) -> None:
        self._image = image
        self._program = MachineCode(image)
        self._state_limit = state_limit

    def bound(self, **variables: int) -> Bound:
        image, program = self._image, self._program
        entry = program.routine(image.entry.address)
        known: Values = {program.isa.stack_pointer: STACK_TOP}
        known.update(zip(program.isa.arguments, (INPUT, OUTPUT, MEMORY), strict=True))  # any distinct addresses do
        search = _Search(program, image.rom_with(variables), self._state_limit)
        longest = search.longest(entry, tuple(map(known.get, entry.inputs)))
        if longest == -inf:
            raise UnboundedError(f"no path through {image.entry.name} keeps to the 'at most' comments")
        return Bound(int(longest), entry.stack_bytes + (1 + entry.calls) * program.isa.call_bytes)


class _Search:
    def __init__(self, program: MachineCode, rom: MemoryRegion, state_limit: int) -> None:
        self._program = program
        self._rom = rom
        self._state_limit = state_limit
        self._states = 0
        # Instructions from a state to the return; None while it is on the current path.
        self._remaining: dict[Routine, dict[_State, float | None]] = {}

    def longest(self, routine: Routine, inputs: _Inputs) -> float:
        """Depth first, without recursion: a path is as long as all of its loops unrolled."""
        remaining = self._remaining.setdefault(routine, {})
        start = (routine.function.address, inputs)
        path: list[_Step] = []
        state: _State | None = None if start in remaining else start
        while state or path:
            if state:
                self._states += 1
                if self._states > self._state_limit:
                    raise UnboundedError(self._too_many(routine, [step.state[0] for step in path] or [state[0]]))
                remaining[state] = None
                path.append(self._step(routine, state, path[-1].blind if path else 0))
            current, cost, successors, _ = path[-1]
            state = next((successor for successor in successors if successor not in remaining), None)
            if state is None:
                lengths = [length for to in successors if (length := remaining[to]) is not None]
                if len(lengths) < len(successors):
                    raise UnboundedError(self._endless(routine.blocks[current[0]].last))
                remaining[current] = cost + max(lengths, default=0)
                path.pop()
        total = remaining[start]
        assert total is not None
        return total

    def _step(self, routine: Routine, state: _State, blind: int) -> _Step:
        block = routine.blocks[state[0]]
        if blind > 2 * len(routine.blocks):
            raise UnboundedError(self._endless(block.last))
        values = {place: value for place, value in zip(block.inputs, state[1], strict=True) if value is not None}
        for assignment in block.assignments:
            assign(assignment, values, self._rom)
        cost: float = block.cost
        if block.call:
            cost += self.longest(block.call.callee, tuple(map(values.get, block.call.arguments)))
        ways = block.successors
        if len(ways) == 2 and CONDITION in values:
            ways, blind = ways[:1] if values[CONDITION] else ways[1:], 0
        elif block.limit:
            runs = values[runs_of(block.limit)] = values.get(runs_of(block.limit), 0) + 1
            if runs > block.limit.runs:
                return _Step(state, -inf, [], 0)
            blind = 0
        facts = _learned(block, values) if len(ways) == 2 else (values,)
        successors = [
            (way, tuple(map(known.get, routine.blocks[way].inputs))) for way, known in zip(ways, facts, strict=False)
        ]
        return _Step(state, cost, successors, blind + 1)

    def _endless(self, node: int) -> str:
        return f"a loop in {self._program.where(node)} ends on data, and no 'at most' comment limits it"

    def _too_many(self, routine: Routine, path: list[int]) -> str:
        busiest = routine.blocks[Counter(path).most_common(1)[0][0]].last
        return (
            f"more than {self._state_limit:,} states, last in {self._program.where(busiest)}: a loop ends "
            "on data and no 'at most' comment limits it, or there are too many paths to tell apart"
        )


def _learned(block: BasicBlock, values: Values) -> tuple[Values, Values]:
    """What is known on each way out of a branch on data.

    Where a register has just been found equal to a constant, a compiler may use it as that constant. The test
    of a commented loop teaches nothing: a guess at its limit could contradict a branch that came before.
    """
    test = block.assignments[-1]
    if not block.limit and isinstance(test, Compute) and test.function in (eq, ne):
        known = [values[place] for place in test.sources if place in values]
        if known:
            equal = values | dict.fromkeys(test.sources, known[0])
            return (equal, values) if test.function is eq else (values, equal)
    return values, values
