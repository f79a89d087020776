"""The examples with default settings, each judged on a million fresh points: the tables of docs/results.md.

python -m benchmarks.examples [--points N] [--hostile N] [BUNDLE ...]
python -m benchmarks.examples --learning [PROJECT ...]
"""

import argparse
from pathlib import Path

from benchmarks import markdown
from benchmarks.learning import learning_figures, swept_projects
from benchmarks.peers.cases import CASES, PARAMS
from benchmarks.projects import ROOT, reproduced
from certmpc import Bundle, load_bundle
from certmpc.codegen.sources import read_sources
from certmpc.data.sampling import Shares, load_distribution
from certmpc.policy.kinds import policy_name
from certmpc.release.hostile import hostile_test
from certmpc.release.stress import monte_carlo


def figures(bundle: Bundle, points: int, hostile: int) -> dict[str, str]:
    problem, ecu, claim, policy = bundle.problem, *(bundle.manifest[key] for key in ("ecu", "certificate", "policy"))
    tally = monte_carlo(bundle, load_distribution(problem, Shares()), points, (claim["t_p"], claim["t_d"]), seed=0)
    outcome = hostile_test(problem, read_sources(bundle.folder), hostile, seed=0)
    structure = policy["structure"]
    network = f"{policy['width']} x {policy['depth']}" if policy["width"] else "none"
    return {
        "Problem": f"`{bundle.name}`",
        "Horizon": f"{problem.horizon}",
        "Policy, network, refinements": f"{policy_name(structure['plan'])}, {network}, {structure['refinements']}",
        "Mean": f"{ecu['instructions_mean']:,.0f}",
        "Worst certified": f"{ecu['instructions_certified_max']:,}",
        "Worst": f"{ecu['instructions_max']:,}",
        "Bound": f"{ecu['instructions_bound']:,}" if ecu["instructions_bound"] else "none",
        "ROM": f"{ecu['rom_bytes']:,}",
        "RAM": f"{ecu['ram_bytes'] + ecu['stack_bytes']:,}",
        "Feasible points": f"{tally.points:,}",
        "Backup rate": f"{tally.backup_rate:.4%}",
        "Mean relative suboptimality": f"{tally.mean('relative'):.0e}",
        "Hostile points certified": f"{outcome.certified:,}",
        "False or unsafe": f"{tally.false + outcome.false + outcome.unsafe}",
    }


def advance_figures(bundle: Bundle) -> dict[str, str]:
    """The manifest's, beside the worst certified step."""
    step, own, episodes = bundle.manifest["ecu"], bundle.manifest["ecu"]["advance"], bundle.manifest["episodes"]
    worst, bound = own["instructions_max"], own["instructions_bound"]

    def excess(loop: dict[str, float]) -> float:
        return (loop["cost"] - loop["cost_exact"]) / abs(loop["cost_exact"])

    return {
        "Problem": f"`{bundle.name}`",
        "Iterations": f"{bundle.manifest['advance']['iterations']}",
        "Mean": f"{own['instructions_mean']:,.0f}",
        "Worst": f"{worst:,}",
        "Over a certified step": f"{worst / step['instructions_certified_max']:.2f}",
        "Bound over worst": f"{bound / worst:.2f}" if bound else "none",
        "ROM": f"{own['rom_bytes']:,}",
        "RAM": f"{own['ram_bytes'] + own['stack_bytes']:,}",
        "Certified": f"{episodes['certified_share']:.2%}",
        "Failed episodes": f"{episodes['failed']['episodes']:,}",
        "Cost in episodes": f"{excess(episodes):+.2%}" if episodes["compared"] else "none compared",
        "In the worst scenario": f"{max(map(excess, bundle.manifest['closed_loop'].values())):+.2%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundles", nargs="*", type=Path, help="default: run each example's pipeline")
    parser.add_argument("--points", type=int, default=1_000_000, help="uniform points for each")
    parser.add_argument("--hostile", type=int, default=100_000, help="hostile points for each")
    parser.add_argument("--learning", action="store_true", help="what the networks save, from projects, not bundles")
    options = parser.parse_args()
    if options.learning:
        rows = [learning_figures(folder, options.points) for folder in options.bundles or swept_projects()]
        print(markdown.table(list(rows[0]), [list(row.values()) for row in rows]))
        return
    bundles = [load_bundle(path) for path in options.bundles]
    names = [case.name for case in CASES if case.horizon is None]
    bundles = bundles or [reproduced(name, ROOT / "problems" / f"{name}.yaml", PARAMS.get(name)) for name in names]
    rows = [figures(bundle, options.points, options.hostile) for bundle in bundles]
    print("Measured:", ", ".join(sorted({"{evidence} {isa}".format(**b.manifest["ecu"]) for b in bundles})), end="\n\n")
    for table in ([advance_figures(bundle) for bundle in bundles], rows):
        print(markdown.table(list(table[0]), [list(row.values()) for row in table]))


if __name__ == "__main__":
    main()
