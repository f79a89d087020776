"""The generated C as a firmware engineer meets it."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from elftools.elf.elffile import ELFFile
from support import (
    COMPILERS,
    ROOT,
    STRICT,
    cart,
    example,
    example_sources,
    force_loops,
    random_problem,
    structure_of,
    uniform,
    untrained_sources,
)

from certmpc import choose_accuracy, solve
from certmpc.advance import Pace
from certmpc.backup.auto import Auto
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller
from certmpc.codegen.sources import needs_libm, write_sources
from certmpc.controller import controller_sources
from certmpc.ctext.syntax import wrapped
from certmpc.ecu import Target, build_image, find_toolchain
from certmpc.guarantee.hostile import hostile_points
from certmpc.guarantee.judge import judge
from certmpc.zig import ZIG_CC

EXAMPLES = ["icc", "quadcopter", "masses", "lane_keeping"]
ONE_STATE = {
    "horizon": 1,
    "states": {"x": {"range": [-1, 1]}},
    "dynamics": {"method": "discrete", "A": 0.9, "B": 1},
    "cost": {"Q": 1, "R": 1},
}
SCHEDULED = {
    "scheduling": {"q": {"range": [1, 2]}},
    "dynamics": {"method": "rk4", "equations": {"x": "v", "v": "force / q - v"}},
}
SHAPES = {
    "no constraints": ({"inputs": {"force": {}}}, "auto", "auto"),
    "no constraints, scheduled": (SCHEDULED | {"inputs": {"force": {}}}, "auto", "auto"),
    "one state, one input, horizon 1": (ONE_STATE, "auto", "auto"),
    "the same from its dual": (ONE_STATE, "dual", "auto"),
    "horizon below the state's size": ({"horizon": 1}, "auto", "auto"),
    "one-sided bound": ({"inputs": {"force": {"bounds": [0, ".inf"]}}}, "auto", "auto"),
    "rate without bounds": ({"inputs": {"force": {"rate": 0.5, "range": [-1, 1]}}}, "auto", "auto"),
    "no state cost": ({"cost": {"Q": 0, "R": 1}}, "auto", "auto"),
    "primal without rates": (SCHEDULED | {"inputs": {"force": {"bounds": [-0.2, 1]}}}, "primal", "auto"),
    "primal with uneven bounds": ({"inputs": {"force": {"bounds": [0, 2], "rate": 0.5}}}, "primal", "auto"),
    "primal, long and with a rate cost": (
        SCHEDULED | {"horizon": 12, "cost": {"Q": 1, "R": 0.5, "R_rate": 0.1}},
        "primal",
        "auto",
    ),
    "dual, long and scheduled": (SCHEDULED | {"horizon": 12}, "dual", "auto"),
    "scheduled offset only": (
        SCHEDULED | {"dynamics": {"method": "euler", "equations": {"x": "v", "v": "force - sin(q)"}}},
        "auto",
        "auto",
    ),
}


def run(*command):
    return subprocess.run([str(word) for word in command], capture_output=True, text=True)


def assert_compiles_cleanly(sources, folder, compilers=COMPILERS):
    files = write_sources(sources, folder)
    for compiler in compilers:
        # Some of GCC's warnings come from its optimiser. None of Clang's do.
        level = ["-O2"] if compiler == ("gcc",) else ["-O0", "-g0", "-fno-sanitize=undefined"]
        finished = run(*compiler, *STRICT, *level, "-shared", "-fPIC", "-nostdlib", *files, "-o", folder / "out.so")
        assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_compile_without_a_warning(tmp_path, name):
    assert_compiles_cleanly(example_sources(name), tmp_path)


@pytest.mark.parametrize("seed", range(104, 110))
def test_random_problems_compile_without_a_warning(tmp_path, seed):
    assert_compiles_cleanly(untrained_sources(random_problem(tmp_path, seed)), tmp_path, COMPILERS[:2])


@pytest.mark.parametrize("shape", SHAPES)
def test_odd_shapes(tmp_path, shape):
    changes, plan, dual = SHAPES[shape]
    problem = cart(tmp_path, **changes)
    sources = untrained_sources(problem, plan, dual)
    assert_compiles_cleanly(sources, tmp_path, COMPILERS[:2])
    points = uniform(problem, 500)
    steps = Controller(problem, sources)(points)
    assert steps.certified.mean() > 0.98
    assert not judge(problem, points, solve(problem, points).cost, steps).false.any()
    code = re.sub(r"/\*.*?\*/|#error.*?\n", "", "".join(sources.values()), flags=re.DOTALL)
    assert not re.search(r"\b(inf|nan|INFINITY|HUGE_VALF?|double)\b", code)
    assert max(abs(float(x)) for x in re.findall(r"(\d+\.\d+(?:e[-+]\d+)?)f", code)) < 1e9  # no stand-in for infinity


@pytest.mark.parametrize("name", EXAMPLES)
def test_it_needs_no_library_no_double_and_no_variable(tmp_path, name):
    """On an FPU with single precision only, a double would be a call into the compiler's library."""
    files = write_sources(example_sources(name), tmp_path)
    image = build_image(find_toolchain(Target("m4", 1e8, 1, "thumb")), files, f"{name}_step", tmp_path / "image.elf")
    assert (image.library_symbols, image.ram_bytes) == ((), 0)
    with (tmp_path / "image.elf").open("rb") as stream:
        symbols = ELFFile(stream).get_section_by_name(".symtab").iter_symbols()
        exported = [s.name for s in symbols if s["st_info"]["bind"] == "STB_GLOBAL" and s["st_size"]]
    assert exported
    assert all(symbol.startswith(f"{name}_") for symbol in exported)


