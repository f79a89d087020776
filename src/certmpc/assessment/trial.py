"""Judging one structure of policy on validation points by the controller's own C, and choosing its knobs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.sources import Checker
from certmpc.controller.probe import Probe
from certmpc.exact.solver import Solutions
from certmpc.guarantee.holdout import kth_largest, risk_of_refusal
from certmpc.guarantee.judge import Judgement, judge
from certmpc.guarantee.tally import Tally
from certmpc.policy import policy_of
from certmpc.policy.protocol import Examples
from certmpc.policy.structure import Structure

Outputs: TypeAlias = Mapping[str, Array]  # of each network, with a row for each validation point
_VARIANT_POINTS = 10_000  # on which a policy's variants are compared
_SLOWEST_SHARE = 0.003  # of them, whose refinements decide
_RISK = 0.02  # of a refused guarantee: no refinement is saved at a greater one


@dataclass(frozen=True)
class Points:
    """Feasible points with their solutions, and the networks' features, which are NaN where none is asked."""

    points: Array
    solutions: Solutions
    features: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Array | slice) -> "Points":
        return Points(self.points[index], self.solutions[index], self.features[index])

    @property
    def asked(self) -> "Points":
        return self[np.flatnonzero(np.isfinite(self.features).all(axis=1))]


@dataclass(frozen=True)
class SweepDemands:
    """What the sweep asks of a candidate. `allowed_share` is that of the points at which t_p or t_d may be exceeded.

    The hold-out guarantee will see `held_out` points, and be refused at `fatal_misses` of them.
    """

    allowed_share: float
    backup_goal: float
    suboptimality_goal: float
    refinements: Mapping[str, int]
    tightenings: Sequence[float]
    held_out: int = 0
    fatal_misses: int = 1


