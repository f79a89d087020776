"""The `certmpc` command. Each subcommand imports what it needs, so that the quick ones start quickly."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

from certmpc.console import exit_code_of, say, warn
from certmpc.errors import CertmpcError, InputError


def init(directory: Path, problem: Path | None) -> None:
    """Make a git and DVC project in which `dvc repro` works."""
    from certmpc.scaffold import init_project

    say(f"made a project for {init_project(directory, problem)}; run `dvc repro` in {directory}")


def check(problem: Path, epsilon: float | None, write: bool = False) -> None:
    """Validate a problem file, describe it, and try in small whatever could stop the pipeline."""
    from certmpc.advice.survey import DEFAULT_EPSILON, SHARE_OF_EPSILON, survey
    from certmpc.advice.writing import write_suggestions
    from certmpc.problem import load_problem
    from certmpc.stages.check import warn_of_budgets

    if epsilon is not None and not 0 < epsilon < 1:
        raise InputError(f"--epsilon must lie between 0 and 1, found {epsilon:g}")
    allowed = SHARE_OF_EPSILON * (epsilon or DEFAULT_EPSILON)
    if write:
        surveyed, done = write_suggestions(load_problem(problem), problem, allowed)
        say(f"{surveyed.describe()}\n{done}")
    else:
        surveyed = survey(load_problem(problem), problem, allowed)
        say(surveyed.describe())
    surveyed.require_reach()
    warn_of_budgets(surveyed)


def simulate(problem: Path, scenarios: Path | None, plots: Path | None, bundle: Path | None = None) -> None:
    """Run exact MPC in closed loop, with no training, and plot it. A bundle's C runs beside it."""
    from certmpc.api.simulation import simulate_file

    simulate_file(problem, scenarios, plots, bundle)


def build(problem: Path, out: Path) -> None:
    """Make a draft controller in under a minute, with no project and no training. The gate refuses a draft."""
    from certmpc.draft import build_draft, say_draft

    say_draft(build_draft(problem, out))


def schema() -> None:
    """Print the JSON Schema of the problem file, with which an editor completes and checks one."""
    from certmpc.api.schema import schema_text

    sys.stdout.write(schema_text())


def solve(problem: Path, points: Path) -> None:
    """Solve the exact MPC at each row of a CSV file."""
    from certmpc.exact import solver
    from certmpc.io.table import read_points, write_table
    from certmpc.problem import load_problem

    loaded = load_problem(problem)
    try:
        solutions = solver.solve(loaded, read_points(points, loaded.columns))
    except solver.UnsolvableError as error:
        raise InputError(f"{points}: {error}") from None
    blank = [""] * (1 + loaded.n_plan)
    rows = (
        ["optimal", cost, *plan] if feasible else ["unsolved" if unsolved else "infeasible", *blank]
        for feasible, unsolved, cost, plan in zip(
            solutions.feasible, solutions.unsolved, solutions.cost.tolist(), solutions.plan.tolist(), strict=True
        )
    )
    write_table(sys.stdout, ["status", "cost", *loaded.plan_columns], rows)


def replay(bundle: Path, points: Path, loop: bool = False) -> None:
    """Run a bundle's C at each row of a CSV file."""
    from certmpc.codegen.results import write_steps
    from certmpc.io.table import read_points
    from certmpc.release.bundle import load_bundle
    from certmpc.release.runs import Runs

    loaded = load_bundle(bundle)
    if loop:
        steps = Runs.read_samples(points, loaded.problem).on_host(loaded.controller)
    else:
        steps = loaded(read_points(points, loaded.parameters, finite=False))
    write_steps(sys.stdout, loaded.problem, steps)


def verify(bundle: Path) -> None:
    """Exit 0 only if a bundle is whole and its self-test and test vectors pass."""
    from certmpc.release.bundle import load_bundle

    loaded = load_bundle(bundle)
    loaded.verify()
    self_test = "its self-test passes, " if loaded.has_self_test else ""
    say(f"{bundle}: its files match their hashes, {self_test}and its {len(loaded.vectors[0])} test vectors pass")
    for doubt in loaded.doubts:
        warn(doubt)


