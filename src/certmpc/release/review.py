"""A candidate before the gate, beside the firmware that it would replace. Nothing here changes either."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from certmpc.console import say, warn
from certmpc.errors import CertmpcError, FileError, InputError
from certmpc.files import copy_folder
from certmpc.release.bundle import Bundle, load_bundle
from certmpc.release.evidence import is_weaker, outranks, weakening
from certmpc.release.gate import DRAFT_REFUSAL, Demands, refusals
from certmpc.tracking import Registry, UnavailableError, Version


class RefusedError(CertmpcError):
    def __init__(self, bundle: Path, rules: list[str]) -> None:
        lines = "".join(f"\n  - {rule}" for rule in rules)
        super().__init__(f"{bundle} is refused, and the firmware stays as it was:{lines}")


@dataclass(frozen=True)
class Standing:
    """What is in use. `firmwares` has the one that growth is measured against first.

    They are two if a shared registry has not seen the project's own. `unavailable` has the alias, and no files.
    """

    firmwares: list[Bundle]
    versions: list[Version]
    unavailable: Version | None = None


def aliased(versions: list[Version]) -> Version | None:
    return next((version for version in versions if version.current), None)


def standing_of(installed: Bundle | None, registry: Registry | None, scratch: Path) -> Standing:
    """A shared registry knows best. The project's own store does not, since `dvc pull` may bring a later firmware."""
    versions = registry.versions() if registry else []
    own, version = [installed] if installed else [], aliased(versions)
    if not (registry and version) or (installed and (installed.digest == version.digest or not registry.store.shared)):
        return Standing(own, versions)
    try:
        registered = fetched(registry, version, scratch)
    except UnavailableError as error:
        warn(f"growth is not compared with the registry's firmware: {error}")
        return Standing(own, versions, version)
    unseen = [bundle for bundle in own if all(bundle.digest != known.digest for known in versions)]
    return Standing([registered, *unseen], versions)


def fetched(registry: Registry, version: Version, folder: Path) -> Bundle:
    damaged = f"version {version.number} in MLflow's store is not the bundle that was promoted"
    try:
        bundle = load_bundle(registry.download(version, folder))
    except InputError as error:
        cause = error.cause if isinstance(error, FileError) and error.file == folder else error
        raise UnavailableError(f"{damaged}: {cause}") from None
    if bundle.digest != version.digest:
        raise UnavailableError(damaged)
    return bundle


def copy_of(source: Path, folder: Path) -> Bundle:
    shutil.rmtree(folder, ignore_errors=True)
    copy_folder(source, folder)
    return load_bundle(folder)


def load_candidate(candidate: Path) -> Bundle:
    try:
        bundle = load_bundle(candidate)
    except InputError as error:
        if not candidate.is_dir():
            raise
        raise RefusedError(candidate, [f"hashes: {error}"]) from None
    if bundle.is_draft:
        raise RefusedError(candidate, [DRAFT_REFUSAL])
    return bundle


def review(candidate: Path, bundle: Bundle, standing: Standing, demands: Demands, allow_weaker: bool) -> Bundle:
    """Raises RefusedError, or returns what is to be the firmware: `bundle`, or the same C with better evidence."""
    chosen = bundle
    for firmware in [] if allow_weaker else standing.firmwares:
        chosen = firmware if outranks(firmware, chosen) else chosen
    figures = chosen.manifest["ecu"]
    # A board's log is checked on any machine. An emulation needs the compiler, so the candidate stands in for it.
    judged = chosen if figures["evidence"] == "board" else bundle
    rules = refusals(judged, demands, next(iter(standing.firmwares), None))
    if not allow_weaker:
        in_use = [firmware.manifest["ecu"] for firmware in standing.firmwares]
        in_use += [standing.unavailable.tags] if standing.unavailable else []
        rules += [weakening(figures, theirs) for theirs in in_use if is_weaker(figures, theirs)][:1]
    for version in standing.versions:
        if version.digest == chosen.digest and version.withdrawn:
            number = version.number
            rules.append(f"rollback: version {number} was rolled back; `certmpc rollback --to {number}` restores it")
    if rules:
        raise RefusedError(candidate, rules)
    if chosen is not bundle:
        weaker = bundle.manifest["ecu"]["evidence"]
        say(f"the firmware is this same C with better evidence ('{figures['evidence']}', not '{weaker}'), so it stays")
    return chosen
