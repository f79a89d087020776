"""The problems of the benchmark, and their bundles."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from benchmarks.projects import ROOT, reproduced
from certmpc import Bundle, load_bundle
from certmpc.errors import InputError
from certmpc.release.bundle import MANIFEST

_NO_TIME_BUDGET = {"budgets.time_share": None}
_FEWER_SAMPLES = {"samples": {"train": 20_000, "validation": 40_000, "certification": 80_000, "test": 10_000}}
_FEWER_EPISODES = {"episodes.train": 25, "episodes.held_out": 200}
PARAMS: dict[str, dict[str, object]] = {
    "buck": {"budgets.exact_failures": None},
    "motor_drive": _NO_TIME_BUDGET,
    "icc_100": _NO_TIME_BUDGET | _FEWER_SAMPLES | _FEWER_EPISODES,
}


@dataclass(frozen=True)
class Case:
    """The number of `uniform` points and of `episodes`. A peer's settings are compared on `searched` of the points.

    With a `horizon`, it is a variant of an example.
    """

    name: str
    horizon: int | None = None
    uniform: int = 1_000
    searched: int = 40
    episodes: int = 40

    @property
    def example(self) -> str:
        return self.name.removesuffix(f"_{self.horizon}")


_SMALL = {"uniform": 2_000, "searched": 100}
_SLOW = {"uniform": 300, "searched": 20}  # a peer takes hundreds of iterations
CASES = (
    *(Case(name, **_SMALL) for name in ("icc", "quadcopter", "masses", "lane_keeping", "aircraft")),
    *(Case(name, **_SLOW) for name in ("building", "cruise", "braking", "path_tracking")),
    *(Case(name) for name in ("cart_pole", "motor_drive", "walking")),
    Case("icc_10", 10),
    Case("icc_30", 30, **_SLOW, episodes=10),
    Case("icc_100", 100, uniform=40, searched=10, episodes=2),
)


def trained_bundle(case: Case) -> Bundle:
    """The pipeline makes it, unless it has done so before."""
    return reproduced(case.name, problem_file(case), PARAMS.get(case.name))


def bundle_in(folder: Path, case: Case) -> Bundle | None:
    """From a bundle or a project in the folder, which is named CASE or CASE-HASH."""
    named = [path for path in sorted(folder.iterdir()) if re.fullmatch(f"{case.name}(-[0-9a-f]+)?", path.name)]
    places = [place for path in named for place in (path, path / "deploy" / "firmware" / case.example)]
    found = [place for place in places if (place / MANIFEST).exists()]
    if not found:
        return None
    if len(found) > 1:
        raise InputError(f"{folder} has several bundles of {case.name}: {', '.join(map(str, found))}")
    bundle = load_bundle(found[0])
    if bundle.name != case.example or case.horizon not in (None, bundle.problem.horizon):
        raise InputError(f"{bundle.folder}: {bundle.name} at horizon {bundle.problem.horizon} is not {case.name}")
    return bundle


def problem_file(case: Case) -> Path:
    file = ROOT / "problems" / f"{case.example}.yaml"
    if case.horizon is None:
        return file
    variant = ROOT / "build" / "problems" / f"{case.name}.yaml"
    variant.parent.mkdir(parents=True, exist_ok=True)
    variant.write_text(re.sub(r"(?m)^horizon: \d+", f"horizon: {case.horizon}", file.read_text("utf-8")), "utf-8")
    shutil.copyfile(file.with_suffix(".scenarios.yaml"), variant.with_suffix(".scenarios.yaml"))
    return variant
