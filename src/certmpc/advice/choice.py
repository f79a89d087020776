"""The choice of `t_max`, `t_rel` and the tolerances: "What certmpc chooses" in docs/accuracy.md.

It is not trusted. Its numbers go into a copy of the problem file, and count there as if the user had written them.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain

import numpy as np

from certmpc.advice import remedies
from certmpc.advice.editing import Place, is_stated
from certmpc.advice.reach import BestCase, best_case
from certmpc.advice.rehearsal import PolicyOptions, rehearse
from certmpc.advice.sample import Sample, sample_size, solved_sample
from certmpc.advice.settings import T_MAX, T_REL, Changes, applied, file_text, stated
from certmpc.arrays import Array
from certmpc.checker.domain import UncertifiableError
from certmpc.checker.requirements import require_certifiable
from certmpc.checker.sources import Checker
from certmpc.data.sampling import Shares, load_distribution
from certmpc.errors import FileError
from certmpc.model.problem import Problem
from certmpc.model.rollout import roll_out

_POINTS = 8_000
_SEED = 1  # the survey, which then judges the choice, draws other points
_QUIET = 0.1  # the quantile of a quiet point, as those of a closed loop are
_SHARE_OF_STAKE = 0.01  # at a quiet point
_T_REL = 1e-3
_T_RELS = (1e-5, 1e-4, 1e-3, 2e-3, 5e-3, 1e-2, 2e-2, 5e-2)
_WORTH_ITS_TIME = 5.0  # times t_max: what t_rel must add somewhere, since it costs the checker instructions
_SHARE_OF_SPAN = 0.01  # of a row's values: the largest tolerance that is given unasked
_WIDENINGS = (1, 5, 25, 125)  # of the tolerances, for plans that go far beyond the ranges and so round more
_WORTH_A_TOLERANCE = 0.7  # of the allowance without it
_OUTLIERS = 2e-4  # the share of the points that is left without headroom


@dataclass(frozen=True)
class Choice:
    """`changes` lack t_max if no value is enough. In `case`, a miss is a point that the wish leaves no headroom.

    `is_rehearsed` says that a policy was seen to certify with them.
    """

    changes: Changes
    case: BestCase
    is_rehearsed: bool = False


def choose_accuracy(problem: Problem, file: object = None) -> Problem:
    """The problem with a `t_max`, a `t_rel` and tolerances, which depend on its file alone. It takes a few seconds.

    Args:
        problem: One whose file has a `t_max` is returned as it is. Otherwise the result's own file states the numbers.
        file: What an error calls the problem. The default is its name.

    Raises:
        InputError: If no plan can be certified.

    Example:
        >>> certmpc.choose_accuracy(problem).has_t_max
        True
    """
    if problem.has_t_max:
        return problem
    return stated(problem, own_choice(problem, file or problem.name).changes)


@lru_cache(maxsize=2)
def own_choice(problem: Problem, file: object) -> Choice:
    """For a file without `t_max`. All that it does state is kept."""
    sample = choice_sample(problem, file)
    t_max, t_rel = wish(sample)
    hard = _hard_places(problem)
    has_t_rel, *has_tolerance = is_stated(file_text(problem), [T_REL, *hard])
    missing = [place for place, has in zip(hard, has_tolerance, strict=True) if not has]
    if math.isfinite(problem.t_cap):  # a tolerance would weaken what `accuracy` promises
        missing = []
    t_rels = [problem.t_rel] if has_t_rel else _from(t_rel)
    choice = _best(sample, _tolerances(sample, missing, file), t_max, t_rels, file)
    if T_MAX not in choice.changes:
        head = "no t_max is enough, since the checker cannot prove exact solutions feasible"
        raise FileError(file, f"{head}.\n{remedies.diagnosis(choice.case, _OUTLIERS)}")
    final = applied(problem, choice.changes)
    numbers = {T_MAX: final.t_max} | ({T_REL: final.t_rel} if final.t_rel and not has_t_rel else {})
    numbers |= {place: choice.changes[place] for place in missing}
    passed = np.isfinite(choice.case.gaps)
    points, solutions = sample.points[passed], sample.solutions[passed]
    shortfall = rehearse(Checker(final), points, solutions, _OUTLIERS, PolicyOptions(), may_raise_t_rel=not has_t_rel)
    if shortfall:
        numbers |= shortfall.changes
    return Choice(numbers, choice.case, not shortfall or bool(shortfall.changes))


def better_choice(problem: Problem, file: object, is_loose: bool) -> Choice:
    """For a file with a `t_max`: the nearest numbers that have headroom or, if it `is_loose`, certmpc's own."""
    sample = choice_sample(problem, file)
    t_max, t_rel = problem.t_max, problem.t_rel
    if is_loose:
        t_max, t_rel = wish(sample)
        t_max = min(t_max, problem.t_max)
    now = {(*c.place, "tolerance"): c.tolerance for c in problem.constraints}
    wider = (
        {place: size for place, size in sizes.items() if size > 2 * now[place]}
        for sizes in _tolerances(sample, _hard_places(problem), file)
    )
    best = _best(sample, chain([{}], filter(None, wider)), t_max, _from(t_rel), file)
    if T_MAX not in best.changes:
        return Choice({}, best.case)
    accuracies = remedies.least_accuracies(best.case, 2 * _OUTLIERS)
    changes = dict(best.changes)
    for name, size in accuracies.items():
        changes["inputs", name, "accuracy"] = size
    final = applied(problem, changes)
    changes |= {T_MAX: final.t_max, T_REL: final.t_rel}
    unchanged = {T_MAX: problem.t_max, T_REL: problem.t_rel}
    return Choice({place: value for place, value in changes.items() if value != unchanged.get(place)}, best.case)


