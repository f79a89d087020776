"""Refuse bad settings and bad problems before any work, and copy what the later stages read."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from certmpc.advice.rehearsal import PolicyOptions
from certmpc.advice.survey import Survey, survey
from certmpc.backup import Backup
from certmpc.backup.auto import Auto
from certmpc.console import say, warn
from certmpc.data.sampling import LOG, Distribution, load_distribution
from certmpc.data.scenario_files import SCENARIOS, ScenarioFiles
from certmpc.data.scenarios import load_scenarios
from certmpc.data.sizes import SIZES, Samples, sized
from certmpc.errors import InputError
from certmpc.files import staged_folder, template_root, write_json
from certmpc.guarantee.holdout import order
from certmpc.io.table import read_points
from certmpc.pacing.costs import time_budget, why_nothing_fits
from certmpc.policy import fitting_policies, ranked_policies
from certmpc.policy.cost import CostModel
from certmpc.policy.kinds import policy_name
from certmpc.policy.protocol import Examples
from certmpc.problem import load_problem
from certmpc.project import Project
from certmpc.release.forecast import why_exact_mpc_fails, why_too_large


def run(project: Project) -> None:
    entry, place = project.config.problem, f"conf/problem/{project.params.problem}.yaml"
    named = {key: Path(entry[key]) for key in ("file", "scenarios", "log") if entry.get(key)}
    if "file" not in named:
        raise InputError(f"{place}: the key 'file' is missing")
    for key, path in named.items():
        if path.parts[0] != "problems" or ".." in path.parts:
            raise InputError(f"{place}: {key}: {path} must be a path that starts with problems/, where DVC watches")
    problem = load_problem(named["file"])
    fitting_policies(problem, project.config.policy.plan, project.config.policy.dual)
    backup = project.backup_for(problem)
    if "scenarios" in named:
        load_scenarios(named["scenarios"], problem)
    if "log" in named:
        read_points(named["log"], problem.columns)
    with staged_folder(project.context) as folder:
        copies = {name: named[key] for key, name in (("scenarios", SCENARIOS), ("log", LOG)) if key in named}
        if "scenarios" in named:
            ScenarioFiles.read(named["scenarios"]).keep(folder)
        if "log" in named:
            shutil.copyfile(named["log"], folder / LOG)
        write_json(folder / "sources.json", {name: path.as_posix() for name, path in copies.items()})
        distribution = load_distribution(problem, project.params.distribution, folder)
        samples = _sample_sizes(project, distribution, folder)
        allowed_share = _allowed_share(project, samples.count("certification"))
        surveyed = survey(problem, named["file"], allowed_share, distribution, _policy_options(project))
        say(surveyed.describe())
        surveyed.require_reach()
        if cause := next(_broken_budgets(project, surveyed, backup), None):
            raise InputError(f"params.yaml: {cause}")
        _warn_if_exact_mpc_fails(project, surveyed, "scenarios" in named)
    with staged_folder(project.problem_copy) as folder:
        surveyed.problem.save(folder)


def warn_of_budgets(surveyed: Survey) -> None:
    """For `certmpc check`: by the settings of the project in the working directory, or else by a new project's."""
    is_project = all(Path(name).exists() for name in ("params.yaml", "dvc.yaml", "conf/target"))
    project = Project(Path.cwd() if is_project else template_root())
    has_scenarios = Path(str(surveyed.file)).with_suffix(".scenarios.yaml").exists()
    for cause in _broken_budgets(project, surveyed, Auto()):
        warn(cause)
    _warn_if_exact_mpc_fails(project, surveyed, has_scenarios)


def _broken_budgets(project: Project, surveyed: Survey, backup: Backup) -> Iterator[str]:
    """Those that no training can meet."""
    params, options, problem = project.params, surveyed.options, surveyed.problem
    target = project.build("target")
    examples = Examples(problem, surveyed.best.points, surveyed.best.solutions)
    budget = time_budget(problem, target, params.entry, params.budgets)
    if budget and (cause := why_nothing_fits(examples, budget, options.plan, options.dual)):
        yield f"budgets.time_share: {cause}"
    policy = ranked_policies(examples, options.plan, options.dual, CostModel())[0]
    if cause := why_too_large(examples, policy, backup, params.entry, target, params.budgets):
        yield cause


def _warn_if_exact_mpc_fails(project: Project, surveyed: Survey, has_scenarios: bool) -> None:
    """The pipeline goes on to the bundle and its report, which show the failures. Only the gate refuses."""
    episodes, budget = project.params.episodes, project.params.budgets.exact_failures
    if cause := why_exact_mpc_fails(surveyed.problem, episodes.steps, episodes.scenario_share * has_scenarios, budget):
        warn(f"the gate will refuse this controller. {cause}")


def _policy_options(project: Project) -> PolicyOptions:
    choice, sweep, usual = project.config.policy, project.config.sweep, PolicyOptions()
    refinements = {policy_name(name): most for name, most in (sweep.get("refinements") or {}).items()}
    own = {name: refinements.get(name, most) for name, most in usual.refinements.items()}
    return PolicyOptions(choice.plan, choice.dual, own, tuple(sweep.get("tightenings", usual.tightenings)))


def _sample_sizes(project: Project, distribution: Distribution, folder: Path) -> Samples:
    """Those that params.yaml leaves open are stored for the stage `sample`."""
    params = project.params
    samples = sized(params.samples, distribution, params.epsilon, params.beta)
    if params.samples.is_open:
        write_json(folder / SIZES, vars(samples))
    return samples


def _allowed_share(project: Project, count: int) -> float:
    """Of points that the sweep will let the checker miss. The a priori guarantee has no margin, nor hold-out set."""
    params = project.params
    share = order(count, params.epsilon / 2, params.beta / 2) / count
    return float(project.config.sweep.get("margin", 0.0) * share) or params.epsilon / 2
