"""`certmpc build`: a first controller in under a minute, with no project and no training.

It has the checker that firmware has, so its certificates are as true. Nothing says how often it gives one.
"""

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from certmpc.advance import Pace
from certmpc.advice.meaning import input_accuracy
from certmpc.advice.rehearsal import PolicyOptions
from certmpc.advice.survey import Survey, survey
from certmpc.assessment.trial import SweepDemands, Trial
from certmpc.backup import backup_record
from certmpc.backup.auto import Auto
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller
from certmpc.codegen.results import save_points, save_steps
from certmpc.codegen.sources import needs_libm, read_sources, write_sources
from certmpc.console import say, warn
from certmpc.controller import controller_sources
from certmpc.data.sampling import Shares, load_distribution
from certmpc.data.scenario_files import ScenarioFiles
from certmpc.data.scenarios import load_scenarios
from certmpc.errors import CertmpcError, InputError
from certmpc.export.cmake import CMAKE_LISTS, cmake_lists
from certmpc.files import staged_folder
from certmpc.model.problem import Problem
from certmpc.pacing.choice import PaceChoice, PaceSearch
from certmpc.pacing.settings import ADVANCE, AdvanceSettings
from certmpc.policy import ranked_policies
from certmpc.policy.cost import CostModel
from certmpc.policy.protocol import Examples
from certmpc.policy.structure import Structure
from certmpc.problem import load_problem
from certmpc.provenance import tool_versions
from certmpc.release import bundle as stored
from certmpc.release.bundle import Bundle, load_bundle, seal
from certmpc.release.runs import Runs
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.suite import default_scenarios

_ALLOWED = 2e-3  # the share of the few points that may miss their certificate
_DEMANDS = SweepDemands(
    allowed_share=_ALLOWED,
    backup_goal=_ALLOWED / 4,
    suboptimality_goal=0.0025,
    refinements=PolicyOptions().refinements,
    tightenings=(1, 4, 16, 64),
)
_FEWEST_EPISODES, _EPISODES = 2, 24
_EPISODE_STEPS = 100
_VECTORS = 40


def build_draft(problem_file: str | os.PathLike[str], folder: str | os.PathLike[str]) -> Bundle:
    """Make a draft `Bundle`, which can be replayed, simulated and exported. The gate refuses it.

    Args:
        problem_file: FILE.scenarios.yaml is read too, if it lies beside that.
        folder: It must be new, empty or an earlier draft.

    Example:
        >>> certmpc.build_draft("cart.yaml", "cart_draft").is_draft
        True
    """
    file = Path(problem_file)
    problem, beside = load_problem(file), file.with_suffix(".scenarios.yaml")
    if beside.exists():
        load_scenarios(beside, problem)
    return draft_of(problem, file, ScenarioFiles.read(beside) if beside.exists() else None, Path(folder))


def draft_of(problem: Problem, source: object, scenarios: ScenarioFiles | None, folder: Path) -> Bundle:
    """`source` names the problem in messages."""
    _require_room(folder)
    surveyed = survey(problem, source, _ALLOWED)
    surveyed.require_exact_reach()
    problem, checker = surveyed.problem, Checker(surveyed.problem)
    structure, backup_rate = _structure(checker, surveyed)
    choice = _pace(checker, structure, surveyed.points)
    with staged_folder(folder.resolve()) as staged:
        if scenarios:
            scenarios.keep(staged / stored.EVIDENCE_FOLDER)
        sources = controller_sources(checker, structure, Auto(), pace=choice.chosen.pace)
        write_sources(sources | {CMAKE_LISTS: cmake_lists(problem.name, sources)}, staged)
        _write_vectors(staged, Controller(problem, read_sources(staged)), surveyed)
        problem.save(staged, f"{problem.name}.yaml")
        trial = {
            "points": len(surveyed.costs),
            "backup_rate": backup_rate,
            "episodes": choice.chosen.episodes,
            "certified_share": choice.chosen.certified_share,
            "excess_cost": choice.chosen.excess_cost,
        }
        warnings = [*surveyed.warnings, *filter(None, [choice.shortfall])]
        own = {"draft": True, "trial": trial, "warnings": warnings, "libm": needs_libm(sources)}
        seal(staged, _manifest(problem, structure, choice.chosen.pace) | own)
    return load_bundle(folder)


