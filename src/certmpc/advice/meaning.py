"""What the allowance means for each input, in its own units."""

import math
from collections.abc import Mapping
from typing import Any

from certmpc.checker.accuracy import sensitivities
from certmpc.checker.metric import Metric
from certmpc.model.problem import Problem


def input_accuracy(problem: Problem, metric: Metric | None = None) -> dict[str, dict[str, Any]]:
    """For the manifest. By input, how far a certified u_0 can be from the optimal one:

    within    where the allowance is t_max; None if the cost has no curvature in that input
    width     of its bounds, for comparison; None if they are missing or vary
    at_most   at any J*; None if the allowance grows without end
    """
    largest = problem.t_cap if problem.t_rel else problem.t_max
    return {
        entry.name: {
            "within": _rounded_up(factor * math.sqrt(problem.t_max), entry.accuracy),
            "at_most": _rounded_up(factor * math.sqrt(largest), entry.accuracy),
            "width": entry.upper - entry.lower if entry.upper - entry.lower < math.inf else None,
            "unit": entry.unit,
        }
        for entry, factor in zip(problem.inputs, sensitivities(problem, metric), strict=True)
    }


def accuracy_text(claim: Mapping[str, Any]) -> list[str]:
    """Some lines, from a manifest's `certificate`. An earlier release's has none."""
    accuracy = claim.get("accuracy", {})
    lines = [_input_text(name, **figures) for name, figures in accuracy.items()]
    if any(figures["within"] is not None for figures in accuracy.values()):
        if claim.get("t_rel"):
            lines.append(f"each times sqrt(1 + J* / {claim['t_max'] / claim['t_rel']:.3g}) where J* is positive")
        if claim.get("tolerances"):
            lines.append("where a plan uses a tolerance, the optimum is that with the bound moved out to the plan")
    return lines


def _input_text(name: str, within: float | None, at_most: float | None, width: float | None, unit: str) -> str:
    if within is None:
        return f"{name}: only the cost is certified, which has no curvature in this input"
    suffix = f" {unit}" if unit else ""
    always = f", and always within {at_most:g}{suffix}" if at_most not in (None, within) else ""
    share = f", which is {100 * within / width:.2g}% of its bounds' width" if width and within < width else ""
    if width and within >= width:
        share = ", which its bounds ensure anyway"
    return f"{name} is within {within:g}{suffix} of the optimal one{share}{always}"


def _rounded_up(value: float, most: float) -> float | None:
    """To two digits, but not beyond `most`, which holds too."""
    if not math.isfinite(value):
        return None
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return min(float(f"{math.ceil(value / unit) * unit:.2g}"), float(most))
