"""A bundle in a few lines, for the terminal."""

from typing import Any

from certmpc.advice.meaning import accuracy_text
from certmpc.pacing.settings import ADVANCE
from certmpc.policy.kinds import policy_name
from certmpc.release.all_time import describe_all_time
from certmpc.release.bundle import REPORT, Bundle, entry_figures
from certmpc.release.closed_loop import describe_unfinished
from certmpc.simulation.failures import describe_failures
from certmpc.simulation.findings import describe_breaches, describe_distances, describe_exits


def summary(bundle: Bundle, version: int) -> str:
    manifest = bundle.manifest
    claim, sampled, ecu, policy = (manifest[key] for key in ("certificate", "monte_carlo", "ecu", "policy"))
    structure, loops = policy["structure"], manifest["closed_loop"].values()
    steps, calls, broken = (sum(loop[k] for loop in loops) for k in ("steps", "backup_calls", "constraint_violations"))
    relative = f", with t_rel {claim['t_rel']:g}" if claim.get("t_rel") else ""
    tolerances = ", ".join(f"{size:g} on {label}" for label, size in claim.get("tolerances", {}).items())
    size = f"{structure['dual']} dual, width {policy['width']}, depth {policy['depth']}"
    network = size if policy["width"] else "no network"
    misses = "uncertified steps" if bundle.entry == ADVANCE else "backup calls"
    lines = {
        "WARNING": exact_warning(manifest),
        "policy": f"{policy_name(structure['plan'])}, {network}, {structure['refinements']} refinements",
        "advance": _pace_line(bundle),
        "guarantee": f"t_p + t_d = {claim['t_p']:.3g} + {claim['t_d']:.3g} <= {claim['t_max']:g}{relative} "
        f"({claim['method']}, epsilon {claim['epsilon']:g}, beta {claim['beta']:g})",
        "all time": "\n".join(describe_all_time(manifest)),
        **({"tolerance": tolerances} if tolerances else {}),
        "accuracy": "\n".join(accuracy_text(claim)),
        "test set": f"backup at {sampled['backup_rate']:.4%} of {sampled['points']:,} points, "
        f"mean relative suboptimality {sampled['relative_suboptimality']['mean']:.2g} where certified",
        "closed loop": f"{calls:,} {misses} and {broken:,} violations in {steps:,} steps"
        + describe_breaches(entry for loop in loops for entry in loop.get("broken", [])),
        **_loop_lines(manifest),
        **_ecu_lines(bundle),
        **({"note": ecu["note"]} if ecu["note"] else {}),
        "report": str(bundle.folder / REPORT),
    }
    lines = {key: value.replace("\n", "\n" + " " * 14) for key, value in lines.items() if value}
    return "\n".join(
        [f"{bundle.name}: version {version} is the firmware", *(f"  {k:<12}{v}" for k, v in lines.items())]
    )


def exact_warning(manifest: dict[str, Any]) -> str:
    """Nothing, unless exact MPC itself fails so often that the comparison with it says little."""
    return describe_failures((manifest.get("episodes") or {}).get("exact_failures"))


def _pace_line(bundle: Bundle) -> str:
    if bundle.entry != ADVANCE:
        return ""
    pace, share = bundle.manifest[ADVANCE], bundle.manifest["episodes"]["certified_share"]
    line = (
        f"{pace['iterations']} iterations, which certify {share:.2%} of the held-out episodes' steps that have a plan"
    )
    return f"{line}\n{pace['shortfall']}" if pace["shortfall"] else line


def _ecu_lines(bundle: Bundle) -> dict[str, str]:
    """Of the function that the ECU calls, and then the other's worst."""
    step, own = bundle.manifest["ecu"], entry_figures(bundle.manifest)
    most = step.get("instructions_certified_max")
    certified = f" ({most:,} without the backup)" if most else ""
    if bundle.entry == ADVANCE:
        worst = f"{own['instructions_max']:,} instructions at worst"
        other = f"\n{bundle.name}_step takes {step['instructions_max']:,}{certified}"
    else:
        worst = f"{own['instructions_max']:,} instructions at worst{certified}"
        other = f"\n{bundle.name}_advance takes {step[ADVANCE]['instructions_max']:,}" if bundle.has_advance else ""
    observer = f", and {own['observer_time_us']:,} us for the observer" if "observer_time_us" in own else ""
    return {
        own["target"]: f"{worst}, ROM {own['rom_bytes']:,} B, stack {own['stack_bytes']:,} B; "
        f"evidence: {own['evidence']}{other}",
        "time": f"estimated {own['estimated_time_us']:,} us{observer}, at {own['time_assumption']}",
    }


def loop_findings(manifest: dict[str, Any]) -> tuple[list[str], str]:
    """The signals that left their ranges, and the inputs' distances from exact MPC's. Earlier bundles have neither."""
    loops = [*manifest["closed_loop"].values(), manifest.get("episodes") or {}]
    exits = describe_exits(entry for loop in loops for entry in loop.get("range_exits", []))
    return exits, describe_distances(entry for loop in loops for entry in loop.get("input_distance", []))


def _loop_lines(manifest: dict[str, Any]) -> dict[str, str]:
    if not (episodes := manifest.get("episodes")):
        return {}
    exits, distances = loop_findings(manifest)
    misses = "have an uncertified step" if manifest.get("entry") == ADVANCE else "call the backup"
    backup, failed = episodes["with_backup"], episodes["failed"]
    loops = [*manifest["closed_loop"].values(), episodes]
    both = episodes["with_violation"] - failed["episodes"]  # or more, if some fail by diverging alone
    shared = describe_breaches(episodes.get("broken_like_exact", []))
    excesses = [(loop["cost"] - loop["cost_exact"]) / abs(loop["cost_exact"]) for loop in loops if loop["cost_exact"]]
    return {
        "episodes": f"of {episodes['count']:,}, {backup['episodes']:,} {misses}, and {failed['episodes']:,} "
        f"break a limit or diverge where exact MPC does not{describe_breaches(episodes.get('broken', []))};\n"
        f"with confidence 1 - beta, those shares are at most {backup['at_most']:.2%} and {failed['at_most']:.2%}",
        "UNFINISHED": describe_unfinished(manifest),
        "limits": f"{both:,} more episodes break a limit, where exact MPC fails too{shared}" if both > 0 else "",
        "loop cost": f"at worst {max(excesses):+.2%} against exact MPC's" if excesses else "",
        "inputs": distances and f"from exact MPC's by at most: {distances}",
        "ranges": "\n".join(exits),
        "TUNING": "\n".join(episodes["tuning"]),
    }
