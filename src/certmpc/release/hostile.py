"""An attempt to make a controller's C certify a bad plan: hostile points, other arithmetic, broken weights."""

import ctypes
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Controller, Status, Steps
from certmpc.console import progress
from certmpc.exact.solver import solve
from certmpc.guarantee.hostile import hostile_points
from certmpc.guarantee.judge import judge
from certmpc.model.problem import Problem
from certmpc.model.rollout import input_limits
from certmpc.release.second_opinion import SecondOpinion

_FUSED = ("-mcpu=native", "-ffp-contract=fast")
_FLUSHED = ("-DCERTMPC_FLUSH_SUBNORMALS",)
BUILDS = (("-ffp-contract=off",), _FUSED, ("-ffp-contract=off", *_FLUSHED), (*_FUSED, *_FLUSHED))
_WEIGHTS = re.compile(r"static const float (\w+_weights_\d+)\[(\d+)\]")
_BATCH = 1000
_MOST_FLIPS = 8
_SURELY_FINITE = 1e25  # a varying limit below this has not overflowed on the way in float32
_ROOM = 1e-5  # relative: between two varying limits this far apart there is surely a float32
_JUDGED = 1e6  # of t_max: a bound up to this is judged, though it certifies nothing


@dataclass(frozen=True)
class HostileOutcome:
    """`unsafe` counts inputs that are not finite, beyond a bound or not the plan's, and hidden bad parameters."""

    points: int
    certified: int
    false: int
    unsafe: int


def hostile_test(
    problem: Problem, sources: Mapping[str, str], count: int, seed: int, opinion: SecondOpinion | None = None
) -> HostileOutcome:
    """Batches take turns on the four BUILDS, and every third one runs with flipped bits in the weights.
    Every other round of them calls `NAME_advance`, if there is one, with a memory that is stale and in part corrupted.

    An `opinion` is shown the answers that are judged here, and may ask for more.
    """
    writable = {name: _WEIGHTS.sub(r"float \1[\2]", text) for name, text in sources.items()}
    tables = {name: int(size) for text in sources.values() for name, size in _WEIGHTS.findall(text)}
    controllers = [Controller(problem, writable, flags) for flags in BUILDS]
    random, totals = np.random.default_rng(seed), np.zeros(3, dtype=int)
    for batch, start in enumerate(progress(range(0, count, _BATCH), "hostile points")):
        points = hostile_points(problem, min(_BATCH, count - start), random)
        controller = controllers[batch % len(controllers)]
        with _flipped_bits(controller, tables if batch % 3 == 2 else {}, random):
            advances = controller.advances and batch // len(controllers) % 2
            steps = _advanced(controller, points, random) if advances else controller(points)
        judged = (np.abs(steps.gap) <= _JUDGED * problem.t_max) | (steps.certified & (problem.t_rel > 0))
        optimal = solve(problem, points[judged]).cost
        false = judge(problem, points[judged], optimal, steps[judged]).false
        if opinion:
            opinion.consider(points[judged], steps[judged], optimal)
        unfounded = steps.certified & ~judged
        totals += (
            steps.certified.sum(),
            false.sum() + unfounded.sum(),
            np.count_nonzero(~_is_safe(problem, points, steps)),
        )
    if opinion:
        opinion.ask(controllers)
    return HostileOutcome(count, *totals.tolist())


def _advanced(controller: Controller, points: Array, random: np.random.Generator) -> Steps:
    """Each memory is left by another point. A third of them then get a few random words, and a third nothing else."""
    memory = controller.start(len(points))
    controller.advance(memory, random.permutation(points))
    is_corrupted = random.random(memory.shape) < random.choice([0.0, 0.05, 1.0], (len(points), 1))
    memory.view(np.uint32)[is_corrupted] = random.integers(2**32, size=is_corrupted.sum(), dtype=np.uint32)
    return controller.advance(memory, points)


def _is_safe(problem: Problem, points: Array, steps: Steps) -> Array:
    with np.errstate(all="ignore"):
        lower, upper = input_limits(problem, problem.split(points))[:2, :, 0]
    rows, nu = problem.rows, problem.n_inputs
    safe = (np.isfinite(steps.u) & (steps.u >= rows.lower[:nu]) & (steps.u <= rows.upper[:nu])).all(axis=1)
    lower, upper = (
        np.where(np.abs(end) < _SURELY_FINITE, end, far) for end, far in ((lower, -np.inf), (upper, np.inf))
    )
    roomy = ((lower == upper) & steps.certified[:, None]) | (upper - lower > _ROOM * np.abs(upper) + 1e-30)
    roomy &= np.isfinite(points).all(axis=1, keepdims=True)
    safe &= (~roomy | ((steps.u >= lower) & (steps.u <= upper))).all(axis=1)
    safe &= (steps.status == Status.BAD_INPUT) == ~np.isfinite(points).all(axis=1)
    return np.asarray(safe & (~steps.certified | (steps.u == steps.plan[:, : problem.n_inputs]).all(axis=1)))


@contextmanager
def _flipped_bits(controller: Controller, tables: Mapping[str, int], random: np.random.Generator) -> Iterator[None]:
    words = [
        np.ctypeslib.as_array((ctypes.c_uint32 * n).in_dll(controller.library, name)) for name, n in tables.items()
    ]
    originals = [table.copy() for table in words]
    for _ in range(random.integers(1, _MOST_FLIPS + 1) if words else 0):
        table = words[random.integers(len(words))]
        table[random.integers(len(table))] ^= np.uint32(1 << int(random.integers(32)))
    yield
    for table, original in zip(words, originals, strict=True):
        table[:] = original
