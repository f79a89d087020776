"""The JSON Schema of the problem file, for editors, made from the declaration of its keys.

It knows keys and shapes; the loader knows the rest.
"""

import json
from collections.abc import Mapping, Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeAlias, Union, get_args, get_origin, is_typeddict

from certmpc.io.document import FALSE_WORDS, TRUE_WORDS
from certmpc.reader.declaration import Excludes, Key, Needs, RequiredInFile, declared
from certmpc.reader.keys import ProblemKeys
from certmpc.reader.shapes import Matrix, Schema

Node: TypeAlias = dict[str, Any]


def schema_text() -> str:
    schema = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "certmpc problem file",
        "description": "A linear parameter-varying MPC. Any number may be an expression. "
        "`certmpc check` tests what a schema cannot.",
        **_mapping(ProblemKeys),
        "definitions": {"matrix": _node(Matrix)},
    }
    return json.dumps(schema, indent=2) + "\n"


def _node(shape: Any, notes: Sequence[object] = (), optional: bool = False) -> Node:
    """An optional key may be left without a value."""
    if get_origin(shape) is Annotated:
        inner, *own = get_args(shape)
        return _node(inner, [*own, *notes], optional)
    keywords = {word: value for note in notes if isinstance(note, Schema) for word, value in note.keywords.items()}
    node = {"type": keywords.pop("type")} if "type" in keywords else _of_type(shape)
    sentences = [note for note in reversed(notes) if isinstance(note, str)]  # the key's own comes first
    described = {"description": " ".join(sentences)} if sentences else {}
    return described | (_or_null(node) if optional else node) | keywords


def _of_type(shape: Any) -> Node:
    origin, arguments = get_origin(shape), get_args(shape)
    if is_typeddict(shape):
        return _mapping(shape)
    if origin in (Union, UnionType):
        return {"anyOf": [_node(option) for option in arguments]}
    if origin is Literal:
        return {"anyOf": [{"enum": list(arguments)}, _in_any_case([str(word) for word in arguments])]}
    if origin is Mapping:
        return {"type": "object", "propertyNames": _node(arguments[0]), "additionalProperties": _node(arguments[1])}
    if origin is Sequence:
        return {"type": "array", "items": _node(arguments[0])}
    if shape is bool:
        return {"anyOf": [{"type": "boolean"}, _in_any_case(TRUE_WORDS + FALSE_WORDS)]}
    return {"type": {str: "string", NoneType: "null"}[shape]}


def _mapping(mapping: type) -> Node:
    keys = declared(mapping)
    required = [key.name for key in keys if key.required]
    node: Node = {"type": "object", "required": required} if required else {"type": ["object", "null"]}
    node["additionalProperties"] = False
    node["properties"] = {key.name: _node(key.shape, key.notes, optional=not key.required) for key in keys}
    if rules := [rule for key in keys for rule in _rules(key)]:
        node["allOf"] = rules
    return node


def _rules(key: Key) -> list[Node]:
    given = _given(key.name)
    return [
        *({"if": given, "then": _given(rule.other)} for rule in key.rules(Needs)),
        *({"if": given, "then": {"not": _given(rule.other)}} for rule in key.rules(Excludes)),
        *(
            {"if": {"anyOf": list(map(_given, rule.unless))}, "else": given}
            for rule in key.rules(RequiredInFile)
            if rule.unless
        ),
    ]


def _given(name: str) -> Node:
    return {"required": [name], "properties": {name: {"not": {"type": "null"}}}}


def _or_null(node: Node) -> Node:
    if "anyOf" in node:
        return {"anyOf": [*node["anyOf"], {"type": "null"}]}
    types = [node["type"]] if isinstance(node["type"], str) else node["type"]
    return node | {"type": list(dict.fromkeys([*types, "null"]))}


def _in_any_case(words: Sequence[str]) -> Node:
    """A schema's patterns have no flag for that."""
    spelt = ("".join(f"[{c.upper()}{c}]" if c.isalpha() else c for c in word) for word in words)
    return {"type": "string", "pattern": f"^({'|'.join(spelt)})$"}
