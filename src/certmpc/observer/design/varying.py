"""The time-varying Kalman filter: whether it converges, and the covariance from which it starts."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from certmpc.arrays import Array
from certmpc.observer.design.numbers import LEAST_VARIANCE, FilterModel

_SEED = 1e-30  # process noise for a state that has none, without which a mode that grows is never corrected
_DOUBLINGS = 30
_LONGEST_CYCLE = 1024  # steps


class _Stretch(NamedTuple):
    """Some steps of the filter. They take a covariance P to noise + a (P^-1 + information)^-1 a'."""

    a: Array
    information: Array
    noise: Array

    def then(self, later: "_Stretch") -> "_Stretch":
        left = np.linalg.inv(np.eye(len(self.a)) + self.noise @ later.information)
        return _Stretch(
            later.a @ left @ self.a,
            self.information + self.a.T @ later.information @ left @ self.a,
            later.noise + later.a @ left @ self.noise @ later.a.T,
        )


def kept_share(model: FilterModel, scheduling: Array) -> float:
    """The share of its slowest error that the filter keeps in a step, on average. Infinite if it has no limit.

    The filter goes round the values (N, n_scheduling), and each sensor arrives as its `every` says. Its periodic
    Riccati equation is solved by doubling. A sensor's delay changes nothing here.
    """
    every = np.array([sensor.every for sensor in model.measurements])
    cycle = min(math.lcm(*every.tolist()), max(_LONGEST_CYCLE, int(every.max())))
    noise = np.diag(model.process_variances + _SEED)

    def steps(a: Array, c: Array) -> Iterable[_Stretch]:
        for k in range(cycle):
            arrived = c[k % every == 0]
            yield _Stretch(a, arrived.T @ arrived, noise)

    try:
        with np.errstate(all="ignore"):
            once = reduce(
                _Stretch.then, (step for a, c in zip(*model.scaled(scheduling), strict=True) for step in steps(a, c))
            )
            many = once
            for _ in range(_DOUBLINGS):
                many = many.then(many)
            closed = once.a @ np.linalg.inv(np.eye(len(noise)) + many.noise @ once.information)
            return float(np.abs(np.linalg.eigvals(closed)).max() ** (1 / (cycle * len(scheduling))))
    except np.linalg.LinAlgError:
        return math.inf


def factors(covariance: Array) -> Array:
    """Bierman's P = U D U', as the C stores it: column by column, with D in place of U's diagonal of ones."""
    from scipy.linalg import rq

    values, vectors = np.linalg.eigh(covariance)
    wide = np.hstack([vectors * np.sqrt(np.maximum(values, 0.0)), math.sqrt(LEAST_VARIANCE) * np.eye(len(values))])
    root = rq(wide, mode="economic")[0]
    both = root / np.diag(root)
    np.fill_diagonal(both, np.diag(root) ** 2)
    return np.asarray(both.T[np.tril_indices(len(values))])
