"""Tables for the docs."""

from collections.abc import Iterable, Sequence


def row(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |\n"


def table(header: Sequence[str], rows: Iterable[Iterable[str]] = ()) -> str:
    return "".join(map(row, [header, ["---"] * len(header), *rows]))
