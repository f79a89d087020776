"""The public names: those that the manual uses, and those that a release has had."""

import ast
import importlib
import re
import sys
from collections import defaultdict

import pytest
from projects import run
from support import ROOT

import certmpc
from certmpc.exports import ON_FIRST_USE
from certmpc.moved import RENAMED
from certmpc.stamps.digests import digest
from certmpc.stamps.imports import follow

SOURCES = ROOT / "src"
PAGES = {path.name: path.read_text("utf-8") for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
TEXTS = {
    ".".join(path.relative_to(SOURCES).with_suffix("").parts).removesuffix(".__init__"): path.read_text("utf-8")
    for path in (SOURCES / "certmpc").rglob("*.py")
}
CLASSES = {name for text in TEXTS.values() for name in re.findall(r"(?m)^class (\w+)", text)}
TYPED_KEYS = ("certmpc.api.keys", "certmpc.reader.keys", "certmpc.data.scenario_keys")
# Where the pages of release 0.3.0 had them.
RELEASED = {
    "ecu": ("Target", "UnboundedError", "build_image", "find_toolchain", "profile", "static_bound"),
    "export.fmu": ("export_fmu",),
    "observer": ("measure",),
    "observer.host": ("Observer",),
    "stages": ("run_stage",),
    "training.learner": ("Learner",),
    "training.minmax": ("MinMaxLearner",),
}


def used_in(page):
    """Paths below `certmpc`, and its classes where one stands alone in code font."""
    names = set(re.findall(r"(?<![\w/.])certmpc\.([A-Za-z_][\w.]*\w)", page))
    for module, listed in re.findall(r"from certmpc\.?([\w.]*) import ([\w, ]+)", page):
        names |= {f"{module}.{name.strip()}".lstrip(".") for name in listed.split(",")}
    return names | set(re.findall(r"`([A-Z]\w+)[`(.]", page)) & CLASSES


def test_each_name_that_a_page_uses_is_exported():
    used = {(page, name) for page, text in PAGES.items() for name in used_in(text)}
    assert {("api.md", "Observer"), ("api.md", "find_toolchain"), ("targets.md", "UnboundedError")} <= used
    public = {*certmpc.__all__, *(f"Design.{name}" for name in vars(certmpc.Design))}
    assert not {(page, name) for page, name in used if name not in public}


def test_each_exported_name_exists_for_python_and_for_an_editor():
    imports = [node for node in ast.walk(ast.parse(TEXTS["certmpc"])) if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: node.module for node in imports for alias in node.names}
    assert set(ON_FIRST_USE) < set(certmpc.__all__) <= set(dir(certmpc))
    for name in certmpc.__all__:
        assert getattr(certmpc, name) is getattr(importlib.import_module(homes[name]), name)


def test_importing_certmpc_loads_none_of_the_slow_names():
    loaded = set(run(ROOT, sys.executable, "-c", "import sys, certmpc; print(*sys.modules)").split())
    assert "certmpc.release.bundle" in loaded
    assert not loaded & {"certmpc.api.design", "certmpc.ecu", "certmpc.export.fmu", "torch", "hydra", "unicorn"}


def test_no_two_exported_classes_share_a_name():
    found = defaultdict(set)
    for name in [name for name, text in TEXTS.items() if "\n__all__ = " in text]:
        module = importlib.import_module(name)
        for exported in module.__all__:
            if isinstance(value := getattr(module, exported), type):
                found[exported].add(value)
    for name in TYPED_KEYS:
        for exported in re.findall(r"(?m)^class (\w+)", TEXTS[name]):
            found[exported].add(getattr(importlib.import_module(name), exported))
    assert {"Design", "Image", "StateKeys", "Settings", "Registry"} <= set(found)
    assert not {name: values for name, values in found.items() if len(values) > 1}


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_path_gives_the_exported_name(module):
    for name in RELEASED[module]:
        assert getattr(importlib.import_module(f"certmpc.{module}"), name) is getattr(certmpc, name)


@pytest.mark.parametrize("module", RENAMED)
def test_a_class_answers_to_its_old_name(module):
    for old, new in RENAMED[module].items():
        home, _, name = new.rpartition(".")
        present = getattr(importlib.import_module(f"certmpc.{home or module}"), name)
        assert getattr(importlib.import_module(f"certmpc.{module}"), old) is present


def test_a_users_import_of_a_public_name_stamps_that_name_alone():
    assert follow(["certmpc.Learner"], ()).files == follow(["certmpc.training.learner"], ()).files


def test_the_description_of_a_key_is_no_reason_to_solve_again(tmp_path):
    def digest_of(annotation):
        (tmp_path / "keys.py").write_text(f"class Keys(TypedDict):\n    dt: Annotated[{annotation}]\n")
        return digest(tmp_path / "keys.py", wording=False)

    assert digest_of("Positive, 'In seconds.'") == digest_of("Positive, 'The sample time.'")
    assert digest_of("Positive, 'In seconds.'") != digest_of("Required[Positive], 'In seconds.'")
