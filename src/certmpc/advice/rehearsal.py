"""The policies' own C on the survey's points, with perfect networks. No training can do better."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from certmpc.advice.editing import Place
from certmpc.advice.reach import is_over
from certmpc.advice.remedies import LARGEST_T_REL, rounded_up
from certmpc.advice.settings import T_MAX, T_REL, Changes, applied, described
from certmpc.arrays import Array
from certmpc.checker.metric import UncertifiableError
from certmpc.checker.sources import Checker
from certmpc.controller.probe import Probe
from certmpc.exact.solver import Solutions
from certmpc.guarantee.judge import allowance
from certmpc.io.table import point_text
from certmpc.policy import ranked_policies
from certmpc.policy.cost import CostModel
from certmpc.policy.protocol import Examples, Policy

_RAISES = 3
_SPARE = 3.0  # times the gaps that were missed
_LARGEST_RAISE = 10.0  # at a time: one wild plan says little of what the others need


@dataclass(frozen=True)
class PolicyOptions:
    """What conf/policy and conf/sweep allow. The defaults are a new project's."""

    plan: str = "auto"
    dual: str = "auto"
    refinements: Mapping[str, int] = field(default_factory=lambda: {"active_set": 4, "interior": 40})
    tightenings: Sequence[float] = (0.5, 1, 2, 4, 16, 64)


@dataclass(frozen=True)
class Attempt:
    """Of one policy with its most `refinements`: the points that it `missed`, with its `gaps` there."""

    policy: Policy
    refinements: int
    examples: Examples
    missed: Array
    gaps: Array

    def fails(self, allowed: float) -> bool:
        return is_over(len(self.missed), len(self.examples.points), allowed)


@dataclass(frozen=True)
class Shortfall:
    """No policy certifies. `best` comes nearest, and does with the `changes`, if there are any."""

    best: Attempt
    changes: Changes
    options: PolicyOptions

    def describe(self, allowed: float) -> str:
        best = self.best
        problem = best.examples.problem
        points = best.examples.points
        share = 1 - len(best.missed) / len(points)
        remedies = [f"set {described(problem, self.changes)}"] if self.changes else []
        if self.options.plan != "auto":
            remedies.append("set policy: auto in params.yaml")
        if np.isinf(best.gaps).any():
            remedies.append("give the hard limits on states a tolerance, or make them soft: plans break them")
        remedies.append(f"raise epsilon in params.yaml to about {min(0.5, 20 * (1 - share)):.1g}")
        lines = [
            "the checker passes exact solutions, but no policy gets near enough to them. The best, "
            f"{best.policy.name} with {best.refinements} refinements, certifies {share:.2%} of {len(points):,} "
            f"points, and {1 - allowed:.3%} are needed. The worst point is",
            point_text(problem.columns, points[best.missed[np.argmax(best.gaps)]]),
            "Try one of these:",
        ]
        return "\n".join([*lines, *(f"  - {remedy}" for remedy in remedies)])


def rehearse(
    checker: Checker, points: Array, solutions: Solutions, allowed: float, options: PolicyOptions, may_raise_t_rel: bool
) -> Shortfall | None:
    """None if some policy may miss no more than the `allowed` share of such points, at which exact solutions pass.

    A policy that needs its network is not tried: with a perfect one, it gives the exact solutions.
    """
    examples = Examples(checker.problem, points, solutions)
    attempts = []
    for policy in ranked_policies(examples, options.plan, options.dual, CostModel()):
        if policy.starts_from_network:
            attempts.append(_attempt(checker, policy, examples, options))
            if not attempts[-1].fails(allowed):
                return None
    if not attempts:
        return None
    best = min(attempts, key=lambda attempt: len(attempt.missed))
    return Shortfall(best, _looser(best, allowed, options, may_raise_t_rel), options)


def _attempt(checker: Checker, policy: Policy, examples: Examples, options: PolicyOptions) -> Attempt:
    """At the tightening that serves best."""
    structure = policy.structure(examples, options.dual)
    most = policy.refinement_range(examples.problem, structure, options.refinements)[1]
    probe = Probe(checker, structure)
    outputs = policy.ideal_outputs(examples, structure)
    attempts = []
    for tightening in sorted(options.tightenings, key=lambda size: size < 1) if checker.typical_margins.any() else [1]:
        steps = probe(examples.points, outputs, most, tightening)
        missed = np.flatnonzero(~steps.certified)
        attempts.append(Attempt(policy, most, examples, missed, steps.gap[missed].astype(np.float64)))
        if not len(missed) or len(missed) > 2 * min(len(attempt.missed) for attempt in attempts):
            break
    return min(attempts, key=lambda attempt: len(attempt.missed))


def _looser(attempt: Attempt, allowed: float, options: PolicyOptions, may_raise_t_rel: bool) -> Changes:
    """A t_max and a t_rel with which the policy was seen to certify, or none."""
    changes: dict[Place, float] = {}
    for _ in range(_RAISES):
        problem = attempt.examples.problem
        shares = attempt.gaps / allowance(problem, attempt.examples.solutions.cost[attempt.missed])
        factor = min(_SPARE * float(shares.max()), _LARGEST_RAISE)
        changes[T_MAX] = rounded_up(factor * problem.t_max)
        if may_raise_t_rel and 0 < problem.t_rel < LARGEST_T_REL:
            changes[T_REL] = min(rounded_up(factor * problem.t_rel), LARGEST_T_REL)
        looser = applied(problem, changes)
        if (looser.t_max, looser.t_rel) == (problem.t_max, problem.t_rel):  # `accuracy` caps them
            break
        try:
            attempt = _attempt(Checker(looser), attempt.policy, replace(attempt.examples, problem=looser), options)
        except UncertifiableError:
            break
        if not attempt.fails(allowed):
            return {place: looser.t_max if place == T_MAX else looser.t_rel for place in changes}
    return {}
