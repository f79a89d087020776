"""The JSON Schema and the API's types, against the loader."""

import json
import re
import typing
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from projects import run
from ruamel.yaml import YAML
from support import CART, ROOT, write_problem

from certmpc import InputError, load_problem
from certmpc.api import keys, schema
from certmpc.api.schema import schema_text
from certmpc.cli import main
from certmpc.io.document import Entry
from certmpc.project import Params
from certmpc.reader import declaration
from certmpc.reader.keys import StateKeys

SCHEMA = json.loads(schema_text())
EVERYTHING = Path(__file__).with_name("everything.yaml")
FILES = [
    path
    for folder in ("problems", "tests", "benchmarks", "docs")
    for path in sorted((ROOT / folder).rglob("*.yaml"))
    if re.search(r"(?m)^horizon:", path.read_text("utf-8"))
]
USERS = ("tables", "states", "inputs", "scheduling", "disturbances", "references", "measurements", "unknown")
USERS += ("variables", "scenarios", "plants", r"transfer\.\w+")  # the mappings whose keys are the user's own


def faults(path):
    """As an editor reads it: YAML 1.2."""
    return [error.message for error in Draft7Validator(SCHEMA).iter_errors(YAML(typ="safe").load(path))]


def mappings(node, place=""):
    """(place, schema) of each mapping with fixed keys."""
    for option in node.get("anyOf", []):
        yield from mappings(option, place)
    if "properties" in node:
        yield place, node
        for key, child in node["properties"].items():
            yield from mappings(child, f"{place}.{key}".lstrip("."))
    for key, step in (("additionalProperties", ".*"), ("items", "[]")):
        if isinstance(node.get(key), dict):
            yield from mappings(node[key], place + step)


def typed(kind, place=""):
    """(place, keys) of each TypedDict in a type."""
    if typing.is_typeddict(kind):
        yield place, set(kind.__annotations__)
        for key, child in kind.__annotations__.items():
            yield from typed(child, f"{place}.{key}".lstrip("."))
    step = {Mapping: ".*", Sequence: "[]"}.get(typing.get_origin(kind), "")
    for argument in typing.get_args(kind):
        yield from typed(argument, place + step)


@pytest.fixture
def asked(monkeypatch):
    """What the readers accept at each place, as they ask for it: (keys, required keys), or the choices."""
    found, original, choice = {}, Entry.fields, Entry.choice

    def place_of(entry):
        place = re.sub(rf"\b({'|'.join(USERS)})\.\w+", r"\1.*", re.sub(r"\[\d+\]", "[]", entry.key))
        return re.sub(r"^transfer\.\w+", "transfer.*", place)

    def recording(entry, required=(), optional=()):
        known, needed = found.get(place_of(entry), (set(), set(required)))
        found[place_of(entry)] = known | {*required, *optional}, needed & set(required)
        return original(entry, required, optional)

    def choosing(entry, options):
        found["choices", place_of(entry)] = set(options)
        return choice(entry, options)

    monkeypatch.setattr(Entry, "fields", recording)
    monkeypatch.setattr(Entry, "choice", choosing)
    return found


def test_it_is_a_schema_that_describes_every_key():
    Draft7Validator.check_schema(SCHEMA)
    for place, node in mappings(SCHEMA):
        assert node["additionalProperties"] is False, place
        assert all(child.get("description") for child in node["properties"].values()), place


def test_the_schema_has_the_loaders_keys_and_no_others(asked):
    load_problem(EVERYTHING)
    load_problem(ROOT / "problems" / "tube.yaml")  # `terminal` excludes much of that
    del asked["dynamics.equations"], asked["observer.process_noise"]  # their keys are the states
    for place, node in mappings(SCHEMA):
        for key, child in node["properties"].items():
            if key != "format" and (words := child.get("anyOf", [{}])[0].get("enum")):
                assert asked.pop(("choices", f"{place}.{key}".lstrip("."))) == set(words)
    assert asked == {place: (set(n["properties"]), set(n.get("required", ()))) for place, n in mappings(SCHEMA)}


