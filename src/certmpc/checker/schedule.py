"""The C of NAME_schedule, which runs the program of the scheduled coefficients in float32.

algebra/enclosure.py bounds the error of exactly these operations.
"""

from dataclasses import dataclass, field

from certmpc.algebra.coefficients import Atom, Polynomial, numbers_in
from certmpc.algebra.interpolation import Table
from certmpc.arrays import Array
from certmpc.checker.definitions import Definition
from certmpc.checker.functions import C_NAMES
from certmpc.ctext.syntax import at_least, at_most, comment, polynomial
from certmpc.model.problem import Problem


@dataclass(frozen=True)
class Variable:
    """A scheduling variable, and the ends of its domain."""

    name: str
    source: str
    label: str
    low: str
    high: str


@dataclass(frozen=True)
class Block:
    variables: list[Variable] = field(default_factory=list)
    definitions: list[Definition] = field(default_factory=list)

    @property
    def reads_ahead(self) -> bool:
        return any(variable.source.startswith("ahead") for variable in self.variables)


@dataclass(frozen=True)
class NamedArray:
    name: str
    numbers: tuple[float, ...]


@dataclass(frozen=True)
class Tables:
    arrays: list[NamedArray]
    bilinear: bool


@dataclass(frozen=True)
class Schedule:
    """What depends on held variables alone is worked out `once`. `each_step` is None if nothing else is left."""

    once: Block
    each_step: Block | None
    entries: list[Definition]


class ScheduleWriter:
    """Gives `schedule`, which is None without coefficients, and the `tables` that it reads."""

    def __init__(self, problem: Problem, domain: Array) -> None:
        self._prefix = problem.name
        self._once, self._each_step = Block(), Block()
        self._previewed: set[int] = set()  # the atoms that change from step to step
        self._arrays: dict[tuple[float, ...], str] = {}
        self._places: dict[tuple[tuple[float, ...], Polynomial], str] = {}

        program = problem.coefficients.computed
        for i in problem.coefficients.variables():  # also one that only the error of an approximation depends on
            signal, column = problem.all_scheduling[i], problem.scheduling_columns[0, i]
            block, source = (self._each_step, "ahead") if signal.preview else (self._once, "point->values")
            ends = at_least(float(domain[0, i])), at_most(float(domain[1, i]))
            value = f"{source}[{column}]" if column >= 0 else "(float)k"
            block.variables.append(Variable(f"q{i}", value, comment(signal.name), *ends))
            self._previewed |= {i} if signal.preview else set()
        for number, atom in program.atoms.items():
            block, value = self._block(*atom.arguments), self._call(atom)
            block.definitions.append(Definition(f"q{number}", value))
            self._previewed |= {number} if block is self._each_step else set()
        entries = [Definition(f"c[{slot}]", self._entry(slot, entry)) for slot, entry in enumerate(program.entries)]

        self.schedule = Schedule(self._once, self._each_step if self._previewed else None, entries) if entries else None
        self.tables = Tables(
            arrays=[NamedArray(name, numbers) for numbers, name in self._arrays.items()],
            bilinear=any(atom.table and len(atom.arguments) == 2 for atom in program.atoms.values()),
        )

    def _block(self, *polynomials: Polynomial) -> Block:
        return self._each_step if numbers_in(polynomials) & self._previewed else self._once

    def _entry(self, slot: int, entry: Polynomial) -> str:
        if not self._previewed or self._block(entry) is self._each_step:
            return polynomial(entry)
        self._once.definitions.append(Definition(f"held{slot}", polynomial(entry)))
        return f"held{slot}"

    def _call(self, atom: Atom) -> str:
        if atom.table:
            return self._lookup(atom.table, atom.arguments)
        arguments = ", ".join(map(polynomial, atom.arguments))
        if atom.function == "group":
            return arguments
        if atom.function == "reciprocal":
            return f"1.0f / ({arguments})"
        if atom.function in C_NAMES:
            return f"{C_NAMES[atom.function]}({arguments})"
        return f"{self._prefix}_{atom.function}({arguments})"  # abs, min and max are in the internal header

    def _lookup(self, table: Table, arguments: tuple[Polynomial, ...]) -> str:
        places = ", ".join(map(self._place, table.points, arguments))
        values = self._array("values", table.values)
        if len(arguments) == 1:
            return f"interpolate({values}, {places})"
        return f"interpolate_twice({values}, {len(table.points[1])}, {places})"

    def _place(self, points: tuple[float, ...], argument: Polynomial) -> str:
        """Tables on the same points and argument share one search."""
        if (points, argument) not in self._places:
            name = self._places[points, argument] = f"place{len(self._places)}"
            search = f"locate({self._array('points', points)}, {len(points)}, {polynomial(argument)})"
            self._block(argument).definitions.append(Definition(name, search, "table_place"))
        return self._places[points, argument]

    def _array(self, role: str, numbers: tuple[float, ...]) -> str:
        return self._arrays.setdefault(numbers, f"{role}{len(self._arrays)}")
