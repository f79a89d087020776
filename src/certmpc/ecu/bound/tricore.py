"""Decodes the part of TriCore 1.6 that GCC uses for C.

Register fields have the letters of the architecture manual: a is bits 8 to 11, b is 12 to 15, d is 24 to 27
and c, the destination of a 32-bit instruction, is 28 to 31. K holds an instruction's constant.
"""

from operator import add, and_, eq, ge, lt, mul, ne, or_, sub, xor

from certmpc.ecu.bound.operations import (
    CONDITION,
    Binary,
    Compute,
    Instruction,
    InstructionSet,
    K,
    Load,
    Operation,
    Select,
    Store,
    T,
    bits,
    compute,
    constant,
    copy,
    read,
    signed,
)
from certmpc.ecu.emulator import CONTEXT_BYTES
from certmpc.ecu.image import MemoryRegion


def _on_signed(function: Binary) -> Binary:
    return lambda x, y: function(signed(x), signed(y))


def _shift(value: int, count: int) -> int:
    count = signed(count & 63, 6)
    return value << count if count >= 0 else value >> -count


def _shift_signed(value: int, count: int) -> int:
    return _shift(signed(value), count)


_LT, _GE = _on_signed(lt), _on_signed(ge)
_COMPARISONS: tuple[Binary, ...] = (eq, ne, _LT, lt, _GE, ge)
_ARITHMETIC: dict[int, Binary] = {
    0x00: add,
    0x08: sub,
    **dict(enumerate(_COMPARISONS, 0x10)),
    **dict(enumerate((_on_signed(min), min, _on_signed(max), max), 0x18)),
}
# Comparisons that are combined into bit 0 of the destination.
_ACCUMULATING: dict[int, tuple[Binary, Binary]] = {
    first + index: (combine, comparison)
    for first, combine in ((0x20, lambda old, bit: old & (bit | ~1)), (0x27, or_), (0x2F, xor))
    for index, comparison in enumerate(_COMPARISONS)
}
_UNSIGNED_CONSTANT = {0x13, 0x15, 0x19, 0x1B, 0x23, 0x25, 0x2A, 0x2C, 0x32, 0x34}
_LOGIC: dict[int, Binary] = {
    0x0: _shift,
    0x1: _shift_signed,
    0x8: and_,
    0x9: lambda x, y: ~(x & y),
    0xA: or_,
    0xB: lambda x, y: ~(x | y),
    0xC: xor,
    0xD: lambda x, y: ~(x ^ y),
    0xE: lambda x, y: x & ~y,
    0xF: lambda x, y: x | ~y,
}
_SHORT_WITH_REGISTER: dict[int, Binary] = {0x42: add, 0xA2: sub, 0xE2: mul, 0x26: and_, 0xA6: or_, 0xC6: xor}
_SHORT_WITH_CONSTANT: dict[int, Binary] = {0xC2: add, 0x06: _shift, 0x86: _shift_signed}
_SHORT_INTO_D15: dict[int, Binary] = {0x1A: add, 0x5A: sub, 0x3A: eq, 0x7A: _LT}
_SHORT_AGAINST_ZERO: dict[int, Binary] = {
    0x76: eq,
    0xF6: ne,
    0x0E: _LT,
    0xCE: _GE,
    0x4E: lambda x, y: _LT(y, x),
    0x8E: lambda x, y: _GE(y, x),
}
# Bytes, register bank and sign extension of an access, by the low bits of its second opcode.
_ACCESSES = (
    *((1, "d", True), (1, "d", False), (2, "d", True), (2, "d", False)),
    *((4, "d", False), (8, "d", False), (4, "a", False), (8, "a", False)),
)
_LONG_LOADS = {0x79: 0, 0x39: 1, 0xC9: 2, 0xB9: 3, 0x19: 4, 0x99: 6}
_LONG_STORES = {0xE9: 0, 0xF9: 2, 0x59: 4, 0xB5: 6}
_BIT_LOGIC = {0x07, 0x27, 0x47, 0x67, 0x87, 0xA7, 0xC7}


def decode(rom: MemoryRegion, address: int) -> Instruction | None:
    word = read(rom, address, 4)
    if word & 1:
        instruction = _long_control(word, address)
        operations = None if instruction else _long_memory(word) or _long_data(word) or _long_bits(word)
    else:
        instruction = _short_control(word & 0xFFFF, address)
        operations = None if instruction else _short_memory(word & 0xFFFF) or _short_data(word & 0xFFFF)
    return Instruction(operations, (address + 2 + 2 * (word & 1),)) if operations else instruction


