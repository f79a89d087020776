"""A bundle in a few lines, for the terminal."""

from certmpc.release.bundle import REPORT, Bundle


def summary(bundle: Bundle, version: int) -> str:
    manifest = bundle.manifest
    claim, sampled, ecu, policy = (manifest[key] for key in ("certificate", "monte_carlo", "ecu", "policy"))
    structure, loops = policy["structure"], manifest["closed_loop"].values()
    steps, calls, broken = (sum(loop[k] for loop in loops) for k in ("steps", "backup_calls", "constraint_violations"))
    relative = f", with t_rel {claim['t_rel']:g}" if claim.get("t_rel") else ""
    tolerances = ", ".join(f"{size:g} on {label}" for label, size in claim.get("tolerances", {}).items())
    lines = {
        "policy": f"{structure['plan']} plan, {structure['dual']} dual, width {policy['width']}, "
        f"depth {policy['depth']}, {structure['refinements']} refinements",
        "guarantee": f"t_p + t_d = {claim['t_p']:.3g} + {claim['t_d']:.3g} <= {claim['t_max']:g}{relative} "
        f"({claim['method']}, epsilon {claim['epsilon']:g}, beta {claim['beta']:g})",
        **({"tolerance": tolerances} if tolerances else {}),
        "test set": f"backup at {sampled['backup_rate']:.4%} of {sampled['points']:,} points, "
        f"mean relative suboptimality {sampled['relative_suboptimality']['mean']:.2g}",
        "closed loop": f"{calls:,} backup calls and {broken:,} violations in {steps:,} steps",
        ecu["target"]: f"{ecu['instructions_max']:,} instructions at worst, ROM {ecu['rom_bytes']:,} B, "
        f"stack {ecu['stack_bytes']:,} B; evidence: {ecu['evidence']}",
        "time": f"estimated {ecu['estimated_time_us']:,} us, at {ecu['time_assumption']}",
        **({"note": ecu["note"]} if ecu["note"] else {}),
        "report": str(bundle.folder / REPORT),
    }
    return "\n".join(
        [f"{bundle.name}: version {version} is the firmware", *(f"  {k:<12}{v}" for k, v in lines.items())]
    )
