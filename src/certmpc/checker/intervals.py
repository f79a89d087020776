"""The C of NAME_enclose_limits, which encloses each run-time limit of the inputs by interval arithmetic.

A limit is taken as one polynomial in scheduling, disturbances and references. Its terms are arranged so that a
switch at 0 or 1 leaves the other signals exact: then two limits that are equal come out as the same point.

An interval holds its value wherever that is defined. Beside it goes a *doubt*, which says whether it is: the bitwise
or of a test for each parameter, divisor, root and logarithm that the value depends on.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

from certmpc.algebra.coefficients import Atom, Monomial, Polynomial, numbers_in
from certmpc.algebra.enclosure import LARGE_ANGLE_ERROR, ROUNDOFFS, SMALL_ANGLE_ERROR, UNIT_ROUNDOFF
from certmpc.algebra.interpolation import Table
from certmpc.algebra.real import UNITY, Real
from certmpc.checker.definitions import Definition
from certmpc.checker.functions import C_NAMES
from certmpc.checker.limits import limit_terms
from certmpc.ctext.syntax import among, at_least, at_most, comment, literal
from certmpc.model.problem import Problem

_NAMES = C_NAMES | {"abs": "magnitude", "min": "lesser", "max": "greater"}
_NEEDS = {
    "product": ("negation",),
    "quotient": ("negation",),
    "lookup": ("sum", "product", "quotient", "clipping"),
    "widening": ("sum",),
    "sqrt": ("widening", "product", "clipping"),
    **dict.fromkeys(("exp", "log", "atan", "tanh", "sin", "cos"), ("widening", "clipping")),
}
_RISING = {  # the first and last argument that the C takes; an argument and its exact value; the ends of the range
    "exp": ("-FLT_MAX", "88.25f", "0.0f", "1.0f", "0.0f", "FLT_MAX"),
    "log": ("FLT_MIN", "FLT_MAX", "1.0f", "0.0f", "-FLT_MAX", "FLT_MAX"),
    "atan": ("-FLT_MAX", "FLT_MAX", "0.0f", "0.0f", "-1.5707964f", "1.5707964f"),
    "tanh": ("-FLT_MAX", "FLT_MAX", "0.0f", "0.0f", "-1.0f", "1.0f"),
}
_TESTS = {"zero_parameter": "if_zero", "zero": "if_holds_zero", "negative": "if_negative"}
_KEEPING_ZEROS = ("group", "abs", "sqrt", "atan", "tanh")  # each is 0 only where its argument is


@dataclass(frozen=True)
class Operations:
    """Which parts of intervals.c.j2 are printed."""

    negation: bool
    sum: bool
    product: bool
    quotient: bool
    abs: bool
    clipping: bool
    widening: bool
    zero_parameter: bool
    zero: bool
    negative: bool


@dataclass(frozen=True)
class Extension:
    """The function `name` of intervals, made from a `function` of floats that has the relative `error`."""

    name: str
    function: str
    error: str


@dataclass(frozen=True)
class RisingExtension(Extension):
    first: str
    last: str
    anchor: str
    anchor_value: str
    least: str
    most: str


@dataclass(frozen=True)
class Pieces:
    """A table, as initialisers of the C's table_piece."""

    name: str
    pieces: list[str]


@dataclass(frozen=True)
class EnclosedLimit:
    """With a `when`, it is `lifted` at the steps where that is false."""

    value: str
    doubt: str
    label: str
    when: str | None
    lifted: str


@dataclass(frozen=True)
class Limits:
    previewed: bool
    reads_point: bool
    definitions: list[Definition]
    rows: list[EnclosedLimit]
    operations: Operations
    extremes: list[Extension]
    root: Extension | None
    rising: list[RisingExtension]
    waves: list[Extension]
    tables: list[Pieces]
    small_angle_error: str = literal(SMALL_ANGLE_ERROR)
    large_angle_error: str = literal(LARGE_ANGLE_ERROR)


class _Term(NamedTuple):
    """factor x monomial, and times (1 - switch) if there is one."""

    factor: float
    monomial: Monomial
    switch: int | None


class _Doubt(NamedTuple):
    """A test in C that gives 0, or one of the doubts in internal.h.j2."""

    test: str
    is_log_of_zero: bool = False