def stress(bundle: Path, points: int, hostile: bool, seed: int, second_opinion: int | None = None) -> int:
    """Judge a bundle's C on fresh points in float64, and some again from its problem file. Exit 1 on any fault."""
    from certmpc.codegen.sources import read_sources
    from certmpc.data.sampling import Shares, load_distribution
    from certmpc.release.bundle import EVIDENCE_FOLDER, load_bundle
    from certmpc.release.hostile import hostile_test
    from certmpc.release.second_opinion import SecondOpinion
    from certmpc.release.stress import monte_carlo

    if points < 1 or seed < 0:
        raise InputError("--points must be at least 1, and --seed at least 0")
    if second_opinion is not None and second_opinion < 0:
        raise InputError("--second-opinion must be at least 0")
    loaded = load_bundle(bundle)
    file = bundle / loaded.manifest["problem"]
    opinion = None if second_opinion == 0 else SecondOpinion(loaded.problem, file, second_opinion, seed)
    if hostile:
        outcome = hostile_test(loaded.problem, read_sources(bundle), points, seed, opinion)
        report = dict(vars(outcome))
        faults = outcome.false + outcome.unsafe
    else:
        claim = loaded.manifest["certificate"]
        shares = Shares(**claim["distribution"]["shares"])
        distribution = load_distribution(loaded.problem, shares, bundle / EVIDENCE_FOLDER)
        limits = claim.get("t_p", claim["t_max"]), claim.get("t_d", claim["t_max"])  # a draft has neither
        tally = monte_carlo(loaded, distribution, points, limits, seed, opinion)
        report = tally.table()
        faults = tally.false
    if opinion:
        findings = opinion.findings()
        report["second_opinion"] = vars(findings)
        faults += findings.false_certificates + findings.unsafe
    say(json.dumps(report, indent=2))
    return int(faults > 0)


def prove(bundle: Path, timeout: float) -> None:
    """Prove with Frama-C that a bundle's trusted C has no undefined behaviour, and keeps `u` within constant bounds."""
    from certmpc.codegen.sources import read_sources
    from certmpc.proof import frama_c, harness
    from certmpc.release.bundle import load_bundle

    if not 0 < timeout <= 1e6:
        raise InputError(f"--timeout must be above 0 and at most 1e6 seconds, found {timeout:g}")
    loaded = load_bundle(bundle)
    if not frama_c.is_installed():
        say(f"{bundle}: SKIPPED, nothing is proved: {frama_c.PROGRAM} is not on the PATH (Debian: frama-c-base)")
        return
    try:
        proved = harness.prove(loaded.problem, read_sources(bundle), timeout)
    except CertmpcError as error:
        raise CertmpcError(f"{bundle}: {error}") from None
    say("\n  ".join([f"{bundle}: proved, for any parameters and any output of the policy and the backup:", *proved]))
    say("\n  ".join(["not part of this proof:", *harness.left_out(loaded.problem)]))


def export(bundle: Path, fmu: Path, fmi: int | None) -> None:
    """Write a bundle as a co-simulation FMU."""
    from certmpc.export.fmu import export_fmu
    from certmpc.release.bundle import load_bundle

    say(export_fmu(load_bundle(bundle), fmu, fmi))


def upgrade() -> None:
    """Bring the project in this folder up to this release, and keep its settings and data."""
    from certmpc.upgrade import upgrade_project

    say(upgrade_project(Path.cwd()))


def promote(bundle: Path | None, check: bool = False, allow_weaker_evidence: bool = False) -> None:
    """Put a bundle (default: build/bundle) before this project's gate; if it passes, it is the firmware."""
    from certmpc.project import Project
    from certmpc.stages.promote import run

    run(Project(Path.cwd()), bundle, check, allow_weaker_evidence)


def rollback(to: int | None) -> None:
    """Return the firmware and its alias to an earlier version."""
    from certmpc.project import Project
    from certmpc.release.firmware import roll_back
    from certmpc.release.summary import summary
    from certmpc.stages.lock import record_firmware

    bundle, number = roll_back(Path.cwd(), Project(Path.cwd()).name, to)
    say(summary(bundle, number))
    for doubt in bundle.doubts:
        warn(doubt)
    if advice := record_firmware(Path.cwd()):
        say(advice)


def versions() -> None:
    """List the versions of the firmware in MLflow's registry."""
    from certmpc.project import Project
    from certmpc.release.firmware import list_versions

    lines = list_versions(Path.cwd(), Project(Path.cwd()).name)
    for line in lines:
        say(line)
    if not lines:
        print("the registry is empty; `certmpc promote` registers the firmware", file=sys.stderr)


def harness(bundle: Path, directory: Path) -> None:
    """Write the C that runs and times a bundle's test vectors on a board."""
    from certmpc.release.board import write_harness
    from certmpc.release.bundle import load_bundle

    say("\n".join(map(str, write_harness(load_bundle(bundle), directory))))