def _short_control(word: int, address: int) -> Instruction | None:
    opcode, near, b = word & 0xFF, 2 * bits(word, 8, 4), bits(word, 12, 4)
    far = 2 * signed(word >> 8, 8)

    def branch(distance: int, test: Binary, left: str, right: str | int, *after: Operation) -> Instruction:
        load = constant(K, right) if isinstance(right, int) else copy(K, right)
        return Instruction([load, compute(CONDITION, test, left, K), *after], (address + distance, address + 2))

    match opcode:
        case 0x00 if word in (0x0000, 0x9000):  # nop, ret
            return Instruction([], () if word else (address + 2,))
        case 0x3C:
            return Instruction([], (address + far,))
        case 0x5C:
            return Instruction([], (address + 2,), callee=address + far)
        case 0x6E | 0xEE:
            return branch(far, ne if opcode & 0x80 else eq, "d15", 0)
        case 0x1E | 0x5E | 0x9E | 0xDE | 0x3E | 0x7E | 0xBE | 0xFE:
            other: str | int = f"d{b}" if opcode & 0x20 else signed(b, 4)
            return branch(near + 32 * (opcode >> 7), ne if opcode & 0x40 else eq, "d15", other)
        case 0x2E | 0xAE:
            return branch(near, lambda x, bit: x >> b & 1 == bit, "d15", opcode >> 7)
        case 0xBC | 0x7C:
            return branch(near, eq if opcode == 0xBC else ne, f"a{b}", 0)
        case 0xFC:  # loop
            return branch(near - 32, ne, f"a{b}", 0, copy(f"a{b}", f"a{b}", -1))
        case _ if opcode in _SHORT_AGAINST_ZERO:
            return branch(near, _SHORT_AGAINST_ZERO[opcode], f"d{b}", 0)
    return None


def _long_control(word: int, address: int) -> Instruction | None:
    opcode, a, b, variant = word & 0xFF, bits(word, 8, 4), bits(word, 12, 4), word >> 31
    ways = (address + 2 * signed(bits(word, 16, 15), 15), address + 4)
    far = address + 2 * signed(bits(word, 8, 8) << 16 | word >> 16, 24)
    equality = ne if variant else eq
    match opcode:
        case 0x0D if word >> 22 in (0, 6):  # nop, ret
            return Instruction([], () if word >> 22 else (address + 4,))
        case 0x1D:
            return Instruction([], (far,))
        case 0x6D:
            return Instruction([], (address + 4,), callee=far)
        case 0x1F | 0x3F | 0x5F | 0x7F | 0x9F | 0xBF | 0xDF | 0xFF:
            kind = bits(opcode, 5, 2)
            test = (ne, lt if variant else _LT, equality, ge if variant else _GE)[kind]
            value = b if variant and kind & 1 else signed(b, 4)
            other = constant(K, value) if opcode & 0x80 else copy(K, f"d{b}")
            step = [copy(f"d{a}", f"d{a}", -1 if variant else 1)] if kind == 0 else []  # jned, jnei
            return Instruction([other, compute(CONDITION, test, f"d{a}", K), *step], ways)
        case 0x6F | 0xEF:
            position = opcode >> 7 << 4 | b
            return Instruction([compute(CONDITION, lambda x: x >> position & 1 == variant, f"d{a}")], ways)
        case 0x7D:
            return Instruction([compute(CONDITION, equality, f"a{a}", f"a{b}")], ways)
        case 0xBD:
            return Instruction([constant(K, 0), compute(CONDITION, equality, f"a{a}", K)], ways)
        case 0xFD if variant:  # loopu
            return Instruction([], ways[:1])
        case 0xFD:
            return Instruction([copy(CONDITION, f"a{b}"), copy(f"a{b}", f"a{b}", -1)], ways)
    return None


