"""The results' place in the docs."""

import re
from collections.abc import Mapping, Sequence

from benchmarks.peers.contest import Outcome
from benchmarks.peers.plot import horizon_plot
from benchmarks.projects import ROOT
from certmpc.files import write_bytes, write_text

_PAGE = ROOT / "docs" / "benchmarks.md"
_BLOCK = re.compile(r"(<!-- bench: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def refresh(blocks: Mapping[str, str], outcomes: Sequence[Outcome]) -> None:
    """Replace what stands between `<!-- bench: NAME -->` and `<!-- end -->`, and the plot."""
    write_text(_PAGE, _BLOCK.sub(lambda match: match[1] + blocks[match[2]] + match[3], _PAGE.read_text("utf-8")))
    if chassis := [outcome for outcome in outcomes if outcome.case.example == "icc"]:
        write_bytes(_PAGE.with_name("horizon.png"), horizon_plot(chassis))
