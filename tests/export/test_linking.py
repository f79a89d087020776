"""An FMU's sources, linked into a program and into a shared library."""

import ctypes
import sys
from pathlib import Path

import fmpy
import pytest
from bundles import bundle_of, unpacked
from projects import run
from support import cart

pytestmark = pytest.mark.needs("gcc")

PROGRAM = """
#include <stdio.h>
const char *one_fmi2GetVersion(void), *two_fmi2GetVersion(void);
int main(void) { printf("%s %s", one_fmi2GetVersion(), two_fmi2GetVersion()); }
"""
# FMPy's copy of the header ignores the prefix. This puts the standard's rule back.
UNPREFIXED = "#define fmi2FullName(name) name"
PREFIXED = """#define JOIN(a, b) a##b
#define FULL(a, b) JOIN(a, b)
#define fmi2FullName(name) FULL(FMI2_FUNCTION_PREFIX, name)"""


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("linking")
    return [bundle_of(cart(folder, name=name), folder / name) for name in ("one", "two")]


def units(bundle, folder, fmi):
    return sorted(unpacked(bundle, folder / bundle.name, fmi, platforms=()).glob("sources/*.c"))


@pytest.mark.parametrize("has_headers", [True, False])
def test_two_of_fmi_2_link_into_one_program(bundles, has_headers, tmp_path):
    for header in (Path(fmpy.__file__).parent / "c-code").glob("fmi2*.h") if has_headers else ():
        (tmp_path / header.name).write_text(header.read_text().replace(UNPREFIXED, PREFIXED))
    (tmp_path / "main.c").write_text(PROGRAM)
    files = [file for bundle in bundles for file in units(bundle, tmp_path, 2)]
    run(tmp_path, "gcc", "-I.", "main.c", *files, "-o", "program")
    assert run(tmp_path, tmp_path / "program").strip() == "2.0 2.0"


@pytest.mark.skipif(sys.platform != "linux", reason="only there do the plain names need no flag")
@pytest.mark.parametrize(
    ("fmi", "flags", "prefixes"),
    [
        (2, [], {"", "one_"}),
        (2, ["-DFMI2_OVERRIDE_FUNCTION_PREFIX"], {""}),
        (2, ["-DFMI2_FUNCTION_PREFIX=my_"], {"my_"}),
        (3, [], {""}),
        (3, ["-DFMI3_FUNCTION_PREFIX=my_"], {"my_"}),
    ],
)
def test_the_importer_can_choose_the_prefix(bundles, fmi, flags, prefixes, tmp_path):
    run(tmp_path, "gcc", "-shared", "-fPIC", *flags, *units(bundles[0], tmp_path, fmi), "-o", "library.so")
    library = ctypes.CDLL(str(tmp_path / "library.so"))
    for function in ("GetVersion", "DoStep", "SetString"):
        assert {prefix for prefix in ("", "one_", "my_") if hasattr(library, f"{prefix}fmi{fmi}{function}")} == prefixes
