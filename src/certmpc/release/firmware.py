"""Changing the firmware: first deploy/firmware/NAME, then the registry's alias. If that fails, neither changes.

Only a kill can part the two, and the same command, run again, joins them.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from certmpc.console import say
from certmpc.errors import CertmpcError, InputError
from certmpc.interrupts import uninterrupted
from certmpc.release.board import with_board_log
from certmpc.release.bundle import Bundle, entry_figures, load_bundle
from certmpc.release.gate import Demands
from certmpc.release.review import RefusedError as RefusedError
from certmpc.release.review import aliased, copy_of, fetched, load_candidate, review, standing_of
from certmpc.tracking import DataInput, Tracker, Version, connect, read_registry

_PATIENCE = 600  # seconds to wait for another promotion


def firmware_folder(root: Path, name: str) -> Path:
    return root / "deploy" / "firmware" / name


def check_only(root: Path, candidate: Path, demands: Demands, allow_weaker: bool = False) -> Bundle | None:
    """Raise if `promote` would refuse the bundle, and write nothing. Returns the firmware that it was compared with."""
    bundle = load_candidate(candidate)
    with tempfile.TemporaryDirectory(prefix="certmpc-") as download, read_registry(root, bundle.name) as registry:
        standing = standing_of(_current(root, bundle.name), registry, Path(download))
        review(candidate, bundle, standing, demands, allow_weaker)
    return next(iter(standing.firmwares), None)


def promote(root: Path, candidate: Path, demands: Demands, allow_weaker: bool = False) -> tuple[Bundle, int]:
    """Pass a bundle through the gate. Returns the firmware and its version; a repeat changes nothing."""
    with _exclusively(root) as scratch, tempfile.TemporaryDirectory(prefix="certmpc-") as download:
        bundle = copy_of(load_candidate(candidate).folder, scratch / "new")  # what is judged is what is installed
        current = _current(root, bundle.name)
        with connect(root, bundle.name) as tracker:
            standing = standing_of(current, tracker, Path(download))
            chosen = review(candidate, bundle, standing, demands, allow_weaker)
            if chosen is not bundle:
                bundle = copy_of(chosen.folder, scratch / "new")
            before, now = aliased(standing.versions), aliased(tracker.versions())
            if now and now.number != (before and before.number):
                raise CertmpcError(
                    f"someone made version {now.number} the firmware while the gate was at work. "
                    "Nothing was changed; promote again to be compared with it"
                )
            if current:
                _registered(tracker, current)
            number = _registered(tracker, bundle)
            return _install(root, tracker, bundle, number), number


def list_versions(root: Path, name: str) -> list[str]:
    """A line for each version in the registry."""
    lines = []
    with read_registry(root, name) as registry:
        for version in registry.versions() if registry else []:
            lost = not (registry and registry.is_available(version))
            marks = {"firmware": version.current, "rolled back": version.withdrawn, "unavailable": lost}
            lines.append("  ".join([f"{version.number:>4}", version.digest, *(m for m in marks if marks[m])]))
    return lines


def roll_back(root: Path, name: str, number: int | None) -> tuple[Bundle, int]:
    """Return to a version: by default, the newest before the current one that was not itself rolled back."""
    with _exclusively(root) as scratch, connect(root, name) as tracker:
        if current := _current(root, name):
            _registered(tracker, current)
        versions = tracker.versions()
        now = _version_in_use(versions, current)
        wanted = _chosen(versions, now, number)
        with tempfile.TemporaryDirectory(prefix="certmpc-") as download:
            bundle = copy_of(fetched(tracker, wanted, Path(download)).folder, scratch / "new")
        bundle.verify()
        with uninterrupted():
            tracker.set_withdrawn(wanted.number, False)
            if now and now.number > wanted.number:
                tracker.set_withdrawn(now.number, True)  # first, so that after a kill the gate does not bring it back
            return _install(root, tracker, bundle, wanted.number), wanted.number


def record_board(root: Path, bundle: Bundle, log: Path) -> Bundle:
    """Record a board's log in the bundle and in its run. For the firmware itself, that makes a new version."""
    if bundle.is_draft:
        raise InputError(f"{bundle.folder}: a draft has no target, so a board's log cannot be recorded for it")
    with _exclusively(root) as scratch, connect(root, bundle.name) as tracker:
        if bundle.folder.resolve() == firmware_folder(root, bundle.name).resolve():
            recorded = with_board_log(copy_of(bundle.folder, scratch / "new"), log)
            recorded = _install(root, tracker, recorded, _registered(tracker, recorded))
        else:
            recorded = with_board_log(bundle, log)
        tracker.log(_run_of(tracker, recorded), [{"ecu": recorded.manifest["ecu"]}])
        return recorded


