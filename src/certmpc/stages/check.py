"""Refuse bad settings and bad problems before any work, and copy what the later stages read."""

import shutil
from pathlib import Path

from certmpc.advice.survey import Survey, survey
from certmpc.console import say, warn
from certmpc.data.sampling import LOG, load_distribution
from certmpc.data.scenario_files import SCENARIOS, ScenarioFiles
from certmpc.data.scenarios import load_scenarios
from certmpc.errors import InputError
from certmpc.files import staged_folder, template_root, write_json
from certmpc.guarantee.holdout import order
from certmpc.io.table import read_points
from certmpc.pacing.costs import time_budget, why_nothing_fits
from certmpc.policy import fitting_policies
from certmpc.policy.protocol import Examples
from certmpc.problem import load_problem
from certmpc.project import Project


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
    project.backup_for(problem)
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
        surveyed = survey(problem, named["file"], _allowed_share(project), distribution)
        say(surveyed.describe())
        surveyed.require_reach()
        if cause := _why_too_slow(project, surveyed):
            raise InputError(f"params.yaml: budgets.time_share: {cause}")
    with staged_folder(project.problem_copy) as folder:
        surveyed.problem.save(folder)


def warn_of_time(surveyed: Survey) -> None:
    """For `certmpc check`: by the settings of the project in the working directory, or else by a new project's."""
    is_project = all(Path(name).exists() for name in ("params.yaml", "dvc.yaml", "conf/target"))
    if cause := _why_too_slow(Project(Path.cwd() if is_project else template_root()), surveyed, any_policy=True):
        warn(f"budgets.time_share: {cause}")


def _why_too_slow(project: Project, surveyed: Survey, any_policy: bool = False) -> str | None:
    params, choice = project.params, project.config.policy
    budget = time_budget(surveyed.problem, project.build("target"), params.entry, params.budgets)
    examples = Examples(surveyed.problem, surveyed.best.points, surveyed.best.solutions)
    plan, dual = ("auto", "auto") if any_policy else (choice.plan, choice.dual)
    return why_nothing_fits(examples, budget, plan, dual) if budget else None


def _allowed_share(project: Project) -> float:
    """Of points that the sweep will let the checker miss. The a priori guarantee has no margin, nor hold-out set."""
    params, count = project.params, project.params.samples.certification
    share = order(count, params.epsilon / 2, params.beta / 2) / count
    return float(project.config.sweep.get("margin", 0.0) * share) or params.epsilon / 2
