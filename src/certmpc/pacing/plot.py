"""What more instructions buy: certified steps and the loop's cost, for each pace that was tried."""

from pathlib import Path

from certmpc.files import write_bytes
from certmpc.pacing.choice import PaceChoice
from certmpc.simulation.plots import png

_LABELS = {"learned": "from the learned start", "memory": "from the last answer alone"}


def plot_paces(path: Path, choice: PaceChoice) -> None:
    """Against the iterations, where the code has no static bound."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    is_bounded = all(trial.instructions for trial in choice.trials)
    panels = {"certified_share": "certified steps, %", "excess_cost": "loop cost over exact MPC's, %"}
    for axes, (key, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for start, words in _LABELS.items():
            if not (trials := [trial for trial in choice.trials if trial.pace.start == start]):
                continue
            costs = [(is_bounded and trial.instructions) or trial.pace.iterations for trial in trials]
            values = [100 * getattr(trial, key) for trial in trials]
            axes.plot(costs, values, "o-", label=words)
            for trial, place in zip(trials, zip(costs, values, strict=True), strict=True):
                axes.annotate(str(trial.pace.iterations), place, (4, 4), textcoords="offset points", fontsize=8)
        chosen = (is_bounded and choice.chosen.instructions) or choice.chosen.pace.iterations
        axes.axvline(chosen, color="black", linewidth=0.8, label="chosen")
        if is_bounded and choice.budget and choice.budget < 1.5 * axes.get_xlim()[1]:
            axes.axvline(choice.budget, color="red", linestyle="--", label="budget")
        axes.set(xlabel="static bound, instructions" if is_bounded else "iterations", ylabel=label)
        axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(fontsize=8)
    write_bytes(path, png(figure))
