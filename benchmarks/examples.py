"""The examples with default settings, each judged on a million fresh points: the tables of docs/results.md.

python -m benchmarks.examples [--hostile N] [BUNDLE ...]
"""

import argparse
from pathlib import Path

from benchmarks import markdown
from benchmarks.projects import EXAMPLES, ROOT, reproduced
from certmpc import Bundle, load_bundle
from certmpc.codegen.sources import read_sources
from certmpc.data.sampling import Shares, load_distribution
from certmpc.release.hostile import hostile_test
from certmpc.release.stress import monte_carlo

POINTS = 1_000_000


def figures(bundle: Bundle, hostile: int) -> dict[str, str]:
    problem, ecu, claim, policy = bundle.problem, *(bundle.manifest[key] for key in ("ecu", "certificate", "policy"))
    tally = monte_carlo(bundle, load_distribution(problem, Shares()), POINTS, (claim["t_p"], claim["t_d"]), seed=0)
    outcome = hostile_test(problem, read_sources(bundle.folder), hostile, seed=0)
    return {
        "": bundle.name,
        "Plan from": policy["structure"]["plan"],
        "Width, depth, refinements": f"{policy['width']}, {policy['depth']}, {policy['structure']['refinements']}",
        "t_p* + t_d*; t_max": f"{claim['t_p'] + claim['t_d']:.2g}; {problem.t_max:g}",
        "Feasible points": f"{tally.points:,}",
        "False certificates": f"{tally.false}",
        "Backup rate": f"{tally.backup_rate:.4%}",
        "Mean relative suboptimality": f"{tally.mean('relative'):.1e}",
        "Hostile points; certified": f"{outcome.points:,}; {outcome.certified:,}",
        "False or unsafe among them": f"{outcome.false + outcome.unsafe}",
        "Evidence": f"{ecu['evidence']}, {ecu['isa']}",
        "Instructions, mean": f"{ecu['instructions_mean']:,.0f}",
        "Instructions, worst seen": f"{ecu['instructions_max']:,}",
        "Instructions, static bound": f"{ecu['instructions_bound']:,}" if ecu["instructions_bound"] else "none",
        "ROM, bytes": f"{ecu['rom_bytes']:,}",
        "Stack, bytes": f"{ecu['stack_bytes']:,}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundles", nargs="*", type=Path, help="default: run each example's pipeline")
    parser.add_argument("--hostile", type=int, default=1_000_000, help="hostile points for each")
    options = parser.parse_args()
    bundles = [load_bundle(path) for path in options.bundles]
    bundles = bundles or [reproduced(name, ROOT / "problems" / f"{name}.yaml") for name in EXAMPLES]
    columns = [figures(bundle, options.hostile) for bundle in bundles]
    rows = [[key, *(column[key] for column in columns)] for key in columns[0]]
    print(markdown.table(rows[0], rows[1:]), end="")


if __name__ == "__main__":
    main()
