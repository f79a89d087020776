"""Adding a release's new keys to params.yaml, with their comments. Not a character of the user's text changes."""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import Any

import yaml

from certmpc.dvc_adapter.documents import load, plain
from certmpc.errors import InputError

FILE = "params.yaml"
Key = tuple[str, ...]
# Where the template's value would change what a project does: the value that does not, and what to say of it.
_KEEPING: dict[Key, tuple[object, str]] = {
    ("episodes", "train"): (0, "so that your data stay. A new project has {}, which trains anew"),
    ("entry",): ("step", "which your firmware calls. A new project has {}, whose worst step is far cheaper"),
    ("budgets", "exact_failures"): ("null", "so that your gate stays. A new project has {}, and refuses a bad tuning"),
}


def merge_params(base: str, ours: str, theirs: str) -> tuple[str, list[str]]:
    """Also returns advice on the settings in which the project now differs from a new one."""
    old, own, new = (plain(load(text, FILE)) for text in (base, ours, theirs))
    added, advice = list(_new_keys(old, own, new)), []
    for key, (value, reason) in _KEEPING.items():
        if key[-1] in reduce(lambda own, name: own.get(name, {}), key[:-1], new) and any(
            key[: len(other)] == other for other in added
        ):
            node = _entry(theirs, key)[1]
            theirs = f"{theirs[: node.start_mark.index]}{value}{theirs[node.end_mark.index :]}"
            advice.append(f"{'.'.join(key)} is {value}, {reason.format(node.value)}")
    if new["backup"] not in (old["backup"], own.get("backup")):
        advice.append(f"backup is still {own.get('backup')}. `{new['backup']}` is recommended, and needs no training")

    new = plain(load(theirs, FILE))
    for key in added:
        value = reduce(getitem, key[:-1], own)[key[-1]] = reduce(getitem, key, new)
        with suppress(InputError, KeyError, yaml.YAMLError):
            ours = _insert(ours, theirs, key, value)
            if plain(load(ours, FILE)) == own:
                continue
        raise InputError(f"{FILE}: add `{'.'.join(key)}: {json.dumps(value)}` by hand, and upgrade again")
    return ours, advice


def _new_keys(old: dict[str, Any], own: dict[str, Any], new: dict[str, Any], place: Key = ()) -> Iterator[Key]:
    """A key that the user has removed is not among them."""
    for name, value in new.items():
        if name not in own and name not in old:
            yield (*place, name)
        elif isinstance(value, dict) and isinstance(own.get(name), dict):
            yield from _new_keys(old.get(name) or {}, own[name], value, (*place, name))


def _insert(ours: str, theirs: str, key: Key, value: Any) -> str:
    """After the key that it follows in the template, or else last."""
    parent = _entry(ours, key[:-1])[1]
    if parent.flow_style:
        at = parent.start_mark.index + 1
        return f"{ours[:at]}{json.dumps({key[-1]: value})[1:-1]}{', ' * bool(parent.value)}{ours[at:]}"
    name, node = _entry(theirs, key)
    source, first = theirs.split("\n"), name.start_mark.line
    while first and source[first - 1].startswith(" " * name.start_mark.column + "#"):
        first -= 1
    first -= bool(first and not source[first - 1])
    indent = " " * parent.value[0][0].start_mark.column
    block = [line and indent + line[name.start_mark.column :] for line in source[first : _last_line(node) + 1]]

    siblings = [other.value for other, _ in _entry(theirs, key[:-1])[1].value]
    present = {other.value: node for other, node in parent.value}
    earlier = [present[other] for other in siblings[: siblings.index(key[-1])] if other in present]
    at, lines = _last_line(earlier[-1] if earlier else parent) + 1, ours.removesuffix("\n").split("\n")
    return "\n".join([*lines[:at], *block, *lines[at:], ""])


def _entry(text: str, key: Key) -> tuple[Any, Any]:
    """The nodes of a key and of its value."""
    entry: tuple[Any, Any] = None, yaml.compose(text)
    for name in key:
        entry = {pair[0].value: pair for pair in entry[1].value}[name]
    return entry


def _last_line(node: Any) -> int:
    while isinstance(node, yaml.CollectionNode) and not node.flow_style:
        node = node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1]
    return int(node.end_mark.line)
