"""The harness that times a controller on a board, and the log that it prints (see deploy/board/harness.c)."""

import codecs
import re
import textwrap
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import InputError
from certmpc.files import template_root, write_bytes, write_text

_SOURCES = ("harness.c", "harness.h", "harness_cycles.h", "harness_types.h")
_MARK = "@certmpc "
_SELF_TEST = f"{_MARK}self-test "
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\x00")
_BEGIN = re.compile(r"@certmpc begin (?P<bundle>\S+) (?P<processor>\S+) (?P<points>[0-9a-f]{8}) ")
_VECTORS = """\
/* The test vectors of the controller {name}, as the bits of their floats. Written by `certmpc harness`. */
#ifndef CERTMPC_HARNESS_VECTORS_H
#define CERTMPC_HARNESS_VECTORS_H

#include "harness_types.h"
#include "{name}.h"

#define HARNESS_BUNDLE "{bundle_id}"
#define HARNESS_STEP {name}_step
{self_test}#define HARNESS_POINTS {count}u
#define HARNESS_POINT_WORDS {point_words}u
#define HARNESS_RESULT_WORDS {result_words}u

typedef {name}_params harness_params;
typedef {name}_result harness_result;

static const uint32_t harness_points[HARNESS_POINTS][HARNESS_POINT_WORDS] = {{
{rows}
}};
{advance}
#endif
"""
_CALLS = """
#define HARNESS_RESET {name}_reset
#define HARNESS_ADVANCE {name}_advance
#define HARNESS_CALLS {count}u

typedef {name}_memory harness_memory;

/* For each call of {name}_advance in turn: whether the memory is reset before it, and then its point. */
static const uint32_t harness_calls[HARNESS_CALLS][1u + HARNESS_POINT_WORDS] = {{
{rows}
}};
"""


class Calls(Protocol):
    """Of NAME_advance, in turn: their `points` (M, P), and before which of them the memory is reset, `resets` (M,)."""

    @property
    def points(self) -> Array: ...

    @property
    def resets(self) -> Array: ...


@dataclass(frozen=True)
class BoardLog:
    """One run of the harness.

    Attributes:
        isa: What the harness was compiled for: "tricore", "thumb" or "other".
        status: (N,).
        results: (N, result_floats).
        cycles: (N,).
        self_test: What the controller's self-test returned, and None if it was not run.
        advance: The same for the calls of `NAME_advance`, if there were any.

    Example:
        >>> worst = log.cycles.max()  # doctest: +SKIP
    """

    isa: str
    status: Array
    results: Array
    cycles: Array
    self_test: int | None = None
    advance: "BoardLog | None" = None

    @property
    def is_timed(self) -> bool:
        """False if the cycle counter stood still, as it does in an emulator. Such a log is not a board's."""
        return bool((self.cycles > 0).all()) and (self.advance is None or self.advance.is_timed)


def write_harness(
    folder: Path,
    name: str,
    points: Array,
    result_floats: int,
    bundle_id: str,
    self_test: bool = False,
    calls: Calls | None = None,
) -> list[Path]:
    """Write the harness, whose one C file is compiled with the controller's own, and return the paths.

    Args:
        folder: Where it goes.
        name: The controller's.
        points: (N, columns), for `NAME_step`.
        result_floats: The floats in `NAME_result`.
        bundle_id: A label, by which `read_log` knows the log.
        self_test: Whether it first calls `NAME_self_test`.
        calls: The `points` and `resets` with which it goes on to `NAME_advance`.

    Example:
        >>> paths = ecu.write_harness(Path("harness"), "cart", points, 12, "trial")
    """
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise InputError(f"the controller's name, {name!r}, is not a C identifier")
    if not re.fullmatch(r"[A-Za-z0-9_.:-]+", bundle_id):
        raise InputError(f"the bundle's id, {bundle_id!r}, may hold only letters, digits and _.:-")
    words = _words(points)
    if not words.size:
        raise InputError(f"{name} has no test vectors to run")
    if calls and not calls.resets[:1].any():
        raise InputError(f"the calls of {name}_advance must begin with a reset")
    vectors = _VECTORS.format(
        name=name,
        bundle_id=bundle_id,
        self_test=f"#define HARNESS_SELF_TEST {name}_self_test\n" if self_test else "",
        count=len(words),
        point_words=words.shape[1],
        result_words=result_floats,
        rows=_rows(words),
        advance=_CALLS.format(name=name, count=len(calls.points), rows=_rows(_call_words(calls))) if calls else "",
    )
    for source in _SOURCES:
        write_bytes(folder / source, (template_root() / "deploy" / "board" / source).read_bytes())
    write_text(folder / "harness_vectors.h", vectors)
    return [folder / source for source in (*_SOURCES, "harness_vectors.h")]


