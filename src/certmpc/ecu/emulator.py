"""Runs an image in Unicorn, which executes instructions exactly and knows nothing of cycles."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import unicorn
from unicorn import arm_const as arm
from unicorn import tricore_const as tricore

from certmpc.arrays import Array
from certmpc.ecu.counter import Counter
from certmpc.ecu.image import Image, MemoryRegion
from certmpc.ecu.toolchain import TRICORE
from certmpc.errors import CertmpcError

INSTRUCTION_LIMIT = 500_000_000
CONTEXT_BYTES = 64  # what a TriCore call saves, in a context-save area and not on the stack

# Unmapped memory lies between these regions, so that an overflow is a fault.
CALLER = 0x1000_0000
INPUT = 0x3000_0000
OUTPUT = 0x3800_0000
MEMORY = 0x3C00_0000
STACK_TOP = 0x6040_0000
_STACK_BYTES = 0x40_0000
_CONTEXTS = 0x5000_0000
_CONTEXT_COUNT = 128

_PAGE = 0x4000
_PAINT = b"\xa5"
_READ_WRITE = unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE
_READ_EXECUTE = unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC


@dataclass(frozen=True)
class Execution:
    """N calls in a row.

    Attributes:
        status: (N,): what each returned.
        results: (N, result_floats).
        instructions: (N,).
        stack_bytes: The most that the stack held plus, on TriCore, the most that the context-save areas held: 64 bytes
            for each level of calls, the call of the entry included.
        visits: For each halfword of ROM, the runs of the instruction that starts there.

    Example:
        >>> worst = execution.instructions.max()
    """

    status: Array
    results: Array
    instructions: Array
    stack_bytes: int
    visits: Array = field(repr=False)


@dataclass(frozen=True)
class _Convention:
    """How to call a function: the caller's one instruction, and Unicorn's numbers for the registers."""

    call: bytes
    mode_bit: int
    callee: int
    arguments: tuple[int, int, int]
    result: int
    stack_pointer: int
    program_counter: int


_TRICORE = _Convention(
    call=bytes.fromhex("2d020000"),  # calli a2
    mode_bit=0,
    callee=tricore.UC_TRICORE_REG_A2,
    arguments=(tricore.UC_TRICORE_REG_A4, tricore.UC_TRICORE_REG_A5, tricore.UC_TRICORE_REG_A6),
    result=tricore.UC_TRICORE_REG_D2,
    stack_pointer=tricore.UC_TRICORE_REG_A10,
    program_counter=tricore.UC_TRICORE_REG_PC,
)
_THUMB = _Convention(
    call=bytes.fromhex("9847"),  # blx r3
    mode_bit=1,
    callee=arm.UC_ARM_REG_R3,
    arguments=(arm.UC_ARM_REG_R0, arm.UC_ARM_REG_R1, arm.UC_ARM_REG_R2),
    result=arm.UC_ARM_REG_R0,
    stack_pointer=arm.UC_ARM_REG_SP,
    program_counter=arm.UC_ARM_REG_PC,
)


def run_image(
    image: Image,
    points: Array,
    result_floats: int,
    limit: int = INSTRUCTION_LIMIT,
    memories: Sequence[Array | None] = (),
) -> Execution:
    """Call the entry on each point in the emulator, and return the `Execution`. Global variables persist between calls.

    Args:
        image: The program.
        points: (N, columns).
        result_floats: The floats in its result: for a controller, `u`, the plan and the gap. Unwritten ones are NaN.
        limit: A call of more instructions is an error.
        memories: One for each point, if the entry is `int entry(void *memory, const void *in, void *out)`. None stands
            for what the call before has left there.

    Example:
        >>> execution = ecu.run_image(image, points, result_floats=12)
    """
    points = np.ascontiguousarray(points, dtype="<f4")
    if points.ndim != 2:
        raise ValueError(f"points has shape {points.shape}, not (N, P)")
    machine = Machine(
        image,
        4 * points.shape[1],
        4 * result_floats,
        limit,
        4 * len(memories[0]) if memories and memories[0] is not None else 0,
    )
    status = np.empty(len(points), np.int32)
    results = np.empty((len(points), result_floats), np.float32)
    instructions = np.empty(len(points), np.int64)
    for row, point in enumerate(points):
        if memories and (memory := memories[row]) is not None:
            machine.engine.mem_write(MEMORY, np.asarray(memory, dtype="<f4").tobytes())
        try:
            status[row], output, instructions[row] = machine.call(point.tobytes())
        except CertmpcError as error:
            raise CertmpcError(f"emulating {image.entry.name} on point {row + 1}: {error}") from None
        results[row] = np.frombuffer(output, "<f4")
    return Execution(status, results, instructions, machine.stack_bytes(), machine.counter.visits)


class Machine:
    """A processor with the image loaded, as start-up code would leave it."""

    def __init__(self, image: Image, input_bytes: int, output_bytes: int, limit: int, memory_bytes: int = 0) -> None:
        self._arguments = (MEMORY, INPUT, OUTPUT) if memory_bytes else (INPUT, OUTPUT)
        self._image = image
        self._output_bytes = output_bytes
        if image.isa == TRICORE:
            self._convention = _TRICORE
            self.engine = unicorn.Uc(unicorn.UC_ARCH_TRICORE, unicorn.UC_MODE_LITTLE_ENDIAN)
            self._link_contexts()
        else:
            self._convention = _THUMB
            self.engine = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        self._map(image.rom, _READ_EXECUTE)
        self._map(image.ram, _READ_WRITE)
        self._map(MemoryRegion(CALLER, self._convention.call), _READ_EXECUTE)
        self._map(MemoryRegion(INPUT, bytes(input_bytes)), unicorn.UC_PROT_READ)
        self._map(MemoryRegion(OUTPUT, bytes(output_bytes)), _READ_WRITE)
        self._map(MemoryRegion(MEMORY, bytes(memory_bytes)), _READ_WRITE)
        self._map(MemoryRegion(STACK_TOP - _STACK_BYTES, _PAINT * _STACK_BYTES), _READ_WRITE)
        self.counter = Counter(self.engine, image, self._convention.stack_pointer, limit)

    def call(self, argument: bytes) -> tuple[int, bytes, int]:
        """The entry's return value, its output and its instructions, from its first to its return."""
        engine, convention, counter = self.engine, self._convention, self.counter
        engine.mem_write(INPUT, argument)
        engine.mem_write(OUTPUT, b"\xff" * self._output_bytes)
        engine.reg_write(convention.callee, self._image.entry.address | convention.mode_bit)
        for register, address in zip(convention.arguments, self._arguments, strict=False):
            engine.reg_write(register, address)
        engine.reg_write(convention.stack_pointer, STACK_TOP)
        counter.instructions = 0
        end = CALLER + len(convention.call)
        try:
            engine.emu_start(CALLER | convention.mode_bit, end)
        except unicorn.UcError as error:
            raise CertmpcError(f"a fault in {self._function()}: {error}") from None
        if counter.instructions > counter.limit:
            raise CertmpcError(f"no return after {counter.limit:,} instructions, now in {self._function()}")
        if engine.reg_read(convention.program_counter) != end:
            raise CertmpcError(f"the processor halted in {self._function()}")
        status = int(np.uint32(engine.reg_read(convention.result)).astype(np.int32))
        return status, bytes(engine.mem_read(OUTPUT, self._output_bytes)), counter.instructions

    def stack_bytes(self) -> int:
        """The deepest point so far: where the stack pointer has been seen, or the paint is gone."""
        written = len(self.engine.mem_read(STACK_TOP - _STACK_BYTES, _STACK_BYTES).lstrip(_PAINT))
        stack = max(4 * -(-written // 4), STACK_TOP - self.counter.lowest_stack_pointer)
        if self._image.isa != TRICORE:
            return stack
        areas = np.frombuffer(self.engine.mem_read(_CONTEXTS, _CONTEXT_COUNT * CONTEXT_BYTES), np.uint8)
        used = (areas.reshape(-1, CONTEXT_BYTES)[:, 4:] != _PAINT[0]).any(axis=1)
        return stack + CONTEXT_BYTES * int(used.sum())

    def _function(self) -> str:
        return self._image.function_at(self.counter.last_block)

    def _map(self, region: MemoryRegion, permissions: int) -> None:
        if region.content:
            start = region.address - region.address % _PAGE
            self.engine.mem_map(start, _PAGE * -((start - region.end) // _PAGE), permissions)
            self.engine.mem_write(region.address, region.content)

    def _link_contexts(self) -> None:
        """Chain the free context-save areas. A link is a segment (bits 19:16) and an index within it."""
        first = _CONTEXTS >> 28 << 16
        links = [*range(first + 1, first + _CONTEXT_COUNT), 0]
        areas = b"".join(link.to_bytes(4, "little").ljust(CONTEXT_BYTES, _PAINT) for link in links)
        self._map(MemoryRegion(_CONTEXTS, areas), _READ_WRITE)
        self.engine.reg_write(tricore.UC_TRICORE_REG_FCX, first)
        self.engine.reg_write(tricore.UC_TRICORE_REG_LCX, links[-3])
