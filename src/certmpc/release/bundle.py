"""A bundle: a controller's C, its problem, its test vectors and a manifest of hashes and figures."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Controller, Status, Steps
from certmpc.codegen.results import disagreements, read_steps
from certmpc.codegen.sources import read_sources
from certmpc.errors import CertmpcError, FileError, InputError
from certmpc.files import check_format, fingerprint, read_json, sha256, write_json
from certmpc.io.table import read_points
from certmpc.model.problem import Problem
from certmpc.pacing.settings import ADVANCE, STEP
from certmpc.problem import load_stored_problem
from certmpc.release.all_time import ALL_TIME, all_time_claim
from certmpc.release.runs import Runs

FORMAT = 1
MANIFEST, REPORT = "manifest.json", "report.html"
VECTORS, EXPECTED = "vectors.csv", "vectors.expected.csv"
RUNS, RUNS_EXPECTED = "advance.csv", "advance.expected.csv"  # the test vectors of NAME_advance
EVIDENCE_FOLDER = "evidence"
BOARD_LOG = f"{EVIDENCE_FOLDER}/board.log"
ENCLOSED = "enclosed"  # of `certificate.model`: its errors are proved and in the margin, which up to 0.3 they were not
PROVED = "proved"  # of `certificate.premises`; a manifest without that key is from a release that proved none
_SEAL = "sha256"  # the manifest's hash of its own other entries
_SELF_TEST_FAULTS = (  # by the bits of what NAME_self_test returns
    "the FPU does not round to nearest",
    "the compiler reassociates",
    "the compiler multiplies by reciprocals",
    "the compiler ignores NaN",
    "the compiler ignores infinity",
)
_CLUTTER = (".DS_Store", "Thumbs.db")


@dataclass(frozen=True)
class Bundle:
    """A controller's folder. Calling it on points runs `NAME_step` on this computer, and returns the `Steps`.

    The points are given as for `solve`, and rounded to float32.

    Attributes:
        name: The prefix of its C symbols.
        folder: Where it is.
        parameters: The columns of a point.
        manifest: The content of manifest.json.
        problem: The `Problem` that it was made for.
        is_draft: Whether it lacks the statistical guarantee, and a target's figures.
        vectors: Its test points, and the `Steps` that they must give.

    Example:
        >>> bundle(points).certified
        array([ True])
    """

    folder: Path
    manifest: dict[str, Any]

    @property
    def name(self) -> str:
        return str(self.manifest["name"])

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.manifest["parameters"])

    @property
    def digest(self) -> str:
        """Names this bundle, with all of its figures."""
        return str(self.manifest[_SEAL])[:16]

    @property
    def code_digest(self) -> str:
        """Names its C and its test vectors."""
        return fingerprint({f: h for f, h in self.manifest["files"].items() if f.endswith((".c", ".h", VECTORS, RUNS))})

    @cached_property
    def problem(self) -> Problem:
        return load_stored_problem(self.folder / self.manifest["problem"])

    @property
    def doubts(self) -> list[str]:
        """Premises of its certificate that the release which made it took on trust, and that fail."""
        if self.manifest["certificate"].get("model") == ENCLOSED:
            return []
        advice = "its certificates may be false; run `dvc repro --force` with this certmpc"
        return [
            f"{self.folder / self.manifest['problem']}: {doubt}, so {advice}" for doubt in self.problem.remarks.doubts
        ]

    @property
    def entry(self) -> str:
        """What the ECU calls, "advance" or "step". The closed loop and the budgets judge that function."""
        return str(self.manifest.get("entry", STEP))

    @property
    def is_draft(self) -> bool:
        """Whether `certmpc build` made it. A draft has no statistical guarantee, and no figures of a target."""
        return bool(self.manifest.get("draft"))

    @property
    def has_advance(self) -> bool:
        """Releases up to 0.3 made no `NAME_advance`."""
        return ADVANCE in self.manifest

    @cached_property
    def has_self_test(self) -> bool:
        """Releases up to 0.3 made none."""
        return f" {self.name}_self_test(void);" in read_sources(self.folder).get(f"{self.name}.h", "")

    @cached_property
    def controller(self) -> Controller:
        return Controller(self.problem, read_sources(self.folder))

    @cached_property
    def vectors(self) -> tuple[Array, Steps]:
        points = read_points(self.folder / VECTORS, self.problem.columns, finite=False).astype(np.float32)
        expected = read_steps(self.folder / EXPECTED, self.problem)
        if len(points) != len(expected.status) or not expected.certified.any():
            raise InputError(f"{self.folder / EXPECTED}: it needs a row for each test vector, and a certified one")
        return points, expected

    @cached_property
    def runs(self) -> tuple[Runs, Steps]:
        """The test vectors of `NAME_advance`."""
        runs, expected = (
            Runs.read(self.folder / RUNS, self.problem),
            read_steps(self.folder / RUNS_EXPECTED, self.problem),
        )
        if len(runs.points) != len(expected.status):
            raise InputError(f"{self.folder / RUNS_EXPECTED}: it needs a row for each row of {RUNS}")
        return runs, expected

    def __call__(self, points: Array) -> Steps:
        return self.controller(points)

    def start(self, count: int = 1) -> Array:
        """A float32 array with a memory in each row, as `NAME_reset` leaves it.

        Args:
            count: The number of loops that run side by side.

        Example:
            >>> memory = bundle.start(1)
        """
        return self.controller.start(count)

    def advance(self, memory: Array, points: Array) -> Steps:
        """Call `NAME_advance` once for each loop, and return the `Steps`.

        Args:
            memory: From `start`. It is updated in place.
            points: (N, columns), with one row for each row of the memory.

        Example:
            >>> u = bundle.advance(memory, points).u[0]
        """
        return self.controller.advance(memory, points)

    def require_self_test(self, faults: int, where: str) -> None:
        """Raise unless `faults`, which NAME_self_test returned, is 0."""
        if faults:
            causes = [cause for bit, cause in enumerate(_SELF_TEST_FAULTS) if faults >> bit & 1]
            raise CertmpcError(
                f"{self.folder}: {self.name}_self_test fails {where}, so no certificate of that build can be trusted: "
                f"{'; '.join(causes) or f'it returns {faults}'}"
            )

    def require_vectors(self, actual: Steps, where: str) -> None:
        """Raise unless `actual` is what the test vectors expect."""
        expected = self.vectors[1]
        self._require_none(disagreements(self.problem, expected, actual), VECTORS, expected, actual, where)

    def require_runs(self, actual: Steps, where: str) -> None:
        """The same for `NAME_advance`."""
        runs, expected = self.runs
        self._require_none(runs.disagreements(self.problem, expected, actual), RUNS, expected, actual, where)

    def _require_none(self, is_wrong: Array, file: str, expected: Steps, actual: Steps, where: str) -> None:
        if len(wrong := np.flatnonzero(is_wrong)):
            i = wrong[0]
            got, wanted = (f"{_status(s.status[i])}, u = {s.u[i]}, gap {s.gap[i]:.4g}" for s in (actual, expected))
            raise CertmpcError(
                f"{self.folder / file}: {len(wrong)} of {len(expected.status)} test vectors fail {where}; "
                f"data row {i + 1} gives {got}, and should give {wanted}"
            )

    def verify(self) -> None:
        """Raise unless the manifest describes the problem file, and the rebuilt C passes its tests.

        Example:
            >>> bundle.verify()
        """
        problem, manifest = self.problem, self.manifest
        facts = {
            "name": (manifest["name"], problem.name),
            "parameters": (self.parameters, problem.columns),
            "certificate.t_max": (manifest["certificate"]["t_max"], problem.t_max),
            "certificate.t_rel": (manifest["certificate"].get("t_rel", 0.0), problem.t_rel),
            "certificate.tolerances": (manifest["certificate"].get("tolerances", {}), tolerances_of(problem)),
            f"certificate.{ALL_TIME}": (manifest["certificate"].get(ALL_TIME), all_time_claim(problem)),
        }
        for key, (stated, true) in facts.items():
            if stated != true:
                raise InputError(f"{self.folder / MANIFEST}: {key}: {stated}, but the problem file gives {true}")
        if self.has_self_test:
            self.require_self_test(self.controller.library[f"{self.name}_self_test"](), "on this machine")
        self.require_vectors(self(self.vectors[0]), "on this machine")
        if self.has_advance:
            self.require_runs(self.runs[0].on_host(self.controller), "on this machine")


def entry_figures(manifest: dict[str, Any], figures: dict[str, Any] | None = None) -> dict[str, Any]:
    """Those of a manifest's `ecu`, or of the same measured again, that are about the function which the ECU calls."""
    figures = figures or manifest["ecu"]
    return dict(figures[ADVANCE] if manifest.get("entry") == ADVANCE else figures)


