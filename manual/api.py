"""docs/api.md, with the docstrings in place of its lists of names."""

import inspect
import re
from operator import attrgetter
from typing import Any

import certmpc

ENTRY = re.compile(r"(?m)^- `(?P<name>[\w.]+)`(?P<members>: .*)?$")


def members_of(entry: re.Match[str]) -> list[str]:
    return re.findall(r"`(\w+)`", entry["members"] or "")


def resolve(name: str) -> Any:
    return attrgetter(name)(certmpc)


def is_only_returned(value: Any) -> bool:
    """A class whose docstring has no arguments is not for users to construct."""
    return inspect.isclass(value) and "Args:" not in (value.__doc__ or "")


def with_docstrings(page: str) -> str:
    return ENTRY.sub(_directive, page)


def _directive(entry: re.Match[str]) -> str:
    value = resolve(entry["name"])
    kind = "class" if inspect.isclass(value) else "function"
    lines = [f".. auto{kind}:: certmpc.{entry['name']}{'()' if is_only_returned(value) else ''}", ""]
    lines += [f"   .. automethod:: {member}" for member in members_of(entry)]
    return "\n".join(["```{eval-rst}", *lines, "```"])
