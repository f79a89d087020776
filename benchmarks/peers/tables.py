"""The results as Markdown."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from statistics import geometric_mean

from benchmarks.markdown import table
from benchmarks.peers.contest import Outcome, Round
from benchmarks.peers.figures import Absence, Figures
from benchmarks.peers.shipped import Cost
from certmpc import ecu

WORST, MEAN = "instructions_max", "instructions_mean"


@dataclass(frozen=True)
class Ratio:
    """A peer's worst over the controller's. It is `at_least` that if the peer was cut off."""

    value: float
    at_least: bool

    def __str__(self) -> str:
        return f"{'>' * self.at_least}{self.value:,.{2 if self.value < 10 else 1}f}"


def blocks(outcomes: Sequence[Outcome], peers: Sequence[str], toolchain: ecu.Toolchain) -> dict[str, str]:
    """By their headings in the full tables, which are also their names in the docs."""
    return {
        "machine": _machine(toolchain, peers),
        "summary": "\n".join(summary(outcomes, peer) for peer in peers),
        "controller": _controller(outcomes),
        "wins": "".join(wins(outcomes, peer) for peer in peers),
        "details": "\n".join(map(_details, outcomes)),
    }


def summary(outcomes: Sequence[Outcome], peer: str) -> str:
    """Its last row is the geometric mean over the examples for which the peer has both ratios."""
    rows, examples = [], []
    for outcome in outcomes:
        own, rounds = outcome.controller.worst, (outcome.episodes, outcome.uniform)
        ratios = _ratio(own, peer, rounds[:1]), _ratio(own, peer, rounds)
        cells = [*(_peer_cell(played, peer) for played in rounds), *(str(ratio or "") for ratio in ratios)]
        rows.append([f"`{outcome.case.name}`", _short(own), *cells])
        if outcome.case.horizon is None and all(ratios):
            examples.append(ratios)
    if examples:
        columns = zip(*examples, strict=True)
        means = [Ratio(geometric_mean(r.value for r in own), any(r.at_least for r in own)) for own in columns]
        title = f"**geometric mean of {len(examples)} example{'s' * (len(examples) > 1)}**"
        rows.append([title, "", "", "", *(f"**{mean}**" for mean in means)])
    header = ["problem", "certmpc's worst", f"{peer} in episodes", f"{peer} on uniform points"]
    return table([*header, "ratio, episodes", "ratio, both"], rows)


def wins(outcomes: Sequence[Outcome], peer: str) -> str:
    """Each figure in which the peer is below the controller."""
    found: dict[str, list[str]] = {}
    for outcome in outcomes:
        own = outcome.controller
        contests = {
            "worst in episodes": (outcome.episodes, WORST, own.worst),
            "worst on uniform points": (outcome.uniform, WORST, own.worst),
            "mean in episodes": (outcome.episodes, MEAN, own.episodes.instructions_mean),
            "mean on uniform points": (outcome.uniform, MEAN, own.uniform.instructions_mean),
            "ROM": (outcome.episodes, "rom_bytes", own.rom_bytes),
            "RAM": (outcome.episodes, "ram_bytes", own.ram_bytes),
        }
        for what, (played, key, ours) in contests.items():
            best, shares = played.best(peer, key), found.setdefault(what, [])
            if isinstance(best, Figures) and getattr(best, key) < ours:
                shares.append(f"`{outcome.case.name}` {getattr(best, key) / ours:.2f}")
    lines = [f"- {peer}'s {what}: {', '.join(shares)}.\n" for what, shares in found.items() if shares]
    return "".join(lines) or f"- {peer}: nowhere.\n"


def _ratio(own: int, peer: str, rounds: Sequence[Round]) -> Ratio | None:
    results = [played.best(peer, WORST) for played in rounds]
    if any(isinstance(result, Absence) for result in results):
        return None
    worst = max(results, key=lambda figures: figures.instructions_max)
    return Ratio(worst.instructions_max / own, worst.cut_off)


def _peer_cell(played: Round, peer: str) -> str:
    worst, mean = played.best(peer, WORST), played.best(peer, MEAN)
    if isinstance(worst, Absence):
        return worst.reason
    mark = "" if worst.accuracy.meets(played.demand) else " †"
    return f"{'>' * worst.cut_off}{_short(worst.instructions_max)} / {_short(mean.instructions_mean)}{mark}"


def _controller(outcomes: Sequence[Outcome]) -> str:
    def cell(cost: Cost) -> str:
        share = f"{cost.certified_share:.2%}".replace(".00%", "%")
        return f"{_short(cost.instructions_mean)}, {share}"

    rows = [
        [
            f"`{outcome.case.name}`",
            f"{own.worst:,}",
            "none" if own.bound is None else f"{own.bound:,}",
            cell(own.episodes),
            cell(own.uniform),
            f"{own.step_worst:,}",
            cell(own.step),
            f"{outcome.episodes.left_out:,} of {outcome.episodes.steps:,}",
        ]
        for outcome in outcomes
        for own in [outcome.controller]
    ]
    header = ["problem", "`advance`: worst", "static bound", "in episodes", "on uniform points"]
    return table([*header, "`step`: worst", "on uniform points", "episode steps left out"], rows)


def _machine(toolchain: ecu.Toolchain, peers: Sequence[str]) -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in peers)
    compiler = toolchain.version.partition(" build on")[0]
    return (
        f"Target: {toolchain.isa} in Unicorn {version('unicorn')}, evidence `{toolchain.evidence}`.\n"
        f"Peers: {versions}.\n"
        f"Compiler: {compiler}, `{' '.join(toolchain.flags)}`.\n"
    )


def _short(count: float) -> str:
    """To three digits."""
    rounded = float(f"{count:.3g}")
    return f"{rounded / 1e6:.3g}M" if rounded >= 1e6 else f"{rounded / 1e3:.3g}k"


def _details(outcome: Outcome) -> str:
    own = outcome.controller
    costs = {"advance, episodes": own.episodes, "advance, uniform": own.uniform, "step, uniform": own.step}
    rows = [
        [name, f"{c.instructions_max:,}", f"{c.instructions_mean:,.0f}", f"{c.emulated:,}", f"{c.certified_share:.2%}"]
        for name, c in costs.items()
    ]
    return "\n".join(
        [
            f"### {outcome.case.name}\n",
            f"{outcome.description.capitalize()}. By its manifest, `advance` takes {own.manifest_max:,} instructions "
            f"at worst, {own.rom_bytes:,} B of ROM and {own.ram_bytes:,} B of RAM.\n",
            table(["certmpc", "worst instr.", "mean instr.", "steps in the mean", "certified on the host"], rows),
            _round_details(f"{outcome.case.episodes} episodes", outcome.episodes),
            _round_details("Uniform points", outcome.uniform),
        ]
    )


def _round_details(title: str, played: Round) -> str:
    header = ["peer", "worst instr.", "mean instr.", "steps in the mean", "missed among them", "most iterations"]
    header += ["ROM B", "RAM B", "mean subopt.", "worst subopt.", "missed on the host", "setting"]

    def cells(f: Figures | Absence) -> list[str]:
        if isinstance(f, Absence):
            return [f.label, *[""] * (len(header) - 2), f.reason]
        worst = f"{'over ' * f.cut_off}{f.instructions_max:,}"
        counts = f.instructions_mean, f.emulated, f.missed_on_target, f.iterations_max, f.rom_bytes, f.ram_bytes
        errors = f"{f.accuracy.mean:.1e}", f"{f.accuracy.worst:.1e}", f"{f.accuracy.missed_share:.2%}"
        return [f.label, worst, *(f"{count:,.0f}" for count in counts), *errors, f.setting]

    return (
        f"{title}: {played.steps:,} steps, of which {played.left_out:,} are left out. "
        f"The demand is a mean of {played.demand.mean:.2g} with {played.demand.missed_share:.2%} missed.\n\n"
    ) + table(header, (cells(result) for results in played.results.values() for result in results))
