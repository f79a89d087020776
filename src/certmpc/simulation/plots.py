"""A scenario as a picture: a panel for each signal and constraint that moves, and for compiled C one for the gap."""

import io
import itertools
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from certmpc.arrays import Array
from certmpc.exact.solver import solve
from certmpc.files import write_bytes
from certmpc.guarantee.judge import allowance
from certmpc.model.problem import Problem
from certmpc.simulation.curves import Curve, constraint_curves, curves_of
from certmpc.simulation.loop import LoopTrace

_PANEL = (3.3, 2.0)  # inches
_MOST_CONSTRAINTS = 16  # panels: of more, those that come nearest to their limits are drawn
_STILL = 1e-6  # of its size: a signal that moves less is constant but for rounding
_DRAWABLE = 1e30  # matplotlib's ticks overflow on what a diverged loop can reach
_STYLES: dict[str, dict[str, Any]] = {
    "exact MPC": {"color": "#1f66b0", "linewidth": 1.6},
    "compiled C": {"color": "#1f66b0", "linewidth": 1.3},
    "reference": {"color": "#2b9348", "linewidth": 1.2, "linestyle": (0, (3, 1.5)), "zorder": 1.9},
    "estimate": {"color": "#e08a00", "linewidth": 0.9, "zorder": 1.8},
    "limit": {"color": "#c1272d", "linewidth": 0.9, "linestyle": (0, (5, 3)), "zorder": 1.7},
    "given": {"color": "#555555", "linewidth": 1.3},
}
_BENEATH = {"color": "#c4c9d0", "linewidth": 4.0, "zorder": 1.6}  # exact MPC, under the compiled C


