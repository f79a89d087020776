"""The manual as a site. "The manual" in docs/architecture.md says how it is made."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
