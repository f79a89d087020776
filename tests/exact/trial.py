"""A problem file, with points and candidate plans to put before its checker."""

import tempfile
from copy import copy
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import yaml
from exact.hazards import write_hazardous_problem
from exact.judge import Judge
from exact.problems import FEATURES, KEYS, KEYS_ALONE, KEYS_TOGETHER, features_of, write_random_problem

from certmpc import load_problem, solve
from certmpc.checker.recursion import Recursion
from certmpc.checker.sources import Checker
from certmpc.guarantee.referee import Referee
from certmpc.opinion.places import placed_points
from certmpc.opinion.reading import Reading
from certmpc.release.hostile import BUILDS

ALONE, TOGETHER = tuple(range(len(FEATURES))), (28, 29, 30, 31, 32, 33)
ALONE += tuple(range(KEYS_ALONE, KEYS_ALONE + len(KEYS)))
TOGETHER += (KEYS_TOGETHER + 5, KEYS_TOGETHER + 9, KEYS_TOGETHER + 27)
SEEDS = [*TOGETHER, *(pytest.param(seed, marks=pytest.mark.slow) for seed in ALONE)]
_ORDINARY, _HOSTILE, _PLACED = 6, 12, 6
_SPECIAL = [0.0, 0.0, 1e-45, -1e-45, 1e-39, -1e-39, 2e-38, -2e-38]
_TIGHTENINGS = (0.0, 0.02, 1.0, 4.0)
_PERTURBATIONS = (0.0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 1.0, 1e3)


@dataclass
class Verdict:
    answers: int
    bounded: int
    certified: int
    faults: list[str]


class Trial:
    def __init__(self, path, seed=0):
        self.reading, self.problem, self.seed = Reading(path), load_problem(path), seed
        self.checker, self.document = Checker(self.problem), yaml.safe_load(path.read_text("utf-8"))

    @cached_property
    def points(self):
        """Within the ranges, and then at their ends, at or next to 0, beyond them, and not finite."""
        random, (low, high) = np.random.default_rng([self.seed, 2]), self.problem.ranges
        points = random.uniform(low, high, (_ORDINARY + _HOSTILE, len(low)))
        unscheduled = np.array([column[0] not in "pq" for column in self.problem.columns])
        for i, point in enumerate(points[_ORDINARY:]):
            chosen = random.random(len(low)) < (0.5, 0.9)[i % 2]
            if i < 2:
                point[chosen] = np.where(random.random(len(low)) < 0.5, low, high)[chosen]
            elif i < 8:
                near = np.where(low * high <= 0, random.choice(_SPECIAL, len(low)), low)
                point[chosen] = near[chosen]
            elif i < 11:
                far = point + (high - low) * random.normal(size=len(low)) * (0.5, 2, 1e3)[i - 8]
                point[chosen & unscheduled] = far[chosen & unscheduled]
            else:
                point[random.integers(len(low))] = random.choice([np.nan, np.inf, -np.inf])
        return points.astype(np.float32)

    @property
    def ordinary(self):
        return self.points[:_ORDINARY]

    @cached_property
    def judges(self):
        return [Judge(self.reading, self.problem.columns, point) for point in self.points]

    @cached_property
    def candidates(self):
        """The number of the point, the plan and the multipliers: solutions, moved by amounts of every size."""
        problem, random = self.problem, np.random.default_rng([self.seed, 3])
        points = np.array([_solvable(problem, point) for point in self.points])
        solutions = [solve(problem, points, inward=self.checker.inward(t)) for t in _TIGHTENINGS]
        ranges = [fields["range"] for fields in self.document["inputs"].values()] + [[-1, 1]] * len(problem.variables)
        ranges = np.array(ranges * problem.horizon)
        width, plans, multipliers = ranges[:, 1] - ranges[:, 0], [], []
        for solution, size in [(s, 0.0) for s in solutions] + [(s, x) for s in solutions[::3] for x in _PERTURBATIONS]:
            anywhere = random.uniform(*ranges.T, solution.plan.shape)
            plan, dual = np.where(np.isnan(solution.plan), anywhere, solution.plan), np.nan_to_num(solution.multipliers)
            moved = random.random((2, len(points), 1)) < [[[0.8]], [[0.4]]]
            spread = np.abs(dual) + np.abs(dual).max(axis=1, keepdims=True) * (random.random(dual.shape) < 0.05)
            plans.append(plan + moved[0] * size * width * random.normal(size=plan.shape))
            multipliers.append(dual + moved[1] * size * spread * random.normal(size=dual.shape))
        for special in (_SPECIAL, [np.nan, np.inf, -3e38, 1e20]):
            plans += [plans[2], _sprinkled(random, plans[2], special)]
            multipliers += [_sprinkled(random, multipliers[2], special), multipliers[2]]
        return np.tile(np.arange(len(points)), len(plans)), np.vstack(plans), np.vstack(multipliers)

    def verdict(self, build, sources=None):
        referee = Referee(self.problem, sources or self.checker.sources(), BUILDS[build % len(BUILDS)])
        numbers, plans, multipliers = self.candidates
        answers = [referee(self.points[numbers], plans, multipliers, clip) for clip in (False, True)]
        return self.judged(numbers, answers)

    def judged(self, numbers, answers):
        faults = [
            f"{fault} (point {number})"
            for steps in answers
            for number, *answer in zip(numbers, steps.status, steps.u, steps.plan, steps.gap, strict=True)
            for fault in self.judges[number].faults(*answer)
        ]
        bounded = sum(int(np.isfinite(steps.gap).sum()) for steps in answers)
        certified = sum(int(steps.certified.sum()) for steps in answers)
        return Verdict(len(numbers) * len(answers), bounded, certified, faults)


