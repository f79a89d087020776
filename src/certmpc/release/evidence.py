"""A firmware never gives way to one that was measured less well, unless someone asks for that."""

from collections.abc import Mapping
from typing import Any

from certmpc.budgets import EVIDENCE
from certmpc.data.scenario_files import LOGS, SCENARIOS
from certmpc.release.bundle import EVIDENCE_FOLDER, Bundle

_REMEDIES = {
    "emulated": "Build it on a machine that has the target's compiler",
    "board": "Run it on the board (`certmpc harness`, then `certmpc board`) and promote it again",
}


def is_weaker(figures: Mapping[str, Any], than: Mapping[str, Any]) -> bool:
    """Of two manifests' `ecu`. Evidence is about one target, and says nothing of another."""
    if figures["target"] != than.get("target") or than.get("evidence") not in EVIDENCE:
        return False
    return EVIDENCE.index(figures["evidence"]) < EVIDENCE.index(than["evidence"])


def outranks(firmware: Bundle, candidate: Bundle) -> bool:
    """Whether the firmware is the candidate's own C, with the same claim, measured better."""
    weaker = is_weaker(candidate.manifest["ecu"], firmware.manifest["ecu"])
    return weaker and _substance(candidate) == _substance(firmware)


def weakening(figures: Mapping[str, Any], than: Mapping[str, Any]) -> str:
    """The refusal."""
    return (
        f"evidence: '{figures['evidence']}' would replace a firmware that has '{than['evidence']}'. "
        f"{_REMEDIES[than['evidence']]}, or accept that with `certmpc promote --allow-weaker-evidence`"
    )


def _substance(bundle: Bundle) -> tuple[object, ...]:
    """Without the test vectors, which hold the slowest points and so depend on the processor that was emulated."""
    manifest, scenarios = bundle.manifest, f"{EVIDENCE_FOLDER}/{SCENARIOS}"
    files = {name: digest for name, digest in manifest["files"].items() if name.endswith((".c", ".h", scenarios))}
    files |= {name: digest for name, digest in manifest["files"].items() if f"/{LOGS}/" in name}
    claim = [manifest["certificate"][key] for key in ("epsilon", "beta", "distribution")]
    return files, manifest["provenance"]["problem"], claim
