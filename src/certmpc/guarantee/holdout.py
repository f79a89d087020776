"""The hold-out guarantee: order statistics of a frozen controller on fresh, independent points."""

import math
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import InputError


@dataclass(frozen=True)
class Guarantee:
    """With confidence 1 - beta, a share of at least 1 - epsilon of the sampled distribution has a feasible
    plan within t_p of optimal, and a dual bound within t_d. If t_p + t_d <= t_max, those need no backup."""

    method: str
    t_p: float
    t_d: float
    t_max: float
    epsilon: float
    beta: float
    samples: int

    @property
    def certified(self) -> bool:
        return self.t_p + self.t_d <= self.t_max


def fewest_samples(epsilon: float, beta: float) -> int:
    """The smallest N for which the maximum, k = 1, is a valid bound at these levels."""
    return math.ceil(math.log(beta) / math.log1p(-epsilon))


def order(samples: int, epsilon: float, beta: float) -> int:
    """The largest k with BinomialCDF(k - 1; samples, epsilon) <= beta; 0 if there is none."""
    from scipy.special import bdtr  # scipy.stats takes a second to import

    counts = np.arange(min(int(samples * epsilon) + 1, samples) + 1)
    return int(np.count_nonzero(bdtr(counts, samples, epsilon) <= beta))


def risk_of_refusal(misses: int, points: int, samples: int, k: int) -> float:
    """The chance of k or more misses at `samples` fresh points, after so many at others. The prior is uniform."""
    from scipy.stats import betabinom

    return float(betabinom.sf(k - 1, samples, misses + 1, points - misses + 1))


def kth_largest(values: Array, k: int) -> float:
    return float(np.partition(values, -k)[-k])


def hold_out(primal: Array, dual: Array, samples: int, t_max: float, epsilon: float, beta: float) -> Guarantee:
    """The guarantee from the primal and dual suboptimalities of `samples` points, or their largest ones.

    Each side gets half of epsilon and half of beta.
    """
    k = allowed_misses(samples, epsilon, beta)
    return Guarantee("hold-out", kth_largest(primal, k), kth_largest(dual, k), t_max, epsilon, beta, samples)


def allowed_misses(samples: int, epsilon: float, beta: float) -> int:
    """The k for which t_p* and t_d* are the k-th largest. Raises if the points are too few for any."""
    k = order(samples, epsilon / 2, beta / 2)
    if k == 0:
        raise InputError(
            f"params.yaml: samples.certification: epsilon = {epsilon:g} and beta = {beta:g} need at least "
            f"{fewest_samples(epsilon / 2, beta / 2):,} feasible points, and there are {samples:,}"
        )
    return k
