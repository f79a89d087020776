"""Write down the code and the tools of each stage, so that DVC reruns those for which they have changed."""

import json
from importlib.metadata import version
from typing import Any

from certmpc.console import say
from certmpc.errors import InputError
from certmpc.files import read_json, write_bytes
from certmpc.project import Project
from certmpc.stamps.compiler import describe_compiler
from certmpc.stamps.keys import code_key, stamp_file
from certmpc.stamps.recipes import COSTLY, STAGES, describe, used_by
from certmpc.stamps.record import read_record

FORMAT = 1
_MOST_NAMED = 4


def run(project: Project) -> None:
    behind, changes = read_record(project.root).behind, dict[str, list[str]]()
    for stage in STAGES:
        path = stamp_file(project.root, stage)
        if behind and stage in COSTLY and path.exists():
            continue  # a new release alone does not train again
        content = stamp(project, stage)
        try:
            changed = _changes(read_json(path), json.loads(content))
        except InputError:
            changed = ""
        changes.setdefault(changed, []).append(stage)
        write_bytes(path, content)
    for changed, stages in changes.items():
        if changed:
            say(f"changed for {', '.join(stages)}: {changed}")


def stamp(project: Project, stage: str) -> bytes:
    parts: dict[str, Any] = {"format": FORMAT, **describe(used_by(project, stage), wording=stage not in COSTLY)}
    if stage in COSTLY:
        parts["key"] = code_key(project, stage)
    if stage in ("compile", "measure", "promote"):  # the gate measures for itself
        parts["libraries"] |= describe_compiler(project)
    if stage == "package":  # the manifest names it
        parts["libraries"]["certmpc"] = version("certmpc")
    return (json.dumps(parts, indent=1) + "\n").encode()


def _changes(before: dict[str, Any], now: dict[str, Any]) -> str:
    old, new = ({**each.get("libraries", {}), **each.get("files", {})} for each in (before, now))
    names = [name for name in new | old if old.get(name) != new.get(name)]
    return ", ".join(names[:_MOST_NAMED]) + (f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else "")
