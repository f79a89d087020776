"""What the trusted C does under the flags that a user may give it."""

import ctypes
import platform
import shutil
import subprocess

import numpy as np
import pytest
from support import STRICT, cart, example, example_sources, uniform

from certmpc import ecu, solve
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller, Status, load_sources, run_batch
from certmpc.codegen.sources import write_sources
from certmpc.ctext.render import render
from certmpc.errors import CertmpcError
from certmpc.guarantee.referee import Referee
from certmpc.observer import observer_sources
from certmpc.zig import HOST_CC, run_compiler

ROUNDING, REASSOCIATES, RECIPROCALS, NAN, INFINITY = 1, 2, 4, 8, 16
UNGUARDED = [f"-U__{macro}__" for macro in ("FAST_MATH", "ASSOCIATIVE_MATH", "RECIPROCAL_MATH", "FINITE_MATH_ONLY")]
ASSOCIATIVE = "-fassociative-math -fno-signed-zeros -fno-trapping-math"
UNSAFE = {
    ASSOCIATIVE: REASSOCIATES,
    "-freciprocal-math": RECIPROCALS,
    "-funsafe-math-optimizations": REASSOCIATES | RECIPROCALS,
    "-ffinite-math-only": NAN,
    "-ffast-math": REASSOCIATES | RECIPROCALS | NAN,
}
UNSAFE_IN_CLANG = UNSAFE | {"-fno-honor-nans": NAN, "-fno-honor-infinities": INFINITY}
FUSED = "-ffp-contract=fast" + " -march=native" * (platform.machine() == "x86_64")
ALLOWED = ["-O0", "-O1", "-O2 -ffp-contract=off", f"-O2 {FUSED}", f"-O3 {FUSED}", "-Os"]
WITHOUT_NAN = [
    ("clang", "-fno-honor-nans -fno-signed-zeros"),
    ("clang", "-fno-honor-infinities"),
    ("clang", "-ffinite-math-only"),
    ("zig", "-ffinite-math-only -fno-signed-zeros"),
    ("gcc", "-ffinite-math-only -fno-signed-zeros"),
    ("gcc", "-ffast-math -D__TASKING__ -DCERTMPC_STRICT_FP_MODEL"),  # which takes the C that has no assembly
]
TRUSTED = ("cart.c", "cart_model.c", "cart_checker.c")
UNTRUSTED = """
#include "cart_internal.h"
void cart_propose(const cart_point *point, float *moves, float *multipliers) {}
void cart_backup(const cart_point *point, const float *moves, const float *multipliers, float *u) {}
int entry(const void *in, void *out) { return (int)cart_self_test(); }
"""


def command(name):
    if name != "zig" and not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return list(HOST_CC) if name == "zig" else [name, "-nostdlib"]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    return Checker(cart(tmp_path_factory.mktemp("cart"))).sources() | {"rest.c": UNTRUSTED}


def self_test(sources, compiler, flags):
    return load_sources(sources, flags, command(compiler)).cart_self_test


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_self_test_passes_under_all_that_is_allowed(sources, compiler):
    assert [self_test(sources, compiler, flags.split())() for flags in ALLOWED] == [0] * len(ALLOWED)


@pytest.mark.parametrize(
    ("compiler", "flags", "faults"),
    [
        *(("gcc", *case) for case in UNSAFE.items()),
        *((compiler, *case) for compiler in ("clang", "zig") for case in UNSAFE_IN_CLANG.items()),
    ],
)
def test_the_self_test_fails_under_each_unsafe_flag(sources, tmp_path, compiler, flags, faults):
    """The flag is kept from the linker, which would add code that makes this whole process flush subnormals."""
    library = linked(sources, tmp_path, compiler, dict.fromkeys(TRUSTED, flags))
    assert library.cart_self_test() & faults == faults


def linked(sources, folder, compiler, flags):
    """`flags` are by file."""
    objects = [path.with_suffix(".o") for path in write_sources(sources, folder)]
    for path in objects:
        own = flags.get(f"{path.stem}.c", "").split()
        words = ["-std=c99", "-O2", "-fPIC", "-w", *own, *UNGUARDED, "-c", path.with_suffix(".c"), "-o", path]
        run_compiler([*command(compiler), *words])
    run_compiler([*command(compiler), "-shared", *objects, "-o", folder / "library.so"])
    return ctypes.CDLL(str(folder / "library.so"))


