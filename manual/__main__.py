"""Build the site in build/docs/html. A warning, a broken link or a broken anchor fails it."""

import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

from certmpc.files import write_text
from manual import DOCS, ROOT, api, gallery, keys

BUILD = ROOT / "build" / "docs"
_LISTED_PAGE = re.compile(r"(?m)^\| \[(.+?)\]\((\S+)\.md\) \|")


def front_page(readme: str) -> str:
    """The README, whose tables under "Documentation" are also the site's navigation."""
    page = readme.replace("](docs/", "](").replace('src="docs/', 'src="')
    for caption, table in re.findall(r"(?ms)^### (.+?)$(.*?)(?=^#|\Z)", page.partition("\n## Documentation\n")[2]):
        entries = "\n".join(f"{title} <{name}>" for title, name in _LISTED_PAGE.findall(table))
        page += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
    return page


def gather(source: Path) -> None:
    """Copy the pages, with what is generated in them."""
    shutil.copytree(DOCS, source)
    shutil.copy(ROOT / "LICENSE", source)
    pages = {path.name: path.read_text("utf-8").replace("](../README.md", "](index.md") for path in DOCS.glob("*.md")}
    pages["index.md"] = front_page((ROOT / "README.md").read_text("utf-8"))
    pages["api.md"] = api.with_docstrings(pages["api.md"])
    pages["keys.md"] += keys.tables()
    pages["gallery.md"] += gallery.write_pages(source / "gallery", pages["results.md"])
    for name, text in pages.items():
        write_text(source / name, text)


def main() -> int:
    shutil.rmtree(BUILD, ignore_errors=True)
    gather(BUILD / "source")
    options = ["--quiet", "--nitpicky", "--fail-on-warning", "--conf-dir", str(Path(__file__).parent)]
    code = build_main([*options, "--doctree-dir", str(BUILD / "trees"), str(BUILD / "source"), str(BUILD / "html")])
    if not code:
        print(f"the manual is at {BUILD / 'html' / 'index.html'}")
    return code


if __name__ == "__main__":
    sys.exit(main())
