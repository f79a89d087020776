"""C for the host is built once for each text, and never mistaken for another."""

import pytest

from certmpc.codegen.host import load_sources
from certmpc.codegen.sources import compilable

SOURCES = {"step.h": "#define STEP 1\n", "next.c": '#include "step.h"\nint n;\nint next(void) { return n += STEP; }\n'}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ZIG_GLOBAL_CACHE_DIR", str(tmp_path / "zig"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_the_same_text_is_compiled_once_and_each_load_has_its_own_variables(tmp_path):
    first, second = load_sources(SOURCES), load_sources(SOURCES)
    assert [first.next(), first.next(), second.next()] == [1, 2, 1]
    assert len(list(tmp_path.glob("zig/**/next.o"))) == 1
    assert load_sources(SOURCES | {"step.h": "#define STEP 5\n"}).next() == 5
    assert len(list(tmp_path.glob("zig/**/next.o"))) == 2


def test_a_kept_file_that_was_changed_is_not_used():
    load_sources(SOURCES)
    with compilable(SOURCES) as [source]:
        source.with_name("step.h").write_text("#define STEP 7\n")
    assert load_sources(SOURCES).next() == 1


def test_the_cache_is_optional(cache):
    cache.write_text("a file is in the way")
    assert load_sources(SOURCES).next() == 1
