"""Which assessor a project's policy, sweep and trainer ask for."""

from certmpc.assessment.assessor import Assessor
from certmpc.assessment.learned import SolverAssessor
from certmpc.errors import InputError
from certmpc.paper.assessor import AprioriAssessor
from certmpc.paper.guarantee import FAMILIES
from certmpc.project import Project

_ASSESSORS: dict[tuple[str, ...], Assessor] = {}


def family_of(project: Project) -> str | None:
    """The paper's family of networks on which all three choices agree; None for the hold-out guarantee."""
    config = project.config
    families = {
        "policy": config.policy.get("family"),
        "sweep": config.sweep.get("family"),
        "trainer": getattr(project.build("trainer"), "family", None),
    }
    found = set(families.values())
    if len(found) > 1 or not found <= {None, *FAMILIES}:
        chosen = ", ".join(f"{group}: {getattr(project.params, group)}" for group in families)
        options = " or all three ".join(f"paper_{family}" for family in FAMILIES)
        raise InputError(
            f"params.yaml: {chosen} do not go together; the a priori guarantee needs all three to be {options}, "
            "and the hold-out guarantee none of these"
        )
    return found.pop()


def _assessor_class(project: Project) -> type[Assessor]:
    if family_of(project):
        return AprioriAssessor
    # A subclass of a learner that only has its own `fit` wants that to be used.
    for kind in type(project.build("trainer")).__mro__:
        if "fit_solver" in vars(kind) or "fit" in vars(kind):
            return SolverAssessor if "fit_solver" in vars(kind) else Assessor
    return Assessor


def assessor(project: Project, key: str, passed_over: tuple[str, ...] = ()) -> Assessor:
    """One per process, for as long as `key` and the kinds of policy `passed_over` say that the sweep is the same."""
    if (key, *passed_over) not in _ASSESSORS:
        _ASSESSORS.clear()
        _ASSESSORS[key, *passed_over] = _assessor_class(project)(project, passed_over)
    return _ASSESSORS[key, *passed_over]


def successor(project: Project, key: str, failed: Assessor) -> Assessor | None:
    """For the next kind of policy that could certify, after one of which no candidate did."""
    if project.config.policy.plan != "auto":
        return None
    names = [policy.name for policy in failed.kinds]
    tried = names[: names.index(failed.structure.plan) + 1]
    if tried == names:
        return None
    following = assessor(project, key, (*failed.passed_over, *tried))
    return following if following.trial.has_hope else None
