"""The paper's method in the stages: candidates are trained and judged on as many points as their size asks for."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from torch import nn

from certmpc.arrays import Array
from certmpc.assessment.assessor import Assessor, Outcome, Report
from certmpc.assessment.trial import Points
from certmpc.codegen.host import Steps
from certmpc.console import progress
from certmpc.controller.probe import Probe
from certmpc.data.shards import SHARD_POINTS, DataSet, read_index
from certmpc.errors import CertmpcError, InputError
from certmpc.guarantee.judge import judge
from certmpc.paper.guarantee import FAMILIES, AprioriDesign, AprioriGuarantee, Maxima
from certmpc.paper.minmax import Sample, Scan, Task
from certmpc.paper.radial import RadialBasis
from certmpc.policy import choose_structure
from certmpc.policy.networks import load_network
from certmpc.policy.protocol import Examples
from certmpc.policy.structure import Structure
from certmpc.project import Project
from certmpc.training.learner import Networks

_SPARE_POINTS = 100_000  # of the validation set


class AprioriAssessor(Assessor):
    """Whatever is not a weight comes from the validation set, which is independent of the training points."""

    def __init__(self, project: Project, passed_over: tuple[str, ...] = ()) -> None:
        super().__init__(project, passed_over)
        self.family = project.config.sweep.family
        soft = [constraint.label for constraint in self.problem.constraints if constraint.soft]
        if soft:
            raise InputError(
                f"params.yaml: trainer: the paper's learning problems have hard constraints only, and {soft[0]} is soft"
            )
        if self.problem.t_rel or self.problem.rows.tolerance.any():
            raise InputError("params.yaml: trainer: the a priori guarantee counts neither t_rel nor a tolerance")

    def require_hope(self) -> None:
        """The check stage has tried exact solutions, and the paper's policy adds nothing to its networks."""

    @cached_property
    def spare(self) -> Sample:
        return Sample(*DataSet(self.project.data, "validation").load(_SPARE_POINTS))

    @cached_property
    def structure(self) -> Structure:
        """The dual network has an output for each row that binds at a spare point, or for all rows if none does."""
        policy, solutions = self.project.config.policy, self.spare.solutions
        full = choose_structure(Examples(self.problem, self.spare.points, solutions), policy.plan, policy.dual)
        rows = zip(full.priced_rows, full.price_scales, strict=True)
        binding = {row: scale for row, scale in rows if solutions.multipliers[:, row].any()}
        return replace(full, priced_rows=tuple(binding), price_scales=tuple(binding.values())) if binding else full

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.checker, self.structure)

    @cached_property
    def validation(self) -> Points:
        examples = self.examples("validation")
        return Points(examples.points, examples.solutions, examples.points)

    @cached_property
    def available(self) -> int:
        row = _training_set(self.project)
        return int(row["points"] - row["infeasible"])

    @property
    def headline(self) -> str:
        return f"{self.family} networks under {FAMILIES[self.family]}, with {self.available:,} training points"

    def design(self, width: int, depth: int) -> AprioriDesign:
        return _design(self.project, self.structure, self.family, width, depth)

    def floor(self, width: int, depth: int) -> float:
        """A candidate's cost is the number of points that it needs."""
        return self.design(width, depth).samples

    def ladder(self) -> list[tuple[float, int, int]]:
        ladder = [rung for rung in super().ladder() if rung[0] <= self.available]
        if not ladder:
            raise InputError(self._shortage())
        return ladder

    def fit(self, learner: Any, width: int, depth: int, report: Report) -> Outcome:
        design, project = self.design(width, depth), self.project
        scanned: list[tuple[Networks, Maxima]] = []

        def training(role: str, most: int | None) -> Sample:
            return reduce(add, _training_points(project, design.spans[role][:most]))

        def scan(networks: Networks, most: int) -> Scan:
            maxima, offenders, badness = Maxima(design), self.spare[:0], np.empty(0)
            for sample in _training_points(project, range(design.samples)):
                steps = self.steps(networks, Points(sample.points, sample.solutions, sample.points))
                judgement = judge(self.problem, sample.points, sample.solutions.cost, steps)
                maxima.add(judgement)
                badness = np.append(badness, np.maximum(judgement.primal, judgement.dual))
                worst = np.argsort(-badness, kind="stable")[:most]
                offenders, badness = (offenders + sample)[worst], badness[worst]
            scanned.append((networks, maxima))
            return Scan(maxima.largest["primal"], maxima.largest["dual"], offenders)

        task = Task(self.problem, self.structure, self.checker.gap_metric, self.spare, training, scan, report)
        fit = learner.fit(task, width, depth, project.params.seed)
        _require_counted(fit.networks, design)
        if not scanned or scanned[-1][0] is not fit.networks:
            scan(fit.networks, 0)
        try:
            guarantee = scanned[-1][1].guarantee(fit.optima)
        except CertmpcError as error:
            return Outcome.failure(str(error))
        result = {
            "certified": guarantee.certified,
            "meets_goals": guarantee.certified,
            "t_p_star": guarantee.t_p,
            "t_d_star": guarantee.t_d,
            "backup_rate": self.tally(fit.networks, self.validation).backup_rate,
            "samples": design.samples,
            "cost": design.samples,
        }
        evidence = {"family": self.family, "optima": dict(fit.optima), "trained_on": _trained_on(project, design)}
        return Outcome(fit.networks, {"structure": asdict(self.structure), "result": result, "a_priori": evidence})

    def refusal(self, best: dict[str, Any], description: str) -> CertmpcError:
        head = f"no candidate certifies at t_max = {self.problem.t_max:g}. The best is\n  {description}\n"
        if len(self.ladder()) < len(super().ladder()):
            return InputError(head + self._shortage())
        return CertmpcError(
            f"{head}Add widths in conf/sweep/{self.project.params.sweep}.yaml, raise t_max, or use the default policy, "
            "sweep and trainer, whose plans are feasible by construction"
        )

    def _shortage(self) -> str:
        needed, width, depth = next(rung for rung in super().ladder() if rung[0] > self.available)
        drawn = _training_set(self.project)["points"]
        more = "" if drawn == self.available else f"; draw at least {needed * drawn / self.available:,.0f}"
        return (
            f"params.yaml: samples.train: width {width}, depth {depth} needs {needed:,} feasible points by "
            f"{FAMILIES[self.family]}, and there are {self.available:,}{more}"
        )