def _access(is_store: bool, kind: int, number: int, base: int, offset: int, step: int = 0) -> list[Operation]:
    """A load or a store at `base` + `offset`, after which `base` has grown by `step`."""
    size, bank, is_signed = _ACCESSES[kind]
    operations: list[Operation] = [copy(T, f"a{base}", offset)]
    for index in range(2 if size == 8 else 1):
        register, width = f"{bank}{number + index}", min(size, 4)
        operations.append(
            Store(register, T, 4 * index, width) if is_store else Load(register, T, 4 * index, width, is_signed)
        )
    return [*operations, copy(f"a{base}", T, step - offset)] if step else operations


def _short_memory(word: int) -> list[Operation] | None:
    opcode, a, b = word & 0xFF, bits(word, 8, 4), bits(word, 12, 4)
    is_store, kind = bool(opcode & 0x20), (1, 4, 2, 6)[opcode >> 6]
    size = _ACCESSES[kind][0]
    match opcode & 0x1F:
        case 0x04:
            return _access(is_store, kind, a, b, 0, step=size)
        case 0x14:
            return _access(is_store, kind, a, b, 0)
        case 0x08:
            return _access(is_store, kind, a, 15, size * b)
        case 0x0C:
            return _access(is_store, kind, 15, b, size * a)
        case 0x18 if size == 4:
            return _access(is_store, kind, 15, 10, 4 * (word >> 8))
    return None


def _long_memory(word: int) -> list[Operation] | None:
    opcode, a, b = word & 0xFF, bits(word, 8, 4), bits(word, 12, 4)
    low, second = word >> 28 << 6 | bits(word, 16, 6), bits(word, 22, 6)
    short_offset, long_offset = signed(low, 10), signed(second << 10 | low, 16)
    if opcode in _LONG_LOADS or opcode in _LONG_STORES:
        return _access(opcode in _LONG_STORES, (_LONG_LOADS | _LONG_STORES)[opcode], a, b, long_offset)
    if opcode == 0xD9 or (opcode, second) == (0x49, 0x28):  # lea
        return [copy(f"a{a}", f"a{b}", long_offset if opcode == 0xD9 else short_offset)]
    if opcode in (0x09, 0x89) and second < 0x30 and not second & 8:
        offset, step = ((0, short_offset), (short_offset, short_offset), (short_offset, 0))[second >> 4]
        return _access(opcode == 0x89, second & 7, a, b, offset, step)
    if (opcode, second) == (0x49, 0x21):  # ldmst
        return [Store(None, f"a{b}", short_offset, 4)]
    if opcode == 0xC5 and not bits(word, 26, 2):  # lea of an absolute address
        return [constant(f"a{a}", b << 28 | bits(word, 22, 4) << 10 | low)]
    return None


def _short_data(word: int) -> list[Operation] | None:
    opcode, a, b = word & 0xFF, bits(word, 8, 4), bits(word, 12, 4)
    da, db, small = f"d{a}", f"d{b}", constant(K, signed(b, 4))
    match opcode:
        case 0x02 | 0x40 | 0x60 | 0x80:  # mov within and between the banks
            banks = {0x02: "dd", 0x40: "aa", 0x60: "ad", 0x80: "da"}[opcode]
            return [copy(f"{banks[0]}{a}", f"{banks[1]}{b}")]
        case 0x82:
            return [constant(da, signed(b, 4))]
        case 0xD2:
            return [constant(da, signed(b, 4)), constant(f"d{a + 1}", -(b >> 3))]
        case 0xDA:
            return [constant("d15", word >> 8)]
        case 0xA0:
            return [constant(f"a{a}", b)]
        case _ if opcode in _SHORT_WITH_REGISTER:
            return [compute(da, _SHORT_WITH_REGISTER[opcode], da, db)]
        case _ if opcode in _SHORT_WITH_CONSTANT:
            return [small, compute(da, _SHORT_WITH_CONSTANT[opcode], da, K)]
        case _ if opcode in _SHORT_INTO_D15:
            return [compute("d15", _SHORT_INTO_D15[opcode], da, db)]
        case 0x9A | 0xBA | 0xFA:
            return [small, compute("d15", _SHORT_INTO_D15[opcode & 0x7F], da, K)]
        case 0x12 | 0x52 | 0x92:
            return [small, compute(da, sub if opcode == 0x52 else add, "d15", K if opcode == 0x92 else db)]
        case 0x16 | 0x96:
            return [constant(K, word >> 8), compute("d15", or_ if opcode == 0x96 else and_, "d15", K)]
        case 0x2A | 0x6A | 0xAA | 0xEA | 0x8A | 0xCA:  # cmov, cadd and their negations
            new = copy(T, da, signed(b, 4)) if not opcode & 0x20 else copy(T, K if opcode & 0x80 else db)
            return [small, new, Select(da, ("d15", da, T) if opcode & 0x40 else ("d15", T, da))]
        case 0x10 | 0x50 | 0x90 | 0xD0:
            return [compute(f"a{a}", lambda x, y: x + (y << (opcode >> 6)), f"a{b}", "d15")]
        case 0x20:
            return [copy("a10", "a10", -(word >> 8))]
        case 0x30:
            return [compute(f"a{a}", add, f"a{a}", f"a{b}")]
        case 0xB0:
            return [copy(f"a{a}", f"a{a}", signed(b, 4))]
        case 0x46:
            return [compute(da, lambda x: ~x, da)]
        case 0x32 if b == 5:
            return [compute(da, lambda x: -x, da)]
        case 0x22 | 0x32 | 0x62:  # saturating
            return [Compute(da)]
    return None


