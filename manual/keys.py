"""The tables of docs/keys.md, from the declarations that the readers follow."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args, get_origin, is_typeddict

from certmpc.data.scenario_keys import ScenarioFileKeys
from certmpc.reader.declaration import Excludes, Key, Needs, RequiredInFile, declared
from certmpc.reader.keys import ProblemKeys
from certmpc.reader.shapes import Schema
from manual.markdown import plain, table

_FILES = {"The problem file": ProblemKeys, "The scenario file": ScenarioFileKeys}
_LIMITS = {"maximum": "At most {:,}.", "maxProperties": "At most {:,} entries."}


def tables() -> str:
    blocks = []
    for title, top in _FILES.items():
        sections = _sections(top)
        blocks += [f"## {title}", _table(top, sections)]
        for mapping, names in sections.items():
            blocks += [f"### {', '.join(f'`{name}`' for name in names)}", _table(mapping, sections)]
    return "\n" + "\n\n".join(blocks) + "\n"


def _mappings(shape: Any) -> Iterator[type]:
    if is_typeddict(shape):
        yield shape
    else:
        for part in get_args(shape):
            yield from _mappings(part)


def _sections(top: type) -> dict[type, list[str]]:
    """Each mapping below the top, with the keys under which it stands."""
    sections: dict[type, list[str]] = {}
    parents = [top]
    for parent in parents:
        for key in declared(parent):
            for mapping in _mappings(key.shape):
                if mapping not in sections:
                    parents.append(mapping)
                if key.name not in sections.setdefault(mapping, []):
                    sections[mapping].append(key.name)
    return sections


def _table(mapping: type, sections: dict[type, list[str]]) -> str:
    rows = []
    for key in declared(mapping):
        links = [f"[Its keys](#{'-'.join(sections[inner]).lower()})." for inner in _mappings(key.shape)]
        rows.append([f"`{key.name}`", " ".join([*_meaning(key), *_rules(key), *links])])
    return table(["Key", "Meaning"], rows)


def _meaning(key: Key) -> Iterator[str]:
    if key.required:
        yield "**Required.**"
    for rule in key.rules(RequiredInFile):
        if rule.unless:
            yield f"**Required** without {_either(rule.unless)}."
    yield plain(key.rules(str)[-1])  # those before it describe its shape
    shape = get_args(key.shape)[0] if get_origin(key.shape) is Annotated else key.shape
    if get_origin(shape) is Literal:
        yield f"It is {_either(get_args(shape))}."


def _rules(key: Key) -> Iterator[str]:
    for schema in key.rules(Schema):
        yield from (text.format(schema.keywords[word]) for word, text in _LIMITS.items() if word in schema.keywords)
    for need in key.rules(Needs):
        yield f"Needs `{need.other}`."
    if excluded := [rule.other for rule in key.rules(Excludes)]:
        yield f"Not with {_either(excluded)}."


def _either(words: Any) -> str:
    *first, last = (f"`{word}`" for word in words)
    return f"{', '.join(first)} or {last}" if first else last
