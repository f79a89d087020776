"""Ties the comments `/* at most EXPR */` on `for` loops to the branches that end those loops."""

import io
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from elftools.elf.elffile import ELFFile
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from certmpc.ecu.bound.operations import MASK, Compute, Instruction, UnboundedError
from certmpc.ecu.bound.thumb import FLAGS
from certmpc.ecu.dwarf import Line, LineTable
from certmpc.ecu.image import Image
from certmpc.ecu.toolchain import THUMB, TRICORE
from certmpc.errors import CertmpcError
from certmpc.zig import run_compiler

_LOOP = re.compile(r"\s*for\s*\(")
_LIMIT = re.compile(r"/\*\s*at most\s+(.+?)\s*\*/")
_INCLUDE = re.compile(r'^\s*#\s*include\s*"(.+?)"', re.MULTILINE)
# So that evaluating the comments does not optimise the whole source again. Its macros stay as they were.
_TABLE_ALONE = {TRICORE: ("-fwhole-program",), THUMB: ("-O0", "-D__OPTIMIZE__")}


@dataclass(frozen=True)
class LoopLimit:
    """Between entering the nodes of `loop` and leaving them, the branch `test` runs at most `runs` times."""

    test: int
    loop: frozenset[int]
    runs: int


class Comments:
    def __init__(self, image: Image) -> None:
        self._image = image

    @cached_property
    def lines(self) -> LineTable:
        return LineTable(self._image)

    def limits(self, start: int, code: Mapping[int, Instruction]) -> Iterator[LoopLimit]:
        """A comment counts for a branch on its line that leaves its own, innermost loop of machine code.

        If the test of another `for` leaves that loop too, the compiler has fused two loops: no limit.
        """
        if not any(trips is not None for trips in self._loops.values()):
            return
        successors = {node: instruction.successors for node, instruction in code.items()}
        for loop, own in _nest(frozenset(successors), start, successors):
            exits = {node: self._line(node, code) for node in own if not loop.issuperset(successors[node])}
            tests = {node: line for node, line in exits.items() if line and line in self._loops}
            if len(set(tests.values())) == 1:
                for node, line in tests.items():
                    if (trips := self._loops[line]) is not None:
                        yield LoopLimit(node, loop, trips + 1)

    def _line(self, branch: int, code: Mapping[int, Instruction]) -> Line | None:
        """The line of a test. On Arm that is the line of its comparison, if the branch has lost it."""
        line = self.lines.at(branch & MASK)
        reads_flags = any(isinstance(o, Compute) and FLAGS.intersection(o.sources) for o in code[branch].operations)
        if line in self._loops or not reads_flags:
            return line
        node = branch
        while len(before := [n for n, instruction in code.items() if node in instruction.successors]) == 1:
            node = before[0]
            if any(isinstance(o, Compute) and o.target in FLAGS for o in code[node].operations):
                return self.lines.at(node & MASK)
            if node == branch:
                break
        return None

    @cached_property
    def _loops(self) -> dict[Line, int | None]:
        """Every line that starts a `for`, with the value of its comment. Files go by their names alone."""
        values: dict[Line, set[int | None]] = {}
        for source in filter(Path.is_file, self._image.sources):
            loops = [
                (Line(path.name, number), _LIMIT.search(text))
                for path in _with_headers(source)
                for number, text in enumerate(path.read_text("utf-8", "replace").split("\n"), 1)
                if _LOOP.match(text)
            ]
            expressions = sorted({comment[1] for _, comment in loops if comment})
            numbers = dict(zip(expressions, self._evaluate(source, expressions), strict=True))
            for line, comment in loops:
                values.setdefault(line, set()).add(numbers[comment[1]] if comment else None)
        return {line: found.pop() if len(found) == 1 else None for line, found in values.items()}

    def _evaluate(self, source: Path, expressions: list[str]) -> list[int]:
        """The compiler knows the macros and enumerations: it evaluates them at the end of the source."""
        if not expressions:
            return []
        try:
            return self._constants(source, expressions)
        except CertmpcError as error:
            self._constants(source, ["0"])  # raises if the fault is not the comment's, such as a full disk
            raise UnboundedError(f"{source.name}: an 'at most' comment is no constant; {error}") from None

    def _constants(self, source: Path, expressions: list[str]) -> list[int]:
        with tempfile.TemporaryDirectory(prefix="certmpc-") as folder:
            probe, output = Path(folder) / "limits.c", Path(folder) / "limits.o"
            table = f"const unsigned int certmpc_limits[] = {{({'), ('.join(expressions)})}};"
            probe.write_text(f'__attribute__((used, section(".limits"))) {table}\n', "utf-8")
            flags = "-w", "-g0", *_TABLE_ALONE[self._image.isa]
            run_compiler([*self._image.compiler, *flags, "-include", source.absolute(), "-c", probe, "-o", output])
            section = ELFFile(io.BytesIO(output.read_bytes())).get_section_by_name(".limits")
            assert section is not None
            return np.frombuffer(section.data(), "<u4").tolist()[: len(expressions)]


def _with_headers(source: Path) -> list[Path]:
    paths = [source.resolve()]
    for path in paths:
        headers = {(path.parent / name).resolve() for name in _INCLUDE.findall(path.read_text("utf-8", "replace"))}
        paths += [header for header in headers if header.is_file() and header not in paths]
    return paths


def _nest(
    nodes: frozenset[int],
    start: int,
    successors: Mapping[int, Sequence[int]],
    heads: frozenset[int] = frozenset(),
) -> Iterator[tuple[frozenset[int], frozenset[int]]]:
    """Each loop among `nodes`, at any depth, with those of its nodes that are in no inner loop.

    A loop is a strongly connected component. Its inner loops remain once the edges to its heads are cut.
    """
    order = sorted(nodes)
    index = {node: number for number, node in enumerate(order) if node not in heads}
    edges = [(i, index[to]) for i, node in enumerate(order) for to in successors[node] if to in index]
    tails, tips = np.array(edges, np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(edges)), (tails, tips)), shape=(len(order), len(order)))
    _, labels = connected_components(graph, connection="strong")
    for label in np.unique(labels[tails][labels[tails] == labels[tips]]):
        loop = frozenset(order[i] for i in np.flatnonzero(labels == label))
        entries = loop & {start, *(to for node in nodes - loop for to in successors[node])}
        inner = list(_nest(loop, start, successors, entries))
        yield from inner
        yield loop, loop.difference(*(members for members, _ in inner))