def say_draft(bundle: Bundle) -> None:
    manifest, trial = bundle.manifest, bundle.manifest["trial"]
    structure = manifest["policy"]["structure"]
    say(
        f"{bundle.folder}: a draft of {bundle.name}, by {structure['plan']} with no network\n"
        f"  step     {structure['refinements']} refinements, which certify {1 - trial['backup_rate']:.2%} of the "
        f"{trial['points']:,} points that chose them\n"
        f"  advance  {manifest[ADVANCE]['iterations']} iterations, which certify {trial['certified_share']:.2%} of the "
        f"steps of the {trial['episodes']} episodes that chose them, at a cost of {trial['excess_cost']:+.2%}\n"
        "Each certificate is true, but nothing guarantees those shares. `certmpc init` and `dvc repro` make firmware"
    )
    for warning in manifest["warnings"]:
        warn(warning)


def _require_room(folder: Path) -> None:
    """Nothing is replaced but a draft that is as it was made."""
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"{folder}: a file is in the way; a bundle needs a folder")
    if folder.resolve() in (Path.cwd(), *Path.cwd().parents):
        raise InputError(f"{folder}: a bundle replaces its whole folder, so it cannot be the one that you are in")
    if not folder.exists() or not any(folder.iterdir()):
        return
    try:
        is_draft = load_bundle(folder).is_draft
    except InputError:
        is_draft = False
    if not is_draft:
        raise InputError(f"{folder}: it holds more than an unchanged draft, and is not overwritten; use a new folder")


def _structure(checker: Checker, surveyed: Survey) -> tuple[Structure, float]:
    """Of the cheapest policy that certifies without a network, with the share of the points that it misses."""
    examples, found = Examples(checker.problem, surveyed.best.points, surveyed.best.solutions), []
    for policy in ranked_policies(examples, "auto", "auto", CostModel()):
        if policy.starts_from_network:
            bare = replace(policy.structure(examples, "auto"), priced_rows=(), price_scales=(), left_out=())
            found.append(Trial(checker, bare, examples, _DEMANDS))
            if found[-1].has_hope:
                break
    trial = min(found, key=lambda trial: trial.ceiling[1]["backup_rate"])
    structure, verdict = trial.tune({}, trial.ceiling[0].tightening)
    if verdict["backup_rate"] > 0.5:
        raise CertmpcError(
            f"{surveyed.file}: no solver without a network certifies more than {1 - verdict['backup_rate']:.0%} of the "
            f"points at t_max = {checker.problem.t_max:g}; raise that, or leave it out"
        )
    return structure, float(verdict["backup_rate"])


def _pace(checker: Checker, structure: Structure, affordable: int) -> PaceChoice:
    """In episodes on the model, which have half as many steps as the survey could afford points.

    The user's scenarios are left out: their plants can take far longer than the controller.
    """
    steps = min(_EPISODE_STEPS, affordable // (2 * _FEWEST_EPISODES))
    count = min(_EPISODES, affordable // (2 * steps))
    episodes = Episodes(checker.problem, [], steps, scenario_share=0.0, kicked=True)
    scenarios = default_scenarios(checker.problem) if count == _EPISODES else []
    search = PaceSearch(checker, structure, {}, episodes, scenarios, count, (0,), cost_of=lambda _: None)
    return search.choose(AdvanceSettings(), None)


def _write_vectors(folder: Path, controller: Controller, surveyed: Survey) -> None:
    """Points that are clearly certified, since any other answer hangs on rounding. Each is a run of two calls too."""
    problem, points = surveyed.problem, surveyed.best.points[: 10 * _VECTORS].astype(np.float32)
    steps = controller(points)
    points = points[np.argsort(np.where(steps.certified, steps.gap > problem.t_max / 2, 2), kind="stable")[:_VECTORS]]
    save_points(folder / stored.VECTORS, problem.columns, points)
    save_steps(folder / stored.EXPECTED, problem, controller(points))
    runs = Runs.of(np.repeat(points[: _VECTORS // 2, None], 2, axis=1))
    runs.write(folder / stored.RUNS, problem)
    save_steps(folder / stored.RUNS_EXPECTED, problem, runs.on_host(controller))


def _manifest(problem: Problem, structure: Structure, pace: Pace) -> dict[str, Any]:
    claim = {
        "method": "none",
        "t_max": problem.t_max,
        "distribution": load_distribution(problem, Shares()).description,
        **stored.claim_of(problem),
        "accuracy": input_accuracy(problem),
    }
    return stored.description_of(problem) | {
        "policy": {"width": 0, "depth": 0, "structure": asdict(structure)},
        "backup": backup_record(Auto()),
        "entry": ADVANCE,
        ADVANCE: asdict(pace),
        "certificate": claim,
        "provenance": {"problem": problem.digest, "tools": tool_versions()},
    }