def _long_data(word: int) -> list[Operation] | None:
    opcode, a, b, c = word & 0xFF, bits(word, 8, 4), bits(word, 12, 4), word >> 28
    da, db, dc, dd = f"d{a}", f"d{b}", f"d{c}", f"d{bits(word, 24, 4)}"
    second, second_with_constant = bits(word, 20, 8), bits(word, 21, 7)
    nine, sixteen = bits(word, 12, 9), bits(word, 12, 16)
    unknown: list[Operation] = [Compute(dc)]
    unknown_pair: list[Operation] = [Compute(dc), Compute(f"d{c + 1}")]
    match opcode:
        case 0x3B | 0xBB | 0x7B:  # mov, mov.u, movh
            return [constant(dc, {0x3B: signed(sixteen, 16), 0xBB: sixteen, 0x7B: sixteen << 16}[opcode])]
        case 0xFB:
            return [constant(dc, signed(sixteen, 16)), constant(f"d{c + 1}", -(sixteen >> 15))]
        case 0x91:
            return [constant(f"a{c}", sixteen << 16)]
        case 0x1B | 0x9B:
            return [copy(dc, da, sixteen << 16 if opcode == 0x9B else signed(sixteen, 16))]
        case 0x11:
            return [copy(f"a{c}", f"a{a}", sixteen << 16)]
        case 0x01:
            return _address_arithmetic(word)
        case 0x0B if second == 0x1F:
            return [copy(dc, db)]
        case 0x0B if second in (0x80, 0x81):  # mov to a pair
            high = copy(T, da) if second & 1 else compute(T, lambda x: -(x >> 31), db)
            return [high, copy(dc, db), copy(f"d{c + 1}", T)]
        case 0x0B:
            return _arithmetic(second, dc, da, db)
        case 0x8B:
            value = constant(K, nine if second_with_constant in _UNSIGNED_CONSTANT else signed(nine, 9))
            operands = (K, da) if second_with_constant == 0x08 else (da, K)  # rsub
            return [value, *_arithmetic(second_with_constant, dc, *operands)]
        case 0x0F:
            return [Compute(dc, _LOGIC.get(second), (da, db))]
        case 0x8F:
            return [constant(K, nine), Compute(dc, _LOGIC.get(second_with_constant), (da, K))]
        case 0x2B | 0xAB:  # cadd, csub, sel and their negations
            kind = second & 15 if opcode == 0x2B else second_with_constant & 7
            other = copy(K, db) if opcode == 0x2B else constant(K, signed(nine, 9))
            ways = (da, K) if kind >= 4 else (T, da)
            choice = Select(dc, (dd, ways[kind & 1], ways[1 - (kind & 1)]))
            return [other, compute(T, sub if kind & 2 else add, da, K), choice]
        case 0x73 | 0x03 | 0x23 | 0x53 | 0x13 | 0x33:
            return _multiplication(word)
        case 0x4B:  # floating point, and division into a pair of registers
            return unknown_pair if second in (0x08, 0x09, 0x20, 0x21) or second & 15 == 0xA else unknown
        case 0x6B:
            return unknown_pair if second & 8 else unknown
    return None


