"""Instructions against the horizon."""

import io
from collections.abc import Sequence

from matplotlib.figure import Figure

from benchmarks.peers.contest import PEERS, Outcome
from benchmarks.peers.tables import best_of


def horizon_plot(outcomes: Sequence[Outcome]) -> bytes:
    """A PNG, for one problem at several horizons. Where an entrant has no figure, it has no point."""
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    outcomes = sorted(outcomes, key=lambda outcome: outcome.horizon)
    horizons, panels = [outcome.horizon for outcome in outcomes], figure.subplots(1, 2, sharey=True)
    for axes, points, title in zip(panels, ("uniform", "loop"), ("Uniform points", "Closed loop"), strict=True):
        for number, family in enumerate(["certmpc", *PEERS]):
            results = [best_of(outcome, points, family) for outcome in outcomes]
            for key, style, label in (("instructions_max", "o-", family), ("instructions_mean", ".:", None)):
                counts = [getattr(result, key, None) or float("nan") for result in results]
                axes.loglog(horizons, counts, style, color=f"C{number}", label=label, markersize=4)
        axes.set_xticks(horizons, map(str, horizons))
        axes.set_xticks([], minor=True)
        axes.set(title=title, xlabel="horizon")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("instructions: worst, and mean (dotted)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(image := io.BytesIO(), format="png", dpi=100, metadata={"Software": None})
    return image.getvalue()
