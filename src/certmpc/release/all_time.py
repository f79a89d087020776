"""The claim that the hard limits hold for all time: as the manifest has it, and in words."""

from collections.abc import Mapping
from typing import Any

from certmpc.model.problem import Problem

ALL_TIME = "all_time"  # its key in the manifest's `certificate`


def all_time_claim(problem: Problem) -> dict[str, Any] | None:
    """None unless it was proved, which a problem's keeper is."""
    keeper = problem.keeper
    if not keeper or keeper.unclaimed:
        return None
    tested = problem.coefficients.variables()
    premises = {
        "fixed": [signal.name for signal in keeper.watched if signal.in_limits and not signal.preview],
        "in_range": [signal.name for i, signal in enumerate(problem.scheduling) if i in tested],
    }
    return {
        "function": f"{problem.name}_advance",
        "uncertainty": {state.name: float(state.uncertainty) for state in problem.states},
        "held": [signal.name for signal in keeper.watched if not (signal.preview or signal.in_limits)],
        "previewed": [signal.name for signal in keeper.watched if signal.preview],
        **{key: names for key, names in premises.items() if names},
    }


def describe_all_time(manifest: Mapping[str, Any]) -> list[str]:
    """The claim, and then its premises. Nothing where there is none."""
    claim = manifest["certificate"].get(ALL_TIME)
    if not claim:
        return []
    amounts = ", ".join(f"{size:g} in {name}" for name, size in claim["uncertainty"].items() if size)
    plant = f"the plant's next state is within {amounts} of the model's" if amounts else "the plant is the model"
    lines = [
        f"proved: once {claim['function']} has returned a feasible plan, the hard limits hold at every later step",
        f"while {plant}, it gets each input, and the memory is left alone",
    ]
    if claim["held"]:
        lines.append(
            f"and while {', '.join(claim['held'])} stay as they were; a change counts as an error of the model"
        )
    if claim.get("fixed"):
        lines.append(f"and while {', '.join(claim['fixed'])}, on which hard limits depend, do not change at all")
    if claim.get("in_range"):
        lines.append(f"and while {', '.join(claim['in_range'])} stay within their ranges")
    if claim["previewed"]:
        lines.append(f"and while the previews of {', '.join(claim['previewed'])} come true, within their ranges")
    if manifest.get("entry") != "advance":
        lines.append("but this does not hold for the function that `entry` names")
    return lines
