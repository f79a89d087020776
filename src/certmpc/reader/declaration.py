"""How a mapping's keys are declared, and how a reader takes them from a file.

A mapping is a TypedDict. Each key is `Annotated[shape, "what it means", ...]`, followed by any of the rules below, and
by a `Schema` that narrows its shape for an editor.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, Required, TypeVar, get_args, get_origin

from certmpc.io.document import Entry

Rule = TypeVar("Rule")


@dataclass(frozen=True)
class RequiredInFile:
    """A file must have the key, unless it has one of the keys `unless`. A `Design` may have it from elsewhere."""

    unless: tuple[str, ...] = ()


@dataclass(frozen=True)
class Needs:
    """The key is refused, for this cause, without the `other`; with `true`, also where that is false."""

    other: str
    cause: str
    true: bool = False


@dataclass(frozen=True)
class Excludes:
    """The key is refused, for this cause, beside the `other`."""

    other: str
    cause: str


@dataclass(frozen=True)
class Key:
    name: str
    shape: Any
    notes: tuple[object, ...]  # all that follows the shape in its `Annotated`
    required: bool

    def rules(self, kind: type[Rule]) -> list[Rule]:
        return [note for note in self.notes if isinstance(note, kind)]


@cache
def declared(mapping: type) -> tuple[Key, ...]:
    """The keys of a TypedDict, in their order."""
    keys = []
    for name, annotation in mapping.__annotations__.items():
        shape, *notes = get_args(annotation)
        required = RequiredInFile() in notes
        if get_origin(shape) is Required:
            (shape,) = get_args(shape)
            required = True
        keys.append(Key(name, shape, tuple(notes), required))
    return tuple(keys)


def read_keys(entry: Entry, mapping: type) -> dict[str, Entry]:
    """The keys that have a value. Refuses an unknown one, a missing one, and one that breaks a rule."""
    keys = declared(mapping)
    given = {name for name, member in entry.members().items() if not member.is_empty}
    required = [
        key.name
        for key in keys
        if key.required or any(given.isdisjoint(rule.unless) for rule in key.rules(RequiredInFile))
    ]
    fields = entry.fields(required, [key.name for key in keys if key.name not in required])
    for key in keys:
        if key.name in fields:
            _check_rules(key, fields)
    return fields


def _check_rules(key: Key, fields: dict[str, Entry]) -> None:
    for need in key.rules(Needs):
        if need.other not in fields or (need.true and not fields[need.other].flag()):
            raise fields[key.name].error(need.cause)
    for exclusion in key.rules(Excludes):
        if exclusion.other in fields:
            raise fields[key.name].error(exclusion.cause)
