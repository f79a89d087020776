"""A scenario as a picture: states, inputs with their limits, and the gap with the backup's calls."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from certmpc.arrays import Array
from certmpc.problem import Problem
from certmpc.simulation.loop import Trace

_COLUMNS = 4


def plot_loop(path: Path, problem: Problem, trace: Trace, exact: Trace) -> None:
    panels = problem.n_states + problem.n_inputs + 1
    rows = -(-panels // _COLUMNS)
    figure = Figure(figsize=(12, 2.1 * rows + 0.6), layout="constrained")
    axes = [figure.add_subplot(rows, _COLUMNS, i + 1) for i in range(panels)]
    references = [reference.name for reference in problem.references]

    def draw(panel: Axes, values: Array, **style: object) -> None:
        panel.plot(problem.dt * np.arange(len(values)), values, **style)  # type: ignore[arg-type]

    def compare(panel: Axes, name: str, unit: str, ours: Array, theirs: Array, limits: list[float]) -> None:
        draw(panel, theirs, color="silver", linewidth=3.5, label="exact MPC")
        draw(panel, ours, color="tab:blue", linewidth=1.2, label="compiled C")
        for limit in filter(np.isfinite, limits):
            panel.axhline(limit, color="tab:red", linestyle="--", linewidth=0.8, label="limit")
        panel.set_title(f"{name} [{unit}]" if unit else name, parse_math=False, fontsize=10)

    for i, state in enumerate(problem.states):
        patterns = zip(problem.constraints, problem.constraint_map.pattern, strict=True)
        constant = [c for c, row in patterns if c.label == f"{state.name} bounds" and np.count_nonzero(row) == 1]
        limits = [x for c in constant for x in (c.lower, c.upper)]
        compare(axes[i], state.name, state.unit, trace.states[:, i], exact.states[:, i], limits)
        if f"{state.name}_ref" in references:
            reference = trace.scenario.reference[: len(trace.states), references.index(f"{state.name}_ref")]
            draw(axes[i], reference, color="tab:green", linestyle=":", label="reference")
    for i, entry in enumerate(problem.inputs):
        inputs = trace.steps.u[:, i], exact.steps.u[:, i]
        compare(axes[problem.n_states + i], entry.name, entry.unit, *inputs, [entry.lower, entry.upper])

    gap = axes[-1]
    draw(gap, np.where(np.isfinite(trace.steps.gap), trace.steps.gap, np.nan), color="tab:blue", linewidth=1.0)
    gap.axhline(problem.t_max, color="tab:red", linestyle="--", linewidth=0.8)
    calls = problem.dt * np.flatnonzero(~trace.steps.certified)
    gap.plot(calls, np.full(len(calls), problem.t_max), "x", color="tab:orange", label="backup call")
    gap.set(yscale="log", ylim=(1e-10 * problem.t_max, 1e3 * problem.t_max))
    gap.set_title("gap against t_max", fontsize=10)

    legend = {label: line for panel in axes for line, label in zip(*panel.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend.keys(), loc="outside upper right", ncols=len(legend), frameon=False)
    figure.suptitle(trace.scenario.name, x=0.01, horizontalalignment="left", parse_math=False)
    figure.supxlabel("time [s]", fontsize=10)
    figure.savefig(path, dpi=90)
