"""What float32 adds to the disturbance, in checker/templates/keeper.c.j2. Each bound has a safety factor."""

from dataclasses import dataclass

import numpy as np

from certmpc.algebra.enclosure import UNDERFLOW, UNIT_ROUNDOFF, gamma
from certmpc.arrays import Array
from certmpc.checker.limits import SHORTFALL_OF_INPUT, SHORTFALL_OF_RATE
from certmpc.checker.margins import SAFETY
from certmpc.invariance.plant import Plant
from certmpc.invariance.regulator import Regulator

_NEAR, _FAR, _MOST = 2.0, 4.0, 6.0  # times a column's reach


@dataclass(frozen=True)
class Rounding:
    """Three boxes, each (width,), and the errors within the largest.

    near      holds the invariant set, and a plan's constants
    far       holds each plan that is kept
    most      holds the plant, and all that the keeper computes

    grain     (width,) one rounding of a value or of its deviation
    surprise  (s,) how far the next state may be from the expected one, for the keeper to go on
    step      (s,) the disturbance in a step: that much, and the rounding of two predictions
    input     (u,) the error of the feedback, with that of its offset
    replay    (s,) the distance of a computed trajectory from the exact one under the same inputs
    inset     (limits,) what keeps a limit for the plant's own state, for a clipped input and for a replayed plan
    """

    near: Array
    far: Array
    most: Array
    grain: Array
    surprise: Array
    step: Array
    input: Array
    replay: Array
    inset: Array


def rounding_of(plant: Plant, regulator: Regulator, uncertainty: Array) -> Rounding:
    """`uncertainty` (s,) is the file's."""
    s, u, step = plant.s, plant.u, plant.step
    near, far, most = (np.append(factor * regulator.reach[:-1], 1.0) for factor in (_NEAR, _FAR, _MOST))
    most[plant.constants] = far[plant.constants] = near[plant.constants]
    grain = SAFETY * (UNIT_ROUNDOFF * (most + np.abs(plant.origin)) + UNDERFLOW)

    # A term has a rounding of its operand's deviation, one of its product, and fewer than n of its sums.
    terms = plant.step_map.pattern.sum(axis=1, keepdims=True)
    errors = step.error + gamma(terms + 1) * (step.size + step.error)
    prediction = SAFETY * (errors @ most + UNDERFLOW * (3 * terms[:, 0] + step.size.sum(axis=1) + most.sum()))

    # An offset is u - K s or L (constants, 1). The input is then K s + offset, and its origin is added last.
    given = [*plant.constants, -1]
    feedback = np.abs(regulator.gain) @ most[s]
    offset = np.maximum(most[u] + feedback, np.abs(regulator.feedforward) @ most[given])
    of_offset = gamma(max(len(s), len(given)) + 2) * offset
    flushed = UNDERFLOW * (np.abs(regulator.gain).sum(axis=1) + np.abs(regulator.feedforward).sum(axis=1))
    on_input = of_offset + gamma(len(s) + 2) * (feedback + offset) + 2 * flushed + 6 * plant.width * UNDERFLOW

    # The clip to a rate comes a few units in the last place early.
    clip = np.zeros(plant.width)
    for entry, column in zip(plant.problem.inputs, u, strict=False):
        rate = max((abs(end) for end in (entry.down, entry.up) if np.isfinite(end)), default=0.0)
        largest = most[column] + abs(plant.origin[column])  # and so beyond both bounds, if it has both
        shortfall = SHORTFALL_OF_RATE * rate + SHORTFALL_OF_INPUT * (largest + 2 * rate)
        clip[column] = SAFETY * (shortfall + UNIT_ROUNDOFF * (largest + rate)) * entry.rated + UNDERFLOW

    read = s + plant.held + plant.previewed
    surprise = uncertainty + 2 * grain[s] + step.size[:, read] @ grain[read] + step.size @ clip + prediction
    surprise = _float32_above(surprise * (1 + 4 * UNIT_ROUNDOFF))
    disturbance = surprise * (1 + 4 * UNIT_ROUNDOFF) + grain[s] + 2 * prediction
    replay = _replay(plant, prediction)
    doubt = grain + clip + np.pad(replay, (0, plant.width - len(s)))
    ends = np.nan_to_num([(own.lower, own.upper) for own in plant.limits], posinf=0.0, neginf=0.0).reshape(-1, 2)
    inset = plant.rows.size @ doubt + UNIT_ROUNDOFF * np.abs(ends).max(axis=1)
    return Rounding(near, far, most, grain, surprise, disturbance, SAFETY * on_input + grain[u], replay, inset)


def _replay(plant: Plant, prediction: Array) -> Array:
    """The predictions' errors, carried over the horizon by the open loop. What the scheduling varies adds to them."""
    a = plant.step.middle[:, plant.s]
    spread = plant.step.spread[:, plant.s]
    power = np.eye(len(a))
    powers: list[Array] = []
    sources: list[Array] = []
    error = worst = np.zeros(len(a))
    with np.errstate(all="ignore"):
        for _ in range(plant.problem.horizon):
            powers.append(np.abs(power))
            sources.insert(0, prediction + spread @ error)
            error = np.einsum("kij,kj->i", powers, sources)
            worst = np.maximum(worst, error)
            power = a @ power
    return worst


def _float32_above(values: Array) -> Array:
    return np.nextafter(values.astype(np.float32), np.float32(np.inf)).astype(np.float64)
