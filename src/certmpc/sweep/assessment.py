"""Training a candidate, judging it on validation points by the controller's own C, and choosing its refinements."""

import itertools
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.guarantee.holdout import hold_out, kth_largest, order
from certmpc.guarantee.tally import Tally
from certmpc.codegen.host import Probe, Steps
from certmpc.codegen.sources import Generator
from certmpc.data.shards import DataSet, read_index
from certmpc.data.solver import Solutions
from certmpc.errors import CertmpcError, InputError
from certmpc.policy.cost import CostModel
from certmpc.policy.networks import evaluate
from certmpc.policy.structure import Structure, choose_structure
from certmpc.project import Project, instantiate
from certmpc.training.learner import Lesson, Networks

Report: TypeAlias = Callable[[Networks, float], None]  # takes the networks and the loss after each epoch
_EPOCH_POINTS = 10_000  # of the validation set, judged after every epoch
_MOST_FLOATS = 40_000_000  # of multipliers in memory; larger sets are used in part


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
class Outcome:
    """A candidate's networks, and what its record says of them: a `result` at least."""

    networks: Networks
    record: dict[str, Any]

    @staticmethod
    def failure(cause: str) -> "Outcome":
        return Outcome({}, {"result": {"certified": False, "meets_goals": False, "failure": cause}})