class LimitWriter:
    """Gives `limits`, and in `used` the operations and the functions that they call. No step is done twice."""

    def __init__(self, problem: Problem) -> None:
        self.used: set[str] = set()
        self._problem, self._atoms = problem, problem.coefficients.atoms
        self._definitions: dict[str, Definition] = {}  # by their values
        self._values: dict[int, str] = {}  # of the atoms
        self._atom_doubts: dict[int, set[_Doubt]] = {}
        self._tables: dict[object, Pieces] = {}
        self._previewed = False
        self._reads_point = False

        # The disturbances and the references count as further atoms.
        layout, start = problem.layout, max(self._atoms, default=len(problem.all_scheduling)) + 1
        signals = zip(
            problem.disturbances + problem.references, [*layout.disturbance[0], *layout.reference[0]], strict=True
        )
        self._parameters = dict(enumerate(zip(problem.all_scheduling, problem.scheduling_columns[0], strict=True)))
        self._parameters |= dict(enumerate(signals, start))
        columns: list[Monomial] = [*((number,) for number in self._parameters if number >= start), ()]
        rows = []
        for row, (i, side) in enumerate(problem.varying_limits):
            limit = tuple((monomial + columns[j], factor) for j, monomial, factor in limit_terms(problem, row))
            value = self._polynomial(limit)
            doubt = " | ".join(sorted({doubt.test for doubt in self._doubts(limit)})) or "0u"
            label = comment(f"{problem.inputs[i].name}, {side}")
            when = among(problem.inputs[i].steps, "k") if side in ("lower", "upper") else None
            rows.append(EnclosedLimit(value, doubt, label, when, "FLT_MAX" if side == "upper" else "-FLT_MAX"))

        used = self.used
        self.limits = Limits(
            previewed=self._previewed,
            reads_point=self._reads_point,
            definitions=list(self._definitions.values()),
            rows=rows,
            operations=Operations(**{name: name in used for name in Operations.__annotations__}),
            extremes=[Extension(_name(f), f"{problem.name}_{f}", "0.0f") for f in ("min", "max") if f in used],
            root=Extension(*_extension("sqrt")) if "sqrt" in used else None,
            rising=[RisingExtension(*_extension(f), *facts) for f, facts in _RISING.items() if f in used],
            waves=[Extension(*_extension(f)) for f in ("sin", "cos") if f in used],
            tables=list(self._tables.values()),
        )

    def _polynomial(self, polynomial: Polynomial) -> str:
        terms = [self._term(term) for term in _with_switches(polynomial)] or [self._constant(0.0)]
        return reduce(lambda total, term: self._apply("sum", total, term), terms)

    def _term(self, term: _Term) -> str:
        """A division comes last, and is one step: 100 / v is exact at v = 5, although 1 / v is not."""
        divisors = [n for n in term.monomial if n in self._atoms and self._atoms[n].function == "reciprocal"]
        factors = [self._atom(n) for n in term.monomial if n not in divisors]
        if term.switch is not None:
            factors.append(self._apply("sum", self._constant(1.0), self._apply("negation", self._atom(term.switch))))
        if not factors:
            value, is_negated = self._constant(term.factor), False
        else:
            size = Real.of(-term.factor if term.factor < 0 else term.factor)
            factors += [self._constant(size)] if size.identity != UNITY.identity else []
            value, is_negated = reduce(lambda a, b: self._apply("product", a, b), factors), term.factor < 0
        for number in divisors:
            value = self._apply("quotient", value, self._polynomial(self._atoms[number].arguments[0]))
        return self._apply("negation", value) if is_negated else value

    def _atom(self, number: int) -> str:
        if number not in self._values:
            self._values[number] = self._call(self._atoms[number]) if number in self._atoms else self._read(number)
        return self._values[number]

    def _read(self, number: int) -> str:
        return self._define(f"interval_of({self._parameter(number)})", comment(self._parameters[number][0].name))

    def _parameter(self, number: int) -> str:
        signal, column = self._parameters[number]
        self._previewed |= signal.preview
        if column < 0:
            return "(float)k"
        self._reads_point = True
        return f"point->values[{column} + k]" if signal.preview else f"point->values[{column}]"

    def _call(self, atom: Atom) -> str:
        arguments = [self._polynomial(argument) for argument in atom.arguments]
        if atom.table:
            table = self._tables.setdefault(
                atom.table.identity, Pieces(f"pieces{len(self._tables)}", _pieces(atom.table))
            )
            least, most = (reduce(partial(_extreme, name), atom.table.values) for name in ("min", "max"))
            whole = f"between({_ends(least, most)})"
            return self._apply("lookup", table.name, str(len(table.pieces)), whole, *arguments)
        if atom.function == "group":
            return arguments[0]
        if atom.function == "reciprocal":
            return self._apply("quotient", self._constant(1.0), *arguments)
        if atom.function == "tan":
            return self._apply("quotient", self._apply("sin", *arguments), self._apply("cos", *arguments))
        return self._apply(atom.function, *arguments)

    def _doubts(self, *polynomials: Polynomial) -> set[_Doubt]:
        doubts: set[_Doubt] = set()
        for number in sorted(numbers_in(polynomials)):
            if number not in self._atom_doubts:
                self._atom_doubts[number] = self._doubts_of_atom(number)
            doubts |= self._atom_doubts[number]
        return doubts

    def _doubts_of_atom(self, number: int) -> set[_Doubt]:
        if number not in self._atoms:
            return {_Doubt(self._define(f"unless_finite({self._parameter(number)})", type="unsigned int"))}
        function, arguments = self._atoms[number].function, self._atoms[number].arguments
        doubts = self._doubts(*arguments)
        if function in ("sqrt", "log"):
            doubts.add(_Doubt(self._test("negative", self._polynomial(arguments[0]))))
        if function in ("reciprocal", "log"):
            doubts |= {_Doubt(test, function == "log") for test in self._zero_tests(arguments[0])}
        if function == "tan":
            doubts.add(_Doubt(self._test("zero", self._apply("cos", self._polynomial(arguments[0])))))
        if function == "exp":  # a power is exp(p log x), and at x = 0 it may well have a value
            softened = f"{self._problem.name.upper()}_DOUBTFUL"
            doubts = {_Doubt(f"({d.test} & {softened})") if d.is_log_of_zero else d for d in doubts}
        return doubts

    def _zero_tests(self, polynomial: Polynomial) -> list[str]:
        """A product is tested factor by factor, since its interval reaches 0 also where it has only underflowed."""
        if len(polynomial) != 1:
            return [self._test("zero", self._polynomial(polynomial))]
        tests = []
        for number in polynomial[0][0]:
            atom = self._atoms.get(number)
            if atom is None:
                tests.append(self._test("zero_parameter", self._parameter(number)))
            elif atom.function in _KEEPING_ZEROS:
                tests += self._zero_tests(atom.arguments[0])
            elif atom.function not in ("exp", "reciprocal"):
                tests.append(self._test("zero", self._atom(number)))
        return tests

    def _test(self, test: str, argument: str) -> str:
        self._use(test)
        return self._define(f"{_TESTS[test]}({argument})", type="unsigned int")

    def _constant(self, value: float) -> str:
        return self._define(f"between({_ends(value, value)})")

    def _apply(self, operation: str, *arguments: str) -> str:
        self._use(operation)
        return self._define(f"{_name(operation)}({', '.join(arguments)})")

    def _use(self, operation: str) -> None:
        self.used.add(operation)
        for needed in _NEEDS.get(operation, ()):
            self._use(needed)

    def _define(self, value: str, label: str = "", type: str = "interval") -> str:
        fresh = Definition(f"x{len(self._definitions)}", value, type, label)
        return self._definitions.setdefault(value, fresh).name


