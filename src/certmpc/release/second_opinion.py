"""The answers of a stress test in which a fault is most likely, judged again from the problem file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Status, Steps
from certmpc.console import progress
from certmpc.io.table import point_text
from certmpc.model.problem import Problem
from certmpc.model.rollout import roll_out, row_limits
from certmpc.opinion.judge import Fault, Judge
from certmpc.opinion.places import placed_points
from certmpc.opinion.reading import Reading

_DRAWS = 32  # at each place
_INPUTS = 4  # for each plan that is judged, so many more answers have only their input judged
_WORK = 6000  # plans x (steps + moves), by default
_FEWEST = 20
_MOST = 500
_SHOWN = 5
_MOST_MOVES, _MOST_FLAT_MOVES = 600, 100  # for which plans are judged by default: a longer one may take minutes


class _Answer(NamedTuple):
    point: Array
    step: Steps  # of one row


@dataclass
class Findings:
    """`false_certificates` and `unsafe` count answers. `faults` has the first few of each, with their points."""

    plans: int = 0
    inputs: int = 0
    false_certificates: int = 0
    unsafe: int = 0
    left_out: list[str] = field(default_factory=list)
    faults: list[dict[str, Any]] = field(default_factory=list)


class SecondOpinion:
    """Judges up to `count` plans; by default fewer for a longer horizon. `problem` only helps to choose which."""

    def __init__(self, problem: Problem, file: Path, count: int | None = None, seed: int = 0) -> None:
        self.problem = problem
        self.reading = Reading(file)
        self.count = min(max(_WORK // (problem.horizon + problem.n_free), _FEWEST), _MOST) if count is None else count
        most = _MOST_FLAT_MOVES if problem.flat_inputs else _MOST_MOVES
        self.judges_plans = count is not None or problem.n_free <= most
        self.random = np.random.default_rng([seed, 1])
        self._tightest: dict[str, list[tuple[float, _Answer]]] = {}
        self._placed: list[_Answer] = []
        self._inputs: list[_Answer] = []

    def consider(self, points: Array, steps: Steps, optimal: Array) -> None:
        """Keep the certified answers with the least room: to a hard limit, in the gap, and in the allowance."""
        chosen = np.flatnonzero(steps.certified)
        points, steps, optimal = points[chosen], steps[chosen], optimal[chosen]
        slack, cost = self._slack_and_cost(points, steps)
        with np.errstate(all="ignore"):
            rooms = {
                "limit": slack,
                "gap": (steps.gap - (cost - optimal)) / (np.abs(optimal) + self.problem.t_max),
                "allowance": -steps.gap / (self.problem.t_max + self.problem.t_rel * np.maximum(optimal, 0.0)),
            }
        for key, room in rooms.items():
            room = np.where(np.isnan(room), -np.inf, room)  # where float64 finds no plan at all
            least = [i for i in np.argsort(room)[: self.count] if room[i] < np.inf]
            kept = self._tightest.get(key, []) + [(room[i], _answer(points, steps, i)) for i in least]
            self._tightest[key] = sorted(kept, key=lambda pair: pair[0])[: self.count]

    def ask(self, controllers: Sequence[Callable[[Array], Steps]]) -> None:
        """Run points that are placed from the file. Of each place's, keep the plan that is nearest to a hard limit."""
        problem = self.problem
        groups = placed_points(self.reading, problem.columns, problem.ranges, _DRAWS, self.random)
        answers = [controllers[i % len(controllers)](points) for i, points in enumerate(groups)]
        for points, steps in zip(groups, answers, strict=True):
            claimed = np.flatnonzero(steps.certified if steps.certified.any() else np.isfinite(steps.gap))
            if len(claimed):
                i = claimed[np.argmin(self._slack_and_cost(points[claimed], steps[claimed])[0])]
                self._placed.append(_answer(points, steps, i))

        # A limit can only be seen to fail where the input is pushed against it.
        extremes = [_extremes_first(steps.u) for steps in answers]
        for rank in range(_DRAWS):
            for points, steps, order in zip(groups, answers, extremes, strict=True):
                if len(self._inputs) < _INPUTS * self.count:
                    self._inputs.append(_answer(points, steps, order[rank]))

    def findings(self) -> Findings:
        findings = Findings(left_out=[f"the gap, since {doubt}" for doubt in self.reading.cost_doubts])
        plans = self._plans()
        if not self.judges_plans:
            findings.left_out.append("the plans, which are too long to judge unless --second-opinion asks for it")
        undecided = 0
        for number, (point, step) in enumerate(progress(plans + self._inputs, "second opinion")):
            judge = Judge(self.reading, self.problem.columns, point)
            certified = bool(step.certified[0])
            findings.inputs += 1
            if faults := judge.input_faults(certified, step.u[0], step.plan[0]):
                findings.unsafe += 1
                findings.faults += [_described(faults[0], judge, step)] * (findings.unsafe <= _SHOWN)
            if number >= len(plans) or not self.judges_plans:
                continue
            try:
                faults = judge.plan_faults(certified, step.plan[0], float(step.gap[0]))
            except ArithmeticError:
                undecided += 1
                continue
            findings.plans += 1
            if faults:
                findings.false_certificates += 1
                findings.faults += [_described(faults[0], judge, step)] * (findings.false_certificates <= _SHOWN)
        if undecided:
            findings.left_out.append(f"{undecided} plans, whose cost or optimum it could not work out")
        return findings

    def _plans(self) -> list[_Answer]:
        """Placed points get three turns in six, and each kind of room gets one."""
        ranked = [(i / 3, answer) for i, answer in enumerate(self._placed)]
        ranked += [(i, answer) for kept in self._tightest.values() for i, (_, answer) in enumerate(kept)]
        distinct = {answer.point.tobytes(): answer for _, answer in sorted(ranked, key=lambda pair: pair[0])}
        return list(distinct.values())[: self.count]

    def _slack_and_cost(self, points: Array, steps: Steps) -> tuple[Array, Array]:
        """By certmpc's own model. The slack is the least of a hard constraint, over that row's spread in these points.

        The inputs' own limits are left out: most plans are on one.
        """
        problem = self.problem
        rows = problem.rows
        hard = ~rows.soft & (np.arange(len(rows)) >= problem.n_input_rows)
        if not len(points):
            return np.empty(0), np.empty(0)
        with np.errstate(all="ignore"):
            rollout = roll_out(problem, points, steps.plan)
            lower, upper = row_limits(problem, points)
            slack = (np.minimum(rollout.values - lower, upper - rollout.values) + rows.tolerance)[:, hard]
            spread = np.abs(slack).mean(axis=0) + np.finfo(float).tiny
            return (slack / spread).min(axis=1, initial=np.inf), rollout.cost


def _answer(points: Array, steps: Steps, i: int) -> _Answer:
    """A copy, so that the batch can be freed."""
    return _Answer(points[i].copy(), steps[np.array([i])])


def _extremes_first(u: Array) -> list[int]:
    """The numbers of the rows, starting with those at which an input is greatest or least."""
    return list(dict.fromkeys([*u.argmax(axis=0).tolist(), *u.argmin(axis=0).tolist(), *range(len(u))]))


def _described(fault: Fault, judge: Judge, step: Steps) -> dict[str, Any]:
    """JSON has no number for NaN and infinity, so those are text."""
    return {
        "fault": fault.text,
        "status": Status(step.status[0]).name.lower(),
        "point": {name: value if np.isfinite(value) else str(value) for name, value in judge.point.items()},
        "csv": point_text(list(judge.point), np.array(list(judge.point.values()))),
    }