@lru_cache(maxsize=2)
def choice_sample(problem: Problem, file: object) -> Sample:
    distribution = load_distribution(problem, Shares())
    sample = solved_sample(distribution, sample_size(distribution, _POINTS), _SEED)
    sample.require_feasible(file)
    return sample


def wish(sample: Sample) -> tuple[float, float]:
    """The t_max and the t_rel that are small beside what is at stake, whether or not float32 can reach them."""
    stake = sample.stake_at(_QUIET)
    t_max = _step_below(_SHARE_OF_STAKE * stake) if math.isfinite(stake) else sample.problem.t_max

    # Where most of J* is there whatever the plan, a share of it must be smaller.
    share = _T_REL * min(1.0, 10 * sample.loss_at(0.5) / sample.cost_at(0.5))
    t_rel = max(value for value in _T_RELS if value <= share or value == _T_RELS[0])
    return t_max, t_rel if t_rel * sample.solutions.cost.max() > _WORTH_ITS_TIME * t_max else 0.0


def _best(sample: Sample, options: Iterable[Changes], t_max: float, t_rels: list[float], file: object) -> Choice:
    """Of some `options` for the tolerances, a later one is taken only if it brings the allowance well down."""

    def allowance(choice: Choice) -> float:
        return _ordinary(sample, choice.changes.get(T_MAX, math.inf), choice.changes.get(T_REL, 0.0))

    choices = (_reaching(sample, tolerances, t_max, t_rels, file) for tolerances in options)
    best = next(choices)
    while _may_gain(best.case) and (wider := next(choices, None)):
        if allowance(wider) < _WORTH_A_TOLERANCE * allowance(best):
            best = wider
        elif math.isfinite(allowance(best)):
            break
    return best


def _may_gain(case: BestCase) -> bool:
    """From wider tolerances: where a point is missed, a hard constraint binds or no plan is proved feasible."""
    problem = case.problem
    hard = ~problem.rows.soft & (np.arange(len(problem.rows)) >= problem.n_input_rows)
    return bool(np.isinf(case.gaps).any() or case.solutions.multipliers[case.missed][:, hard].any())


