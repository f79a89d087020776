"""Set keys in the text of a YAML file, and leave every other byte as it is: comments, spacing and encoding."""

import codecs
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from certmpc.errors import FileError
from certmpc.io.document import Entry
from certmpc.io.text import decode

Place: TypeAlias = tuple[str | int, ...]  # the keys and the list positions that lead to a value

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_NEIGHBOURS = ("t_max", "control_horizon", "horizon", "bounds")  # a new key follows the first of these that is there


@dataclass
class _Span:
    """A node as it is written, with no alias followed. A mapping's `children` are its keys and values in turn."""

    event: Any
    start: int
    end: int
    children: list["_Span"] = field(default_factory=list)

    @property
    def members(self) -> dict[str, "_Span"]:
        pairs = zip(self.children[::2], self.children[1::2], strict=True)
        return {getattr(key.event, "value", ""): value for key, value in pairs}


def edited(content: bytes, changes: Mapping[Place, str]) -> bytes | None:
    """None if that would change more than these places, as where an anchor or a merge shares one with others."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding, "surrogateescape")
        for place, value in changes.items():
            text = _with_key(text, place, value)
        result = text.encode(encoding, "surrogateescape")
        return result if _values(result) == _changed_values(content, changes) else None
    except (LookupError, UnicodeError, yaml.YAMLError, FileError):
        return None


def rewritten(content: bytes, changes: Mapping[Place, str]) -> bytes:
    """The same values in new text, with each alias spelled out and without the comments."""
    return str(yaml.safe_dump(_changed_values(content, changes), sort_keys=False, allow_unicode=True)).encode()


def is_stated(content: bytes, places: list[Place]) -> list[bool]:
    """Whether each has a value. The mappings that would hold them must exist."""
    values = _values(content)
    return [reduce(getitem, place[:-1], values).get(place[-1]) is not None for place in places]


def _encoding(content: bytes) -> str:
    """One that keeps a byte order mark as a character."""
    head = decode(content)[:1]
    for name in _WIDE_ENCODINGS:
        if content.startswith((codecs.encode("\ufeff", name), codecs.encode(head, name))):
            return name
    return "utf-8"


def _values(content: bytes) -> Any:
    def plain(entry: Entry) -> Any:
        if entry.is_text:
            return None if entry.is_empty else entry.text()
        if entry.is_list:
            return [plain(item) for item in entry.items()]
        return {name: plain(member) for name, member in entry.members().items()}

    root = yaml.compose(decode(content).replace("\xa0", " "), Loader=_LOADER)
    return root and plain(Entry(Path(), "", root))


def _changed_values(content: bytes, changes: Mapping[Place, str]) -> Any:
    values = _values(content)
    for place, value in changes.items():
        reduce(getitem, place[:-1], values)[place[-1]] = value
    return values


def _with_key(text: str, place: Place, value: str) -> str:
    if text.startswith("\ufeff"):
        return text[0] + _with_key(text[1:], place, value)
    readable = re.sub("[\udc80-\udcff]", "?", re.sub("[\xa0\x1a]", " ", text))  # of the same length
    events = yaml.parse(readable, Loader=_LOADER)
    holder = _span(next(event for event in events if isinstance(event, yaml.NodeEvent)), events)
    *path, key = place
    for step in path:
        holder = holder.children[step] if isinstance(step, int) else holder.members[step]

    def spliced(start: int, end: int, new: str) -> str:
        return text[:start] + new + text[end:]

    if isinstance(holder.event, yaml.AliasEvent):
        return spliced(holder.start, holder.end, f"{{<<: {text[holder.start : holder.end]} , {key}: {value}}}")
    members = holder.members
    if old := members.get(str(key)):
        return spliced(old.start, old.end, value if old.end > old.start else f" {value}")
    neighbour = next((members[name] for name in _NEIGHBOURS if name in members), holder.children[-1])
    end = len(readable[: neighbour.end].rstrip())
    if holder.event.flow_style:
        return spliced(end, end, f", {key}: {value}")
    end += len(re.split("[\r\n]", readable[end:], maxsplit=1)[0])
    newline = re.findall("\r\n|\r|\n", text + "\n")[0]
    return spliced(end, end, f"{newline}{' ' * holder.children[0].event.start_mark.column}{key}: {value}")


def _span(event: Any, events: Iterator[Any]) -> _Span:
    """Of the node that starts with `event`. One in block style ends with its last value."""
    span = _Span(event, event.start_mark.index, event.end_mark.index)
    if isinstance(event, yaml.CollectionStartEvent):
        while not isinstance(inner := next(events), yaml.CollectionEndEvent):
            span.children.append(_span(inner, events))
        span.end = inner.end_mark.index if event.flow_style else span.children[-1].end  # type: ignore[union-attr]
    return span