def test_one_declaration_gives_a_key_to_the_reader_and_to_the_schema(tmp_path, monkeypatch):
    path = write_problem(tmp_path, **state(sticks=True))
    with pytest.raises(InputError, match="sticks: unknown key"):
        load_problem(path)
    assert faults(path)

    monkeypatch.setitem(StateKeys.__annotations__, "sticks", typing.Annotated[bool, "It is an angle."])
    monkeypatch.setattr(declaration, "declared", declaration.declared.__wrapped__)
    monkeypatch.setattr(schema, "declared", declaration.declared)
    assert load_problem(path)
    assert Draft7Validator(json.loads(schema_text())).is_valid(YAML(typ="safe").load(path))


def test_the_settings_have_the_keys_of_params_yaml():
    groups = {f.name: {g.name for g in fields(f.type)} for f in fields(Params) if is_dataclass(f.type)}
    assert dict(typed(keys.Settings)) == {"": {f.name for f in fields(Params)} - {"problem"}, **groups}


def test_every_problem_in_the_repository_fits():
    assert len(FILES) > 25
    for path in FILES:
        if found := faults(path):
            with pytest.raises(InputError):
                load_problem(path)
            assert "faults" in path.parts, (path, found)


def test_an_optional_key_may_be_empty(tmp_path):
    optional = SCHEMA["properties"].keys() - {"format", *CART, *SCHEMA["required"]}
    path = write_problem(
        tmp_path, t_max=None, states={"x": {"range": [0, 1], "bounds": None, "soft": None}, "v": {"range": [0, 1]}}
    )
    path.write_text(path.read_text() + "".join(f"{key}:\n" for key in optional))
    assert load_problem(path)
    assert not faults(path)


def state(**entry):
    return {"states": CART["states"] | {"x": {"range": [-1, 1]} | entry}}


@pytest.mark.parametrize(
    "changes",
    [
        {"horizn": 3},
        {"format": ""},
        {"dt": None},
        {"dt": 0},
        {"format": 2},
        {"name": "my cart"},
        {"horizon": 2.5},
        {"horizon": 501},
        {"t_rel": 2},
        {"control_horizon": []},
        {"constants": {"2x": 1}},
        {"constants": {"a b": 1}},
        {"constants": {"a": [1]}},
        {"inputs": {}},
        {"inputs": {"force": {"bounds": [-1, 1], "rate": -1}}},
        {"inputs": {"force": {"bounds": [-1, 1], "delay": -1}}},
        state(bound=[0, 1]),
        state(range=[0, 1, 2]),
        state(range=[None, 1]),
        state(soft=1),
        state(bounds=[0, 1], soft=True),
        state(bounds=[0, 1], soft={"cubic": 1}),
        state(bounds=[0, 1], soft=1, tolerance=0.1),
        state(preview=True),
        {"scheduling": {"q": {"range": [0, 1], "preview": "maybe"}}},
        {"scheduling": {"q": {"range": [0, 1], "change": 0.1}}},
        {"tables": {"f": {"at": [0, 1]}}},
        {"dynamics": CART["dynamics"] | {"method": "exact"}},
        {"dynamics": CART["dynamics"] | {"A": [[0, 1], [0, 0]]}},
        {"dynamics": {"method": "zoh", "A": [[0, 1], [0, 0]]}},
        {"dynamics": CART["dynamics"] | {"grid": {"q": [0, 1]}}},
        {"outputs": ["x", "x"]},
        {"observer": {"measurements": ["x"]}},
        {"observer": {"measurements": {"x": {"noise": 0}}}},
        {"observer": {"measurements": {"x": {"noise": 1}}, "require": "stable"}},
        {"cost": {"Q": 1}},
        {"cost": {"Q": {"x": 1}, "R": 1}},
        {"constraints": [{"expr": "x"}]},
        {"constraints": {"expr": "x", "bounds": [0, 1]}},
    ],
    ids=str,
)
def test_a_bad_file_fails_both(tmp_path, changes):
    path = write_problem(tmp_path, **changes)
    assert faults(path)
    with pytest.raises(InputError):
        load_problem(path)


def test_the_command_prints_it_for_another_tool(tmp_path, capsys):
    assert main(["schema"]) == 0
    (tmp_path / "problem.schema.json").write_text(capsys.readouterr().out)
    command = "check-jsonschema", "--schemafile", "problem.schema.json"  # its patterns are JavaScript's, as an editor's
    bad = write_problem(tmp_path, horizn=3)
    output = run(tmp_path, *command, EVERYTHING, bad, ok=False)
    assert "'horizn' was unexpected" in output
    assert EVERYTHING.name not in output
