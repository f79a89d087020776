"""A bundle as a CMake library."""

import shutil

import numpy as np
import pytest
from bundles import bundle_of
from projects import run
from support import cart

from certmpc import load_bundle
from certmpc.codegen.sources import read_sources

pytestmark = pytest.mark.needs("cmake", "gcc")

PROGRAM = """
#include <stdio.h>
#include "cart_observer.h"
#ifdef SECOND
#include "all.h"
#endif

int main(void)
{
    cart_params params = {.x = 0.5f, .drag = 1.0f};
    cart_result result;
    cart_observer observer;
    cart_memory memory;
    cart_observer_init(&observer, &params);
    cart_reset(&memory);
    const int status = cart_advance(&memory, &params, &result);
    printf("%d %.9g\\n", status, result.u[0]);
#ifdef SECOND
    all_params other = {.x = 0.5f};
    all_result answer;
    return all_step(&other, &answer);
#endif
}
"""


def build_and_run(bundle, folder, lines, *options):
    head = ["cmake_minimum_required(VERSION 3.15)", "project(user C)", "add_executable(user main.c)"]
    (folder / "CMakeLists.txt").write_text("\n".join(head + lines))
    (folder / "main.c").write_text(PROGRAM)
    run(folder, "cmake", "-S", ".", "-B", "build", *options)
    run(folder, "cmake", "--build", "build")
    status, u = run(folder, folder / "build" / "user").split()
    point = [{"x": 0.5, "drag": 1.0}.get(column, 0.0) for column in bundle.parameters]
    wanted = bundle.controller.follow(np.array([point]))
    assert (int(status), float(u)) == (0, pytest.approx(wanted.u[0, 0], rel=1e-4))


def test_two_bundles_join_a_project_that_asks_for_fast_math(observed, tmp_path):
    """The second has a name that CMake reserves, and calls libm."""
    shutil.copytree(observed.folder, tmp_path / "a b")
    problem = cart(tmp_path, name="all")
    sources = read_sources(bundle_of(problem, tmp_path / "plain").folder)
    sources["all.c"] += "#include <math.h>\nfloat all_root(float x) { return sqrtf(x); }\n"
    bundle_of(problem, tmp_path / "second", sources=sources)
    lines = ['add_subdirectory("a b")', "add_subdirectory(second)", "target_compile_definitions(user PRIVATE SECOND)"]
    lines += ["target_link_libraries(user PRIVATE certmpc::cart certmpc::all)"]
    build_and_run(observed, tmp_path, lines, "-DCMAKE_C_FLAGS=-ffast-math", "-DCMAKE_UNITY_BUILD=ON")
    load_bundle(tmp_path / "a b")


@pytest.mark.slow
def test_a_bundle_builds_alone_and_is_found_once_installed(observed, tmp_path):
    run(tmp_path, "cmake", "-S", observed.folder, "-B", "alone", "-DCMAKE_BUILD_TYPE=Debug")
    run(tmp_path, "cmake", "--build", "alone")
    run(tmp_path, "cmake", "--install", "alone", "--prefix", tmp_path / "installed")
    lines = ["find_package(certmpc_cart REQUIRED)", "target_link_libraries(user PRIVATE certmpc::cart)"]
    build_and_run(observed, tmp_path, lines, f"-DCMAKE_PREFIX_PATH={tmp_path / 'installed'}")
    load_bundle(observed.folder)


def test_tasking_gets_its_strict_model_and_no_confirmation(observed, tmp_path):
    """GCC is only given TASKING's name here, and nothing is built."""
    lines = ["cmake_minimum_required(VERSION 3.15)", "project(user C)", f'add_subdirectory("{observed.folder}" cart)']
    (tmp_path / "CMakeLists.txt").write_text("\n".join(lines))
    (tmp_path / "rename.cmake").write_text("set(CMAKE_C_COMPILER_ID Tasking)\n")
    options = ["-DCMAKE_EXPORT_COMPILE_COMMANDS=ON", f"-DCMAKE_PROJECT_INCLUDE={tmp_path / 'rename.cmake'}"]
    run(tmp_path, "cmake", "-S", ".", "-B", "build", *options)
    commands = (tmp_path / "build" / "compile_commands.json").read_text()
    assert "--fp-model=1" in commands and "CERTMPC_STRICT_FP_MODEL" not in commands
