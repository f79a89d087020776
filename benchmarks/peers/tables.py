"""The results as Markdown, and its place in the docs."""

import platform
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

from benchmarks.markdown import table
from benchmarks.peers.contest import Outcome
from benchmarks.peers.figures import Figures
from certmpc import ecu
from certmpc.files import write_text

_BLOCK = re.compile(r"(<!-- bench: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def blocks(outcomes: Sequence[Outcome], toolchain: ecu.Toolchain) -> dict[str, str]:
    return {
        "machine": _machine(toolchain),
        "summary": _summary(outcomes),
        "wins": _wins(outcomes),
        "details": "\n".join(map(_details, outcomes)),
        "warm-start": _warm_start(outcomes),
        "backup-size": _backup_size(outcomes),
    }


def refresh(page: Path, texts: Mapping[str, str]) -> None:
    """Replace what stands between `<!-- bench: NAME -->` and `<!-- end -->`."""
    write_text(page, _BLOCK.sub(lambda match: match[1] + texts[match[2]] + match[3], page.read_text("utf-8")))


def _machine(toolchain: ecu.Toolchain) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    rows = [
        ["target", f"{toolchain.isa} in Unicorn {version('unicorn')}, evidence `{toolchain.evidence}`"],
        ["its compiler", f"{toolchain.version.partition(' build on')[0]}, `{' '.join(toolchain.flags)}`"],
        ["host", f"one core of {model[1] if model else platform.machine()}, zig cc {version('ziglang')} `-O2`"],
        ["peers", f"DAQP {version('daqp')}, OSQP {version('osqp')}"],
    ]
    return table(["", ""], rows)


def _of(figures: Sequence[Figures], family: str) -> Figures:
    """The family's entrant with the fewest instructions on average."""
    return min((f for f in figures if f.label.startswith(family)), key=lambda f: f.instructions_mean)


def _summary(outcomes: Sequence[Outcome]) -> str:
    rows = []
    for outcome in outcomes:
        for points, figures in (("uniform", outcome.uniform), ("closed loop", outcome.loop)):
            ablated = [f for f in figures if f.label.startswith("no network")][-1]
            own, daqp = figures[0], _of(figures, "DAQP")
            cells = [
                f"{f.instructions_mean:,.0f} / {f.instructions_max:,}"
                for f in (own, ablated, daqp, _of(figures, "OSQP"))
            ]
            ratios = daqp.instructions_mean / own.instructions_mean, daqp.instructions_max / own.instructions_max
            rows.append([f"`{outcome.case.name}`", points, *cells, "{:.2f} / {:.2f}".format(*ratios)])
    return table(["problem", "points", "certmpc", "no network", "DAQP", "OSQP", "DAQP ÷ certmpc"], rows)


def _wins(outcomes: Sequence[Outcome]) -> str:
    """Each figure in which another entrant is below the controller, with the lowest."""
    measures = {
        "mean instructions": "instructions_mean",
        "worst instructions": "instructions_max",
        "ROM": "rom_bytes",
        "RAM": "ram_bytes",
        "host time": "host_us",
    }
    rows = []
    for outcome in outcomes:
        for points, (own, *others) in (("uniform", outcome.uniform), ("closed loop", outcome.loop)):
            rivals, cells = [f for f in others if "same refinements" not in f.label], []
            for key in measures.values():
                ratios = {f.label.partition(",")[0]: 0.0 for f in rivals}
                for family in ratios:
                    ratios[family] = min(getattr(f, key) for f in rivals if f.label.startswith(family)) / getattr(
                        own, key
                    )
                cells.append(
                    ", ".join(f"{family} {ratio:.2f}" for family, ratio in ratios.items() if ratio < 1) or "none"
                )
            rows.append([f"`{outcome.case.name}`", points, *cells])
    return table(["problem", "points", *measures], rows)


def _details(outcome: Outcome) -> str:
    header = ["mean instr.", "worst instr.", "ROM B", "RAM B", "mean subopt.", "worst subopt.", "missed", "host µs"]

    def cells(f: Figures) -> list[str]:
        counts = f.instructions_mean, f.instructions_max, f.rom_bytes, f.ram_bytes
        errors = f"{f.accuracy.mean:.1e}", f"{f.accuracy.worst:.1e}", f"{f.accuracy.missed_share:.2%}"
        return [f.label, *(f"{count:,.0f}" for count in counts), *errors, f"{f.host_us:,.2f}"]

    case, demand = outcome.case, outcome.demand
    return "\n".join(
        [
            f"### {case.name}\n",
            f"{outcome.description.capitalize()}. {case.emulated:,} points on the target and {outcome.judged:,} on "
            f"the host.\nThe peers' demand is a mean of {demand.mean:.2g} with {demand.missed_share:.2%} missed.\n",
            table(["uniform points", *header, "setting"], ([*cells(f), f.setting] for f in outcome.uniform)),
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
