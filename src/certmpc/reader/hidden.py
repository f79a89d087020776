"""The ranges of a transfer function's hidden states: what its sources can drive them to. They only guide sampling."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from certmpc.arrays import Array
from certmpc.model.problem import Signal
from certmpc.reader.transfer import Transfer

_SETTLED = 10.0  # time constants
_MOST_STEPS = 5_000
_HORIZONS = 2  # for which an integrator is driven


def hidden_states(
    transfer: Transfer, range_of: Callable[[str], tuple[float, float]], wanted: Mapping[str, float], horizon: int
) -> Iterator[Signal]:
    """`range_of` is asked for the inputs and disturbances. `wanted` has the largest reference of some signals."""

    def of_sample(name: str) -> tuple[float, float]:
        return range_of(transfer.pasts.get(name, name.partition("@")[0]))

    for signal, blocks in transfer.blocks.items():
        for states in blocks:
            forms = [transfer.next_states[state] for state in states]
            samples = sorted({name for form in forms for name in form.signals}.difference(states))
            factors = np.array([[form.factor(name).value for name in (*states, *samples)] for form in forms], float)
            a, b = np.hsplit(factors, [len(states)])
            ends = reach(a, b, [of_sample(name) for name in samples], horizon, wanted.get(signal, 0.0))
            yield from (Signal(name, low, high) for name, (low, high) in zip(states, ends, strict=True))
    for name in transfer.pasts:
        yield Signal(name, *of_sample(name))


def reach(
    a: Array, b: Array, ranges: Sequence[tuple[float, float]], horizon: int, wanted: float = 0.0
) -> list[tuple[float, float]]:
    """Of each state of x+ = a x + b u, with each u within its range: the l1 norm of its impulse response.

    A plant that never settles is followed for a while from 0, and its first state reaches at least `wanted`.
    """
    rate = math.log(max(np.abs(np.linalg.eigvals(a)).max(), 1e-9))  # of growth, in a step
    settles = rate < -_SETTLED / _MOST_STEPS
    steps = _SETTLED / -rate + len(a) if settles else min(_HORIZONS * horizon, 1 / max(rate, 1e-9))
    low, high = np.array(ranges).reshape(-1, 2).T
    centre = np.zeros(len(a))
    radius = np.zeros(len(a))
    response = b
    for _ in range(math.ceil(steps)):
        centre += response @ (low + high) / 2
        radius += np.abs(response) @ (high - low) / 2
        response = a @ response
    if not settles:
        radius += np.abs(centre)
        radius[0] = max(radius[0], wanted)
        centre[:] = 0.0
    return [_rounded_outward(middle - half, middle + half) for middle, half in zip(centre, radius, strict=True)]


def _rounded_outward(low: float, high: float) -> tuple[float, float]:
    """To two digits of the width, so that every machine finds the same."""
    if not 0 < high - low < math.inf:
        return float(low), float(high)
    digits = 1 - math.floor(math.log10(high - low))
    scale = 10.0**digits
    return round(math.floor(low * scale + 1e-6) / scale, digits), round(math.ceil(high * scale - 1e-6) / scale, digits)
