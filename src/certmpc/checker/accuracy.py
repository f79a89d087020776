"""What a gap means for the first inputs: "The inputs' accuracy" in docs/certificate.md."""

from decimal import ROUND_FLOOR, Context

import numpy as np

from certmpc.arrays import Array
from certmpc.checker.domain import scheduling_domain
from certmpc.checker.metric import Metric, proved_metric
from certmpc.checker.transitions import transition_bounds
from certmpc.model.problem import Problem

_ROUNDING = 1 + 1e-9  # covers these few float64 operations, and the reading of a decimal


def sensitivities(problem: Problem, metric: Metric | None = None) -> Array:
    """(nu,): input i of a plan's first step is within sensitivities[i] x sqrt(gap) of the optimal one.

    It is infinite for a flat input.
    Raises UncertifiableError if no metric can be proved.
    """
    if metric is None:
        domain = scheduling_domain(problem)
        metric = proved_metric(problem, domain, transition_bounds(problem, domain))
    lengths = np.linalg.norm(metric.whitening[:, : problem.n_inputs], axis=0)
    lengths[list(problem.flat_inputs)] = np.inf
    return np.asarray(_ROUNDING * np.sqrt(2.0) * lengths)


def largest_gap(accuracy: float, sensitivity: float) -> float:
    """That keeps this accuracy. It has two digits, so that every machine finds the same."""
    return float(Context(prec=2, rounding=ROUND_FLOOR).create_decimal_from_float((accuracy / sensitivity) ** 2))
