"""What an instruction does to integers and to control. Floating-point results are never known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from certmpc.ecu.image import MemoryRegion
from certmpc.errors import CertmpcError

# A place is a register's name, or a word of the stack by its distance from the stack pointer at entry.
Place: TypeAlias = str | int
# The places whose values are known, as unsigned 32-bit numbers.
Values: TypeAlias = dict[Place, int]
Binary: TypeAlias = Callable[[int, int], int]

MASK = 0xFFFF_FFFF
CONDITION = "condition"
# Places that hold a value for the length of one instruction: an operand, and a partial result.
K = "operand"
T = "temporary"


class UnboundedError(CertmpcError):
    """No static bound can be given, for the reason that the message names.

    Example:
        >>> try:
        ...     certmpc.static_bound(image, state_limit=1)
        ... except certmpc.UnboundedError:
        ...     print("no bound")
        no bound
    """


@dataclass(frozen=True)
class Compute:
    """target = function(*sources). It is unknown if a source is, or if there is no function."""

    target: Place
    function: Callable[..., int] | None = None
    sources: tuple[Place, ...] = ()


@dataclass(frozen=True)
class Select:
    """target = sources[1] if sources[0] else sources[2]."""

    target: Place
    sources: tuple[Place, Place, Place]


@dataclass(frozen=True)
class Load:
    target: Place
    base: Place
    offset: int
    size: int
    is_signed: bool = False

    @property
    def sources(self) -> tuple[Place]:
        return (self.base,)


@dataclass(frozen=True)
class Store:
    source: Place | None
    base: Place
    offset: int
    size: int


Assignment: TypeAlias = Compute | Select | Load
Operation: TypeAlias = Assignment | Store


@dataclass(frozen=True)
class Instruction:
    """Its operations in order, then a call if it has a `callee`, then one of its `successors`.

    With no successor it returns. With two it takes the first if CONDITION is not zero. A successor is a
    node: an address in the low 32 bits, and above them whatever else the decoder needs to know.
    """

    operations: Sequence[Operation]
    successors: tuple[int, ...]
    callee: int | None = None
    cost: int = 1


@dataclass(frozen=True)
class InstructionSet:
    """`decode` gives None for what it does not follow. A call may change only the `scratch` registers."""

    decode: Callable[[MemoryRegion, int], Instruction | None]
    stack_pointer: str
    arguments: tuple[str, str, str]
    scratch: frozenset[Place]
    call_bytes: int
    dwarf_registers: dict[int, str]


def bits(word: int, low: int, count: int) -> int:
    return word >> low & (1 << count) - 1


def signed(value: int, width: int = 32) -> int:
    return value - (value >> width - 1 << width)


def read(memory: MemoryRegion, address: int, size: int) -> int:
    return int.from_bytes(memory.content[address - memory.address : address - memory.address + size], "little")


def compute(target: Place, function: Callable[..., int], *sources: Place) -> Compute:
    return Compute(target, function, sources)


def constant(target: Place, value: int) -> Compute:
    return Compute(target, lambda: value)


def copy(target: Place, source: Place, plus: int = 0) -> Compute:
    return Compute(target, lambda value: value + plus, (source,))


def assign(operation: Assignment, values: Values, rom: MemoryRegion) -> None:
    """Update `values`. Of all memory, a load knows only ROM."""
    result = None
    if isinstance(operation, Compute):
        arguments = [values.get(source) for source in operation.sources]
        if operation.function is not None and None not in arguments:
            result = operation.function(*arguments)
    elif isinstance(operation, Select):
        condition, first, second = (values.get(source) for source in operation.sources)
        if condition is not None or first == second:
            result = first if condition else second
    elif operation.base in values:
        address = values[operation.base] + operation.offset & MASK
        if rom.address <= address <= rom.end - operation.size:
            result = read(rom, address, operation.size)
            result = signed(result, 8 * operation.size) if operation.is_signed else result
    if result is None:
        values.pop(operation.target, None)
    else:
        values[operation.target] = result & MASK
