"""The controller with its network taken out."""

from bisect import bisect_left
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.peers.cases import Points
from benchmarks.peers.entrant import Entrant, render, structure_of
from certmpc import Bundle
from certmpc.checker.sources import Checker
from certmpc.controller import controller_sources
from certmpc.controller.probe import Probe
from certmpc.policy.structure import Structure

_MOST_REFINEMENTS = 256


def without_network(bundle: Bundle, checker: Checker, data: Points) -> list[Entrant]:
    """At the controller's refinements, and at the fewest that call the backup no more often on `data`."""
    problem, structure = bundle.problem, structure_of(bundle)
    if structure.dual == "network":
        structure = replace(structure, priced_rows=(), price_scales=())  # no code reads the outputs, either
    probe = Probe(checker, structure)
    zeros = {role: np.zeros((len(data), size), np.float32) for role, size in probe.networks.items()}
    own = np.count_nonzero(~bundle(data.points).certified)

    @cache
    def backups(refinements: int) -> int:
        return int(np.count_nonzero(~probe(data.points, zeros, refinements, structure.tightening).certified))

    most = max(structure.refinements, 1)
    while backups(most) > own and most < _MOST_REFINEMENTS:
        most *= 2
    allowed = max(own, backups(most))
    needed = bisect_left(range(most), True, key=lambda refinements: backups(refinements) <= allowed)

    def entrant(label: str, refinements: int) -> Entrant:
        setting = f"{refinements} refinements; {backups(refinements):,} backups in {len(data):,}, against {own:,}"
        return Entrant(label, setting, problem, _sources(checker, replace(structure, refinements=refinements)))

    reach = "same backup rate" if allowed == own else "its least backup rate"
    return [entrant("no network, same refinements", structure.refinements), entrant(f"no network, {reach}", needed)]


def _sources(checker: Checker, structure: Structure) -> dict[str, str]:
    problem, networks = checker.problem, structure.networks(checker.problem)
    zeros = {"zeros.c": render("no_network.c", problem, networks=networks)} if networks else {}
    return controller_sources(checker, structure) | zeros