class _Shown(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return content.getvalue()


def plot_loop(path: Path, problem: Problem, trace: LoopTrace | None, exact: LoopTrace) -> None:
    """`trace` is that of the compiled C. Without one, exact MPC is drawn alone."""
    write_bytes(path, png(draw_loop(problem, trace, exact)))


def draw_loop(problem: Problem, trace: LoopTrace | None, exact: LoopTrace, figure: Figure | None = None) -> Figure:
    """On a new figure, or on an empty one that is given."""
    shown = trace or exact
    others = {(curve.name, curve.held): curve for curve in _all_curves(problem, exact)} if trace else {}
    curves, remark = _chosen(problem, shown, others)
    figure = figure or _Shown()
    axes = _panels(figure, len(curves) + bool(trace))
    for panel, curve in zip(axes, curves, strict=False):
        if not curve.given and (other := others.get((curve.name, curve.held))):
            _line(panel, problem.dt, other.values, curve.held, "exact MPC", **_BENEATH)
        _draw(panel, problem.dt, curve, "given" if curve.given else "compiled C" if trace else "exact MPC")
        if not trace:
            _shade_infeasible(panel, problem.dt, exact)
    if trace:
        _draw_gap(axes[-1], problem, trace)
    for panel in axes:
        panel.set_xlim(0, problem.dt * max(len(shown.points), len(exact.points)))

    drawn = {label: line for panel in axes for line, label in zip(*panel.get_legend_handles_labels(), strict=True)}
    drawn.pop("given", None)
    legend = figure.legend(
        drawn.values(), drawn.keys(), loc="outside lower center", ncols=len(drawn), frameon=False, fontsize=9
    )
    title = f"{problem.name}: {shown.scenario.name}"
    figure.suptitle(title, x=0.008, horizontalalignment="left", fontweight="bold", fontsize=11, parse_math=False)
    if remark:
        width, height = figure.get_size_inches()
        lines = textwrap.wrap(remark, int(14 * width))
        figure.set_size_inches(width, height + 0.16 * len(lines))
        legend.set_title("\n".join(lines))
        legend.get_title().set(size=8, color="#555555", parse_math=False)
    return figure


def _all_curves(problem: Problem, trace: LoopTrace) -> list[Curve]:
    return curves_of(problem, trace) + constraint_curves(problem, trace)


def _chosen(problem: Problem, trace: LoopTrace, others: dict[tuple[str, bool], Curve]) -> tuple[list[Curve], str]:
    """The curves that get a panel, and a remark on the rest."""
    hidden = {state.name for state in problem.states[problem.n_states - problem.n_hidden :]}
    signals = [curve for curve in curves_of(problem, trace) if curve.name not in hidden]
    constraints = constraint_curves(problem, trace)
    still = [curve for curve in signals + constraints if _is_still(curve, others.get((curve.name, curve.held)))]
    if len(still) == len(signals + constraints):  # a picture has at least one panel
        still = still[1:]
    left_out = set(map(id, still))
    constraints = [curve for curve in constraints if id(curve) not in left_out]
    far = sorted(constraints, key=_room)[_MOST_CONSTRAINTS:]
    left_out |= set(map(id, far))
    values = ", ".join(map(_constant, still))
    remarks = [f"Constant: {textwrap.shorten(values, 600, placeholder=' ...')}."] * bool(still)
    remarks += [f"Not drawn: {len(far)} constraints that keep further from their limits."] * bool(far)
    return [curve for curve in signals + constraints if id(curve) not in left_out], " ".join(remarks)


def _is_still(curve: Curve, other: Curve | None) -> bool:
    """Whether all its lines stay at one value, and no limit moves or is broken."""
    limits = [limit for limit in curve.limits if np.isfinite(limit).any()]
    lines = (curve.values, curve.reference, curve.estimate, other.values if other else None)
    values = np.concatenate([line for line in lines if line is not None])
    with np.errstate(all="ignore"):
        rounding = _STILL * max(np.abs(values).max(), curve.size / 10)
        return all(np.ptp(line) <= rounding for line in (values, *limits)) and _excess(curve) <= rounding


def _constant(curve: Curve) -> str:
    value = curve.values[0] if abs(curve.values[0]) > _STILL * curve.size else 0.0
    return f"{curve.name} = {value:.4g} {curve.unit}".rstrip()


def _excess(curve: Curve) -> float:
    """How far it goes beyond its limits, which come as a lower and an upper one in turn. Negative if it keeps them."""
    sides = (sign * (limit - curve.values) for sign, limit in zip(itertools.cycle((1, -1)), curve.limits, strict=False))
    return max((float(np.nan_to_num(side, nan=-np.inf).max()) for side in sides), default=-np.inf)


def _room(curve: Curve) -> float:
    """Its least distance from a limit, as a share of its own movement."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(-_excess(curve) / np.ptp(curve.values)))


def _panels(figure: Figure, count: int) -> list[Axes]:
    columns = 2 if count in (2, 4) else 3 if count <= 6 or count == 9 else 4
    rows = -(-count // columns)
    figure.set_size_inches(max(_PANEL[0] * columns, 8), _PANEL[1] * rows + 0.8)
    figure.set_layout_engine("constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines[["left", "bottom"]].set_color("#888888")
        panel.grid(color="#ececec", linewidth=0.7)
        panel.set_axisbelow(True)
        panel.tick_params(labelsize=8, color="#888888")
        panel.yaxis.get_offset_text().set_fontsize(8)
    for panel in axes[-columns:]:
        panel.set_xlabel("time [s]", fontsize=9)
    return axes


def _line(panel: Axes, dt: float, values: Array, held: bool, label: str, **style: Any) -> None:
    values = np.where(np.abs(values) < _DRAWABLE, values, np.nan)
    if np.isfinite(values).any():
        values = np.append(values, values[-1]) if held else values
        style = _STYLES[label] | style | {"drawstyle": "steps-post" if held else "default"}
        panel.plot(dt * np.arange(len(values)), values, label=label, **style)


def _draw(panel: Axes, dt: float, curve: Curve, label: str) -> None:
    _line(panel, dt, curve.values, curve.held, label)
    for name, values in (("reference", curve.reference), ("estimate", curve.estimate)):
        if values is not None:
            _line(panel, dt, values, curve.held, name)
    low, high = panel.dataLim.intervaly
    distances = [np.nan_to_num(np.abs(limit - (low + high) / 2), nan=np.inf).min() for limit in curve.limits]
    near = max(2 * (high - low) + 1e-6 * abs(high), min(distances) if curve.is_constraint else 0.0)
    for limit, distance in zip(curve.limits, distances, strict=True):  # a far one would flatten the signal
        if distance <= near:
            _line(panel, dt, limit, curve.held, "limit")
    low, high = panel.dataLim.intervaly
    if 0 < high - low < _STILL * abs(high):  # rounding is not magnified
        panel.set_ylim(low - 0.05 * abs(high), high + 0.05 * abs(high))
    panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 5))
    panel.set_title(f"{curve.name} [{curve.unit}]" if curve.unit else curve.name, parse_math=False, fontsize=10)


def _shade_infeasible(panel: Axes, dt: float, exact: LoopTrace) -> None:
    edges = dt * np.flatnonzero(np.diff(~exact.steps.certified, prepend=False, append=False)).reshape(-1, 2)
    if len(edges):
        spans, across = [(start, end - start) for start, end in edges], panel.get_xaxis_transform()
        panel.broken_barh(spans, (0, 1), transform=across, color="#fbe3e0", zorder=0, label="no feasible plan")


def _draw_gap(panel: Axes, problem: Problem, trace: LoopTrace) -> None:
    optimal = solve(problem, trace.points).cost if problem.t_rel else np.zeros(len(trace.points))
    allowed = allowance(problem, optimal)
    highest = allowed[allowed < _DRAWABLE].max(initial=problem.t_max)
    panel.set(yscale="log", ylim=(1e-10 * problem.t_max, 1e3 * highest))
    _line(panel, problem.dt, trace.steps.gap, True, "compiled C", linewidth=1.0)
    _line(panel, problem.dt, allowed, True, "limit")
    if len(calls := problem.dt * np.flatnonzero(~trace.steps.certified)):
        panel.plot(calls, np.full(len(calls), problem.t_max), "x", color="#7b2cbf", markersize=4, label="uncertified")
    panel.set_title("duality gap and its allowance", fontsize=10)