class Trial:
    def __init__(self, checker: Checker, structure: Structure, validation: Examples, demands: SweepDemands) -> None:
        self.problem, self.structure, self.examples, self.demands = checker.problem, structure, validation, demands
        self.probe = Probe(checker, structure)
        self.fewest, self.most = policy_of(structure).refinement_range(self.problem, structure, demands.refinements)

    @cached_property
    def validation(self) -> Points:
        return Points(self.examples.points, self.examples.solutions, self.probe.features(self.examples.points))

    @cached_property
    def ceiling(self) -> tuple[Structure, dict[str, Any]]:
        """The verdict on perfect networks with the most refinements, at the tightening that then certifies most.

        Soft rows alone are not tightened if the goals are met without: aiming inside them costs accuracy.
        """
        structure, policy = replace(self.structure, refinements=self.most), policy_of(self.structure)
        outputs, found = policy.ideal_outputs(self.examples, structure), []
        needs_room = self.probe.checker.typical_margins > 0
        tightens = policy.tightens and needs_room.any()
        if tightens and self.problem.rows.soft[needs_room].all():
            option = replace(structure, tightening=0.0)
            if (verdict := self._verdict(self._judged(outputs, option)[0]))["meets_goals"]:
                return option, verdict
        for tightening in self.demands.tightenings if tightens else [structure.tightening]:
            option = replace(structure, tightening=float(tightening))
            found.append((option, self._verdict(self._judged(outputs, option)[0])))
            rates = [verdict["backup_rate"] for _, verdict in found]
            if rates[-1] == 0 or rates[-1] > 2 * min(rates):
                break
        return min(found, key=lambda pair: pair[1]["backup_rate"])

    @property
    def has_hope(self) -> bool:
        verdict = self.ceiling[1]
        return bool(verdict["certified"] or verdict["backup_rate"] <= self.demands.allowed_share)

    def tune(self, outputs: Outputs, tightening: float) -> tuple[Structure, dict[str, Any]]:
        """The fewest refinements that do as well as the most, with the verdict on them."""
        given = replace(self.structure, refinements=self.most, tightening=tightening)
        variants = policy_of(given).variants(given)
        best = min(variants, key=lambda option: self._slowness(outputs, option)) if variants[1:] else variants[0]
        return self.fewest_refinements(outputs, best)

    def fewest_refinements(
        self, outputs: Outputs, best: Structure, guess: int | None = None
    ) -> tuple[Structure, dict[str, Any]]:
        """Those that do as well as the refinements of `best`. They are found by bisection, or stepwise from a guess."""
        most = best.refinements
        whole, used = self._judged(outputs, best)

        @cache
        def verdict(refinements: int) -> dict[str, Any]:
            """Only the points that used more refinements can come out differently."""
            again = np.flatnonzero(used > refinements)
            fields = {name: values.copy() for name, values in vars(whole).items()}
            for name, values in vars(self._judged(outputs, replace(best, refinements=refinements), again)[0]).items():
                fields[name][again] = values
            return self._verdict(Judgement(**fields))

        def suffices(refinements: int) -> bool:
            ours, limit = verdict(refinements), verdict(most)
            as_reliable = (
                limit["meets_goals"] or ours["backup_rate"] <= 1.5 * limit["backup_rate"] + self.demands.backup_goal
            )
            is_safe = ours["backup_rate"] <= limit["backup_rate"] or self._risk(ours["backup_rate"]) <= _RISK
            is_alike = all(ours[key] == limit[key] for key in ("certified", "meets_goals", "accurate"))
            return as_reliable and is_safe and is_alike

        low, high = self.fewest, max(self.fewest, min(most, int(used.max())))
        while low < high and verdict(most)["certified"]:
            middle = (low + high) // 2 if guess is None else min(max(guess, low), high - 1)
            low, high = (low, middle) if suffices(middle) else (middle + 1, high)
        return replace(best, refinements=high), verdict(high)

    def _risk(self, backup_rate: float) -> float:
        """That the guarantee is refused. A few validation points can make a controller look better than it is."""
        count = len(self.examples.points)
        return risk_of_refusal(round(backup_rate * count), count, self.demands.held_out, self.demands.fatal_misses)

    def _judged(
        self, outputs: Outputs, structure: Structure, chosen: Array | slice = slice(None)
    ) -> tuple[Judgement, Array]:
        points, optimal = self.examples.points[chosen], self.examples.solutions.cost[chosen]
        steps, used = self.probe.run(points, {role: values[chosen] for role, values in outputs.items()}, structure)
        return judge(self.problem, points, optimal, steps), used

    def _slowness(self, outputs: Outputs, structure: Structure) -> float:
        first = {role: values[:_VARIANT_POINTS] for role, values in outputs.items()}
        steps, used = self.probe.run(self.examples.points[:_VARIANT_POINTS], first, structure)
        slowest = np.sort(np.where(steps.certified, used, self.most))[-math.ceil(_SLOWEST_SHARE * len(used)) :]
        return float(slowest.mean())

    def _verdict(self, judgement: Judgement) -> dict[str, Any]:
        demands, t_max = self.demands, self.problem.t_max
        k = 1 + int(demands.allowed_share * len(judgement.gap))
        tally = Tally(t_max, k).add(judgement, self.examples.solutions.cost)
        t_p, t_d = (kth_largest(tally.largest[name], k) for name in ("t_p", "t_d"))
        certified = t_p + t_d <= t_max and tally.backup_rate <= 2 * demands.allowed_share
        accurate = bool(tally.mean("t_p") <= demands.suboptimality_goal * t_max)
        return {
            "certified": certified,
            "accurate": accurate,
            "meets_goals": certified and accurate and tally.backup_rate <= demands.backup_goal,
            "t_p_star": t_p if math.isfinite(t_p) else None,
            "t_d_star": t_d,
            "t_p_mean": tally.mean("t_p"),
            "backup_rate": tally.backup_rate,
            "infeasible_rate": 1.0 - tally.bounded / tally.points,
        }


Demands = SweepDemands  # its name up to release 0.3