@pytest.mark.parametrize("file", TRUSTED)
def test_it_fails_if_one_trusted_file_alone_has_such_a_flag(sources, tmp_path, file):
    assert linked(sources, tmp_path, "gcc", {file: "-freciprocal-math"}).cart_self_test() == RECIPROCALS


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it sets the FPU of x86-64")
def test_it_fails_in_any_other_rounding_mode_and_passes_with_flushing(sources):
    switch = """#include "cart.h"
    unsigned int in_mode(unsigned int mode) {
        const unsigned int saved = __builtin_ia32_stmxcsr();
        __builtin_ia32_ldmxcsr(saved | mode);
        const unsigned int faults = cart_self_test();
        __builtin_ia32_ldmxcsr(saved);
        return faults;
    }"""
    library = load_sources(sources | {"switch.c": switch})
    down, up, toward_zero, flushing = 0x2000, 0x4000, 0x6000, 0x8040
    assert [library.in_mode(mode) for mode in (0, flushing, down, up, toward_zero)] == [0, 0, *[ROUNDING] * 3]


def toolchain_for(isa):
    toolchain = ecu.find_toolchain(ecu.Target("ecu", 2e8, 1.0, isa))
    if toolchain.isa != isa:
        pytest.skip("there is no TriCore compiler")
    return toolchain


def emulated(sources, folder, isa, flags, entry="entry"):
    image = ecu.build_image(toolchain_for(isa), write_sources(sources, folder), entry, folder / "image.elf", flags)
    return int(ecu.run_image(image, np.zeros((1, 1)), 1).status[0])


@pytest.mark.parametrize("isa", ["thumb", "tricore"])
def test_it_passes_on_the_targets(sources, tmp_path, isa):
    assert [emulated(sources, tmp_path, isa, [f"-O{level}"]) for level in range(4)] == [0] * 4


@pytest.mark.parametrize(("flags", "faults"), UNSAFE.items())
def test_the_tricore_gcc_stops_under_each_unsafe_flag_and_else_the_self_test_fails(sources, tmp_path, flags, faults):
    for level in ("-O0", "-O2"):
        with pytest.raises(CertmpcError, match=r"needs.(IEEE|ieee|NaN)"):
            emulated(sources, tmp_path, "tricore", [level, *flags.split()])
    assert "? -1 : 1]" in sources["cart_internal.h"]
    unguarded = sources | {"cart_internal.h": sources["cart_internal.h"].replace("? -1 : 1]", "? 1 : 1]")}
    assert emulated(unguarded, tmp_path, "tricore", [*flags.split(), *UNGUARDED]) & faults == faults


@pytest.mark.parametrize("macro", ["__TASKING__", "__CTC__"])
def test_under_tasking_the_build_stops_until_a_strict_model_is_confirmed(sources, tmp_path, macro):
    """Another compiler plays TASKING's, by its macro."""
    write_sources(sources, tmp_path)
    for file in TRUSTED:
        line = [*HOST_CC, *STRICT, f"-D{macro}", "-c", tmp_path / file, "-o", tmp_path / "out.o"]
        stopped = subprocess.run(line, capture_output=True, text=True)
        assert stopped.returncode != 0 and "--fp-model=1" in stopped.stderr
        run_compiler([*line, "-DCERTMPC_STRICT_FP_MODEL"])


def spoiled(random, values, specials=(np.nan, -np.nan, np.inf, -np.inf)):
    """One entry of each row."""
    values = values.astype(np.float32)
    values[np.arange(len(values)), random.integers(values.shape[1], size=len(values))] = random.choice(
        specials, len(values)
    )
    return values


def assert_is_safe(problem, steps):
    lower, upper = np.array([(entry.lower, entry.upper) for entry in problem.inputs]).T
    assert not steps.certified.any()
    assert np.all(np.isfinite(steps.u) & (lower <= steps.u) & (steps.u <= upper))


def test_the_chassis_certifies_no_nan_where_clang_ignores_nan():
    problem = example("icc")
    flags = ["-O2", "-fno-honor-nans", "-fno-signed-zeros"]
    controller, points = Controller(problem, example_sources("icc"), flags, command("clang")), uniform(problem, 800)
    assert controller(points).certified.mean() > 0.9
    steps = controller(spoiled(np.random.default_rng(0), points))
    assert_is_safe(problem, steps)
    assert np.all(steps.status == Status.BAD_INPUT)


