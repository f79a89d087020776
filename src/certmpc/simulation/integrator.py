"""Many copies of one differential equation, stiff or not, each with a step size of its own.

The method is the exponential Rosenbrock pair exprb43, of Hochbruck, Ostermann and Schweitzer. It follows the equation's
linearisation exactly, so only what is nonlinear shortens its steps. SciPy's integrators take one system at a time,
which is too slow for thousands of episodes.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from certmpc.arrays import Array

# From states (..., N, n), and the numbers (N,) of their copies, to their derivatives.
Slope: TypeAlias = Callable[[Array, Array], Array]

TOLERANCE = 1e-7  # of a step's estimated error, as a share of each state's size
_NUDGE = 1e-6  # of that size, for the Jacobian. Above the tolerance, so that a jump in the slope is not missed
_SHORTEST = 1e-13  # of the duration
_PATIENCE = 1000  # tries in one call, at the full accuracy
_TRIES_TO_LOOSEN = 10  # the tolerance tenfold, once the patience has run out
_MOST_EXTRA_TRIES = 200
_TERMS = 11  # of the series, which is summed for a matrix of this norm:
_SMALL = 0.2
_ORDERS = np.arange(5)
_SERIES = np.array([[1 / math.factorial(j + k) for j in range(_TERMS)] for k in _ORDERS])
_DOUBLING = np.array([[1 / math.factorial(k - j) if 1 <= j <= k else 0.0 for j in _ORDERS] for k in _ORDERS])


class Integrator:
    """A copy that needs too many steps goes on with a looser tolerance. `loosest` has each one's worst."""

    def __init__(self, count: int) -> None:
        self.loosest = np.full(count, TOLERANCE)
        self._lengths = np.full(count, np.inf)  # of the next step to try

    def advance(self, slope: Slope, copies: Array, states: Array, sizes: Array, duration: float) -> Array:
        """The states (N, n) after the duration. They are NaN for a copy whose solution is not finite that long."""
        states = states.copy()
        left = np.full(len(states), duration)
        going = np.arange(len(states))
        for attempt in range(_PATIENCE + _MOST_EXTRA_TRIES):
            own = copies[going]
            tolerance = TOLERANCE * 10.0 ** max(0.0, (attempt - _PATIENCE) / _TRIES_TO_LOOSEN)
            lengths = left[going] / np.maximum(np.ceil(left[going] / self._lengths[own] - 1e-9), 1.0)
            with np.errstate(all="ignore"):
                following, errors = _step(slope, own, states[going], sizes[going], lengths)
                excess = np.nan_to_num(errors / tolerance, nan=np.inf, posinf=np.inf)
                self._lengths[own] = lengths * np.clip(0.85 * excess**-0.25, 0.2, 5.0)
            good = excess <= 1
            states[going[good]] = following[good]
            left[going[good]] -= lengths[good]
            self.loosest[own[good]] = np.maximum(self.loosest[own[good]], errors[good])
            going = going[(left[going] > 0) & (self._lengths[own] > _SHORTEST * duration)]
            if not len(going):
                break
        states[left > 0] = np.nan
        return states


def _step(slope: Slope, copies: Array, states: Array, sizes: Array, lengths: Array) -> tuple[Array, Array]:
    """The states after one step, and each copy's largest error. Inside, time is in steps and a state in its size."""
    n = states.shape[1]
    sizes = np.maximum(sizes, 1e-3 * np.abs(states))

    def rate(change: Array) -> Array:
        return np.asarray(slope(states + change * sizes, copies) * lengths[:, None] / sizes)

    rates = rate(_NUDGE * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])[:, None])
    first = rates[0]
    jacobian = np.moveaxis(rates[1 : n + 1] - rates[n + 1 :], 0, -1) / (2 * _NUDGE)
    jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
    half = _phi(jacobian / 2)
    whole = _doubled(half)

    def remainder(change: Array) -> Array:
        """What the linearisation leaves out."""
        return np.asarray(rate(change) - first - np.matvec(jacobian, change))

    midway = remainder(np.matvec(half[1], first) / 2)
    last = remainder(np.matvec(whole[1], first + midway))
    error = np.matvec(whole[4], 12 * last - 48 * midway)
    change = np.matvec(whole[1], first) + np.matvec(whole[3], 16 * midway - 2 * last) + error
    return states + change * sizes, np.abs(error + 0 * change).max(axis=1)


def _phi(matrices: Array) -> Array:
    """(5, N, n, n): exp(Z), and phi_k(Z) = sum of Z^j / (j + k)! for k = 1..4, by scaling and squaring."""
    norms = np.abs(matrices).sum(axis=2).max(axis=1)
    halvings = np.ceil(np.log2(np.clip(norms / _SMALL, 1.0, 2.0**60))).astype(int)
    small = matrices / 2.0 ** halvings[:, None, None]
    powers = np.empty((_TERMS, *small.shape))
    powers[0] = np.eye(small.shape[1])
    for j in range(1, _TERMS):
        np.matmul(powers[j - 1], small, out=powers[j])
    functions = (_SERIES @ powers.reshape(_TERMS, -1)).reshape(-1, *small.shape)
    for done in range(halvings.max()):
        functions = np.where((halvings > done)[:, None, None], _doubled(functions), functions)
    return functions


def _doubled(functions: Array) -> Array:
    """Those of 2 Z, from those of Z."""
    lower = (_DOUBLING @ functions.reshape(len(_ORDERS), -1)).reshape(functions.shape)
    return np.asarray((functions[0] @ functions + lower) / 2.0 ** _ORDERS[:, None, None, None])
