"""The gate. It does not believe a manifest's measurements: it rebuilds the C and finds them again."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from certmpc import ecu
from certmpc.backup import backup_of
from certmpc.budgets import EVIDENCE, Budgets
from certmpc.checker.sources import TRUSTED, Checker
from certmpc.codegen.sources import read_sources
from certmpc.data.sampling import Shares, load_distribution
from certmpc.errors import CertmpcError, InputError
from certmpc.exact.solver import solve
from certmpc.guarantee.holdout import fewest_samples
from certmpc.guarantee.judge import judge
from certmpc.guarantee.tally import Tally
from certmpc.pacing.settings import ADVANCE
from certmpc.paper.guarantee import METHOD, AprioriDesign
from certmpc.policy.kinds import policy_name
from certmpc.policy.structure import Structure
from certmpc.problem import load_problem
from certmpc.release.board import with_board_figures
from certmpc.release.bundle import BOARD_LOG, EVIDENCE_FOLDER, Bundle, entry_figures
from certmpc.release.closed_loop import IMPLAUSIBLE, loop_refusals
from certmpc.release.measurement import target_build

_LITERAL = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)f")
_SEED = 0x6A7E  # with the bundle's digest: no data set has such a seed
_MOST_POINTS, _FEWEST_POINTS, _WORK = 20_000, 2_000, 4e9
_SAME_FIGURE = 0.02
DRAFT_REFUSAL = "draft: `certmpc build` made it, so it has no statistical guarantee; `dvc repro` makes one that has"


@dataclass(frozen=True)
class Demands:
    """What the project asks of a bundle."""

    budgets: Budgets
    epsilon: float
    beta: float
    target: ecu.Target


def refusals(bundle: Bundle, demands: Demands, current: Bundle | None) -> list[str]:
    """Each rule that the bundle breaks, with its figure. `current` is today's firmware."""
    if bundle.is_draft:
        return [DRAFT_REFUSAL]
    try:
        bundle.verify()
    except CertmpcError as error:
        return [f"test vectors: {error}"]
    found = [*_checker(bundle), *_certificate(bundle, demands), *loop_refusals(bundle, demands.budgets)]
    try:
        figures = _measured(bundle, demands.target)
    except CertmpcError as error:
        return [*found, f"target: {error}"]
    stated = bundle.manifest["ecu"]
    found += list(_honesty(stated, figures)) or (
        _honesty(stated[ADVANCE], figures[ADVANCE], f"ecu.{ADVANCE}") if bundle.has_advance else []
    )
    found += _budgets(bundle, entry_figures(bundle.manifest, figures), demands.budgets)
    return found + (list(_growth(bundle, figures, current, demands.budgets)) if current else [])


def _checker(bundle: Bundle) -> Iterator[str]:
    """The trusted files must be what the problem file generates, up to the last digits of another machine."""
    manifest, found = bundle.manifest, read_sources(bundle.folder)
    try:
        generated = Checker(load_problem(bundle.folder / manifest["problem"])).sources(
            backup_of(manifest["backup"]).informed, bundle.has_advance
        )
    except CertmpcError as error:
        yield f"checker: {error}"
        return
    maker = manifest["provenance"]["tools"]["certmpc"]
    again = f"; certmpc {maker} made it, and `certmpc upgrade` and then `dvc repro` make it again"
    advice = "" if maker == version("certmpc") else again
    for file in (bundle.name + suffix for suffix in TRUSTED):
        ours, theirs = (_LITERAL.split("".join(sources.get(file, "").split())) for sources in (generated, found))
        numbers = [np.array(pieces[1::2], dtype=float) for pieces in (ours, theirs)]
        noise = 0.0 if file.endswith(".h") else 1e-13
        if not (ours[::2] == theirs[::2] and np.allclose(numbers[0], numbers[1], rtol=3e-7, atol=noise)):
            yield f"checker: {file} is not what this certmpc generates from {manifest['problem']}{advice}"


def _sample_size(bundle: Bundle) -> Iterator[str]:
    claim, policy = bundle.manifest["certificate"], bundle.manifest["policy"]
    fewest = fewest_samples(claim["epsilon"] / 2, claim["beta"] / 2)
    if claim["method"] == METHOD:
        size = Structure.from_json(policy["structure"]), claim.get("family"), policy["width"], policy["depth"]
        try:
            fewest = AprioriDesign(bundle.problem, *size, claim["epsilon"], claim["beta"]).samples
        except InputError as error:
            yield f"certificate: {error}"
    if claim["samples"] < fewest:
        yield f"certificate: {claim['samples']:,} samples are too few for its epsilon and beta, which need {fewest:,}"