def _arithmetic(code: int, target: str, left: str, right: str) -> list[Operation]:
    if code in _ACCUMULATING:
        combine, comparison = _ACCUMULATING[code]
        return [compute(T, comparison, left, right), compute(target, combine, target, T)]
    return [Compute(target, _ARITHMETIC.get(code), (left, right))]


def _address_arithmetic(word: int) -> list[Operation] | None:
    a, b, c, second = bits(word, 8, 4), bits(word, 12, 4), word >> 28, bits(word, 20, 8)
    match second:
        case 0x00 | 0x63:
            return [copy(f"a{c}", f"d{b}" if second else f"a{b}")]
        case 0x4C:
            return [copy(f"d{c}", f"a{b}")]
        case 0x01 | 0x02:
            return [compute(f"a{c}", add if second == 1 else sub, f"a{a}", f"a{b}")]
        case 0x60:
            return [compute(f"a{c}", lambda x, y: x + (y << bits(word, 16, 2)), f"a{b}", f"d{a}")]
        case 0x40 | 0x41 | 0x42 | 0x43:
            return [compute(f"d{c}", (eq, ne, lt, ge)[second & 3], f"a{a}", f"a{b}")]
        case 0x48 | 0x49:
            return [compute(f"d{c}", lambda x: (x != 0) == second & 1, f"a{a}")]
    return None


def _multiplication(word: int) -> list[Operation]:
    """mul, madd and msub. Of the forms with 64 bits or saturation, only the plain products are known."""
    opcode, c, da = word & 0xFF, word >> 28, f"d{bits(word, 8, 4)}"
    if opcode in (0x73, 0x03, 0x23):
        kind = {0x0A: 1, 0x68: 2, 0x6A: 3, 0x88: 4, 0x8A: 5}.get(bits(word, 16, 8), 7)
        factor = copy(K, f"d{bits(word, 12, 4)}")
    else:
        kind = bits(word, 21, 3)
        factor = constant(K, signed(bits(word, 12, 9), 9) if kind & 1 else bits(word, 12, 9))
    low, high, is_product = f"d{c}", f"d{c + 1}", opcode in (0x73, 0x53)
    if kind == 1 and is_product:
        return [factor, compute(low, mul, da, K)]
    if kind == 1:
        combine = sub if opcode & 0x20 else add
        return [factor, compute(T, mul, da, K), compute(low, combine, f"d{bits(word, 24, 4)}", T)]
    if kind in (2, 3) and is_product:
        product = mul if kind == 2 else _on_signed(mul)
        upper = compute(T, lambda x, y: product(x, y) >> 32, da, K)
        return [factor, upper, compute(low, mul, da, K), copy(high, T)]
    return [Compute(low)] if kind in (4, 5) else [Compute(low), Compute(high)]


def _long_bits(word: int) -> list[Operation] | None:
    opcode, b, c, kind = word & 0xFF, bits(word, 12, 4), word >> 28, bits(word, 21, 2)
    da, dc, position, width = f"d{bits(word, 8, 4)}", f"d{c}", bits(word, 23, 5), bits(word, 16, 5)
    mask = (1 << width) - 1 << position
    is_defined = width > 0 and position + width <= 32
    match opcode:
        case 0x37 if kind == 2 and is_defined:  # extr
            return [compute(dc, lambda x: signed(bits(x, position, width), width), da)]
        case 0x37 if kind == 3 and is_defined:
            return [compute(dc, lambda x: bits(x, position, width), da)]
        case 0x37 | 0xB7 if kind == 0 and is_defined:  # insert
            field = copy(K, f"d{b}") if opcode == 0x37 else constant(K, b)
            return [field, compute(dc, lambda x, y: x & ~mask | y << position & mask, da, K)]
        case 0x37 | 0xB7 | 0x57 | 0xD7 if kind == 1:  # imask
            return [Compute(dc), Compute(f"d{c + 1}")]
        case _ if opcode in (0x17, 0x37, 0x57, 0x77, 0x97, 0xB7, 0xD7, *_BIT_LOGIC):
            return [Compute(dc)]
    return None


INSTRUCTION_SET = InstructionSet(
    decode=decode,
    stack_pointer="a10",
    arguments=("a4", "a5", "a6"),
    scratch=frozenset([*(f"d{i}" for i in range(8)), *(f"a{i}" for i in range(2, 8))]),
    call_bytes=CONTEXT_BYTES,
    dwarf_registers={16 + i: f"a{i}" for i in range(16)},
)
