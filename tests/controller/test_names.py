"""No controller's name makes one of its public symbols equal to a private one."""

import re
from contextlib import suppress
from dataclasses import replace

import pytest
from omegaconf import OmegaConf
from support import ROOT, cart, structure_of, uniform, untrained_sources
from tools import lacking
from variants import COMBINED, FEATURES, speed

from certmpc.advance import Pace
from certmpc.backup import backup_of
from certmpc.backup.daqp import Daqp
from certmpc.backup.daqp.library import DownloadError
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller
from certmpc.controller import controller_sources
from certmpc.policy import fitting_policies
from certmpc.project import instantiate

NAME = "Zq"
DAQP_MEMBERS = {"iter_limit", "time_limit"}  # of its structs, which have a name space of their own
_NOT_CODE = re.compile(r'/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\\n])*"|#\s*include[^\n]*', re.DOTALL)


def every_backup():
    settings = (OmegaConf.load(path) for path in sorted((ROOT / "conf" / "backup").glob("*.yaml")))
    return [backup_of(instantiate(node, "conf/backup")) for node in settings]


def every_text(folder):
    """Of each policy and each backup, for each feature that it suits."""
    yield from untrained_sources(cart(folder, name=NAME), "plain").values()
    everything = cart(folder, name=NAME, **COMBINED)
    yield from controller_sources(Checker(everything), structure_of(everything, "learned"), pace=Pace(2)).values()
    standstill = {"states": {name: {"range": [0, 1], "bounds": [0, 3]} for name in ("x", "v")}}
    backups = every_backup()
    for changes in (COMBINED, standstill, speed(soft=10), *FEATURES.values()):
        problem = cart(folder, name=NAME, **changes)
        checker = Checker(problem)
        for policy in fitting_policies(problem):
            structure = replace(structure_of(problem, policy.name, "network"), refinements=2)
            yield from controller_sources(checker, structure, pace=Pace(2)).values()
        for backup in (backup for backup in backups if not backup.objection(problem)):
            with suppress(DownloadError):
                yield from (text for file, text in backup.sources(checker).items() if file.endswith((".c", ".h")))


def test_no_private_identifier_ends_like_a_prefixed_one(tmp_path):
    words = {
        word for text in set(every_text(tmp_path)) for word in re.findall(r"\b[A-Za-z]\w*", _NOT_CODE.sub(" ", text))
    }
    lower, upper = (
        {word[len(NAME) :] for word in words if word.startswith(f"{name}_")} for name in (NAME, NAME.upper())
    )
    assert {"_limit", "_step", "_advance", "_memory", "_propose", "_primal_network"} <= lower
    assert "_CERTIFIED" in upper
    clashes = {
        word
        for word in words
        if not word.upper().startswith(f"{NAME.upper()}_")
        and (word.endswith(tuple(lower)) or (word.isupper() and word.endswith(tuple(upper))))
    }
    assert not clashes - DAQP_MEMBERS, " ".join(sorted(clashes))


@pytest.mark.parametrize("name", ["soft", "row", "N", "certmpc", "daqp"])
def test_a_name_that_the_c_uses_itself_compiles_and_runs(tmp_path, name):
    problem = cart(tmp_path, name=name, **speed(soft=10))
    try:
        sources = untrained_sources(problem, backup=Daqp(100) if name == "daqp" else None)
    except DownloadError as error:
        lacking(str(error))
    assert Controller(problem, sources, ["-O0"])(uniform(problem, 50)).certified.all()
