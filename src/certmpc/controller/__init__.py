"""A whole controller in C: the checker, a policy, a backup, and an observer if the problem has one."""

from certmpc.advance import Pace, advance_sources
from certmpc.backup import Backup
from certmpc.backup.lqr import Lqr
from certmpc.checker.sources import Checker
from certmpc.ctext.render import render
from certmpc.observer import observer_sources
from certmpc.policy import policy_of
from certmpc.policy.protocol import Tuning
from certmpc.policy.structure import Structure


def controller_sources(
    checker: Checker,
    structure: Structure,
    backup: Backup | None = None,
    tunable: bool = False,
    pace: Pace | None = None,
) -> dict[str, str]:
    """File names and contents, for all but the networks themselves. With a `pace`, there is `NAME_advance`."""
    problem, backup = checker.problem, backup or Lqr()
    files = checker.sources(backup.informed, advances=pace is not None)
    files |= policy_of(structure).sources(Tuning(checker, structure, tunable, resumes=pace is not None))
    if pace:
        files |= advance_sources(checker, structure, pace)
    if roles := list(structure.networks(problem)):
        files[f"{problem.name}_network.h"] = render("codegen/templates/network.h", problem.name, roles=roles)
    return files | backup.sources(checker) | ({} if tunable else observer_sources(problem))
