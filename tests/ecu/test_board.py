"""The harness runs here in an emulator and on the host. No test has a board."""

import ctypes
import re
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT
from unicorn import UC_HOOK_CODE
from unicorn.tricore_const import UC_TRICORE_REG_D0

from certmpc.ecu import build_image, read_log, run_image, write_harness
from certmpc.ecu.emulator import Machine
from certmpc.errors import CertmpcError, InputError
from certmpc.release.runs import Runs
from certmpc.zig import ZIG_CC, load_c, run_compiler

POINTS = np.array([[1.5, 2], [-3, 0.1], [np.inf, 1]], np.float32)
RESULTS = np.stack([POINTS.sum(axis=1), POINTS.prod(axis=1), POINTS[:, 1]], axis=1)
CALLS = Runs.of([POINTS[:2], POINTS[[1, 1, 0]]])
BUNDLE = "5e11a9c0"
HEADER = """
typedef struct { float x; float y; } toy_params;
typedef struct { float u[2]; float gap; } toy_result;
typedef enum { TOY_CERTIFIED = 0, TOY_BACKUP } toy_status;
toy_status toy_step(const toy_params *params, toy_result *result);
unsigned int toy_self_test(void);
typedef struct { float sum; } toy_memory;
void toy_reset(toy_memory *memory);
toy_status toy_advance(toy_memory *memory, const toy_params *params, toy_result *result);
"""
CONTROLLER = """
#include "toy.h"
unsigned int toy_self_test(void) { return 10u; }
toy_status toy_step(const toy_params *p, toy_result *r)
{
    r->u[0] = p->x + p->y;
    r->u[1] = p->x * p->y;
    r->gap = p->y;
    return p->x < 0.0f ? TOY_BACKUP : TOY_CERTIFIED;
}
void toy_reset(toy_memory *m) { m->sum = 10.0f; }
toy_status toy_advance(toy_memory *m, const toy_params *p, toy_result *r)
{
    const toy_status status = toy_step(p, r);
    r->gap = m->sum += p->x;
    return status;
}
"""
# What a user writes. Its UART is a buffer, and its own timer, if used, wraps during the first step.
APPLICATION = """
#include "harness.h"
#include "harness_cycles.h"
static char *uart;
void certmpc_harness_putchar(char character) { *uart++ = character; }
int application(const void *in, void *out);
int application(const void *in, void *out) { (void)in; uart = out; certmpc_harness_run(); return 0; }
#ifdef HARNESS_OWN_CYCLES
static uint32_t now;
void harness_start_cycles(void) { now = 0u - 1000u; }
uint32_t harness_cycles(void) { return now += 700u; }
#endif
"""
STRICT = ("-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror")


def sources(folder, result_floats=3, self_test=True, calls=CALLS):
    write_harness(folder, "toy", POINTS, result_floats, BUNDLE, self_test, calls)
    for name, text in {"toy.h": HEADER, "toy.c": CONTROLLER, "application.c": APPLICATION}.items():
        (folder / name).write_text(text)
    return sorted(folder.glob("*.c"))


def printed(files, *flags):
    uart = ctypes.create_string_buffer(4096)
    load_c(files, ["-DHARNESS_OWN_CYCLES", *STRICT, *flags]).application(None, uart)
    return uart.value.decode()


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    return printed(sources(tmp_path_factory.mktemp("harness")))


@pytest.fixture
def read(tmp_path):
    def read_text(text, points=POINTS, bundle=BUNDLE, encoding="utf-8", calls=CALLS):
        (tmp_path / "uart.log").write_bytes(text.encode(encoding))
        return read_log(tmp_path / "uart.log", points, 3, bundle, calls)

    return read_text


def test_a_log_carries_results_and_cycles(text, read):
    log = read(text)
    assert log.status.tolist() == [0, 1, 0]
    assert np.array_equal(log.results, RESULTS)
    assert log.cycles.tolist() == [700, 700, 700]
    assert log.self_test == 10
    assert log.is_timed
    assert not replace(log, cycles=np.array([700, 0, 700])).is_timed


def test_a_log_carries_the_calls_of_advance_with_their_resets(text, read):
    log = read(text)
    assert log.advance.status.tolist() == [0, 1, 1, 1, 0]
    assert log.advance.results[:, 2].tolist() == [11.5, 8.5, 7, 4, 5.5]
    assert log.advance.cycles.tolist() == [700] * 5
    assert not replace(log, advance=replace(log.advance, cycles=np.zeros(5))).is_timed
    for other in (None, Runs.of([CALLS.points]), replace(CALLS, points=-CALLS.points)):
        with pytest.raises(InputError, match="other points"):
            read(text, calls=other)


def test_calls_must_begin_with_a_reset(tmp_path):
    with pytest.raises(InputError, match="must begin with a reset"):
        sources(tmp_path, calls=replace(CALLS, resets=~CALLS.resets))


def test_a_log_may_be_of_tasking_and_of_a_controller_without_a_self_test_or_advance(tmp_path, read):
    """This machine's compiler plays TASKING's, by its macro."""
    log = read(printed(sources(tmp_path, self_test=False, calls=None), "-D__CTC__"), calls=None)
    assert (log.isa, log.self_test, log.advance) == ("tricore", None, None)
    assert np.array_equal(log.results, RESULTS)


