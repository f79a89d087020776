"""Python's values as YAML that people can read and that loads to the same numbers, and back."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import yaml

from certmpc.errors import InputError
from certmpc.exact.points import labels_of
from certmpc.io.document import Entry

_LIMIT = re.compile(r".*\.(bounds(\[\d+\])*|(rate|range)(\[[01]\])?)")  # the keys at which an infinity has a meaning
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")
_WORDS = {"true": True, "false": False, ".inf": math.inf, "-.inf": -math.inf}
_ONE_LINE_EACH = ("equations", "measurements")
_SAMPLE_TIMES = ("dt", "plant.dt")
_WHOLE = 1e15  # a whole number below this is written without a point


class Labelled(list[Any]):
    """A Series or a DataFrame as a list, with the labels of those of its axes that have any."""

    def __init__(self, items: list[Any], rows: list[str] | None, columns: list[str] | None) -> None:
        super().__init__(items)
        self.rows = rows
        self.columns = columns


def plain(value: object, key: str = "") -> Any:
    """A copy made of dicts, lists, text, numbers and None. `key` is its place, for errors."""
    if isinstance(value, Labelled):
        return value
    if key in _SAMPLE_TIMES and isinstance(value, np.float32):
        return plain(float(str(value)), key)  # 0.1, so that dead times and durations are whole steps
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | os.PathLike):
        return str(value) if isinstance(value, str) else os.fsdecode(value).replace(os.sep, "/")
    if isinstance(value, Mapping):
        for name in value:
            if not isinstance(name, str):
                raise InputError(f"{key}: a name must be text, found {name!r}")
        return {str(name): plain(item, f"{key}.{name}" if key else name) for name, item in value.items()}
    if hasattr(value, "toarray"):  # a sparse matrix
        return plain(value.toarray(), key)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        items = plain((array.astype(float) if array.dtype.kind == "f" else array).tolist(), key)
        rows, columns = (labels_of(getattr(value, axis, None)) for axis in ("index", "columns"))
        return Labelled(items, rows, columns) if array.size and (rows or columns) else items
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        return [plain(item, f"{key}[{i}]") for i, item in enumerate(value)]
    if isinstance(value, int):
        return int(value)
    if not isinstance(value, float):
        raise InputError(f"{key}: expected a real number, an expression as text or an array, found {value!r}")
    if math.isnan(value) or (math.isinf(value) and not _LIMIT.fullmatch(key)):
        raise InputError(f"{key}: expected a finite number, found {value}")
    return int(value) if value.is_integer() and abs(value) < _WHOLE else value


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A mapping changes only the keys that it has, None removes a key, and any other value replaces the old one."""
    result = dict(base)
    for key, change in changes.items():
        if change is None and key in result:
            del result[key]
        elif isinstance(change, dict) and isinstance(result.get(key), dict):
            result[key] = merged(result[key], change)
        else:
            result[key] = change
    return result


def from_entry(entry: Entry) -> Any:
    """The plain values of a file that its reader has accepted."""
    if entry.is_empty:
        return None
    if entry.is_list:
        return [from_entry(item) for item in entry.items()]
    if not entry.is_text:
        return {name: from_entry(member) for name, member in entry.members().items()}
    text = entry.text()
    if _NUMBER.fullmatch(text) and not entry.key.endswith((".unit", "].name")):
        return plain(float(text), entry.key)
    return _WORDS.get(text, text)


def to_yaml(document: Mapping[str, Any], depth: int = 2) -> bytes:
    """A line for each row of a matrix, and for each mapping that lies `depth` keys deep."""

    def style(node: yaml.Node, key: str, level: int) -> None:
        if isinstance(node, yaml.SequenceNode):
            node.flow_style = level > depth or all(isinstance(item, yaml.ScalarNode) for item in node.value)
            for item in node.value:
                style(item, "", level + 1)
        elif isinstance(node, yaml.MappingNode):
            node.flow_style = level >= depth and key not in _ONE_LINE_EACH
            for name, item in node.value:
                style(item, name.value, level + 1)

    root = _Representer(sort_keys=False).represent_data(plain(document))
    style(root, "", 0)
    return str(yaml.serialize(root, Dumper=_Indented, allow_unicode=True, width=math.inf)).encode()


class _Representer(yaml.representer.SafeRepresenter):
    def represent_data(self, data: Any) -> yaml.Node:
        return super().represent_data(list(data) if isinstance(data, Labelled) else data)


class _Indented(yaml.SafeDumper):
    """Indents a list under its key."""

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)