def test_not_even_a_function_of_scheduling_needs_libm(tmp_path):
    assert not needs_libm(example_sources("lane_keeping"))
    assert not needs_libm(untrained_sources(cart(tmp_path, **SHAPES["scheduled offset only"][0])))


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only"])
@pytest.mark.parametrize("compiler", COMPILERS, ids=lambda words: words[-1])
def test_it_refuses_fast_math(tmp_path, compiler, flag):
    write_sources(example_sources("icc"), tmp_path)
    finished = run(*compiler, flag, "-c", tmp_path / "icc_checker.c", "-o", tmp_path / "out.o")
    assert "the certificate needs" in finished.stderr
    assert finished.returncode != 0


def test_users_names_and_units_stay_text(tmp_path):
    names = ["lambda", "int", "I", "E", "gamma", "β", "beta", "class", "_Bool", "FLT_MAX", "CART_HORIZON", "状态"]
    units = ["*/ #error broken /*", "a\\", "??/", "°C\nint x;", "/* //", "$x^$"] * 2
    problem = cart(
        tmp_path,
        states={name: {"range": [-1, 1], "unit": unit} for name, unit in zip(names, units, strict=True)},
        inputs={"δ": {"bounds": [-1, 1], "rate": 1, "unit": "*/"}},
        dynamics={"method": "discrete", "equations": {name: f"0.5 * {name} + δ" for name in names}},
        cost={"Q": 1, "R": 1},
    )
    sources = untrained_sources(problem)
    assert_compiles_cleanly(sources, tmp_path)
    fields = re.findall(r"^    float (\w+);", sources["cart.h"], flags=re.MULTILINE)
    assert fields[:8] == ["lambda", "int_", "I_", "E", "gamma", "beta_", "beta", "class_"]
    (tmp_path / "use.cpp").write_text('#include "cart.h"\nstatic_assert(sizeof(cart_params) == 13 * 4, "floats");\n')
    finished = run(
        *ZIG_CC, "-x", "c++", "-pedantic", "-Wall", "-Werror", "-c", tmp_path / "use.cpp", "-o", tmp_path / "o.o"
    )
    assert finished.returncode == 0, finished.stderr


def test_a_long_line_is_broken_only_between_its_terms():
    for padding in range(80, 100):
        terms = [f"{'x' * padding} = call(first, target)", "+ 1.5e-07f * y", "- z;"]
        lines = [line.strip() for line in wrapped(" ".join(terms)).splitlines()]
        assert len(lines) > 1
        assert all(any(term in line for line in lines) for term in terms)


PROGRAM = """
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include "icc.h"
#include "lane_keeping.h"
enum { N = 4000 };
static icc_params first[N];
static lane_keeping_params second[N];
static struct { icc_result a[N]; lane_keeping_result b[N]; int certified; } runs[3];
static void *work(void *slot) {
    int n = *(int *)slot;
    for (int i = 0; i < N; ++i) {
        runs[n].certified += icc_step(&first[i], &runs[n].a[i]) == ICC_CERTIFIED;
        runs[n].certified += lane_keeping_step(&second[i], &runs[n].b[i]) == LANE_KEEPING_CERTIFIED;
    }
    return 0;
}
int main(void) {
    int slots[3] = {0, 1, 2};
    pthread_t threads[2];
    if (fread(first, sizeof first, 1, stdin) + fread(second, sizeof second, 1, stdin) != 2) return 2;
    work(&slots[2]);
    for (int n = 0; n < 2; ++n) pthread_create(&threads[n], 0, work, &slots[n]);
    for (int n = 0; n < 2; ++n) pthread_join(threads[n], 0);
    printf("%d", runs[2].certified);
    return memcmp(&runs[0], &runs[2], sizeof runs[0]) || memcmp(&runs[1], &runs[2], sizeof runs[0]);
}
"""