@pytest.mark.parametrize(("flags", "oec"), [((), 0xF0000478), (("-DHARNESS_OEC_ADDRESS=0xfa180068u",), 0xFA180068)])
def test_on_tricore_it_turns_the_debug_system_on_and_then_the_counter(tricore, tmp_path, read, flags, oec):
    """The emulator has neither, so its log is right but not timed. The key and addresses are those of the iLLD."""
    image = build_image(tricore, sources(tmp_path), "application", tmp_path / "harness.elf", [*STRICT, *flags])
    machine, events = Machine(image, 4, 4096, limit=10**6), []

    def on_instruction(engine, address, size, _):
        word = int.from_bytes(engine.mem_read(address, size), "little")
        if size == 4 and word & 0xFF == 0xCD:  # mtcr
            events.append((word >> 12 & 0xFFFF, engine.reg_read(UC_TRICORE_REG_D0 + (word >> 8 & 15))))

    page = oec & ~0x3FFF
    machine.engine.mmio_map(
        page, 0x4000, None, None, lambda _, offset, size, value, __: events.append((page + offset, size, value)), None
    )
    machine.engine.hook_add(UC_HOOK_CODE, on_instruction)
    log = read(machine.call(bytes(4))[1].rstrip(b"\xff").decode())
    assert events == [*((oec, 4, key) for key in (0xA1, 0x5E, 0xA1, 0x5E)), (0xFC00, 2)]
    assert np.array_equal(log.results, RESULTS)
    assert (log.isa, log.is_timed, image.library_symbols) == ("tricore", False, ())


def test_the_harness_links_without_a_library_and_runs_on_a_users_timer(toolchain, tmp_path, read):
    files = sources(tmp_path)
    assert build_image(toolchain, files, "application", tmp_path / "a.elf", STRICT).library_symbols == ()
    image = build_image(toolchain, files, "application", tmp_path / "b.elf", ["-DHARNESS_OWN_CYCLES"])
    log = read(run_image(image, np.zeros((1, 1)), 1024).results.tobytes().rstrip(b"\xff").decode())
    assert (log.isa, log.cycles.tolist()) == (toolchain.isa, [700, 700, 700])


def test_the_harness_needs_no_header_of_the_compiler(tmp_path):
    """A TriCore GCC without a C library has no stdint.h."""
    (tmp_path / "needy.c").write_text("#include <stdint.h>\n")
    clang = [*ZIG_CC[:-1], "clang", "--target=thumbv7em-none-eabihf"]  # `zig cc` would add its headers back
    bare = [*clang, "-nostdinc", "-std=c99", *STRICT, "-fsyntax-only"]
    with pytest.raises(CertmpcError, match=r"stdint\.h"):
        run_compiler([*bare, tmp_path / "needy.c"])
    for source in sources(tmp_path / "harness"):
        run_compiler([*bare, source])


def test_no_c_for_the_target_includes_more_than_a_bare_gcc_has():
    """But for math.h, which `find_toolchain` is told of."""
    patterns = "src/certmpc/**/*.[ch].j2", "deploy/emulator/*.c", "tests/ecu/programs/*"
    text = "".join(
        path.read_text("utf-8")
        for pattern in patterns
        for path in ROOT.glob(pattern)
        if path.parents[1] != ROOT / "src/certmpc/export"
    )
    assert (
        {"float.h"}
        <= set(re.findall(r"#\s*include <(.*)>", text))
        <= {"float.h", "limits.h", "math.h", "stdbool.h", "stddef.h"}
    )


def test_vectors_of_other_sizes_do_not_compile(toolchain, tmp_path):
    with pytest.raises(CertmpcError, match="result_fits"):
        build_image(toolchain, sources(tmp_path, result_floats=4), "application", tmp_path / "a.elf")


CAPTURES = {
    "LF": lambda text: text.replace("\r\n", "\n"),
    "CR": lambda text: text.replace("\r\n", "\r"),
    "trimmed": lambda text: text.replace(" \r\n", "\r\r\n"),
    "banner": lambda text: f"\x00\xfe=~ log 12:00 ~=\nboot> {text}\nbye\n",
    "timestamps": lambda text: text.replace("@", "[12:00:01.5] \x1b[0;32m@").replace("\r", "\x1b[0m\r"),
    "other output": lambda text: text.replace("\r\n", "\r\nwatchdog fed\r\n"),
    "reset": lambda text: text[:100] + text,
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("capture", CAPTURES)
def test_terminal_noise_is_ignored(text, read, capture, encoding):
    assert np.array_equal(read(CAPTURES[capture](text), encoding=encoding).results, RESULTS)


def test_every_truncation_is_refused(text, read):
    for length in range(len(text.rstrip())):
        with pytest.raises(InputError, match=r"uart\.log: .*(cut short|start is missing)"):
            read(text[:length])


def test_every_changed_character_is_refused(text, read):
    for at in (i for i, character in enumerate(text) if not character.isspace()):
        with pytest.raises(InputError, match=r"uart\.log"):
            read(text[:at] + ("1" if text[at] == "0" else "0") + text[at + 1 :])


@pytest.mark.parametrize("order", [(0, 2, 3, 4, 5), (0, 1, 2, 4, 5), (0, 1, 3, 2, 4, 5), (0, 1, 2, 2, 3, 4, 5)])
def test_lost_swapped_and_repeated_lines_are_refused(text, read, order):
    with pytest.raises(InputError, match=r"line \d fails its checksum"):
        read("\n".join(text.splitlines()[i] for i in order))


def test_a_foreign_log_is_refused(text, read, tmp_path):
    with pytest.raises(InputError, match=f"of bundle {BUNDLE}, not of abc"):
        read(text, bundle="abc")
    with pytest.raises(InputError, match="other points"):
        read(text, points=POINTS[::-1])
    with pytest.raises(InputError, match="No such file"):
        read_log(tmp_path / "absent.log", POINTS, 3, BUNDLE)


@pytest.mark.parametrize(("name", "bundle"), [("a b", BUNDLE), ("toy", 'a"b')])
def test_names_cannot_break_the_c(tmp_path, name, bundle):
    with pytest.raises(InputError):
        write_harness(tmp_path, name, POINTS, 3, bundle)