class Assessor:
    """Holds the data and the probe for all candidates of a sweep, and prepares them for the hold-out guarantee."""

    def __init__(self, project: Project) -> None:
        self.project, self.problem, self.settings = project, project.problem, project.config.sweep
        self._most = _MOST_FLOATS // len(self.problem.rows)

    @cached_property
    def _train(self) -> tuple[Array, Solutions]:
        return DataSet(self.project.data, "train").load(self._most)

    @cached_property
    def structure(self) -> Structure:
        policy = self.project.config.policy
        return choose_structure(self.problem, *self._train, policy.plan, policy.dual)

    @cached_property
    def probe(self) -> Probe:
        return Probe(Generator(self.problem), self.structure)

    @cached_property
    def train(self) -> Points:
        return Points(*self._train, self.probe.features(self._train[0])).asked

    @cached_property
    def validation(self) -> Points:
        points, solutions = DataSet(self.project.data, "validation").load(self._most)
        return Points(points, solutions, self.probe.features(points))

    @cached_property
    def allowed_share(self) -> float:
        """The share of points at which each of t_p and t_d may be exceeded: the guarantee's, with the margin."""
        params, row = self.project.params, read_index(self.project.data / "solutions")["sets"]["certification"]
        count = row["points"] - row["infeasible"]
        hold_out(np.zeros(count), np.zeros(count), count, 0.0, params.epsilon, params.beta)  # raises if too few
        return float(self.settings.margin * order(count, params.epsilon / 2, params.beta / 2) / count)

    @property
    def refinement_range(self) -> tuple[int, int]:
        problem, plan = self.problem, self.structure.plan
        if plan == "plain":
            return 0, 0
        if plan == "primal":
            return problem.n_inputs, self.settings.refinements.primal * problem.n_inputs
        return 0, self.settings.refinements.dual * max(problem.n_plan, self.structure.working_rows)

    @property
    def headline(self) -> str:
        return f"{self.structure.plan} plan, {self.structure.dual} dual; each may miss at {self.allowed_share:.3%}"

    @cached_property
    def _cost_model(self) -> CostModel:
        model: CostModel = instantiate(self.settings.cost, "conf/sweep")
        return model

    def _cost(self, structure: Structure, width: int, depth: int) -> float:
        refinements = structure.refinements * self._cost_model.refinement(self.problem, structure)
        return self._cost_model.networks(self.problem, structure, width, depth) + refinements

    @cached_property
    def _spacing(self) -> float:
        """A network that is hardly larger than the last will not save a refinement."""
        if self.structure.plan != "dual":
            return 0.0
        return float(self.settings.spacing * self._cost_model.refinement(self.problem, self.structure))

    def floor(self, width: int, depth: int) -> float:
        """The least that a candidate can cost on the target."""
        return self._cost(replace(self.structure, refinements=self.refinement_range[0]), width, depth)

    def ladder(self) -> list[tuple[float, int, int]]:
        """Each candidate's floor, width and depth, cheapest first."""
        sizes = list(itertools.product(self.settings.widths, self.settings.depths))
        if not sizes or not all(isinstance(n, int) and n >= 1 for size in sizes for n in size):
            raise InputError("conf/sweep: widths and depths must be lists of positive whole numbers")
        ladder: list[tuple[float, int, int]] = []
        for rung in sorted((self.floor(*size), *size) for size in set(sizes)):
            if not ladder or rung[0] - ladder[-1][0] >= self._spacing:
                ladder.append(rung)
        return ladder if self.structure.networks(self.problem) else ladder[:1]

    def fit(self, learner: Any, width: int, depth: int, report: Report) -> Outcome:
        """`learner` is the object that conf/trainer names."""
        networks: Networks = {}
        if self.structure.networks(self.problem):
            data = self.train
            given = self.problem, self.structure, data.points, data.solutions, data.features
            lesson = Lesson(*given, lambda networks: self.steps(networks, data).gap, report)
            networks = learner.fit(lesson, width, depth, self.project.params.seed)
        else:
            report(networks, 0.0)
        structure, result = self.tune(networks)
        cost = self._cost(structure, width, depth)
        return Outcome(networks, {"structure": asdict(structure), "result": result | {"cost": cost}})

    def refusal(self, best: dict[str, Any], description: str) -> CertmpcError:
        """What to tell the user when no candidate certifies, from the record of the best one."""
        result, params = best["result"], self.project.params
        if "failure" in result:
            changes = [f"lower learning_rate in conf/trainer/{params.trainer}.yaml"]
        else:
            epsilon = min(0.5, 20 * max(result["backup_rate"], params.epsilon / 4))
            changes = [
                f"raise epsilon in params.yaml to about {epsilon:.1g}",
                f"add widths or refinements in conf/sweep/{params.sweep}.yaml",
                f"add epochs in conf/trainer/{params.trainer}.yaml",
            ]
            if result["t_p_star"] is None:
                changes.append(
                    "make the constraints on states soft, or narrow the ranges: too many plans are infeasible"
                )
            else:
                changes.append(f"raise t_max in the problem file above {result['t_p_star'] + result['t_d_star']:.3g}")
            if best["structure"]["plan"] != "dual":
                changes.append("set policy: from_dual in params.yaml")
        lines = "".join(f"\n  - {change}" for change in changes)
        head = f"no candidate certifies at t_max = {self.problem.t_max:g}"
        return CertmpcError(f"{head}. The best is\n  {description}\nTry one of these:{lines}")

    def steps(self, networks: Networks, data: Points, structure: Structure | None = None) -> Steps:
        """Without a structure, at the fewest refinements."""
        structure = structure or replace(self.structure, refinements=self.refinement_range[0])
        outputs = {role: evaluate(network, data.features) for role, network in networks.items()}
        return self.probe(data.points, outputs, structure.refinements, structure.tightening)

    def tally(self, networks: Networks, data: Points, structure: Structure | None = None, keep: int = 1) -> Tally:
        judgement = self.steps(networks, data, structure).judged(self.problem, data.points, data.solutions.cost)
        return Tally(self.problem.t_max, keep).add(judgement, data.solutions.cost)

    def epoch_metrics(self, networks: Networks) -> dict[str, float]:
        tally = self.tally(networks, self.validation[:_EPOCH_POINTS])
        return {name: tally.mean(name) for name in ("t_p", "t_d", "gap")} | {"backup_rate": tally.backup_rate}

    def tune(self, networks: Networks) -> tuple[Structure, dict[str, Any]]:
        """The fewest refinements that do as well as the most, with the verdict on them."""
        fewest, most = self.refinement_range
        best = replace(self.structure, refinements=most)
        if self.structure.plan == "dual" and any(not c.soft for c in self.problem.constraints):
            options = [replace(best, tightening=float(factor)) for factor in self.settings.tightenings]
            best = max(options, key=lambda option: self.steps(networks, self.validation, option).certified.sum())

        @cache
        def verdict(refinements: int) -> dict[str, Any]:
            return self._verdict(networks, replace(best, refinements=refinements))

        def suffices(refinements: int) -> bool:
            ours, limit = verdict(refinements), verdict(most)
            as_reliable = limit["meets_goals"] or ours["backup_rate"] <= 1.5 * limit["backup_rate"] + self._backup_goal
            return as_reliable and all(ours[key] == limit[key] for key in ("certified", "meets_goals", "accurate"))

        high = most
        while fewest < high and verdict(most)["certified"]:
            middle = (fewest + high) // 2
            fewest, high = (fewest, middle) if suffices(middle) else (middle + 1, high)
        return replace(best, refinements=high), verdict(high)

    @property
    def _backup_goal(self) -> float:
        return float(self.settings.goals.backup_share * self.project.params.epsilon)

    def _verdict(self, networks: Networks, structure: Structure) -> dict[str, Any]:
        k, t_max = 1 + int(self.allowed_share * len(self.validation)), self.problem.t_max
        tally = self.tally(networks, self.validation, structure, k)
        t_p, t_d = (kth_largest(tally.largest[name], k) for name in ("t_p", "t_d"))
        certified = t_p + t_d <= t_max and tally.backup_rate <= 2 * self.allowed_share
        accurate = bool(tally.mean("t_p") <= self.settings.goals.suboptimality_share * t_max)
        return {
            "certified": certified,
            "accurate": accurate,
            "meets_goals": certified and accurate and tally.backup_rate <= self._backup_goal,
            "t_p_star": t_p if math.isfinite(t_p) else None,
            "t_d_star": t_d,
            "t_p_mean": tally.mean("t_p"),
            "backup_rate": tally.backup_rate,
            "infeasible_rate": 1.0 - tally.bounded / tally.points,
        }
