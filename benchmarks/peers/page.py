"""The results' place in the docs."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.peers.contest import Outcome
from benchmarks.peers.plot import horizon_plot
from certmpc.files import write_bytes, write_text

_BLOCK = re.compile(r"(<!-- bench: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
_PLOT = "horizon.png"


def refresh(page: Path, blocks: Mapping[str, str], outcomes: Sequence[Outcome], peers: Sequence[str]) -> None:
    """Replace what stands between `<!-- bench: NAME -->` and `<!-- end -->`. A plot needs two horizons."""
    chassis = [outcome for outcome in outcomes if outcome.case.example == "icc"]
    if len(chassis) > 1:
        write_bytes(page.with_name(_PLOT), horizon_plot(chassis, peers))
        plot = f"The chassis, `icc`, at several horizons:\n\n![Instructions against horizon]({_PLOT})\n"
    else:
        page.with_name(_PLOT).unlink(missing_ok=True)
        plot = ""
    texts = {**blocks, "plot": plot}
    write_text(page, _BLOCK.sub(lambda match: match[1] + texts[match[2]] + match[3], page.read_text("utf-8")))
