"""The controller with its network taken out, and the points that cost either of them the most."""

from bisect import bisect_left
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.peers.building import on_host
from benchmarks.peers.entrant import Entrant, rebuilt, render, structure_of
from certmpc import Bundle
from certmpc.arrays import Array
from certmpc.checker.sources import Checker
from certmpc.controller import controller_sources
from certmpc.controller.probe import Probe
from certmpc.files import read_json
from certmpc.policy.structure import Structure

_MOST_REFINEMENTS = 256
_HARDEST = 8


def with_network(bundle: Bundle, checker: Checker, points: Array) -> tuple[Entrant, Array]:
    """The bundle, and its hardest among the feasible `points`."""
    structure, policy, sources = structure_of(bundle), bundle.manifest["policy"], rebuilt(bundle, checker)
    network = f"network {policy['width']} x {policy['depth']}" if policy["width"] else "no network"
    entrant = Entrant("certmpc", network, bundle.problem, sources)
    return _described(entrant, structure, points), _hardest(checker, structure, sources, points)


def without_network(bundle: Bundle, checker: Checker, points: Array) -> tuple[Entrant, Array]:
    """As the sweep tuned it, if it met the same goal there. Else with the fewest refinements, over the policy's
    variants, that call the backup no more often on the feasible `points`."""
    problem, structure, source = bundle.problem, _swept(bundle), "tuned by the sweep"
    if structure is None:
        structure, reached = _matched(bundle, checker, points)
        source = "matched here" if reached else "cannot match the backup rate"
    networks = structure.networks(problem)
    zeros = {"zeros.c": render("no_network.c", problem, networks=networks)} if networks else {}
    entrant = Entrant("no network", source, problem, controller_sources(checker, structure) | zeros)
    return _described(entrant, structure, points), _hardest(checker, structure, zeros, points)


def _described(entrant: Entrant, structure: Structure, points: Array) -> Entrant:
    backups = f"{np.count_nonzero(~entrant.controller(points).certified):,} backups in {len(points):,}"
    return replace(
        entrant, setting=f"{structure.plan}, {entrant.setting}, {structure.refinements} refinements, {backups}"
    )


def _hardest(checker: Checker, structure: Structure, networks: dict[str, str], points: Array) -> Array:
    """A few of the points that need the most refinements. They are too rare to be among those emulated."""
    for fewer in reversed(range(structure.refinements)):
        sources = networks | controller_sources(checker, replace(structure, refinements=fewer))
        if (unfinished := ~on_host(checker.problem, sources)(points).certified).any():
            return points[unfinished][:_HARDEST]
    return points[:1]


def _swept(bundle: Bundle) -> Structure | None:
    """The candidate without a network, if the bundle lies in the project whose sweep chose it."""
    file, own = Path(bundle.folder, "../../../models/sweep.json").resolve(), structure_of(bundle)
    records = [c for c in read_json(file)["candidates"] if "structure" in c] if file.exists() else []
    met = {Structure.from_json(c["structure"]): c["width"] for c in records if c["result"]["meets_goals"]}
    return next((structure for structure, width in met.items() if width == 0), None) if own in met else None


def _matched(bundle: Bundle, checker: Checker, points: Array) -> tuple[Structure, bool]:
    structure, own = structure_of(bundle), np.count_nonzero(~bundle(points).certified)
    if structure.dual == "network":
        structure = replace(structure, priced_rows=(), price_scales=())  # no code reads the outputs, either
    probe = Probe(checker, structure)

    def run(variant: Structure, refinements: int, chosen: Array) -> tuple[Array, Array]:
        steps, used = probe.run(chosen, probe.zeros(len(chosen)), replace(variant, refinements=refinements))
        return ~steps.certified, used

    def fewest(variant: Structure) -> tuple[int, int, Structure]:
        """Its backup calls, or the controller's if they are more, and the refinements that they need."""
        most = max(2 * structure.refinements, 8)
        while (outcome := run(variant, most, points))[0].sum() > own and most < min(
            outcome[1].max() + 1, _MOST_REFINEMENTS
        ):
            most *= 2
        refused, used = outcome
        allowed = max(own, int(refused.sum()))

        def suffices(refinements: int) -> bool:
            """Only the points that used more can come out differently."""
            again = used > refinements
            return refused[~again].sum() + run(variant, refinements, points[again])[0].sum() <= allowed

        return allowed, bisect_left(range(most), True, key=suffices), variant

    calls, refinements, variant = min(map(fewest, structure.policy.variants(structure)), key=lambda row: row[:2])
    return replace(variant, refinements=refinements), calls == own
