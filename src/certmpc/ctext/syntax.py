"""Numbers, sums, tables and users' text, written as C."""

import re
import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from certmpc.algebra.coefficients import Polynomial
from certmpc.arrays import Array
from certmpc.errors import CertmpcError

_FLOAT = np.finfo(np.float32)
_WIDTH = 96
_RESERVED = """
    alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char char8_t char16_t char32_t
    class co_await co_return co_yield compl complex concept const const_cast consteval constexpr constinit
    continue decltype default delete do double dynamic_cast else enum errno explicit export extern false float
    for friend goto i386 if imaginary inline int linux long mutable namespace new noexcept noreturn not not_eq
    nullptr operator or or_eq private protected public register reinterpret_cast requires restrict return short
    signed sizeof static static_assert static_cast stderr stdin stdout struct switch template this thread_local
    throw tricore true try typedef typeid typename typeof union unix unsigned using virtual void volatile
    wchar_t while xor xor_eq BUFSIZ EDOM EOF ERANGE I INFINITY MAXFLOAT NAN NULL
"""
_MACRO = re.compile(r"(FLT|DBL|LDBL|FP|HUGE|MATH|DECIMAL|U?INT\w*|SIZE)_[A-Z0-9_]+|M_(E|PI|LN|LOG|SQRT|[12]_)\w*")


def literal(value: float) -> str:
    """The nearest float32, with the digits that it takes to read it back. A subnormal becomes 0."""
    if not abs(value) <= float(_FLOAT.max):
        raise CertmpcError(f"the constant {value:g} does not fit float32; rescale the problem's units")
    number = np.float32(value if abs(value) >= float(_FLOAT.tiny) else 0.0)
    if number == 0 or 1e-3 <= abs(number) < 1e7:
        return f"{np.format_float_positional(number, trim='0')}f"
    return f"{np.format_float_scientific(number, trim='0')}f"


def at_least(value: float) -> str:
    """The smallest float32 that is not below `value`, and not subnormal."""
    if not abs(value) < float(_FLOAT.max) or -float(_FLOAT.tiny) < value <= 0:
        return literal(value)
    number = np.float32(max(value, float(_FLOAT.tiny)) if value > 0 else value)
    return literal(float(number if float(number) >= value else np.nextafter(number, np.float32(np.inf))))


def at_most(value: float) -> str:
    return literal(-float(at_least(-value)[:-1]))


def plus(text: str, value: float) -> str:
    """text + value, or the text alone for 0."""
    return f"{text} {'-' if value < 0 else '+'} {literal(abs(value))}" if value else text


def weighted_sum(terms: Iterable[tuple[float, str]]) -> str:
    """factor * text + ..., without factors of 1. An empty text stands for 1."""
    parts = []
    for factor, text in terms:
        product = text if text and abs(factor) == 1.0 else " * ".join(filter(None, [literal(abs(factor)), text]))
        parts.append(f"{'-' if factor < 0 else '+'} {product}")
    return re.sub(r"^\+ |^(-) ", r"\1", " ".join(parts)) or "0.0f"


def polynomial(terms: Polynomial) -> str:
    return weighted_sum((factor, " * ".join(f"q{atom}" for atom in monomial)) for monomial, factor in terms)


def wrapped(line: str) -> str:
    """A long sum, broken before its signs and nowhere else: a term that is longer than a line stays whole."""
    glued = re.sub(r" (?![-+] )", "\0", line)
    lines = textwrap.wrap(glued, _WIDTH, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False)
    return "\n".join(lines).replace("\0", " ")


def table(values: Array | Sequence[float]) -> str:
    """The initialiser of a flat array."""
    flat = np.asarray(values).ravel()
    items = ", ".join(literal(x) if flat.dtype.kind == "f" else str(int(x)) for x in flat)
    if len(items) < _WIDTH // 2:
        return f"{{{items}}}"
    lines = textwrap.wrap(items, _WIDTH, break_on_hyphens=False)
    return "{\n" + "\n".join(f"    {line}" for line in lines) + "\n}"


def comment(text: str) -> str:
    """Text that can neither end a comment, nor start one, nor splice lines."""
    plain = re.sub(r"[^ -~]", "_", " ".join(_spelled(text).split()))[:60]
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=[*/])|(?<=\?)(?=\?)", " ", plain.replace("\\", "/"))


def identifiers(names: Sequence[str], prefix: str) -> list[str]:
    """Distinct names that are legal in C and C++: `int` becomes `int_`, and a Greek letter its name."""

    def is_legal(name: str) -> bool:
        clashes = name in _RESERVED.split() or _MACRO.fullmatch(name) or name.startswith(f"{prefix.upper()}_")
        return name.isascii() and not name.startswith("_") and not (clashes and not name.endswith("_"))

    taken, result = set(filter(is_legal, names)), []
    for name in names:
        if not is_legal(name):
            name = re.sub(r"[^A-Za-z0-9_]", lambda match: f"u{ord(match[0]):04x}", _spelled(name))
            name = name if name[0].isalpha() else f"p{name}"
            while name in taken or not is_legal(name):
                name += "_"
            taken.add(name)
        result.append(name)
    return result


def _spelled(text: str) -> str:
    def spell(character: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
        if greek:
            word = greek[2].lower().replace("lamda", "lambda")
            return word if greek[1] == "SMALL" else word.capitalize()
        return "" if unicodedata.combining(character) else character.replace("\xb0", "deg")

    return "".join(map(spell, unicodedata.normalize("NFKD", text)))


def among(numbers: Collection[int] | None, variable: str) -> str | None:
    """A test that an int, which is not negative, is one of the numbers. None stands for all, and needs no test."""
    if numbers is None:
        return None
    left = sorted(numbers)
    tests = []
    while left:
        first = left[0]
        stride = left[1] - first if len(left) > 1 else 1
        count = next((i for i, number in enumerate(left) if number != first + i * stride), len(left))
        if count < 3:
            tests.append(f"{variable} == {first}")
            left = left[1:]
            continue
        parts = [f"{variable} >= {first}"] * (first > 0) + [f"{variable} <= {left[count - 1]}"]
        parts += [f"({variable} % {stride}) == {first % stride}"] * (stride > 1)
        tests.append(_joined(parts, "&&"))
        left = left[count:]
    return _joined(tests, "||")


def _joined(tests: list[str], operator: str) -> str:
    return tests[0] if len(tests) == 1 else f" {operator} ".join(f"({test})" for test in tests)
