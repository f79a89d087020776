"""Decodes the part of Thumb-2, with the single-precision FPU, that Clang uses for C.

The flags are three places: NZ is the result that set N and Z. K holds an instruction's second operand.
An IT block is decoded twice, once for each outcome of its condition: above the address, a node holds the
IT state (8 bits) and what is known of the next instruction (RUNS, SKIPPED or, if neither, nothing).
"""

from collections.abc import Callable
from dataclasses import replace
from operator import add, and_, eq, mul, ne, or_, sub, xor

from certmpc.ecu.bound.operations import (
    CONDITION,
    MASK,
    Binary,
    Compute,
    Instruction,
    InstructionSet,
    K,
    Load,
    Operation,
    Store,
    T,
    bits,
    compute,
    constant,
    copy,
    read,
    signed,
)
from certmpc.ecu.image import MemoryRegion

NZ, C, V = "nz", "c", "v"
FLAGS = frozenset([NZ, C, V])
SP, PC = "r13", "r15"
RUNS, SKIPPED = 1 << 40, 1 << 41

_UNKNOWN_FLAGS = (Compute(NZ), Compute(C), Compute(V))
# The even conditions: eq, cs, mi, vs, hi, ge, gt. The odd ones are their negations.
_CONDITIONS: tuple[tuple[Callable[..., int], tuple[str, ...]], ...] = (
    (lambda nz: nz == 0, (NZ,)),
    (bool, (C,)),
    (lambda nz: nz >> 31, (NZ,)),
    (bool, (V,)),
    (lambda nz, c: c and nz != 0, (NZ, C)),
    (lambda nz, v: nz >> 31 == v, (NZ, V)),
    (lambda nz, v: nz != 0 and nz >> 31 == v, (NZ, V)),
    (lambda: True, ()),
)
# lsl, lsr, asr, ror
_SHIFTS: tuple[Binary, ...] = (
    lambda x, n: x << (n & 255),
    lambda x, n: x >> (n & 255),
    lambda x, n: signed(x) >> (n & 255),
    lambda x, n: (x << 32 | x) >> (n & 31),
)
# Operations by their number in a 32-bit instruction.
AND, BIC, ORR, ORN, EOR, ADD, ADC, SBC, SUB, RSB = 0, 1, 2, 3, 4, 8, 10, 11, 13, 14
_LOGIC: dict[int, Binary] = {
    AND: and_,
    BIC: lambda x, y: x & ~y,
    ORR: or_,
    ORN: lambda x, y: x | ~y,
    EOR: xor,
}


def decode(rom: MemoryRegion, node: int) -> Instruction | None:
    address, state = node & MASK, bits(node, 32, 8)
    first, second = read(rom, address, 2), read(rom, address + 2, 2)
    following = address + (4 if first >= 0xE800 else 2)
    if state and not node & (RUNS | SKIPPED):
        return Instruction([_condition(state >> 4)], (node | RUNS, node | SKIPPED), cost=0)
    if node & SKIPPED:
        instruction: Instruction | None = Instruction([], (following,))
    elif first >= 0xE800:
        instruction = _control_32(first, second, following) or _plain(_data_32(first, second), following)
    else:
        instruction = _control_16(first, address) or _plain(_data_16(first, not state), following)
    if instruction is None or instruction.successors == ():
        return instruction
    targets = {operation.target for operation in instruction.operations if not isinstance(operation, Store)}
    if PC in targets:
        return None  # a computed jump
    # Operands relative to the program counter see it rounded down to a word.
    instruction = replace(instruction, operations=[constant(PC, address + 4 & ~3), *instruction.operations])
    if not state & 7:
        return instruction
    next_state = state & 0xE0 | state << 1 & 0x1F
    runs = bool(node & RUNS) == (next_state >> 4 == state >> 4)
    known = 0 if targets & FLAGS else RUNS if runs else SKIPPED
    return replace(instruction, successors=(following | next_state << 32 | known,))


def _plain(operations: list[Operation] | None, following: int) -> Instruction | None:
    return None if operations is None else Instruction(operations, (following,))