def description_of(problem: Problem) -> dict[str, Any]:
    """The entries of a manifest that come from its problem alone."""
    entries = {
        "name": problem.name,
        "problem": f"{problem.name}.yaml",
        "parameters": list(problem.columns),
        "inputs": [entry.name for entry in problem.inputs],
        "notes": problem.remarks.notes,
    }
    sensors = problem.observer.measurements if problem.observer else None
    return entries | ({"observer": {"measurements": [sensor.name for sensor in sensors]}} if sensors else {})


def claim_of(problem: Problem) -> dict[str, Any]:
    """The same for its `certificate`."""
    claim = {"premises": PROVED, "model": ENCLOSED, "t_rel": problem.t_rel, "tolerances": tolerances_of(problem)}
    return claim | ({ALL_TIME: proved} if (proved := all_time_claim(problem)) else {})


def tolerances_of(problem: Problem) -> dict[str, float]:
    """By how much a certified plan may break each hard constraint that allows it."""
    return {c.label: c.tolerance for c in problem.constraints if c.tolerance and c.place}  # not certmpc's own, inward


def load_bundle(path: str | os.PathLike[str]) -> Bundle:
    """Open a `Bundle`.

    Args:
        path: Its folder, such as deploy/firmware/NAME.

    Raises:
        InputError: If a file is missing, added or changed.

    Example:
        >>> certmpc.load_bundle("cart_draft").name
        'cart'
    """
    folder = Path(path)
    if not (folder / MANIFEST).is_file():
        raise FileError(folder, f"not a bundle: there is no {MANIFEST if folder.is_dir() else 'such folder'}")
    manifest = read_json(folder / MANIFEST)
    if not isinstance(manifest, dict) or not isinstance(manifest.get("files"), dict):
        raise InputError(f"{folder / MANIFEST}: files: the key is missing")
    check_format(folder / MANIFEST, manifest.get("format"), FORMAT)
    listed, found = manifest["files"], _hashes(folder)
    faults = [
        f"{name} {'is missing' if name not in found else 'was added' if name not in listed else 'was changed'}"
        for name in sorted(listed.keys() | found.keys())
        if listed.get(name) != found.get(name)
    ]
    if manifest.get(_SEAL) != _seal_of(manifest):
        faults.append(f"{MANIFEST} was changed")
    if faults:
        raise FileError(folder, f"the bundle does not match its hashes: {'; '.join(faults)}")
    return Bundle(folder, manifest)


def seal(folder: Path, manifest: dict[str, Any]) -> Bundle:
    """Write the manifest, with the hashes of all that the folder holds. They show edits; they are no signature."""
    manifest = {"format": FORMAT, **manifest, "files": _hashes(folder)}
    manifest[_SEAL] = _seal_of(manifest)
    write_json(folder / MANIFEST, manifest)
    return Bundle(folder, manifest)


def _seal_of(manifest: dict[str, Any]) -> str:
    return fingerprint({key: value for key, value in manifest.items() if key != _SEAL}, length=64)


def _hashes(folder: Path) -> dict[str, str]:
    paths = (path for path in sorted(folder.rglob("*")) if path.is_file() and path.name not in _CLUTTER)
    return {path.relative_to(folder).as_posix(): sha256(path) for path in paths if path != folder / MANIFEST}


def _status(code: int) -> str:
    return Status(code).name.lower() if code in list(Status) else f"status {code}"
