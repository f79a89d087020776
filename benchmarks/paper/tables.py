"""The paper's tables in Markdown, with the published rows under ours."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from benchmarks import markdown
from benchmarks.paper import published
from benchmarks.paper.explicit import ExplicitMpc
from benchmarks.paper.policies import Policy
from certmpc.arrays import Array
from certmpc.guarantee.tally import NAMES


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return f"### {title}\n\n" + markdown.table(header, (map(_cell, row) for row in rows))


def growth(policies: Mapping[str, Policy]) -> str:
    rows = []
    for name, policy in policies.items():
        for record in policy.candidates:
            result = record["result"]
            verdict = result.get("failure") or ("certifies" if result["certified"] else "over t_max")
            figures = (result.get(key, "") for key in ("samples", "t_p_star", "t_d_star"))
            rows.append([name, record["width"], *figures, verdict])
    return table("The sweeps", ["policy", "centres or width", "N", "t_p*", "t_d*", "result"], rows)


def certificates(policies: Mapping[str, Policy]) -> str:
    rows = []
    for name, policy in policies.items():
        claim, width = policy.bundle.manifest["certificate"], policy.bundle.manifest["policy"]["width"]
        rows.append([name, f"{width}, {width}", *(claim[k] for k in ("t_p", "t_d", "t_max", "samples_p", "samples_d"))])
    rows += [[_theirs(name), *row, "", ""] for name, row in published.CERTIFICATES.items()]
    return table("Certificates", ["policy", "primal, dual size", "t_p*", "t_d*", "t_max", "N_p", "N_d"], rows)


def monte_carlo(policies: Mapping[str, Policy]) -> str:
    def row(name: str, figures: Sequence[Sequence[float]]) -> list[str]:
        *levels, rates = figures
        return [name, *(" / ".join(map(_cell, level)) for level in levels), *(f"{100 * r:.3g}%" for r in rates)]

    rows = []
    for name, policy in policies.items():
        sampled = policy.bundle.manifest["monte_carlo"]
        levels = [[sampled[column][key] for key in ("mean", "median", "max")] for column in NAMES]
        rows.append(row(name, [*levels, [sampled[k] for k in ("violation_rate_p", "violation_rate_d", "backup_rate")]]))
    rows += [row(_theirs(name), figures) for name, figures in published.MONTE_CARLO.items()]
    title = f"Suboptimality at {sampled['points']:,} points: mean / median / maximum"
    return table(title, ["policy", *NAMES, "above t_p*", "above t_d*", "backup"], rows)


def spread(title: str, ours: Mapping[str, Array], theirs: Mapping[str, Sequence[float]]) -> str:
    rows = [[name, *(float(f(values)) for f in (np.min, np.max, np.mean, np.std))] for name, values in ours.items()]
    rows += [[_theirs(name), *figures] for name, figures in theirs.items()]
    return table(title, ["controller", "minimum", "maximum", "mean", "standard deviation"], rows)


def memory(policies: Mapping[str, Policy], grids: Mapping[str, ExplicitMpc]) -> str:
    rows = []
    for name, policy in policies.items():
        ecu = policy.bundle.manifest["ecu"]
        what = f"the whole firmware: {ecu['instructions_max']:,} instructions at worst ({ecu['evidence']})"
        rows.append([name, ecu["rom_bytes"] / 1000, published.KILOBYTES.get(name, ""), what])
    for name, grid in grids.items():
        counts = " or ".join(map(str, sorted({len(partition) for partition in grid.partitions})))
        what = f"tables only: {len(grid.partitions)} speeds with {counts} regions each"
        rows.append([name, grid.stored_bytes / 1000, published.KILOBYTES[name], what])
    return table("Memory", ["controller", "kB", "published kB", "what is counted"], rows)


def effort(policies: Mapping[str, Policy]) -> str:
    rows = ([name, p.seconds / 60, p.core_seconds / 60, p.peak_bytes / 1e9] for name, p in policies.items())
    return table("`dvc repro`", ["policy", "minutes", "core-minutes", "largest process, GB"], rows)


def _theirs(name: str) -> str:
    return f"*published:* {name}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:,.0f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