def _condition(code: int) -> Compute:
    test, flags = _CONDITIONS[code >> 1]
    return Compute(CONDITION, lambda *values: bool(test(*values)) != code & 1, flags)


def _control_16(word: int, address: int) -> Instruction | None:
    following, origin = address + 2, address + 4
    if word == 0x4770 or word >> 8 == 0xBD:  # bx lr, pop {..., pc}
        return Instruction([], ())
    if word >> 8 == 0xBF:  # it, or a hint
        return Instruction([], (following | (word & 0xFF) << 32 if word & 15 else following,))
    if word & 0xF500 == 0xB100:  # cbz, cbnz
        test = [constant(K, 0), compute(CONDITION, ne if word & 0x800 else eq, f"r{word & 7}", K)]
        return Instruction(test, (origin + 64 * bits(word, 9, 1) + 2 * bits(word, 3, 5), following))
    if 0xD0 <= word >> 8 < 0xDE:
        return Instruction([_condition(bits(word, 8, 4))], (origin + 2 * signed(word & 0xFF, 8), following))
    if word >> 11 == 0x1C:
        return Instruction([], (origin + 2 * signed(word & 0x7FF, 11),))
    return None


def _control_32(first: int, second: int, following: int) -> Instruction | None:
    if (first == 0xE8BD and second >> 15) or (first, second >> 8) == (0xF85D, 0xFB):  # pop into pc
        return Instruction([], ())
    if first >> 11 != 0x1E or not second >> 15:
        return None
    sign, j1, j2, low = bits(first, 10, 1), bits(second, 13, 1), bits(second, 11, 1), second & 0x7FF
    if second & 0x1000:  # b, bl
        high = sign << 2 | (j1 == sign) << 1 | (j2 == sign)
        target = following + 2 * signed(high << 21 | bits(first, 0, 10) << 11 | low, 24)
        if second & 0x4000:
            return Instruction([Compute("r14")], (following,), callee=target)
        return Instruction([], (target,))
    if bits(first, 7, 3) != 7 and not second & 0x4000:
        target = following + 2 * signed(sign << 19 | j2 << 18 | j1 << 17 | bits(first, 0, 6) << 11 | low, 20)
        return Instruction([_condition(bits(first, 6, 4))], (target, following))
    return Instruction([], (following,)) if (first, second) == (0xF3AF, 0x8000) else None


def _alu(code: int, target: str | None, left: str | None, right: str, sets_flags: bool) -> list[Operation]:
    """A data-processing instruction. Comparisons have no `target`, and moves have no `left`.

    Logic leaves the carry to the caller, which knows the shift.
    """
    flags: list[Operation] = []
    if code in _LOGIC and left is None:
        result = compute(T, lambda y: _LOGIC[code](0, y), right)
    elif left is None or code not in (*_LOGIC, ADD, SUB, RSB):
        result, flags = Compute(T), [Compute(C), Compute(V)]
    elif code in _LOGIC:
        result = compute(T, _LOGIC[code], left, right)
    else:
        function, operands = add if code == ADD else sub, (right, left) if code == RSB else (left, right)
        result = compute(T, function, *operands)
        flags = [
            compute(C, lambda x, y: x + y > MASK if code == ADD else x >= y, *operands),
            compute(V, lambda x, y: not -(2**31) <= function(signed(x), signed(y)) < 2**31, *operands),
        ]
    return [result, *([*flags, copy(NZ, T)] if sets_flags else []), *([copy(target, T)] if target else [])]


def _shifted(source: str, kind: int, amount: int, sets_carry: bool) -> list[Operation]:
    """K = `source` shifted by a constant. An amount of 0 means 32 for lsr and asr, and rrx for ror."""
    if (kind, amount) == (0, 0):
        return [copy(K, source)]
    count = amount or 32
    carry = [compute(C, lambda x: bits(x, count - 1 if kind else 32 - count, 1), source)] if sets_carry else []
    if (kind, amount) == (3, 0):
        return [Compute(K), *([Compute(C)] if sets_carry else [])]
    return [*carry, compute(K, lambda x: _SHIFTS[kind](x, count), source)]


