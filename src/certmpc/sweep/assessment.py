"""Training a candidate, judging it on validation points by the controller's own C, and choosing its refinements."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Steps
from certmpc.controller.probe import Probe
from certmpc.data.shards import DataSet, read_index
from certmpc.data.solver import Solutions
from certmpc.errors import CertmpcError, InputError
from certmpc.guarantee.holdout import allowed_misses, kth_largest
from certmpc.guarantee.judge import judge
from certmpc.guarantee.reach import best_case
from certmpc.guarantee.remedies import diagnosis
from certmpc.guarantee.tally import Tally
from certmpc.policy import choose_structure
from certmpc.policy.cost import CostModel
from certmpc.policy.networks import evaluate
from certmpc.policy.protocol import Examples
from certmpc.policy.structure import Structure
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
        return choose_structure(Examples(self.problem, *self._train), policy.plan, policy.dual)

    @cached_property
    def checker(self) -> Checker:
        return Checker(self.problem)

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.checker, self.structure)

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
        return float(self.settings.margin * allowed_misses(count, params.epsilon, params.beta) / count)

    @property
    def refinement_range(self) -> tuple[int, int]:
        return self.structure.policy.refinement_range(self.problem, self.structure, self.settings.refinements)

    @property
    def headline(self) -> str:
        return f"{self.structure.plan} plan, {self.structure.dual} dual; each may miss at {self.allowed_share:.3%}"

    @cached_property
    def _cost_model(self) -> CostModel:
        model: CostModel = instantiate(self.settings.cost, "conf/sweep")
        return model

    @cached_property
    def _refinement_cost(self) -> float:
        return self.structure.policy.refinement_cost(self.problem, self.structure, self._cost_model)

    def _cost(self, structure: Structure, width: int, depth: int) -> float:
        refinements = structure.refinements * self._refinement_cost
        return self._cost_model.networks(self.problem, structure, width, depth) + refinements

    @cached_property
    def _spacing(self) -> float:
        """A network that is hardly larger than the last will not save a refinement."""
        if not self.structure.policy.starts_from_network:
            return 0.0
        return float(self.settings.spacing * self._refinement_cost)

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
        structure, result = self.tune(self._outputs(networks, self.validation))
        cost = self._cost(structure, width, depth)
        return Outcome(networks, {"structure": asdict(structure), "result": result | {"cost": cost}})

    def require_hope(self) -> None:
        """Raise if not even perfect networks would certify, before any is trained."""
        data = self.validation
        outputs = self.structure.policy.ideal_outputs(
            Examples(self.problem, data.points, data.solutions), self.structure
        )
        result = self._verdict(outputs, self._most_refined(outputs))
        if not result["certified"] and result["backup_rate"] > self.allowed_share:
            rate = f"{result['backup_rate']:.3%}"
            head = f"no network can certify at t_max = {self.problem.t_max:g}: perfect ones miss at {rate}"
            changes = [f"add refinements in conf/sweep/{self.project.params.sweep}.yaml"]
            raise CertmpcError(f"{head} of the points.\n{self._blame(result, changes)}")

    def refusal(self, best: dict[str, Any], description: str) -> CertmpcError:
        """What to tell the user when no candidate certifies, from the record of the best one."""
        result, params = best["result"], self.project.params
        head = f"no candidate certifies at t_max = {self.problem.t_max:g}. The best is\n  {description}\n"
        if "failure" in result:
            return CertmpcError(f"{head}Lower learning_rate in conf/trainer/{params.trainer}.yaml")
        changes = [
            f"add widths or refinements in conf/sweep/{params.sweep}.yaml",
            f"add epochs in conf/trainer/{params.trainer}.yaml",
        ]
        return CertmpcError(head + self._blame(result, changes))

    def _blame(self, result: dict[str, Any], changes: list[str]) -> str:
        """Whether the checker or the policy is at fault, and what to change. `changes` would help the policy."""
        data, params = self.validation, self.project.params
        best = best_case(self.problem, data.points, data.solutions)
        exact = f"exact solutions are certified at {best.share:.3%} of the points"
        if best.misses > self.allowed_share * len(data):
            cause = diagnosis(best, self.allowed_share)
            return f"The checker is at fault, so larger networks cannot help: {exact}.\n{cause}"
        epsilon = min(0.5, 20 * max(result["backup_rate"], params.epsilon / 4))
        changes = [*changes, f"raise epsilon in params.yaml to about {epsilon:.1g}"]
        if result["t_p_star"] is None:
            changes.append(
                "give the hard constraints on states a tolerance, or make them soft: too many plans break them"
            )
        else:
            changes.append(f"raise t_max in the problem file above {result['t_p_star'] + result['t_d_star']:.3g}")
        if params.policy != "auto":
            changes.append("set policy: auto in params.yaml")
        return f"The policy is at fault: {exact}. Try one of these:" + "".join(f"\n  - {change}" for change in changes)

    def _outputs(self, networks: Networks, data: Points) -> dict[str, Array]:
        return {role: evaluate(network, data.features) for role, network in networks.items()}

    def steps(self, networks: Networks, data: Points) -> Steps:
        """At the fewest refinements."""
        return self.probe(
            data.points, self._outputs(networks, data), self.refinement_range[0], self.structure.tightening
        )

    def tally(self, networks: Networks, data: Points) -> Tally:
        return self._tally(data, self.steps(networks, data))

    def _tally(self, data: Points, steps: Steps, keep: int = 1) -> Tally:
        optimal = data.solutions.cost
        return Tally(self.problem.t_max, keep).add(judge(self.problem, data.points, optimal, steps), optimal)

    def epoch_metrics(self, networks: Networks) -> dict[str, float]:
        tally = self.tally(networks, self.validation[:_EPOCH_POINTS])
        return {name: tally.mean(name) for name in ("t_p", "t_d", "gap")} | {"backup_rate": tally.backup_rate}

    def _validated(self, outputs: Mapping[str, Array], structure: Structure) -> Steps:
        return self.probe(self.validation.points, outputs, structure.refinements, structure.tightening)

    def _most_refined(self, outputs: Mapping[str, Array]) -> Structure:
        """With the tightening that then certifies most."""
        best = replace(self.structure, refinements=self.refinement_range[1])
        if not (best.policy.tightens and self.checker.typical_margins.any()):
            return best
        options = [replace(best, tightening=float(factor)) for factor in self.settings.tightenings]
        return max(options, key=lambda option: self._validated(outputs, option).certified.sum())

    def tune(self, outputs: Mapping[str, Array]) -> tuple[Structure, dict[str, Any]]:
        """The fewest refinements that do as well as the most, with the verdict on them."""
        (fewest, most), best = self.refinement_range, self._most_refined(outputs)

        @cache
        def verdict(refinements: int) -> dict[str, Any]:
            return self._verdict(outputs, replace(best, refinements=refinements))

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

    def _verdict(self, outputs: Mapping[str, Array], structure: Structure) -> dict[str, Any]:
        k, t_max = 1 + int(self.allowed_share * len(self.validation)), self.problem.t_max
        tally = self._tally(self.validation, self._validated(outputs, structure), k)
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
