"""Instructions against the horizon."""

import io
from collections.abc import Sequence

from matplotlib.figure import Figure

from benchmarks.peers.contest import Outcome
from benchmarks.peers.tables import MEAN, WORST


def horizon_plot(outcomes: Sequence[Outcome], peers: Sequence[str]) -> bytes:
    """A PNG, for one problem at several horizons. Where an entrant has no figure, it has no point."""
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    outcomes = sorted(outcomes, key=lambda outcome: outcome.horizon)
    horizons, panels = [outcome.horizon for outcome in outcomes], figure.subplots(1, 2, sharey=True)
    for axes, points, title in zip(panels, ("episodes", "uniform"), ("Episodes", "Uniform points"), strict=True):
        for number, entrant in enumerate(["certmpc", *peers]):
            for key, style, label in ((WORST, "o-", entrant), (MEAN, ".:", None)):
                counts = [_count(outcome, points, entrant, key) for outcome in outcomes]
                axes.loglog(horizons, counts, style, color=f"C{number}", label=label, markersize=4)
        axes.set_xticks(horizons, map(str, horizons))
        axes.set_xticks([], minor=True)
        axes.set(title=title, xlabel="horizon")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("instructions: worst, and mean (dotted)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(image := io.BytesIO(), format="png", dpi=100, metadata={"Software": None})
    return image.getvalue()


def _count(outcome: Outcome, points: str, entrant: str, key: str) -> float:
    if entrant == "certmpc":
        return outcome.controller.worst if key == WORST else getattr(outcome.controller, points).instructions_mean
    best = getattr(outcome, points).best(entrant, key)
    return float("nan") if key == WORST and getattr(best, "cut_off", False) else getattr(best, key, float("nan"))
