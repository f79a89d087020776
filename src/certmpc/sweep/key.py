"""What a sweep depends on, and whether the stored one still stands."""

from functools import cache
from typing import Any

from omegaconf import OmegaConf

from certmpc.data.shards import read_index
from certmpc.errors import InputError
from certmpc.files import fingerprint, read_json
from certmpc.project import Project
from certmpc.stamps.imports import follow
from certmpc.stamps.keys import code_keys
from certmpc.stamps.recipes import describe

SWEEP = "sweep.json"


def identify(project: Project) -> dict[str, Any]:
    """The sweep's inputs as `params`, its `code`, the code of its `judges`, and a `key` that changes with any of them.

    New judges alone leave a finished sweep standing, with its key. An unfinished one starts again, so that no
    winner is chosen from the verdicts of two checkers.
    """
    params, sets = project.params, read_index(project.data / "solutions")["sets"]
    inputs = {
        "problem": project.problem.digest,
        "data": {name: row["sha256"] for name, row in sets.items()},
        **{key: getattr(params, key) for key in ("epsilon", "beta", "seed")},
        **{group: OmegaConf.to_container(project.config[group]) for group in ("policy", "sweep", "trainer")},
    }
    codes, stored = code_keys(project, "sweep"), stored_sweep(project)
    if stored and stored.get("code", "") in codes and all(stored["params"].get(k) == v for k, v in inputs.items()):
        return {key: stored[key] for key in ("key", "code", "judges") if key in stored} | {"params": inputs}
    return {"key": fingerprint(inputs, codes[0], _judges()), "code": codes[0], "judges": _judges(), "params": inputs}


def stored_sweep(project: Project) -> dict[str, Any] | None:
    try:
        stored: dict[str, Any] = read_json(project.models / SWEEP)
    except InputError:
        return None
    return stored


def has_other_judges(project: Project) -> bool:
    """Whether the stored winner was chosen with another checker than today's."""
    stored = stored_sweep(project)
    return stored is not None and stored.get("judges") != _judges()


@cache
def _judges() -> str:
    return fingerprint(describe(follow(["certmpc.controller.probe"], ("policy/*", "backup/*")), wording=False))