def _run_of(tracker: Tracker, bundle: Bundle) -> str:
    """The run that trained a bundle or, if this store does not have it, a new one with the manifest's figures."""
    provenance = bundle.manifest["provenance"]
    if found := tracker.find(provenance["mlflow_key"]):
        return found
    # A manifest has no hashes of DVC's, but one of its own for each set.
    inputs = [DataInput(f"data/*/{name}", digest[:32], name) for name, digest in provenance["data"].items()]
    with tracker.run(f"bundle {bundle.digest}", provenance["mlflow_key"], provenance, inputs=inputs) as run:
        tracker.log(run, [{key: bundle.manifest[key] for key in ("certificate", "monte_carlo", "ecu")}])
    return run


def _version_in_use(versions: list[Version], firmware: Bundle | None) -> Version | None:
    """The firmware's version; or the alias's, if there is no firmware or a rollback from it was cut short."""
    named = aliased(versions)
    if firmware is None or (named and named.withdrawn):
        return named
    return next((version for version in versions if version.digest == firmware.digest), None)


def _chosen(versions: list[Version], now: Version | None, number: int | None) -> Version:
    if number is None:
        fitting = [v for v in versions if now and v.number < now.number and not v.withdrawn]
    else:
        fitting = [v for v in versions if v.number == number]
    if not fitting:
        what = "no earlier version" if number is None else f"no version {number}"
        held = ", ".join(f"version {v.number}" for v in versions) or "none"
        raise InputError(f"there is {what}; the registry has {held}")
    return fitting[-1]


@contextmanager
def _exclusively(root: Path) -> Iterator[Path]:
    """One promotion at a time. It first undoes what a killed one left half done."""
    scratch = root / "deploy" / ".promotion"
    scratch.mkdir(parents=True, exist_ok=True)
    lock = FileLock(scratch / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        say("another promotion is under way; waiting for it")
        try:
            lock.acquire(timeout=_PATIENCE)
        except Timeout:
            raise CertmpcError(f"another promotion has held {lock.lock_file} for {_PATIENCE} s") from None
    try:
        _recover(root, scratch)
        yield scratch
    finally:
        _recover(root, scratch)
        lock.release()


def _recover(root: Path, scratch: Path) -> None:
    for old in scratch.glob("old/*"):
        if not firmware_folder(root, old.name).exists():
            firmware_folder(root, old.name).parent.mkdir(exist_ok=True)
            old.rename(firmware_folder(root, old.name))
    for name in ("old", "new"):
        shutil.rmtree(scratch / name, ignore_errors=True)


def _current(root: Path, name: str) -> Bundle | None:
    folder = firmware_folder(root, name)
    try:
        return load_bundle(folder) if folder.exists() else None
    except InputError:
        return None


def _registered(tracker: Tracker, bundle: Bundle) -> int:
    for version in tracker.versions():
        if version.digest == bundle.digest:
            tracker.safeguard(version, bundle.folder)
            return version.number
    manifest, provenance, run = bundle.manifest, bundle.manifest["provenance"], _run_of(tracker, bundle)
    tags = {key: entry_figures(manifest)[key] for key in ("target", "evidence", "instructions_max", "rom_bytes")}
    return tracker.register(run, bundle.folder, bundle.digest, tags | {"git_commit": provenance["git_commit"]})


def _install(root: Path, tracker: Tracker, bundle: Bundle, number: int) -> Bundle:
    folder, old = firmware_folder(root, bundle.name), bundle.folder.with_name("old") / bundle.name
    old.parent.mkdir(exist_ok=True)
    folder.parent.mkdir(exist_ok=True)
    if folder.exists() and _current(root, bundle.name) is None:
        kept = Path(tempfile.mkdtemp(prefix=f"edited-{bundle.name}-", dir=bundle.folder.parent))
        shutil.copytree(folder, kept, dirs_exist_ok=True)
        say(f"{folder} did not match its hashes; what it held is kept in {kept}")
    with uninterrupted():
        if folder.exists():
            folder.rename(old)
        bundle.folder.rename(folder)
        try:
            tracker.set_alias(number)
        except Exception:
            folder.rename(bundle.folder)  # and _recover brings the old one back
            raise
    return load_bundle(folder)
