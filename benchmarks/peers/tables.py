"""The results as Markdown."""

from collections.abc import Sequence
from importlib.metadata import version

from benchmarks.markdown import table
from benchmarks.peers.contest import PEERS, Outcome
from benchmarks.peers.figures import Absence, Figures
from benchmarks.peers.limits import STEP_INSTRUCTIONS
from benchmarks.peers.search import rank
from certmpc import ecu

_POINTS = {"uniform": "uniform", "loop": "closed loop"}
_MEASURES = {"worst": "instructions_max", "mean": "instructions_mean", "ROM": "rom_bytes", "RAM": "ram_bytes"}


def blocks(outcomes: Sequence[Outcome], toolchain: ecu.Toolchain) -> dict[str, str]:
    """By their headings in the full tables, which are also their names in the docs."""
    return {
        "machine": _machine(toolchain),
        "summary": _summary(outcomes),
        "wins": _wins(outcomes),
        "saving": _saving(outcomes),
        "network": _network(outcomes),
        "details": "\n".join(map(_details, outcomes)),
        "warm-start": _warm_start(outcomes),
        "backup-size": _backup_size(outcomes),
    }


def best_of(outcome: Outcome, points: str, family: str) -> Figures | Absence:
    """The family's entrant that meets the demand with the fewest instructions on average, or comes nearest to it."""
    results = [result for result in getattr(outcome, points) if result.label.startswith(family)]
    measured = [result for result in results if isinstance(result, Figures)]
    return min(measured, key=lambda f: rank(f.accuracy, outcome.demand, f.instructions_mean), default=results[0])


def _machine(toolchain: ecu.Toolchain) -> str:
    peers = ", ".join(f"{name} {version(name)}" for name in PEERS)
    compiler = toolchain.version.partition(" build on")[0]
    return (
        f"Target: {toolchain.isa} in Unicorn {version('unicorn')}, evidence `{toolchain.evidence}`. Peers: {peers}.\n"
        f"Compiler: {compiler}, `{' '.join(toolchain.flags)}`.\n"
    )


def _short(count: float) -> str:
    """To three digits."""
    rounded = float(f"{count:.3g}")
    return f"{rounded / 1e6:.3g}M" if rounded >= 1e6 else f"{rounded / 1e3:.3g}k"


def _summary(outcomes: Sequence[Outcome]) -> str:
    def cell(outcome: Outcome, points: str, family: str) -> str:
        if isinstance(result := best_of(outcome, points, family), Absence):
            return result.reason
        worst = f">{_short(STEP_INSTRUCTIONS)}" if result.instructions_max is None else _short(result.instructions_max)
        short_of_demand = family in PEERS and not result.accuracy.meets(outcome.demand)
        return f"{worst} / {_short(result.instructions_mean)}{' †' * short_of_demand}"

    def both(outcome: Outcome, family: str) -> str:
        cells = [cell(outcome, points, family) for points in _POINTS]
        return cells[0] if cells[0] == cells[1] and cells[0].startswith("not") else "<br>".join(cells)

    families = ["certmpc", *PEERS]
    return table(["problem", *families], ([f"`{o.case.name}`", *(both(o, f) for f in families)] for o in outcomes))


def _wins(outcomes: Sequence[Outcome]) -> str:
    """Each figure of the summary in which a peer is below the controller, and its memory on uniform points."""
    lines = []
    for family in PEERS:
        found = []
        for measure, key in _MEASURES.items():
            for points in _POINTS if key.startswith("instructions") else ["uniform"]:
                pairs = {o.case.name: (best_of(o, points, family), getattr(o, points)[0]) for o in outcomes}
                ratios = [
                    f"`{name}` {getattr(peer, key) / getattr(own, key):.2f}"
                    for name, (peer, own) in pairs.items()
                    if 0 < (getattr(peer, key, None) or 0) < getattr(own, key)
                ]
                what = f"{_POINTS[points]} {measure}" if key.startswith("instructions") else measure
                found += [f"{what} on {', '.join(ratios)}"] if ratios else []
        lines.append(f"- **{family}**: {'; '.join(found) or 'nowhere'}.\n")
    return "".join(lines)