def _access(is_load: bool, register: str, base: str, offset: int, size: int, sign: bool = False) -> Operation:
    return Load(register, base, offset, size, sign) if is_load else Store(register, base, offset, size)


def _multiple(is_load: bool, base: str, mask: int, descending: bool, writes_back: bool) -> list[Operation]:
    registers = [f"r{number}" for number in range(16) if mask >> number & 1]
    step = (-4 if descending else 4) * len(registers)
    moves = [_access(is_load, name, T, min(step, 0) + 4 * i, 4) for i, name in enumerate(registers)]
    return [copy(T, base), *moves, *([copy(base, T, step)] if writes_back else [])]


def _data_16(word: int, sets_flags: bool) -> list[Operation] | None:
    group, five, byte = word >> 11, bits(word, 6, 5), word & 0xFF
    r0, r3, r6, r8 = (f"r{bits(word, low, 3)}" for low in (0, 3, 6, 8))
    is_load = bool(group & 1)
    match group:
        case 0 | 1 | 2:
            return [*_shifted(r3, group, five, sets_flags), *_alu(ORR, r0, None, K, sets_flags)]
        case 3:
            operand = constant(K, five & 7) if word & 0x400 else copy(K, r6)
            return [operand, *_alu(SUB if word & 0x200 else ADD, r0, r3, K, sets_flags)]
        case 4:
            return [constant(K, byte), *_alu(ORR, r8, None, K, sets_flags)]
        case 5:
            return [constant(K, byte), *_alu(SUB, None, r8, K, True)]
        case 6 | 7:
            return [constant(K, byte), *_alu(ADD if group == 6 else SUB, r8, r8, K, sets_flags)]
        case 8:
            return _any_registers_16(word) if word & 0x400 else _low_registers_16(word, sets_flags)
        case 9:
            return [Load(r8, PC, 4 * byte, 4)]
        case 10 | 11:
            kind = bits(word, 9, 3)
            size = (4, 2, 1, 1, 4, 2, 1, 2)[kind]
            return [compute(T, add, r3, r6), _access(kind >= 3, r0, T, 0, size, kind in (3, 7))]
        case 12 | 13 | 14 | 15 | 16 | 17:
            size = (4, 1, 2)[(group - 12) // 2]
            return [_access(is_load, r0, r3, size * five, size)]
        case 18 | 19:
            return [_access(is_load, r8, SP, 4 * byte, 4)]
        case 20 | 21:
            return [copy(r8, PC if group == 20 else SP, 4 * byte)]
        case 22 if word >> 8 == 0xB0:
            return [copy(SP, SP, (-4 if word & 0x80 else 4) * (word & 0x7F))]
        case 22 if word >> 8 == 0xB2:
            return [_extension(r0, r3, 8 if word & 0x40 else 16, is_signed=not word & 0x80)]
        case 22 | 23 if word & 0x600 == 0x400:  # push, pop
            return _multiple(is_load, SP, byte | bits(word, 8, 1) << 14, not is_load, True)
        case 23 if word >> 8 == 0xBA:  # rev
            return [Compute(r0)]
        case 24 | 25:
            return _multiple(is_load, r8, byte, False, not (is_load and byte >> bits(word, 8, 3) & 1))
    return None


def _extension(target: str, source: str, width: int, is_signed: bool, low: int = 0) -> Compute:
    return compute(target, lambda x: signed(bits(x, low, width), width if is_signed else 33), source)


def _low_registers_16(word: int, sets_flags: bool) -> list[Operation]:
    code, target, source = bits(word, 6, 4), f"r{word & 7}", f"r{bits(word, 3, 3)}"
    match code:
        case 2 | 3 | 4 | 7:
            return _shift_by_register(min(code - 2, 3), target, target, source, sets_flags)
        case 8 | 10 | 11:  # tst, cmp, cmn
            return _alu({8: AND, 10: SUB, 11: ADD}[code], None, target, source, True)
        case 9:
            return [constant(K, 0), *_alu(RSB, target, source, K, sets_flags)]
        case 13:
            return [compute(K, mul, target, source), *_alu(ORR, target, None, K, sets_flags)]
        case 15:
            return _alu(ORN, target, None, source, sets_flags)
    return _alu({0: AND, 1: EOR, 5: ADC, 6: SBC, 12: ORR, 14: BIC}[code], target, target, source, sets_flags)


def _shift_by_register(kind: int, target: str, value: str, count: str, sets_flags: bool) -> list[Operation]:
    carry = [Compute(C)] if sets_flags else []
    return [compute(K, _SHIFTS[kind], value, count), *carry, *_alu(ORR, target, None, K, sets_flags)]


def _any_registers_16(word: int) -> list[Operation] | None:
    code, target, source = bits(word, 8, 2), f"r{bits(word, 7, 1) << 3 | word & 7}", f"r{bits(word, 3, 4)}"
    if code == 3 or source == PC:
        return None
    if code == 1:
        return _alu(SUB, None, target, source, True)
    return [copy(target, source) if code else compute(target, add, target, source)]


def _data_32(first: int, second: int) -> list[Operation] | None:
    rn, rd, rm = f"r{first & 15}", f"r{bits(second, 8, 4)}", f"r{second & 15}"
    is_load = sets_flags = bool(first & 0x10)
    if first & 0xFE40 == 0xE800 and bits(first, 7, 2) in (1, 2):
        return _multiple(is_load, rn, second, bool(first & 0x100), bool(first & 0x20))
    if first & 0xFE40 == 0xE840 and first & 0x120:  # ldrd, strd
        distance = (4 if first & 0x80 else -4) * (second & 0xFF)
        offset = distance if first & 0x100 else 0
        moves = [_access(is_load, name, T, offset + 4 * i, 4) for i, name in enumerate((f"r{second >> 12}", rd))]
        return [copy(T, rn), *moves, *([copy(rn, T, distance)] if first & 0x20 else [])]
    if first >> 9 == 0x75 or (first & 0xFA00 == 0xF000 and not second >> 15):
        return _processing_32(first, second)
    if first & 0xFA00 == 0xF200 and not second >> 15:
        return _plain_constant_32(first, second)
    if first == 0xF3EF and second & 0xF0FF == 0x8000:  # mrs of the flags
        return [Compute(rd)]
    if first & 0xFFF0 == 0xF380 and second == 0x8800:  # msr of the flags
        return list(_UNKNOWN_FLAGS)
    if first >> 9 == 0x7C:
        return _single_access_32(first, second)
    if first >> 7 == 0x1F4 and not second & 0xF0:
        return _shift_by_register(bits(first, 5, 2), rd, rn, rm, sets_flags)
    if first & 0xFFAF == 0xFA0F and second & 0xF0 == 0x80:
        return [_extension(rd, rm, 8 if first & 0x40 else 16, is_signed=not first & 0x10)]
    if first >> 8 == 0xFA:
        return [Compute(rd)]
    if first >> 8 == 0xFB:
        return _multiplication_32(first, second)
    if first >> 10 == 0x3B and bits(second, 9, 3) == 5:
        return _floating_point(first, second)
    return None


def _processing_32(first: int, second: int) -> list[Operation]:
    code, sets_flags, rn, rd = (
        bits(first, 5, 4),
        bool(first & 0x10),
        f"r{first & 15}",
        f"r{bits(second, 8, 4)}",
    )
    sets_carry = sets_flags and code in _LOGIC
    if first >> 9 == 0x75:
        amount = bits(second, 12, 3) << 2 | bits(second, 6, 2)
        operand = _shifted(f"r{second & 15}", bits(second, 4, 2), amount, sets_carry)
    elif (rotation := bits(first, 10, 1) << 3 | bits(second, 12, 3)) < 4:
        operand = [constant(K, (second & 0xFF) * (1, 0x0001_0001, 0x0100_0100, 0x0101_0101)[rotation])]
    else:
        value = _SHIFTS[3](0x80 | second & 0x7F, rotation << 1 | bits(second, 7, 1)) & MASK
        operand = [constant(K, value), *([constant(C, value >> 31)] if sets_carry else [])]
    return [*operand, *_alu(code, None if rd == PC else rd, None if rn == PC else rn, K, sets_flags)]


def _plain_constant_32(first: int, second: int) -> list[Operation]:
    rn, rd = f"r{first & 15}", f"r{bits(second, 8, 4)}"
    twelve = bits(first, 10, 1) << 11 | bits(second, 12, 3) << 8 | second & 0xFF
    sixteen = (first & 15) << 12 | twelve
    low, five = bits(second, 12, 3) << 2 | bits(second, 6, 2), second & 31
    match bits(first, 4, 5):
        case 0x00 | 0x0A:  # addw, subw
            return [copy(rd, rn, -twelve if first & 0x80 else twelve)]
        case 0x04:
            return [constant(rd, sixteen)]
        case 0x0C:
            return [compute(rd, lambda x: sixteen << 16 | x & 0xFFFF, rd)]
        case 0x14 | 0x1C:  # sbfx, ubfx
            return [_extension(rd, rn, five + 1, not first & 0x80, low)]
        case 0x16:  # bfi, bfc
            mask = (2 << five) - (1 << low)
            field = constant(K, 0) if rn == PC else copy(K, rn)
            return [field, compute(rd, lambda x, y: x & ~mask | y << low & mask, rd, K)]
    return [Compute(rd)]


def _single_access_32(first: int, second: int) -> list[Operation]:
    rn, register, size = f"r{first & 15}", f"r{second >> 12}", 1 << bits(first, 5, 2)
    after: list[Operation] = []
    if rn == PC or first & 0x80:
        address = copy(T, rn, (1 if first & 0x80 else -1) * (second & 0xFFF))
    elif second & 0x800:
        distance = (1 if second & 0x200 else -1) * (second & 0xFF)
        address = copy(T, rn, distance if second & 0x400 else 0)
        after = [copy(rn, rn, distance)] if second & 0x100 else []
    else:
        address = compute(T, lambda x, y: x + (y << bits(second, 4, 2)), rn, f"r{second & 15}")
    return [address, _access(bool(first & 0x10), register, T, 0, size, bool(first & 0x100)), *after]


def _multiplication_32(first: int, second: int) -> list[Operation]:
    rn, rm, rd, ra = f"r{first & 15}", f"r{second & 15}", f"r{bits(second, 8, 4)}", f"r{second >> 12}"
    match bits(first, 4, 4), bits(second, 4, 4):
        case (0, 0) if ra == PC:
            return [compute(rd, mul, rn, rm)]
        case (0, 0 | 1):  # mla, mls
            return [compute(T, mul, rn, rm), compute(rd, sub if second & 0x10 else add, ra, T)]
        case (0xA, 0):  # umull
            return [compute(T, lambda x, y: x * y >> 32, rn, rm), compute(ra, mul, rn, rm), copy(rd, T)]
    return [Compute(rd), Compute(ra)] if first & 0x80 and ra != PC else [Compute(rd)]


def _floating_point(first: int, second: int) -> list[Operation]:
    """Only what reaches the core's registers, its flags or memory."""
    rn, register, is_load = f"r{first & 15}", f"r{second >> 12}", bool(first & 0x10)
    if first & 0x200:
        if not (second & 0x10 and is_load):
            return []
        return list(_UNKNOWN_FLAGS) if register == PC else [Compute(register)]
    if first & 0x1E0 == 0x40:  # vmov of two registers
        return [Compute(register), Compute(rn)] if is_load else []
    distance = (4 if first & 0x80 else -4) * (second & 0xFF)
    if first & 0x120 == 0x100:  # vldr, vstr
        return [] if is_load else [Store(None, rn, distance, 8 if second & 0x100 else 4)]
    store = [] if is_load else [Store(None, rn, min(distance, 0), abs(distance))]
    return [*store, *([copy(rn, rn, distance)] if first & 0x20 else [])]


INSTRUCTION_SET = InstructionSet(
    decode=decode,
    stack_pointer=SP,
    arguments=("r0", "r1", "r2"),
    scratch=frozenset(["r0", "r1", "r2", "r3", "r12", "r14", NZ, C, V]),
    call_bytes=0,
    dwarf_registers={i: f"r{i}" for i in range(16)},
)
