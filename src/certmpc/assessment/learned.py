"""The candidates of a policy that learns its solver: a table of constants, with or without a network."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.assessment.assessor import NO_NETWORK, Assessor, Outcome, Report
from certmpc.assessment.trial import Points, Trial
from certmpc.guarantee.judge import allowance, judge
from certmpc.guarantee.tally import Tally
from certmpc.policy import policy_of
from certmpc.policy.cost import weight_bytes
from certmpc.policy.networks import evaluate
from certmpc.policy.protocol import Examples, LearnsItsSolver, UnrolledSolver
from certmpc.project import Project
from certmpc.training.learner import DivergedError, LearnedSolver, Networks, SolverLesson

_TRAINING_FLOATS = 32_000_000  # of features
_EPOCH_POINTS = 1000  # of the validation set, which are judged after every epoch
_SPARE_ITERATIONS = 5  # the most that are tried beyond those that training aimed at
_DEFAULTS = {"learned_spacing": 0.5, "weight_bytes": 32_000}  # for a conf/sweep of an earlier release


class SolverAssessor(Assessor):
    """For a `SolverLearner`. With a policy that has no solver to learn, it does what its base does.

    `trial` stays that of the solver that is not learned. It sets the tightening, tells which points are beyond any
    solver, and is the candidate without a network if training fails.
    """

    def __init__(self, project: Project, passed_over: tuple[str, ...] = ()) -> None:
        super().__init__(project, passed_over)
        self._latest: LearnedSolver | None = None  # while one is trained

    @cached_property
    def learned(self) -> Trial | None:
        policy = policy_of(self.structure)
        if not (isinstance(policy, LearnsItsSolver) and self.structure.networks(self.problem)):
            return None
        plain = replace(self.structure, tightening=self.trial.ceiling[0].tightening)
        structure = policy.learned(self._training_examples(1.0), plain)
        return Trial(self.checker, structure, self.trial.examples, self._demands)

    def ladder(self) -> list[tuple[float, int, int]]:
        """No network that costs more than an iteration, unless all do. Of those that cost alike, the deepest."""
        if not self.learned:
            return super().ladder()
        settings = {key: self.settings.get(key, default) for key, default in _DEFAULTS.items()}
        structure = replace(self.learned.structure, refinements=self.learned.fewest)
        sizes = [
            size for size in self._sizes if weight_bytes(self.problem, structure, *size) <= settings["weight_bytes"]
        ]
        iteration = self._refinement_cost(structure)
        spacing = settings["learned_spacing"] * iteration
        without = self._cost(structure, *NO_NETWORK)
        sizes = [size for size in sizes if self._cost(structure, *size) <= without + iteration] or sorted(sizes)[:1]
        ladder: list[tuple[float, int, int]] = []
        for width, depth in sorted(sizes, key=lambda size: size[::-1], reverse=True):
            floor = self._cost(structure, width, depth)
            if not ladder or floor <= ladder[-1][0] - spacing:
                ladder.append((floor, width, depth))
        return [(without, *NO_NETWORK), *reversed(ladder)]

    def fit(self, learner: Any, width: int, depth: int, report: Report) -> Outcome:
        if not self.learned:
            return super().fit(learner, width, depth, report)
        if (width, depth) != NO_NETWORK:
            return self._fit_solver(learner, width, depth, report)
        try:
            outcome = self._fit_solver(learner, width, depth, report)
        except DivergedError:
            return super().fit(learner, width, depth, report)
        if outcome.record["result"]["meets_goals"]:
            return outcome
        return min(outcome, super().fit(learner, width, depth, report), key=_rank)

    def epoch_metrics(self, networks: Networks) -> dict[str, float]:
        """After the iterations that are being trained."""
        if not (self.learned and self._latest):
            return super().epoch_metrics(networks)
        data = self.learned.validation[:_EPOCH_POINTS]
        tuned = replace(self.learned.structure, table=self._latest.table, refinements=self._latest.iterations)
        steps = self.learned.probe.run(data.points, self._answers(networks, data.features), tuned)[0]
        optimal = data.solutions.cost
        return self._metrics(Tally(self.problem.t_max).add(judge(self.problem, data.points, optimal, steps), optimal))

    def _fit_solver(self, learner: Any, width: int, depth: int, report: Report) -> Outcome:
        assert self.learned
        trial = self.learned

        def note(solver: LearnedSolver, loss: float) -> None:
            self._latest = solver
            report(solver.networks, loss)

        data = self._asked
        given = self.problem, trial.structure, data.points, allowance(self.problem, data.solutions.cost), data.features
        lesson = SolverLesson(*given, self._solver, trial.probe.features, self._is_hopeless, note)
        try:
            found = learner.fit_solver(lesson, width, depth, self.project.params.seed)
        finally:
            self._latest = None
        outputs = self._answers(found.networks, trial.validation.features)
        most = min(trial.most, found.iterations + _SPARE_ITERATIONS)
        structure = replace(trial.structure, table=found.table, refinements=most)
        structure, result = trial.fewest_refinements(outputs, structure, guess=found.iterations)
        structure, result = self._for_the_loop(
            trial, lambda seen: self._answers(found.networks, seen), structure, result
        )
        if not width:
            structure = replace(structure, priced_rows=(), columns=(), seen_slots=())
        return self._outcome(found.networks, structure, result, width, depth)

    def _answers(self, networks: Networks, features: Array) -> dict[str, Array]:
        """Outputs of zero leave the start to the table, exactly as a controller without a network does."""
        assert self.learned
        outputs = {role: evaluate(network, features) for role, network in networks.items()}
        return outputs or self.learned.probe.zeros(len(features))

    def _is_hopeless(self, points: Array) -> Array:
        return ~self.probe.run(points, self.probe.zeros(len(points)), self.trial.ceiling[0])[0].certified

    @cached_property
    def _asked(self) -> Points:
        assert self.learned
        return self._training_points(self.learned.probe, _TRAINING_FLOATS)

    @cached_property
    def _solver(self) -> UnrolledSolver:
        policy = policy_of(self.structure)
        assert self.learned and isinstance(policy, LearnsItsSolver)
        examples = Examples(self.problem, self._asked.points, self._asked.solutions)
        return policy.unrolled(self.checker, self.learned.structure, examples)


def _rank(outcome: Outcome) -> tuple[bool, bool, float]:
    result = outcome.record["result"]
    return not result["certified"], not result["meets_goals"], result["cost"] if result["certified"] else np.inf