def board(bundle: Path, log: Path) -> None:
    """Check a board's log against a bundle, and record it in the manifest and in MLflow."""
    from certmpc.release.bundle import entry_figures, load_bundle
    from certmpc.release.firmware import record_board

    recorded = record_board(Path.cwd(), load_bundle(bundle), log)
    figures = entry_figures(recorded.manifest)
    share = 1e-6 * figures["board_time_us"] / recorded.problem.dt
    worst = f"{figures['cycles_max']:,} cycles at worst, {figures['board_time_us']:,} us"
    say(f"evidence: board; {recorded.name}_{recorded.entry} takes {worst}")
    verdict = "THE STEP OVERRUNS ITS PERIOD" if share > 1 else "`certmpc promote` holds it to the budgets"
    say(f"that is {share:.1%} of dt: {verdict}")


def ui(port: int) -> None:
    """Serve MLflow's UI for this project on 127.0.0.1."""
    from certmpc.project import Project
    from certmpc.sweep.runs import restore_runs
    from certmpc.tracking import serve

    if not Path("params.yaml").exists():
        say(f"{Path.cwd()} has no params.yaml, so it is no project, and its store may be empty")
    restore_runs(Project(Path.cwd()))
    serve(Path.cwd(), port)


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(prog="certmpc", description="Compile an MPC into C that certifies each input.")
    root.add_argument("--version", action="version", version=f"certmpc {version('certmpc')}")
    commands = root.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Callable[..., int | None], *paths: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(function.__name__, help=function.__doc__, description=function.__doc__)
        sub.set_defaults(function=function)
        for path in paths:
            sub.add_argument(path, type=Path, metavar=path.upper())
        return sub

    command(init, "directory").add_argument("--problem", type=Path, metavar="FILE", help="default: an example")
    checking = command(check, "problem")
    checking.add_argument("--epsilon", type=float, help="as in params.yaml; default: 0.001")
    checking.add_argument("--write", action="store_true", help="put its suggestions into the file; comments are kept")
    simulating = command(simulate, "problem")
    simulating.add_argument(
        "--scenarios",
        type=Path,
        metavar="FILE",
        help="default: PROBLEM's .scenarios.yaml, or else two made from its ranges",
    )
    simulating.add_argument("--plots", type=Path, metavar="DIR", help="default: NAME_plots")
    simulating.add_argument("--bundle", type=Path, metavar="DIR", help="a draft or firmware, to compare with exact MPC")
    command(build, "problem").add_argument("--out", type=Path, required=True, metavar="DIR", help="the new bundle")
    command(schema)
    command(solve, "problem", "points")
    command(replay, "bundle", "points").add_argument(
        "--loop", action="store_true", help="the rows are the samples of one loop, for NAME_advance; default: NAME_step"
    )
    command(verify, "bundle")
    stressing = command(stress, "bundle")
    stressing.add_argument("--points", type=int, default=1_000_000, help="default: %(default)s")
    stressing.add_argument("--hostile", action="store_true", help="extreme values, other arithmetic and flipped bits")
    stressing.add_argument("--seed", type=int, default=0)
    stressing.add_argument(
        "--second-opinion",
        type=int,
        metavar="N",
        help="plans to judge again from the problem file; default: 20 to 500, by the horizon",
    )
    command(prove, "bundle").add_argument("--timeout", type=float, default=600, help="seconds; default: %(default)s")
    exporting = command(export, "bundle")
    exporting.add_argument("--fmu", type=Path, required=True, metavar="FILE")
    exporting.add_argument("--fmi", type=int, choices=(2, 3), help="the standard's version; default: 2")
    command(upgrade)
    promoting = command(promote)
    promoting.add_argument("bundle", type=Path, nargs="?", metavar="BUNDLE")
    promoting.add_argument("--check", action="store_true", help="apply the gate, and change nothing")
    promoting.add_argument(
        "--allow-weaker-evidence", action="store_true", help="replace a firmware that was measured better"
    )
    command(rollback).add_argument("--to", type=int, metavar="VERSION", help="default: the one before")
    command(versions)
    command(harness, "bundle", "directory")
    command(board, "bundle", "log")
    command(ui).add_argument("--port", type=int, default=5000, help="default: %(default)s")
    return root


def _run(function: Callable[..., int | None], options: dict[str, object]) -> int | None:
    if function in (promote, rollback, versions, board, ui):  # these work on the project in this folder
        from certmpc.stamps.record import check_release

        check_release(Path.cwd())
    return function(**options)


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(arguments))
    function = options.pop("function")
    if hasattr(sys.stdout, "reconfigure") and not os.environ.get("PYTHONIOENCODING"):
        sys.stdout.reconfigure(encoding="utf-8")  # names are the user's, whatever the locale
    return exit_code_of(lambda: _run(function, options))
