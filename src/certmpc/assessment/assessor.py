"""Choosing the kind of policy, listing its candidates, and training and judging each."""

import itertools
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from certmpc.arrays import Array
from certmpc.assessment.blame import blame
from certmpc.assessment.trial import Points, SweepDemands, Trial
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Steps
from certmpc.controller.probe import Probe
from certmpc.data.shards import VISITED, DataSet, read_index
from certmpc.errors import CertmpcError, InputError
from certmpc.exact.solver import Solutions
from certmpc.guarantee.holdout import allowed_misses
from certmpc.guarantee.judge import judge
from certmpc.guarantee.tally import Tally
from certmpc.policy import policy_of, ranked_policies
from certmpc.policy.cost import CostModel
from certmpc.policy.kinds import ByName, policy_name
from certmpc.policy.networks import evaluate
from certmpc.policy.protocol import Examples, Policy
from certmpc.policy.screening import never_binding
from certmpc.policy.structure import Structure
from certmpc.project import Project, instantiate
from certmpc.training.learner import Lesson, Networks

Report: TypeAlias = Callable[[Networks, float], None]  # takes the networks and the loss after each epoch
Verdict: TypeAlias = dict[str, Any]
NO_NETWORK = (0, 0)  # the width and depth of the candidate that has none
_EPOCH_FLOATS = 1_000_000  # of features, for the validation points that are judged after every epoch
_EPOCH_POINTS = 10_000
_LOOP_POINTS = 20_000  # of the visited ones, on which a candidate's refinements are set
_MOST_FLOATS = 40_000_000  # of multipliers in memory; larger sets are used in part
_TRAINING_FLOATS = 16_000_000  # of features


@dataclass(frozen=True)
class Outcome:
    """A candidate's networks, and what its record says of them: a `result` at least."""

    networks: Networks
    record: dict[str, Any]

    @staticmethod
    def failure(cause: str) -> "Outcome":
        return Outcome({}, {"result": {"certified": False, "meets_goals": False, "failure": cause}})