def _ablated(outcomes: Sequence[Outcome]) -> dict[str, tuple[int, int, str]]:
    """For each problem with a network: the worst step with it and without it, and the saving."""
    found = {}
    for outcome in outcomes:
        own, bare = outcome.uniform[:2]
        if bare.label == "no network":
            saved = f"{1 - own.instructions_max / bare.instructions_max:.0%}"
            remark = " and fewer backups" * ("cannot match" in bare.setting)
            found[f"`{outcome.case.name}`"] = own.instructions_max, bare.instructions_max, saved + remark
    return found


def _network(outcomes: Sequence[Outcome]) -> str:
    rows = ([name, f"{own:,}", f"{bare:,}", saved] for name, (own, bare, saved) in _ablated(outcomes).items())
    return table(["problem", "worst with the network", "worst without", "saved"], rows)


def _saving(outcomes: Sequence[Outcome]) -> str:
    ablated = _ablated(outcomes)
    savings = ", ".join(f"{name} {saved}" for name, (*_, saved) in ablated.items())
    without = ", ".join(name for outcome in outcomes if (name := f"`{outcome.case.name}`") not in ablated)
    return (
        " ".join([f"{savings}."] * bool(savings) + [f"The sweep chose no network for {without}."] * bool(without))
        + "\n"
    )


def _details(outcome: Outcome) -> str:
    header = ["worst instr.", "mean instr.", "points in the mean", "missed among them", "ROM B", "RAM B"]
    header += ["mean subopt.", "worst subopt.", "missed on the host", "setting"]

    def cells(f: Figures | Absence) -> list[str]:
        if isinstance(f, Absence):
            return [f.label, *[""] * (len(header) - 1), f.reason]
        worst = f"over {STEP_INSTRUCTIONS:,}" if f.instructions_max is None else f"{f.instructions_max:,}"
        counts = f.instructions_mean, f.emulated, f.missed_on_target, f.rom_bytes, f.ram_bytes
        errors = f"{f.accuracy.mean:.1e}", f"{f.accuracy.worst:.1e}", f"{f.accuracy.missed_share:.2%}"
        return [f.label, worst, *(f"{count:,.0f}" for count in counts), *errors, f.setting]

    demand = outcome.demand
    return "\n".join(
        [
            f"### {outcome.case.name}\n",
            f"{outcome.description.capitalize()}. "
            f"The peers' demand is a mean of {demand.mean:.2g} with {demand.missed_share:.2%} missed.\n",
            table([f"{outcome.judged:,} uniform points", *header], map(cells, outcome.uniform)),
            table([f"closed loop, {outcome.loop_steps:,} steps", *header], map(cells, outcome.loop)),
        ]
    )


def _warm_start(outcomes: Sequence[Outcome]) -> str:
    rows = [
        [
            f"`{outcome.case.name}`",
            f"{s.points:,}: {s.where}",
            *(f"{start.instructions_mean:,.0f} / {start.instructions_max:,}" for start in (s.cold, s.warm)),
            f"{1 - s.warm.instructions_mean / s.cold.instructions_mean:.0%}",
            *(f"{start.iterations_mean:.1f} / {start.iterations_max}" for start in (s.cold, s.warm)),
            f"{s.warm.failures}",
            f"{s.warm.error:.0e}",
        ]
        for outcome in outcomes
        for s in (outcome.backup.savings if outcome.backup else [])
    ]
    header = ["cold instr.", "warm instr.", "saved", "cold iterations", "warm iterations", "left to LQR", "error in u"]
    return table(["problem", "points", *header], rows)


def _backup_size(outcomes: Sequence[Outcome]) -> str:
    rows = [
        [f"`{o.case.name}`", *(f"{size:,}" for size in sizes)]
        for o in outcomes
        if o.backup
        for sizes in [(o.uniform[0].rom_bytes, o.backup.rom_bytes, o.uniform[0].ram_bytes, o.backup.stack_bytes)]
    ]
    return table(["problem", "ROM B, `lqr`", "ROM B, `daqp`", "stack B, `lqr`", "stack B, `daqp`"], rows)
