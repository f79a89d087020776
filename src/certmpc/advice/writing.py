"""`certmpc check --write`: the survey's suggestions, put into the problem file."""

import os
from pathlib import Path

from certmpc.advice import settings
from certmpc.advice.editing import Place
from certmpc.advice.survey import Survey, survey
from certmpc.errors import FileError
from certmpc.files import write_bytes
from certmpc.io.text import read_bytes
from certmpc.model.problem import Problem

_ROUNDS = 4  # a suggestion that mends one fault may show another


def write_suggestions(problem: Problem, file: Path, allowed: float) -> tuple[Survey, str]:
    """The survey of the file as it then is, and a line on what was done. Numbers out of reach are not written."""
    first = surveyed = survey(problem, file, allowed)
    changes: dict[Place, float] = {}
    for _ in range(_ROUNDS):
        if not (news := surveyed.suggestions):
            break
        changes |= news
        surveyed = survey(settings.stated(problem, changes), file, allowed)
    if not changes or not surveyed.reachable or surveyed.policy_shortfall:
        is_good = first.reachable and not first.policy_shortfall
        return first, f"{file} is unchanged: " + ("there is nothing to suggest" if is_good else "see below")

    words = settings.described(problem, changes)
    text = settings.edited_text(problem, changes)
    if text is None:
        raise FileError(file, f"an anchor or a merge shares these keys with others, so set them by hand: {words}")
    target = file.resolve()  # a link stays a link
    if read_bytes(target) != settings.file_text(problem):
        raise FileError(file, "it changed while it was checked, and is not overwritten; run this again")
    if not os.access(target, os.W_OK):
        raise FileError(file, f"it is read-only, so these are not set: {words}")
    mode = target.stat().st_mode
    write_bytes(target, text)
    target.chmod(mode)
    return surveyed, f"{file} now has {words}"