class Assessor:
    """Holds the data and the probe for all candidates of a sweep, and prepares them for the hold-out guarantee.

    It takes no kind of policy that is `passed_over`.
    """

    def __init__(self, project: Project, passed_over: tuple[str, ...] = ()) -> None:
        self.passed_over = passed_over
        self.project, self.problem, self.settings = project, project.problem, project.config.sweep

    def examples(self, name: str) -> Examples:
        return Examples(self.problem, *DataSet(self.project.data, name).load(_MOST_FLOATS // len(self.problem.rows)))

    @cached_property
    def checker(self) -> Checker:
        return Checker(self.problem)

    @cached_property
    def kinds(self) -> list[Policy]:
        """Those that are left to try, the cheapest first."""
        choice = self.project.config.policy
        ranked = ranked_policies(self._train, choice.plan, choice.dual, self._cost_model)
        return [policy for policy in ranked if policy.name not in self.passed_over]

    @cached_property
    def trial(self) -> Trial:
        """Of the cheapest kind of policy that could certify with perfect networks, or else comes nearest."""
        choice, validation, trials = self.project.config.policy, self.examples("validation"), []
        for policy in self.kinds:
            structure = policy.structure(self._train, choice.dual)
            if structure.left_out and self._visited:
                idle = never_binding(self._visited)
                structure = replace(structure, left_out=tuple(kind for kind in structure.left_out if kind in idle))
            trials.append(Trial(self.checker, structure, validation, self._demands))
            if trials[-1].has_hope:
                return trials[-1]
        return min(trials, key=lambda trial: trial.ceiling[1]["backup_rate"])

    @property
    def structure(self) -> Structure:
        return self.trial.structure

    @property
    def probe(self) -> Probe:
        return self.trial.probe

    @property
    def validation(self) -> Points:
        return self.trial.validation

    @cached_property
    def train(self) -> Points:
        return self._training_points(self.probe, _TRAINING_FLOATS)

    @property
    def headline(self) -> str:
        share = self._demands.allowed_share
        return f"policy {self.structure.plan}, {self.structure.dual} dual; each may miss at {share:.3%}"

    def require_hope(self) -> None:
        """Raise if not even perfect networks would certify, before any is trained."""
        if not self.trial.has_hope:
            result, t_max = self.trial.ceiling[1], self.problem.t_max
            head = f"no network can certify at t_max = {t_max:g}: perfect ones miss at {result['backup_rate']:.3%}"
            changes = [f"add refinements in conf/sweep/{self.project.params.sweep}.yaml"]
            raise CertmpcError(f"{head} of the points.\n{blame(self.trial, self.project.params, result, changes)}")

    def floor(self, width: int, depth: int) -> float:
        """The least that a candidate can cost on the target."""
        return self._cost(replace(self.structure, refinements=self.trial.fewest), width, depth)

    def ladder(self) -> list[tuple[float, int, int]]:
        """Each candidate's floor, width and depth, cheapest first. The first has no network, if it can do without."""
        optional = policy_of(self.structure).starts_from_network

        # A network that is hardly larger than the last will not save a refinement.
        spacing = self.settings.spacing * self._refinement_cost(self.structure) if optional else 0.0
        ladder: list[tuple[float, int, int]] = []
        for rung in sorted((self.floor(*size), *size) for size in self._sizes):
            if not ladder or rung[0] - ladder[-1][0] >= spacing:
                ladder.append(rung)
        without = [(self.floor(*NO_NETWORK), *NO_NETWORK)] if optional else []
        return without + ladder if self.structure.networks(self.problem) else without

    def fit(self, learner: Any, width: int, depth: int, report: Report) -> Outcome:
        """`learner` is the object that conf/trainer names."""
        networks: Networks = {}
        trial = self.trial
        if (width, depth) == NO_NETWORK:
            bare = replace(self.structure, priced_rows=(), price_scales=())
            trial = Trial(self.checker, bare, trial.examples, self._demands)
            report(networks, 0.0)
        else:
            data = self.train
            given = self.problem, self.structure, data.points, data.solutions, data.features
            lesson = Lesson(*given, lambda networks: self.steps(networks, data).gap, report)
            networks = learner.fit(lesson, width, depth, self.project.params.seed)
        structure, result = trial.tune(
            self._outputs(networks, self.validation.features), self.trial.ceiling[0].tightening
        )
        structure, result = self._for_the_loop(trial, partial(self._outputs, networks), structure, result)
        return self._outcome(networks, structure, result, width, depth)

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
        return CertmpcError(head + blame(self.trial, params, result, changes))

    def steps(self, networks: Networks, data: Points) -> Steps:
        """At the fewest refinements. Without networks, their outputs are zero."""
        fewest = policy_of(self.structure).refinement_range(self.problem, self.structure, self._most_refinements)[0]
        outputs = self._outputs(networks, data.features) or self.probe.zeros(len(data))
        return self.probe(data.points, outputs, fewest, self.structure.tightening)

    def tally(self, networks: Networks, data: Points) -> Tally:
        optimal = data.solutions.cost
        return Tally(self.problem.t_max).add(
            judge(self.problem, data.points, optimal, self.steps(networks, data)), optimal
        )

    def epoch_metrics(self, networks: Networks) -> dict[str, float]:
        count = min(_EPOCH_POINTS, _EPOCH_FLOATS // max(self.probe.n_features, 1))
        return self._metrics(self.tally(networks, self.validation[:count]))

    def _metrics(self, tally: Tally) -> dict[str, float]:
        return {name: tally.mean(name) for name in ("t_p", "t_d", "gap")} | {"backup_rate": tally.backup_rate}

    def _outcome(self, networks: Networks, structure: Structure, result: Verdict, width: int, depth: int) -> Outcome:
        cost = self._cost(structure, width, depth)
        return Outcome(networks, {"structure": asdict(structure), "result": result | {"cost": cost}})

    def _for_the_loop(
        self, trial: Trial, answer: Callable[[Array], dict[str, Array]], structure: Structure, result: Verdict
    ) -> tuple[Structure, Verdict]:
        """Where states are limited, a miss in the loop costs a whole solution, so more refinements are the cheaper.

        `answer` gives the networks' outputs for some features.
        """
        if not (result["certified"] and self._visited):
            return structure, result
        points = self._visited.points[:_LOOP_POINTS]
        outputs = answer(trial.probe.features(points))

        def missed(chosen: Array, refinements: int) -> Array:
            own = {role: values[chosen] for role, values in outputs.items()}
            steps = trial.probe.run(points[chosen], own, replace(structure, refinements=refinements))[0]
            return np.asarray(chosen[~steps.certified])

        refinements = structure.refinements
        left = missed(np.arange(len(points)), refinements)
        if self.problem.constraints and len(left):
            hopeless = missed(left, trial.most)
            while len(np.setdiff1d(left, hopeless)) > self.project.params.epsilon * len(points):
                refinements += 1
                left = missed(left, refinements)
        return replace(structure, refinements=refinements), result | {"loop_backup_rate": len(left) / len(points)}

    def _outputs(self, networks: Networks, features: Array) -> dict[str, Array]:
        calls = policy_of(self.structure).inputs(self.problem, self.structure)[0]
        return {role: evaluate(network, features, calls) for role, network in networks.items()}

    def _training_examples(self, share: float) -> Examples:
        """A share of the points of the box, and the same of those that the loop visits."""
        parts = [part for part in (self._train, self._visited) if part]
        kept = [slice(max(1, round(share * len(part.points)))) for part in parts]
        points = np.concatenate([part.points[own] for part, own in zip(parts, kept, strict=True)])
        solutions = Solutions.joined([part.solutions[own] for part, own in zip(parts, kept, strict=True)])
        return Examples(self.problem, points, solutions)

    def _training_points(self, probe: Probe, most_floats: int) -> Points:
        """Those at which the networks are asked, of as many as have so many features."""
        count = sum(len(part.points) for part in (self._train, self._visited) if part)
        examples = self._training_examples(min(1.0, max(1, most_floats // max(probe.n_features, 1)) / count))
        return Points(examples.points, examples.solutions, probe.features(examples.points)).asked

    @cached_property
    def _sizes(self) -> set[tuple[int, int]]:
        sizes = list(itertools.product(self.settings.widths, self.settings.depths))
        if not sizes or not all(isinstance(n, int) and n >= 1 for size in sizes for n in size):
            raise InputError("conf/sweep: widths and depths must be lists of positive whole numbers")
        return set(sizes)

    @cached_property
    def _train(self) -> Examples:
        return self.examples("train")

    @cached_property
    def _visited(self) -> Examples | None:
        row = read_index(self.project.data / "solutions")["sets"].get(VISITED)
        return self.examples(VISITED) if row and row["points"] > row["infeasible"] + row["unsolved"] else None

    @cached_property
    def _demands(self) -> SweepDemands:
        """t_p and t_d may each be exceeded at the guarantee's share of the points, less the margin."""
        params, row = self.project.params, read_index(self.project.data / "solutions")["sets"]["certification"]
        count, goals = row["points"] - row["infeasible"], self.settings.goals
        misses = allowed_misses(count, params.epsilon, params.beta)
        return SweepDemands(
            allowed_share=float(self.settings.margin * misses / count),
            backup_goal=float(goals.backup_share * params.epsilon),
            suboptimality_goal=goals.suboptimality_share,
            refinements=self._most_refinements,
            tightenings=self.settings.tightenings,
            held_out=count,
            fatal_misses=misses,
        )

    @cached_property
    def _most_refinements(self) -> ByName:
        return ByName({policy_name(name): most for name, most in (self.settings.get("refinements") or {}).items()})

    @cached_property
    def _cost_model(self) -> CostModel:
        model: CostModel = instantiate(self.settings.cost, "conf/sweep")
        return model

    def _refinement_cost(self, structure: Structure) -> float:
        return policy_of(structure).refinement_cost(self.problem, structure, self._cost_model)

    def _cost(self, structure: Structure, width: int, depth: int) -> float:
        networks = self._cost_model.networks(self.problem, structure, width, depth) if width else 0.0
        share = getattr(policy_of(structure), "usual_share", 1.0)
        return networks + structure.refinements * share * self._refinement_cost(structure)
