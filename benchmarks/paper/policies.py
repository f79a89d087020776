"""The two policies, each from a project of its own and `dvc repro`."""

import resource
import sys
import time
from dataclasses import dataclass
from typing import Any

from benchmarks.projects import ROOT, prepared, reproduced
from certmpc import Bundle
from certmpc.files import read_json
from certmpc.project import Project
from certmpc.sweep.runs import SWEEP

PROBLEM = ROOT / "problems" / "icc_mild.yaml"
_TRAINING_POINTS = {"rbf": 70_000, "relu": 7_000_000}  # enough for 150 centres, and for width 10


@dataclass(frozen=True)
class Policy:
    """`peak_bytes` is the resident memory of the largest process of this or an earlier pipeline."""

    bundle: Bundle
    candidates: list[dict[str, Any]]
    seconds: float
    core_seconds: float
    peak_bytes: int


def certified_policy(family: str, workers: int | None) -> Policy:
    params = {
        **dict.fromkeys(("policy", "sweep", "trainer"), f"paper_{family}"),
        "epsilon": 0.1,
        "beta": 2e-7,
        "samples": {"train": _TRAINING_POINTS[family], "validation": 20_000, "certification": 1, "test": 1_000_000},
        "budgets.loop_cost": None,  # these policies are no more accurate than t_max asks
        "workers.count": workers,
    }
    name, start, before = f"paper_{family}", time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    bundle = reproduced(name, PROBLEM, params)
    seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return Policy(
        bundle,
        read_json(Project(prepared(name, PROBLEM, params)).models / SWEEP)["candidates"],
        seconds,
        after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime,
        after.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
    )
