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
    zeros, own = probe.zeros(len(data)), np.count_nonzero(~bundle(data.points).certified)

    @cache
    def at(refinements: int) -> tuple[int, Structure]:
        """The fewest backup calls among the policy's variants, and that variant."""
        variants = structure.policy.variants(replace(structure, refinements=refinements))
        calls = [int(np.count_nonzero(~probe.run(data.points, zeros, variant)[0].certified)) for variant in variants]
        return min(calls), variants[calls.index(min(calls))]

    most = max(structure.refinements, 1)
    while at(most)[0] > own and most < _MOST_REFINEMENTS:
        most *= 2
    allowed = max(own, at(most)[0])
    needed = bisect_left(range(most), True, key=lambda refinements: at(refinements)[0] <= allowed)

    def entrant(label: str, refinements: int) -> Entrant:
        backups, variant = at(refinements)
        setting = f"{refinements} refinements; {backups:,} backups in {len(data):,}, against {own:,}"
        return Entrant(label, setting, problem, _sources(checker, variant))

    reach = "same backup rate" if allowed == own else "its least backup rate"
    return [entrant("no network, same refinements", structure.refinements), entrant(f"no network, {reach}", needed)]


def _sources(checker: Checker, structure: Structure) -> dict[str, str]:
    problem, networks = checker.problem, structure.networks(checker.problem)
    zeros = {"zeros.c": render("no_network.c", problem, networks=networks)} if networks else {}
    return controller_sources(checker, structure) | zeros