def read_log(path: Path, points: Array, result_floats: int, bundle_id: str, calls: Calls | None = None) -> BoardLog:
    """The last run in a terminal's capture, as a `BoardLog`, if it is whole and of this harness.

    The checksums show damage and edits. They are no signature: whoever wants to can forge a log.

    Args:
        path: The capture.
        points: As given to `write_harness`.
        result_floats: Likewise.
        bundle_id: Likewise.
        calls: Likewise.

    Example:
        >>> log = ecu.read_log(Path("board.log"), points, 12, "trial")  # doctest: +SKIP
    """
    lines = _last_run(path)
    begin = _BEGIN.match(lines[0][1])
    if begin is None:
        raise InputError(f"{path}: line {lines[0][0]} is cut short or damaged")
    crc = _checked(path, *lines[0], length=begin.end(), crc=0)
    if begin["bundle"] != bundle_id:
        raise InputError(f"{path}: the log is of bundle {begin['bundle']}, not of {bundle_id}")
    vectors = _words(points).tobytes() + (_call_words(calls).tobytes() if calls else b"")
    if int(begin["points"], 16) != zlib.crc32(vectors):
        raise InputError(f"{path}: the harness ran other points than this bundle's test vectors")

    self_test = None
    if len(lines) > 1 and lines[1][1].startswith(_SELF_TEST):
        number, text = lines.pop(1)
        crc = _checked(path, number, text, len(_SELF_TEST) + 9, crc)
        self_test = int(text.split()[2], 16)

    entries = ["step"] * len(points) + ["advance"] * (len(calls.points) if calls else 0)
    steps = []
    for entry, (number, text) in zip(entries, lines[1:], strict=False):
        length = len(f"{_MARK}{entry} ") + 9 * (3 + result_floats)
        crc = _checked(path, number, text, length, crc)
        steps.append([int(word, 16) for word in text[:length].split()[3:]])
    if len(lines) < len(entries) + 2:
        raise InputError(f"{path}: the log is cut short: {len(steps)} of {len(entries)} steps and no end line")
    _checked(path, *lines[len(entries) + 1], length=len(f"{_MARK}end "), crc=crc)
    log = _log_of(begin["processor"], steps[: len(points)], self_test)
    return replace(log, advance=_log_of(log.isa, steps[len(points) :], self_test)) if calls else log


def _log_of(isa: str, steps: list[list[int]], self_test: int | None) -> BoardLog:
    table = np.array(steps, np.uint32)
    return BoardLog(
        isa=isa,
        status=table[:, 0].astype(np.int32),
        results=table[:, 2:].copy().view(np.float32),
        cycles=table[:, 1].astype(np.int64),
        self_test=self_test,
    )


def _words(points: Array) -> Array:
    return np.ascontiguousarray(points, dtype="<f4").view("<u4")


def _call_words(calls: Calls) -> Array:
    return np.column_stack([calls.resets, _words(calls.points)]).astype("<u4")


def _rows(words: Array) -> str:
    rows = ("{" + ", ".join(f"{word:#010x}u" for word in row) + "}," for row in words.tolist())
    return "\n".join(textwrap.fill(row, 110, initial_indent=" " * 4, subsequent_indent=" " * 5) for row in rows)


def _last_run(path: Path) -> list[tuple[int, str]]:
    """The harness's lines from its last start on, numbered, without what the terminal put before them."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = _TERMINAL_CODES.sub("", content.decode("utf-16" if is_utf16 else "ascii", errors="replace"))
    numbered = enumerate(re.split(r"\r*\n|\r", text), 1)
    lines = [(number, line[line.rindex(_MARK) :]) for number, line in numbered if _MARK in line]
    starts = [index for index, (_, line) in enumerate(lines) if line.startswith(f"{_MARK}begin")]
    if not starts:
        raise InputError(f"{path}: no line '{_MARK}begin': not a log of the harness, or its start is missing")
    return lines[starts[-1] :]


def _checked(path: Path, number: int, text: str, length: int, crc: int) -> int:
    """The CRC after the first `length` characters of a line, which its next word must repeat."""
    crc = zlib.crc32(text[:length].encode(), crc)
    if text[length : length + 8] != f"{crc:08x}":
        raise InputError(
            f"{path}: line {number} fails its checksum: it is cut short, damaged or edited, "
            "or a line before it is missing"
        )
    return crc
