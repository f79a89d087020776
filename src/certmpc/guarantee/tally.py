"""Statistics of many judgements, in memory that does not grow with their number."""

from typing import Any

import numpy as np

from certmpc.arrays import Array
from certmpc.guarantee.judge import Judgement

NAMES = ("t_p", "t_d", "gap")
_LEVELS = np.logspace(-12, 6, 18 * 200 + 1)  # in units of t_max; neighbours are 1.2% apart
NEAR_ZERO = 1e-3  # of t_max: relative suboptimality is taken against at least this cost


def relative_suboptimality(excess: Array, optimal: Array, t_max: float) -> Array:
    return np.asarray(excess / np.maximum(np.abs(optimal), NEAR_ZERO * t_max))


class Tally:
    """Of feasible points. It keeps the `keep` largest t_p and t_d, and counts those above `limits`."""

    def __init__(self, t_max: float, keep: int = 1, limits: tuple[float, float] = (np.inf, np.inf)) -> None:
        self.t_max, self.keep, self.limits = t_max, keep, limits
        self.points = self.bounded = self.backups = self.false = 0
        self.largest = {name: np.empty(0) for name in NAMES[:2]}
        self.above = dict.fromkeys(NAMES[:2], 0)
        self.sums = dict.fromkeys((*NAMES, "relative"), 0.0)
        self.maxima = dict.fromkeys((*NAMES, "relative"), 0.0)
        self.counts = {name: np.zeros(len(_LEVELS) + 1, dtype=int) for name in NAMES}

    def add(self, judgement: Judgement, optimal: Array) -> "Tally":
        """`optimal` is J*. Where it is NaN, only a false certificate counts."""
        self.false += int(judgement.false.sum())
        feasible = np.isfinite(optimal)
        values = dict(zip(NAMES, (judgement.primal, judgement.dual, judgement.gap), strict=True))
        values["relative"] = relative_suboptimality(judgement.primal / judgement.scale, optimal, self.t_max)
        bounded = feasible & np.isfinite(judgement.gap)
        self.points += int(feasible.sum())
        self.bounded += int(bounded.sum())
        self.backups += int(judgement.backup[feasible].sum())
        for name, limit in zip(self.largest, self.limits, strict=True):
            self.largest[name] = np.sort(np.append(self.largest[name], values[name][feasible]))[-self.keep :]
            self.above[name] += int(np.count_nonzero(values[name][feasible] > limit))
        for name, value in values.items():
            counted = value[feasible & ~judgement.backup if name == "relative" else bounded]
            self.sums[name] += float(counted.sum())
            self.maxima[name] = float(counted.max(initial=self.maxima[name]))
        for name, counts in self.counts.items():
            counts += np.bincount(np.searchsorted(_LEVELS * self.t_max, values[name][feasible]), minlength=len(counts))
        return self

    @property
    def backup_rate(self) -> float:
        return self.backups / max(self.points, 1)

    def mean(self, name: str) -> float:
        """Over the plans to which the checker gave a bound. For "relative", over those that it let be applied."""
        return self.sums[name] / max(self.points - self.backups if name == "relative" else self.bounded, 1)

    def tail(self, name: str) -> tuple[Array, Array]:
        """Levels, and the share of points above each."""
        return _LEVELS * self.t_max, 1.0 - np.cumsum(self.counts[name])[:-1] / max(self.points, 1)

    def median(self, name: str) -> float:
        """Rounded up by at most 1.2%."""
        levels, shares = self.tail(name)
        return float(levels[min(int(np.count_nonzero(shares > 0.5)), len(levels) - 1)])

    def table(self) -> dict[str, Any]:
        """The paper's Monte Carlo table."""
        points = max(self.points, 1)
        columns = {n: {"mean": self.mean(n), "median": self.median(n), "max": self.maxima[n]} for n in NAMES}
        return columns | {
            "relative_suboptimality": {"mean": self.mean("relative"), "max": self.maxima["relative"]},
            "points": self.points,
            "violation_rate_p": self.above["t_p"] / points,
            "violation_rate_d": self.above["t_d"] / points,
            "backup_rate": self.backup_rate,
            "false_certificates": self.false,
        }
