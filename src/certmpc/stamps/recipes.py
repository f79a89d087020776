"""What counts for each stage: all that its module imports, less what is named here with the reason."""

from collections.abc import Iterator
from typing import Any

from omegaconf import OmegaConf

from certmpc.policy import policies
from certmpc.project import Project
from certmpc.stamps.digests import digest
from certmpc.stamps.imports import SOURCES, Used, follow

COSTLY = ("sample", "solve", "sweep")
STAGES = ("check", *COSTLY, "compile", "certify", "measure", "simulate", "package", "promote")

# These report, share out work or decide whether it is needed, and never change a result.
_ALWAYS = (
    *("console.py", "errors.py", "interrupts.py", "moved.py", "data/workers.py"),
    *("dvc_adapter/*", "stamps/*", "sweep/key.py"),
)
# Runs are a copy of what the files say, and the report is made when the bundle is.
_RECORDS = ("tracking/*", "sweep/runs.py", "provenance.py")
_REPORT = ("release/report.py", "release/templates/*")
# The values of the settings are DVC's to watch, and a file's content does not depend on how it is written.
_PLUMBING = ("project.py", "files.py", "hydra", "omegaconf")
_FILTER = ("observer/__init__.py", "observer/host.py", "observer/s*.py", "observer/view.py", "observer/templates/*")
# A closed loop of exact MPC takes only the form of its results from these.
_CONTROLLER = ("codegen/*", "ctext/*", "guarantee/*", "checker/*", *_FILTER, "simulation/plots.py")
# The sweep judges candidates by their C, but `compile` makes that C anew and `certify` judges the winner again.
_JUDGES = (
    *("checker/*", "codegen/*", "ctext/*", "backup/*", "advance/*", *_FILTER, "controller/__init__.py", "zig.py"),
    "guarantee/referee.py",
    "guarantee/templates/*",
    *("algebra/enclosure.py", "algebra/images.py", "algebra/outward.py"),
)
# If one of these changes the data, the sweep sees that in the data.
_DATA = (
    *("reader/file.py", "io/table.py", "io/text.py", "observer/design/*"),
    *("data/sampling.py", "exact/*"),
)
_ADVICE = ("assessment/blame.py", "advice/remedies.py", "guarantee/plots.py")

_QUICK = (*_ALWAYS, *_RECORDS, *_REPORT)
_SLOW = (*_QUICK, *_PLUMBING)
LEFT_OUT = dict.fromkeys(STAGES, _QUICK) | {
    "sample": (*_SLOW, *_CONTROLLER),
    "solve": (*_SLOW, *_CONTROLLER),
    "sweep": (*_SLOW, *_JUDGES, *_DATA, *_ADVICE),
    "compile": (*_QUICK, "sweep/*"),  # it takes only the name and the format of the winner's record from there
    "package": (*_ALWAYS, "tracking/*"),
    "promote": _ALWAYS,
}
VISITS, AUDIT = "simulation/*", "exact/audit.py"  # only some of a stage's shards, or none, depend on these


def used_by(project: Project, stage: str, *without: str) -> Used:
    """The files and libraries of a stage under this project's settings, less the patterns in `without`."""
    if stage == "sample" and not project.params.episodes.train:
        without += (VISITS,)
    left_out = (*LEFT_OUT[stage], *without)
    modules = [f"certmpc.stages.{stage}", *_chosen(project, stage)]
    if stage in ("sample", "solve"):  # the file's meaning reaches them through project.py, which is left out
        modules.append("certmpc.problem")
    folders = [project.root / "pipelines", project.root, project.root / "src"]
    used = follow(modules, left_out, folders)
    while found := [name for name in _kinds(project, stage, used) if name not in modules]:
        modules += found
        used = follow(modules, left_out, folders)
    return used


def describe(used: Used, wording: bool) -> dict[str, dict[str, str]]:
    files = {name: digest(path, wording) for name, path in sorted(used.files.items())}
    return {"libraries": dict(sorted(used.libraries.items())), "files": files}


def _chosen(project: Project, stage: str) -> Iterator[str]:
    """What Hydra loads, by the names in conf/."""
    groups = {
        "sweep": ("policy", "sweep", "trainer"),
        "check": ("backup", "target"),
        "compile": ("backup", "target"),
        "measure": ("target",),
        "promote": ("target",),
    }
    for group in groups.get(stage, ()):
        yield from _targets(OmegaConf.to_container(project.config[group]))


def _targets(node: Any) -> Iterator[str]:
    if isinstance(node, dict):
        yield from [str(node["_target_"])] if "_target_" in node else []
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _targets(child)


def _kinds(project: Project, stage: str, used: Used) -> Iterator[str]:
    """Policies and backups are found by their folders. A sweep of one kind of policy does not run the others."""
    for family in ("policy", "backup"):
        if f"{family}/__init__.py" not in used.files:
            continue
        if (family, stage) == ("policy", "sweep") and (only := policies().get(project.config.policy.get("plan"))):
            yield type(only).__module__
        else:
            kinds = (SOURCES / "certmpc" / family).glob("*/__init__.py")
            yield from (f"certmpc.{family}.{kind.parent.name}" for kind in kinds)