def _with_switches(polynomial: Polynomial) -> Iterator[_Term]:
    """The terms by rising degree, with each pair f m - f m c put back as f m (1 - c), which is exactly 0 at c = 1."""
    left = dict(sorted(polynomial, key=lambda term: len(term[0])))
    while left:
        monomial = next(iter(left))
        factor, switch = left.pop(monomial), None
        for other in (
            other for other, f in left.items() if Real.of(f + factor).is_zero and len(other) == len(monomial) + 1
        ):
            switch = next((c for i, c in enumerate(other) if other[:i] + other[i + 1 :] == monomial), None)
            if switch is not None:
                del left[other]
                break
        yield _Term(factor, monomial, switch)


def _name(operation: str) -> str:
    return f"interval_{_NAMES.get(operation, operation)}"


def _extension(function: str) -> tuple[str, str, str]:
    """Half a roundoff more covers that the C scales the error by the computed value, in float32."""
    return _name(function), C_NAMES[function], literal((ROUNDOFFS[function] + 0.5) * UNIT_ROUNDOFF)


def _ends(low: float, high: float) -> str:
    """Rounded outward from the exact values."""
    return f"{at_most(_toward(low, -1))}, {at_least(_toward(high, 1))}"


def _extreme(function: str, first: Real, second: Real) -> Real:
    return first.extreme(function, second)


def _toward(value: float, side: int) -> float:
    exact = Real.of(value)
    return exact.beside_float32(side) if exact.is_faithful else exact.ends[side > 0]


def _pieces(table: Table) -> list[str]:
    """For a table of one argument. The flat pieces beyond its ends may have any width."""
    (points,) = table.points
    starts = [points[0], *points]
    widths = [1.0, *(after - before for before, after in pairwise(points)), 1.0]
    values = pairwise([table.values[0], *table.values, table.values[-1]])
    ends = [*(at_most(_toward(point, -1)) for point in points), "FLT_MAX"]
    pieces = []
    for start, width, (first, last), end in zip(starts, widths, values, ends, strict=True):
        intervals = [_ends(number, number) for number in (start, width, first, last - first)]
        intervals.append(_ends(first.extreme("min", last), first.extreme("max", last)))
        pieces.append("{" + "".join(f"{{{interval}}}, " for interval in intervals) + end + "}")
    return pieces
