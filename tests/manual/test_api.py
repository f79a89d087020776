"""docs/api.md, and the docstrings that it stands for."""

import doctest
import inspect
import re

import pytest
from support import ROOT

import certmpc
from manual.api import ENTRY, is_only_returned, members_of, resolve

PAGE = (ROOT / "docs" / "api.md").read_text("utf-8")
PYTHON = re.compile(r"(?s)```python\n(.*?)```")


def names_in(text):
    for entry in ENTRY.finditer(text):
        yield entry["name"]
        yield from (f"{entry['name']}.{member}" for member in members_of(entry))


def described(value, section):
    found = re.search(rf"(?m)^{section}:\n((?:    .*\n?)+)", inspect.getdoc(value))
    return re.findall(r"(?m)^    (\w+): ", found[1]) if found else []


def test_it_lists_each_public_name_once():
    public = {*certmpc.__all__} - {"ecu"} | {f"ecu.{name}" for name in {*certmpc.ecu.__all__} - {*certmpc.__all__}}
    assert sorted(entry["name"] for entry in ENTRY.finditer(PAGE)) == sorted(public)


def test_each_docstring_has_its_arguments_and_a_use():
    for name in names_in(PAGE):
        value = resolve(name)
        if not is_only_returned(value):
            arguments = [argument for argument in inspect.signature(value).parameters if argument != "self"]
            assert described(value, "Args") == arguments, name
        for attribute in described(value, "Attributes"):
            assert hasattr(value, attribute) or attribute in value.__annotations__, (name, attribute)
        assert ">>> " in value.__doc__ or name.endswith("Learner.fit"), name  # its protocol shows the use


@pytest.mark.parametrize("end", ["## Bundles", pytest.param(None, marks=pytest.mark.slow)])
def test_the_uses_run(end, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cart.yaml").write_text(re.search(r"(?s)```yaml\n(.*?)```", (ROOT / "README.md").read_text("utf-8"))[1])
    runner, variables = doctest.DocTestRunner(verbose=False), {}
    for section in PAGE[: PAGE.index(end) if end else None].split("\n## "):
        exec("".join(PYTHON.findall(section)), variables)
        for name in names_in(section):
            uses = doctest.DocTestParser().get_doctest(resolve(name).__doc__, variables, name, None, None)
            runner.run(uses, clear_globs=False)
            variables = uses.globs
    assert runner.tries > 20
    assert not runner.failures
