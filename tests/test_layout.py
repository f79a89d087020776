"""Which code may import which, and the names that modules had in earlier releases."""

import ast
import graphlib
import importlib
import re
import sys
import tomllib
from functools import cache
from importlib.metadata import packages_distributions

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT

from certmpc.moved import MOVED
from certmpc.trust import TRUSTED

PACKAGE = ROOT / "src" / "certmpc"
ORDER = [
    *("io", "opinion"),
    *(
        "algebra",
        "model",
        "reader",
        "exact",
        "ctext",
        "checker",
        "data",
        "codegen",
        "observer",
        "invariance",
        "problem",
    ),
    *("solvers", "policy", "backup", "advance", "controller", "guarantee", "advice", "proof", "training", "ecu"),
    *("simulation", "budgets", "pacing", "project", "assessment", "paper", "release", "export", "stamps", "sweep"),
    *("stages", "upgrade", "scaffold", "draft", "api"),
]
# Below every package:
SHARED = ["arrays", "console", "errors", "files", "interrupts", "limits", "moved", "provenance", "tracking", "zig"]
SHARED += ["dvc_adapter", "exports"]
TRUSTED_LIBRARIES = {"numpy", "scipy", "flint", "yaml", "h5py", "jinja2", "psutil"}
DVC_TEXT = re.compile(
    r"^(dvc|\S*dvc\.lock|\.dvc/?|md5|\.dir|DVC_\w+)$|\.dvc/(tmp|cache)|rwlock|Running stage|failed to (reproduce|run:)"
)
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


@cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text("utf-8"))))


def imports(path):
    """The modules that it names, also inside functions and for types alone."""
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def is_trusted(module):
    return any(f"{module}.".startswith(f"certmpc.{name}.") for name in TRUSTED)


def test_imports_run_one_way_and_one_module_talks_to_mlflow():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= {*ORDER, *SHARED}
    for path in MODULES.values():
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            root, used = (*name.split("."), "")[:2]
            assert root != "mlflow" or own == "tracking", path
            assert root != "certmpc" or name in MODULES, f"{path} imports {name}, which has moved"
            if root == "certmpc" and own in ORDER:
                assert used in (*SHARED, *ORDER[: ORDER.index(own) + 1]), f"{path} imports {name}"
            if root == "certmpc" and own in SHARED:
                assert used in SHARED, f"{path} imports {name}"


def touches_of_dvc(path):
    """Its Python, its command, its private files and variables, its hash and its words. Advice may name its files."""
    yield from (name for name in imports(path) if re.match(r"dvc($|[._])", name))
    for node in nodes(path):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and DVC_TEXT.search(node.value):
            yield node.value
        elif "md5" in (getattr(node, "attr", None), getattr(node, "id", None)):
            yield "md5"


def test_one_package_touches_the_internals_of_dvc():
    adapter = PACKAGE / "dvc_adapter"
    found = {(path, text) for path in (ROOT / "src").rglob("*.py") for text in touches_of_dvc(path)}
    inside = {text for path, text in found if path.parent == adapter}
    assert {"dvc", "dvc.lock", ".dvc", "rwlock", "DVC_STAGE", "md5", ".dir"} <= inside
    outside = {(path, text) for path, text in found if path.parent != adapter}
    assert outside == {(PACKAGE / "provenance.py", "dvc")}  # to ask for its version


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports(path)) & set(MODULES) for module, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_trusted_code_imports_and_prints_only_trusted_code():
    assert {f"certmpc.{name}" for name in TRUSTED} <= set(MODULES)
    for module, path in MODULES.items():
        for name in imports(path) if is_trusted(module) else ():
            library = name.partition(".")[0]
            assert is_trusted(name) or library in TRUSTED_LIBRARIES | sys.stdlib_module_names, f"{path} imports {name}"
    texts = [path.read_text("utf-8") for path in (PACKAGE / "checker").rglob("*") if path.suffix in (".py", ".j2")]
    assert {folder for text in texts for folder in re.findall(r'"(\w+)/templates/', text)} == {"checker"}


def test_the_second_opinion_shares_only_the_reading_of_text():
    used = {name for path in (PACKAGE / "opinion").rglob("*.py") for name in imports(path)}
    assert {name.split(".")[1] for name in used if name.startswith("certmpc")} == {"opinion", "io", "arrays"}


def test_each_required_library_is_used():
    stated = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    required = {canonicalize_name(Requirement(line).name) for line in stated}
    imported = {name.partition(".")[0] for path in MODULES.values() for name in imports(path)}
    providers = packages_distributions()
    used = {canonicalize_name(library) for name in imported for library in providers.get(name, ())}
    assert required - used <= {"dvc", "ziglang"}  # these are run as programs


def test_a_backup_needs_no_policy():
    used = {name for path in (PACKAGE / "backup").rglob("*.py") for name in imports(path)}
    assert "certmpc.solvers.interior.view" in used
    assert not [name for name in used if name.startswith("certmpc.policy")]


@pytest.mark.parametrize("old", MOVED)
def test_a_module_answers_to_its_old_name(old):
    module = importlib.import_module(f"certmpc.{old}")
    assert module is importlib.import_module(f"certmpc.{MOVED[old]}")
    assert module.__spec__.name == f"certmpc.{MOVED[old]}"


def test_no_template_outside_its_folder_names_a_kind_of_policy_or_backup():
    kinds = [path.parent for family in ("policy", "backup") for path in (PACKAGE / family).glob("*/__init__.py")]
    assert {"active_set", "polish", "paper", "daqp", "lqr"} <= {kind.name for kind in kinds}
    names = "|".join(kind.name.replace("_", "[-_ ]") for kind in kinds)
    pattern = re.compile(rf"(?<![a-z])({names})(?![a-z])|\.(plan|dual|kind) *(==|!=|in\b)", re.IGNORECASE)
    homes = [*kinds, PACKAGE / "solvers" / "interior"]  # a method, after which a policy is named
    shared = [path for path in PACKAGE.rglob("*.j2") if not any(path.is_relative_to(home) for home in homes)]
    assert len(shared) > 10
    texts = {path: re.sub(r"(?s)<style>.*</style>", "", path.read_text()) for path in shared}  # CSS has an `auto`
    named = {(path.name, found[0]) for path, text in texts.items() for found in pattern.finditer(text)}
    assert named <= {("proof.c.j2", "lqr")}  # a stub, for the trusted files of release 0.1, which call it
