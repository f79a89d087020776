"""What the site's generators make of their sources. `make docs` builds the whole, and fails on a broken link."""

import json
import re

import pytest
from support import ROOT

from certmpc.api.schema import schema_text
from manual import gallery, keys

RESULTS = """# Results

## The examples

**First,** in words.

| Problem | Worst | ROM |
| --- | --- | --- |
| `cart_pole` | 1 | 2 |
| `cart` | 3,000 | 4 |

## Other figures

| Problem | Worst |
| --- | --- |
| `cart` | 5 |
"""
CART = "# A *cart* <b>.\nname: cart\ndt: 0.1\nhorizon: 5\ninputs: {on: {unit: N*m}, off: }\n"


def properties(node):
    if isinstance(node, dict):
        yield from node.get("properties", {}) if "additionalProperties" in node else ()
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from properties(child)


def test_the_tables_have_the_keys_of_the_schema():
    problem_file, scenario_file = keys.tables().split("## The scenario file")
    assert set(re.findall(r"(?m)^\| `(\w+)` \|", problem_file)) == set(properties(json.loads(schema_text())))
    assert "| `duration` | **Required.** In seconds. |" in scenario_file


def test_an_examples_page_has_its_own_figures_and_its_text_as_text():
    page = gallery.page("cart", CART, RESULTS)
    assert "| First |  |\n| --- | --- |\n| Worst | 3,000 |\n| ROM | 4 |\n" in page
    assert page.count("| Worst |") == 1
    assert r"A \*cart\* \<b\>." in page
    assert r"| Inputs | `on` in N\*m, `off` |" in page
    assert "has no figures" in gallery.page("other", CART, RESULTS)


def test_the_gallery_finds_the_figures_in_the_real_results():
    page = gallery.page("icc", CART, (ROOT / "docs" / "results.md").read_text("utf-8"))
    assert re.search(r"\| ROM[^|]*\| [\d,]+ \|", page)


@pytest.mark.parametrize("status", ["BACKUP_GAP", "BAD_INPUT"])
def test_the_statuses_are_tabulated_once(status):
    pages = [path.name for path in (ROOT / "docs").glob("*.md") if f"\n| `{status}`" in path.read_text("utf-8")]
    assert pages == ["firmware.md"]