@pytest.mark.parametrize("sanitized", [False, pytest.param(True, marks=pytest.mark.needs("gcc"))])
def test_two_controllers_in_two_threads_of_one_program(tmp_path, sanitized):
    names = ("icc", "lane_keeping")
    files = write_sources({"main.c": PROGRAM} | example_sources(names[0]) | example_sources(names[1]), tmp_path)
    checks = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    compiler = ["gcc"] if shutil.which("gcc") else ZIG_CC  # which would first build a C library
    built = run(*compiler, *checks * sanitized, "-O1", "-pthread", *files, "-o", tmp_path / "program")
    assert built.returncode == 0, built.stderr
    points = b"".join(hostile_points(example(name), 4000, np.random.default_rng(0)).tobytes() for name in names)
    finished = subprocess.run(
        [tmp_path / "program"], input=points, capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    assert finished.returncode == 0, finished.stderr.decode()
    assert int(finished.stdout) > 2000


def assert_only_listed_deviations(sources, folder):
    """Returns the files in which something was found."""
    options = ["--addon=misra", "--std=c99", "--enable=style", "-DFLT_RADIX=2", "-DFLT_MANT_DIG=24", "-q"]
    report = run("cppcheck", *options, "--template={file} {id}", *write_sources(sources, folder)).stderr
    found = re.findall(r"(?m)(\w+\.[ch]) misra-c2012-([\d.]+)$", report)
    listed = re.findall(r"(?m)^\| (\d+\.\d+) \|", (ROOT / "docs" / "misra.md").read_text())
    assert {(file, rule) for file, rule in found if rule not in listed} == set()
    return {file for file, _ in found}


@pytest.mark.needs("cppcheck")
@pytest.mark.parametrize(
    ("name", "policy", "has_solver"),
    [
        ("icc", "polish", False),
        ("lane_keeping", "learned", True),
        pytest.param("lane_keeping", "interior", True, marks=pytest.mark.slow),
        pytest.param("building", "learned", True, marks=pytest.mark.slow),
        pytest.param("lane_keeping", "active_set", True, marks=pytest.mark.slow),
        pytest.param("masses", "active_set", True, marks=pytest.mark.slow),
        pytest.param("building", "interior", True, marks=pytest.mark.slow),
        pytest.param("cart_pole", "interior", True, marks=pytest.mark.slow),
    ],
)
def test_with_the_default_backup_every_misra_finding_is_a_listed_deviation(tmp_path, name, policy, has_solver):
    sources = untrained_sources(example(name), policy, backup=Auto())
    assert ("interior-point" in sources[f"{name}_backup.c"]) == has_solver
    assert {f"{name}_backup.c", f"{name}_policy.c"} <= assert_only_listed_deviations(sources, tmp_path)


@pytest.mark.needs("cppcheck")
@pytest.mark.parametrize(
    "name", ["masses", *(pytest.param(n, marks=pytest.mark.slow) for n in ("icc", "lane_keeping"))]
)
def test_so_it_is_with_lqr(tmp_path, name):
    assert assert_only_listed_deviations(example_sources(name), tmp_path)


@pytest.mark.slow
@pytest.mark.needs("cppcheck")
def test_so_it_is_with_a_large_stages_loops(tmp_path, monkeypatch):
    force_loops(monkeypatch)
    problem = cart(tmp_path, control_horizon=2, constraints=[{"expr": "x + v - force", "bounds": [-2, 2]}])
    sources = untrained_sources(problem, "learned", backup=Auto(), pace=Pace(2))
    assert "add_row(" in sources["cart_backup.c"]
    assert_compiles_cleanly(sources, tmp_path / "compiled")
    assert "cart_backup.c" in assert_only_listed_deviations(sources, tmp_path / "checked")


@pytest.mark.slow
@pytest.mark.needs("cppcheck")
def test_so_it_is_with_few_rows_and_corrected_rounding(tmp_path):
    problem = choose_accuracy(example("buck"))
    structure = replace(structure_of(problem, "active_set"), priced_rows=(), price_scales=(), corrects_rounding=True)
    sources = controller_sources(Checker(problem), replace(structure, refinements=3), pace=Pace(1, "memory"))
    assert "limited_rows" in sources["buck_policy.c"]
    assert_compiles_cleanly(sources, tmp_path / "compiled")
    assert "buck_policy.c" in assert_only_listed_deviations(sources, tmp_path / "checked")