def certify_a_priori(
    project: Project, record: dict[str, Any], controller: Callable[[Array], Steps]
) -> AprioriGuarantee:
    """The winner's guarantee, from the compiled C on all of its training points, one shard at a time."""
    evidence, structure = record["a_priori"], Structure.from_json(record["structure"])
    design = _design(project, structure, evidence["family"], record["width"], record["depth"])
    _require_counted({role: load_network(project.winner / f"{role}.npz") for role in record["networks"]}, design)
    if evidence["trained_on"] != _trained_on(project, design):
        raise CertmpcError(
            "the winner was trained on other points than these settings give; `dvc repro` trains it again"
        )
    maxima = Maxima(design)
    shards = -(-design.samples // SHARD_POINTS)
    for sample in progress(_training_points(project, range(design.samples)), "train", shards):
        maxima.add(judge(project.problem, sample.points, sample.solutions.cost, controller(sample.points)))
    return maxima.guarantee(evidence["optima"])


def _design(project: Project, structure: Structure, family: str, width: int, depth: int) -> AprioriDesign:
    return AprioriDesign(project.problem, structure, family, width, depth, project.params.epsilon, project.params.beta)


def _training_set(project: Project) -> dict[str, Any]:
    return dict(read_index(project.data / "solutions")["sets"]["train"])


def _trained_on(project: Project, design: AprioriDesign) -> dict[str, Any]:
    spans = {role: [span.start, span.stop] for role, span in design.spans.items()}
    return {"sha256": _training_set(project)["sha256"], **spans}


def _training_points(project: Project, span: range) -> Iterator[Sample]:
    passed = 0
    for points, solutions in DataSet(project.data, "train").feasible(span.stop):
        yield Sample(points, solutions)[max(span.start - passed, 0) :]
        passed += len(points)


def _require_counted(networks: Networks, design: AprioriDesign) -> None:
    """The networks themselves must be those for which the sample size was computed."""
    for role, outputs in design.structure.networks(design.problem).items():
        network = networks[role]
        if design.family == "rbf":
            counted = isinstance(network, RadialBasis) and network.weights.shape == (design.width, outputs)
        else:
            layers = [m.out_features if isinstance(m, nn.Linear) else type(m) for m in network.children()]
            counted = layers == [*[design.width, nn.ReLU] * design.depth, outputs]
        if not counted:
            raise CertmpcError(
                f"the {role} network is not the {design.family} network of width {design.width} and depth "
                f"{design.depth} that {FAMILIES[design.family]} has counted"
            )