class AimedTrial(Trial):
    """Of a hazardous problem. `aims` are values of its scheduling."""

    def __init__(self, path, aims, seed):
        super().__init__(path, seed)
        self.aims = aims

    @cached_property
    def points(self):
        """Within the ranges, then twice at each aim, and then where the second opinion would look."""
        problem, random = self.problem, np.random.default_rng([self.seed, 2])
        low, high = problem.ranges
        points = random.uniform(low, high, (2 * _ORDINARY + 2 * len(self.aims), len(low)))
        reference = problem.columns.index("z_ref")
        points[::2, reference] = random.choice([low[reference], high[reference]], len(points[::2]))
        points[2 * _ORDINARY :, problem.layout.scheduling.ravel()] = np.repeat(self.aims, 2)[:, None]
        placed = placed_points(self.reading, problem.columns, problem.ranges, 4, random)[:_PLACED]
        return np.vstack([points, placed[::2, 0], placed[1::2, 3]]).astype(np.float32)


def aimed(kind, seed):
    with tempfile.TemporaryDirectory() as folder:
        return AimedTrial(*write_hazardous_problem(Path(folder), kind, seed), seed)


@cache
def drawn(seed, long=False):
    with tempfile.TemporaryDirectory() as folder:
        return Trial(write_random_problem(Path(folder), seed, features_of(seed), long), seed)


@cache
def by_recursion(seed):
    """The same trial, with the recursion that only a long plan would get."""
    trial = copy(drawn(seed))
    trial.judges = drawn(seed).judges
    with patch("certmpc.checker.metric._ALWAYS_DENSE", 0), patch.object(Recursion, "products", 0):
        trial.checker = Checker(trial.problem)
    return trial


def _solvable(problem, point):
    """The point, or one within the ranges where the model has no value there."""
    point = np.where(np.isfinite(point), point, problem.ranges[0])
    try:
        solve(problem, point)
    except ValueError:
        return np.clip(point, *problem.ranges)
    return point


def _sprinkled(random, values, special):
    return np.where(random.random(values.shape) < 1.5 / values.shape[1], random.choice(special, values.shape), values)
