"""A page for each file in problems/, and the list of them for docs/gallery.md."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from certmpc.files import write_text
from manual import plots
from manual.markdown import plain, table

_SIGNALS = ("states", "transfer", "inputs", "variables", "scheduling", "disturbances", "references")
_RESULTS = "[Results](../results.md#the-examples)"
_MEASURED = f"From {_RESULTS}, which explains the figures. A step is in instructions, and memory in bytes."
_TABLE = re.compile(r"(?m)^\|.*\|\n\|[ :|-]+\|\n(?:\|.*\|\n)+")


def write_pages(folder: Path, results: str) -> str:
    """Returns the list. `results` is the text of docs/results.md."""
    rows = []
    for example in plots.examples():
        plots.refresh(example, folder)
        text = example.read_text("utf-8")
        write_text(folder / f"{example.stem}.md", page(example.stem, text, results))
        rows.append([f"[`{example.stem}`](gallery/{example.stem}.md)", re.split(r"(?<=\.) ", _comment(text))[0]])
    return f"\n{table(['Example', 'Plant'], rows)}\n\n```{{toctree}}\n:hidden:\n:glob:\n\ngallery/*\n```\n"


def page(name: str, text: str, results: str) -> str:
    keys = yaml.load(text, yaml.BaseLoader)
    facts = [["Sample time", plain(keys["dt"])], ["Horizon", plain(keys["horizon"])]]
    facts += [[section.capitalize(), _names(keys[section])] for section in _SIGNALS if keys.get(section)]
    costs = list(_costs(name, results))
    blocks = [
        f"# {plain(name)}",
        _comment(text),
        table(["The plant", ""], facts),
        "## Its loop",
        f"Under exact MPC, as `certmpc simulate problems/{name}.yaml` draws it.",
        f"```{{image}} {name}.png\n:alt: The signals of {name} in closed loop\n:width: 100%\n```",
        "## Its cost on the ECU",
        *([_MEASURED, *costs] if costs else [f"{_RESULTS} has no figures for it."]),
        "## Its file",
        f"```yaml\n{text[_header(text).end() :].strip()}\n```",
    ]
    return "\n\n".join(blocks) + "\n"


def _header(text: str) -> re.Match[str]:
    return re.match(r"(?:#.*\n)*", text)


def _comment(text: str) -> str:
    return plain(" ".join(line.lstrip("# ") for line in _header(text)[0].splitlines()))


def _names(section: dict[str, Any]) -> str:
    units = {name: keys.get("unit") if isinstance(keys, dict) else None for name, keys in section.items()}
    return ", ".join(f"`{name}`" + (f" in {plain(unit)}" if unit else "") for name, unit in units.items())


def _costs(name: str, results: str) -> Iterator[str]:
    """The example's row in each table of the section "The examples", as a column. The bold words above name it."""
    section = results.split("\n## The examples\n")[1].split("\n## ")[0]
    for found in _TABLE.finditer(section):
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in found[0].splitlines())
        titles = re.findall(r"(?m)^\*\*(.+?)[,.:]?\*\*", section[: found.start()])
        for row in rows:
            if row[0] == f"`{name}`":
                yield table([titles[-1] if titles else "", ""], zip(header[1:], row[1:], strict=True))