def _certificate(bundle: Bundle, demands: Demands) -> Iterator[str]:
    from scipy.special import bdtrc

    problem, claim = bundle.problem, bundle.manifest["certificate"]
    if not claim["t_p"] + claim["t_d"] <= problem.t_max:
        yield f"certificate: t_p + t_d = {claim['t_p'] + claim['t_d']:.4g} is over t_max = {problem.t_max:g}"
    for key in ("epsilon", "beta"):
        if claim[key] > getattr(demands, key):
            yield f"certificate: {key} = {claim[key]:g} is over the project's {getattr(demands, key):g}"
    yield from _sample_size(bundle)

    count = problem.affordable_points(_WORK, _FEWEST_POINTS, _MOST_POINTS)
    shares = Shares(**claim["distribution"]["shares"])
    points = load_distribution(problem, shares, bundle.folder / EVIDENCE_FOLDER).draw(
        count, (_SEED, int(bundle.code_digest, 16))
    )
    optimal = solve(problem, points).cost
    tally = Tally(problem.t_max, limits=(claim["t_p"], claim["t_d"]))
    tally.add(judge(problem, points, optimal, bundle(points)), optimal)
    if tally.false:
        yield f"certificate: {tally.false:,} of {count:,} fresh points get a false certificate"
    misses = {"need the backup": (tally.backups, 1.0)} | {f"are above {n}": (k, 0.5) for n, k in tally.above.items()}
    for what, (missed, share) in misses.items():
        if bdtrc(missed - 1, tally.points, share * claim["epsilon"]) < IMPLAUSIBLE:
            yield f"certificate: {missed:,} of {tally.points:,} fresh points {what}: too many for its epsilon"


def _measured(bundle: Bundle, target: ecu.Target) -> dict[str, Any]:
    """On the test vectors, among which are the slowest points that were seen."""
    points = bundle.vectors[0]
    with target_build(bundle.problem, read_sources(bundle.folder), target) as build:
        measurement = build.step(points, len(points))
        where = f"on the emulated {measurement.figures['isa']} processor"
        bundle.require_vectors(measurement.steps, where)
        if bundle.has_advance:
            advancing = build.advance(bundle.runs[0], len(bundle.runs[0].points))
            bundle.require_runs(advancing.steps, where)
            measurement.figures[ADVANCE] = advancing.figures
    if BOARD_LOG in bundle.manifest["files"]:
        return with_board_figures(measurement.figures, bundle, bundle.folder / BOARD_LOG)
    return measurement.figures


def _honesty(stated: dict[str, Any], figures: dict[str, Any], place: str = "ecu") -> Iterator[str]:
    if stated["target"] != figures["target"]:
        yield f"target: the bundle is for the {stated['target']}, and the project for the {figures['target']}"
    elif EVIDENCE.index(stated["evidence"]) > EVIDENCE.index(figures["evidence"]):
        why = f". {figures['note']}" if figures["note"] else ""
        yield f"manifest: it claims evidence '{stated['evidence']}', and here it is '{figures['evidence']}'{why}"
    elif stated["compiler"] == figures["compiler"]:
        for key in ("instructions_max", "rom_bytes", "ram_bytes", "stack_bytes", "cycles_max"):
            if figures.get(key, 0) > (1 + _SAME_FIGURE) * stated.get(key, 0):
                yield f"manifest: it claims {place}.{key} = {stated.get(key, 0):,}, and here it is {figures[key]:,}"


def _budgets(bundle: Bundle, figures: dict[str, Any], budgets: Budgets) -> Iterator[str]:
    microseconds = figures.get("board_time_us", figures["estimated_time_us"])
    how = "on the board" if "board_time_us" in figures else "estimated"
    if observer := figures.get("observer_time_us"):
        microseconds, how = round(microseconds + observer, 1), f"{how}, of which the observer an estimated {observer:,}"
    stack = figures["stack_bound"] or figures["stack_bytes"]
    spent = {
        "time_share": (1e-6 * microseconds / bundle.problem.dt, f" of dt ({microseconds:,} us {how})"),
        "rom_bytes": (figures["rom_bytes"], " bytes"),
        "ram_bytes": (figures["ram_bytes"] + stack, " bytes with the stack"),
    }
    solves = bundle.manifest["backup"].get("iterations") and bundle.problem.constraints and bundle.entry != ADVANCE
    hints = {"time_share": "; the worst step runs the backup, whose `iterations` are in conf/backup"} if solves else {}
    for key, (value, unit) in spent.items():
        if getattr(budgets, key) is not None and value > getattr(budgets, key):
            over = f"over the budget of {getattr(budgets, key):,}{hints.get(key, '')}"
            yield f"budgets.{key}: {round(value, 5):,}{unit}, {over}"
    if budgets.evidence and EVIDENCE.index(figures["evidence"]) < EVIDENCE.index(budgets.evidence):
        yield f"budgets.evidence: '{figures['evidence']}', and the least accepted is '{budgets.evidence}'"


def _growth(bundle: Bundle, figures: dict[str, Any], current: Bundle, budgets: Budgets) -> Iterator[str]:
    """Another problem, kind of policy, backup or processor is a decision, not a regression."""

    def design(manifest: dict[str, Any], isa: str) -> tuple[object, ...]:
        structure = manifest["policy"]["structure"]
        return (
            manifest["provenance"]["problem"],
            policy_name(structure["plan"]),
            structure["dual"],
            backup_of(manifest["backup"]),
            isa,
        )

    before = current.manifest["ecu"]
    comparable = design(bundle.manifest, figures["isa"]) == design(current.manifest, before["isa"])
    if budgets.growth is None or not comparable:
        return
    pairs = {"": (figures, before)}
    if bundle.entry == current.entry == ADVANCE:
        pairs[f"{ADVANCE}."] = figures[ADVANCE], before[ADVANCE]
    for place, (ours, theirs) in pairs.items():
        for key in ("instructions_max", "rom_bytes"):
            if ours[key] > budgets.growth * theirs[key]:
                yield (
                    f"budgets.growth: {place}{key} = {ours[key]:,} is {ours[key] / theirs[key]:.2f} times the "
                    f"current firmware's {theirs[key]:,}, over the budget of {budgets.growth:g}"
                )