EVERY_ROW = {
    "t_rel": 0.01,
    "states": {"x": {"range": [-1, 1], "bounds": ["-.inf", 3]}, "v": {"range": [-1, 1], "bounds": [-2, 2], "soft": 9}},
    "inputs": {
        "force": {"bounds": [-1, 1], "rate": 0.5},
        "push": {"bounds": [0, "min(2, 3 / q)"], "range": [0, 1]},
        "pull": {"bounds": ["-.inf", 1], "rate": [-0.5, "q"], "range": [0, 1]},
        "drift": {"rate": ["q - 3", ".inf"], "range": [0, 1]},
    },
    "scheduling": {"q": {"range": [1, 2]}},
    "dynamics": {"method": "euler", "equations": {"x": "v", "v": "q * force + push - pull + drift"}},
    "cost": {"Q": [10, 1], "R": 1},
    "observer": {"measurements": {"position": {"expr": "x", "noise": 0.01}}},
}


@pytest.fixture(scope="module")
def every_row(tmp_path_factory):
    problem = cart(tmp_path_factory.mktemp("rows"), **EVERY_ROW)
    checker, points = Checker(problem), uniform(problem, 400).astype(np.float32)
    solutions = solve(problem, points, inward=checker.inward(4.0))
    sources = checker.sources() | observer_sources(problem)
    sources["referee.c"] = render("guarantee/templates/referee.c", "cart")
    sources["batch.c"] = render("observer/templates/batch.c", "cart", n_inputs=problem.n_inputs)
    return problem, sources, points, solutions


@pytest.mark.parametrize(("compiler", "flags"), WITHOUT_NAN)
def test_safety_does_not_rest_on_the_compiler_honouring_nan(every_row, tmp_path, compiler, flags):
    (problem, sources, points, solutions), random = every_row, np.random.default_rng(1)
    library = linked(sources, tmp_path, compiler, dict.fromkeys([*TRUSTED, "cart_observer.c"], flags))

    def step(points=points, plans=solutions.plan, multipliers=solutions.multipliers, clip=1):
        given = [np.ascontiguousarray(x, np.float32) for x in (plans, multipliers)]
        return run_batch(problem, library.certmpc_referee, points, *given, np.array([clip], np.intc))

    assert step().certified.mean() > 0.9
    bad_input = step(points=spoiled(random, points))
    assert_is_safe(problem, bad_input)
    assert np.all(bad_input.status == Status.BAD_INPUT)
    clipped = step().plan
    assert step(plans=clipped, clip=0).certified.mean() > 0.9
    assert_is_safe(problem, step(plans=spoiled(random, clipped), clip=0))
    multipliers, limited = solutions.multipliers.copy(), problem.rows.limited
    multipliers[:, limited] = spoiled(random, multipliers[:, limited])
    assert_is_safe(problem, step(multipliers=multipliers))

    # Finite values that overflow on the way: in the states, and in an input that its rate forces up.
    huge = points.copy()
    huge[:, :2] = random.choice([-3.4e38, 3.4e38], (len(points), 2))
    assert_is_safe(problem, step(points=huge))
    huge[:, 2:] = 3.4e38
    assert_is_safe(problem, step(points=huge))

    # The observer skips a sample, and keeps the last of a parameter, that is not finite.
    def estimates(*, samples, later):
        count, observers = ctypes.c_longlong(len(points)), np.zeros((len(points), library.certmpc_floats()), np.float32)
        now, u = later.copy(), np.zeros((len(points), problem.n_inputs), np.float32)
        library.certmpc_start(count, observers.ctypes, points.ctypes)
        library.certmpc_correct(count, observers.ctypes, np.float32(samples).ctypes, now.ctypes)
        library.certmpc_predict(count, observers.ctypes, now.ctypes, u.ctypes)
        return observers[:, :7]  # the estimates and the known signals

    expected = estimates(samples=points[:, :1].copy(), later=points)
    later = points.copy()
    later[:, 2:3] = spoiled(random, points[:, 2:3])
    np.testing.assert_allclose(estimates(samples=spoiled(random, points[:, :1]), later=later), expected, atol=1e-5)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="flushing is switched on for x86-64")
def test_a_subnormal_does_not_pass_for_a_bound_of_zero_where_signed_zeros_are_ignored(tmp_path):
    problem = cart(tmp_path, inputs={"force": {"bounds": [0, 1]}})
    referee = Referee(problem, Checker(problem).sources(), ["-fno-signed-zeros", "-DCERTMPC_FLUSH_SUBNORMALS"])
    steps = referee(np.zeros((1, 2)), np.full((1, 4), -1e-39), np.zeros((1, 4)))
    assert steps.certified[0] and not steps.u.view(np.uint32).any()