def _reaching(sample: Sample, tolerances: Changes, t_max: float, t_rels: list[float], file: object) -> Choice:
    """Of the pairs from `t_max` and `t_rels` up that have headroom: that with the least allowance at a usual point."""
    problem = applied(sample.problem, {place: size / 2 for place, size in tolerances.items()})  # their own headroom
    require_certifiable(problem, file)
    strict = replace(
        problem,
        t_max=min(t_max, problem.t_cap) / remedies.HEADROOM,
        t_rel=t_rels[0] / remedies.HEADROOM,
        t_cap=problem.t_cap / remedies.HEADROOM,
        has_t_max=True,
    )
    try:
        case = best_case(strict, sample.points, sample.solutions)
    except UncertifiableError as error:
        raise remedies.uncertifiable(replace(problem, t_max=t_max, has_t_max=True), error, file, _OUTLIERS) from None
    if math.isinf(_needed(case.gaps)):
        return Choice(tolerances, case)
    costs = np.maximum(sample.solutions.cost, 0.0)
    pairs = []
    for t_rel in t_rels:
        least = _needed(remedies.HEADROOM * case.gaps - t_rel * costs)
        pairs.append((t_max if least <= t_max else _step_above(least), t_rel))
    t_max, t_rel = min(pairs, key=lambda pair: _ordinary(sample, *pair))
    return Choice({T_MAX: t_max, T_REL: t_rel, **tolerances}, case)


def _hard_places(problem: Problem) -> list[Place]:
    """Where the file would state the tolerance of each hard constraint."""
    return list(dict.fromkeys((*c.place, "tolerance") for c in problem.constraints if c.place and not c.soft))


def _tolerances(sample: Sample, places: list[Place], file: object) -> Iterator[Changes]:
    """Ever wider ones: from a few rounding margins of each row, up to a small share of its span."""
    if not places:
        yield {}
        return
    problem, rows = sample.problem, sample.problem.rows
    try:
        margins = Checker(replace(problem, t_rel=_T_REL)).row_margins
    except UncertifiableError as error:
        raise remedies.uncertifiable(replace(problem, has_t_max=True), error, file, _OUTLIERS) from None
    values = roll_out(problem, sample.points, sample.solutions.plan).values
    spans = np.minimum(rows.upper - values, values - rows.lower).max(axis=0)
    spans = np.where(np.isfinite(rows.upper - rows.lower), rows.upper - rows.lower, spans)
    owners = [constraint.place for k in range(problem.horizon) for constraint in problem.constraints_at(k)]
    least, most = {}, {}
    for place in places:
        own = problem.n_input_rows + np.flatnonzero([owner == place[:-1] for owner in owners])
        own = own[rows.limited[own]]
        least[place] = remedies.MARGINS_OF_TOLERANCE * margins[own].max()
        is_pinned = spans[own].max() <= least[place]  # as an equality is, which has no span to go by
        most[place] = math.inf if is_pinned else _step_below(_SHARE_OF_SPAN * spans[own].max())
    earlier = None
    for widening in _WIDENINGS:
        sizes = {place: min(_step_above(widening * least[place]), most[place]) for place in places}
        if sizes != earlier:
            yield sizes
        earlier = sizes


def _from(t_rel: float) -> list[float]:
    return [t_rel, *(value for value in _T_RELS if value > t_rel)]


def _ordinary(sample: Sample, t_max: float, t_rel: float) -> float:
    return t_max + t_rel * float(np.median(np.abs(sample.solutions.cost)))


def _needed(values: Array) -> float:
    return float(np.sort(values)[-1 - int(_OUTLIERS * len(values))])


def _steps(value: float) -> Iterable[float]:
    """1, 2 and 5 times the powers of ten around it. So coarse a scale is the same on every machine."""
    power = math.floor(math.log10(value))
    return (float(f"{digit}e{exponent}") for exponent in (power - 1, power, power + 1) for digit in (1, 2, 5))


def _step_above(value: float) -> float:
    return min(step for step in _steps(value) if step >= value * (1 - 1e-6))


def _step_below(value: float) -> float:
    return max(step for step in _steps(value) if step <= value * (1 + 1e-6))
