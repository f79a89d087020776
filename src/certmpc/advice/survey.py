"""What a few thousand exact solutions say about a problem, for `certmpc check`."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from certmpc.advice import remedies, settings
from certmpc.advice.choice import Choice, better_choice, choose_accuracy, own_choice, wish
from certmpc.advice.meaning import accuracy_text, input_accuracy
from certmpc.advice.offset import steady_offset
from certmpc.advice.reach import BestCase, best_case, is_over
from certmpc.advice.region import region_of
from certmpc.advice.rehearsal import PolicyOptions, Shortfall, rehearse
from certmpc.advice.sample import Sample, sample_size, solved_sample
from certmpc.arrays import Array
from certmpc.checker.accuracy import sensitivities
from certmpc.checker.metric import UncertifiableError
from certmpc.checker.requirements import require_certifiable
from certmpc.data.sampling import Distribution, Shares, load_distribution
from certmpc.errors import FileError
from certmpc.guarantee.judge import allowance
from certmpc.model.problem import Problem
from certmpc.model.qp import batch_size, condense, conditioning

# The sweep lets t_p and t_d each miss at about epsilon / 8 of the points, with the default sizes of the sets.
SHARE_OF_EPSILON = 1 / 8
DEFAULT_EPSILON = 1e-3
_FIRST_POINTS = 300
_TOO_LOOSE = 0.5  # the share of points at which holding would pass, or the allowance's share of an ordinary cost
_ROUNDING = 1e-9  # of J*
_UNSOLVED = 0.8  # of the allowed share: a tenth of epsilon, at which the stage `solve` stops


@dataclass(frozen=True)
class Survey:
    """`written` is the problem as its file has it, and `problem` that with a t_max.

    `allowed` is the share of points that the checker may miss, and `options` say which policies may be tried.
    """

    file: object
    written: Problem
    sample: Sample
    best: BestCase
    allowed: float
    options: PolicyOptions = field(default_factory=PolicyOptions)

    @property
    def problem(self) -> Problem:
        return self.best.problem

    @property
    def points(self) -> int:
        return len(self.sample.drawn)

    @property
    def costs(self) -> Array:
        return self.best.solutions.cost

    @cached_property
    def binding(self) -> dict[str, float]:
        active, labels = self.best.solutions.multipliers != 0, np.array(self.problem.rows.labels)
        limited = dict.fromkeys(labels[self.problem.rows.limited].tolist())
        holding = {f"{self.problem.inputs[i].name} rate" for i in self.problem.variables}  # no limit of the file
        return {
            label: float(active[:, labels == label].any(axis=1).mean()) for label in limited if label not in holding
        }

    @property
    def suggested_t_max(self) -> float | None:
        """If nothing else is changed. None where no t_max is enough, since exact solutions are not proved feasible."""
        if not self.written.has_t_max:
            return self.problem.t_max
        least = remedies.least_t_max(self.best, self.allowed)
        return least and max(least, wish(self.sample)[0])

    @cached_property
    def suggestions(self) -> settings.Changes:
        """What `check --write` sets: the numbers that were chosen, or those that mend a fault of the file's own."""
        if not self.written.has_t_max:
            return self._choice.changes
        if not self._misses_often and self.policy_shortfall:
            return self.policy_shortfall.changes
        if not (self._misses_often or self._looseness):
            return {}
        changed = settings.applied(self.problem, self._choice.changes)
        is_tighter = self._ordinary_allowance(changed) < self._ordinary_allowance(self.problem) / 2
        return self._choice.changes if self._misses_often or is_tighter else {}

    @property
    def reachable(self) -> bool:
        return not self.best.rules_out(self.allowed)

    @cached_property
    def shortfall(self) -> str:
        """How often exact solutions are missed, why, and what to set."""
        head = (
            f"even exact solutions are certified at only {self.best.share:.2%} of {len(self.costs):,} points, "
            f"and {1 - self.allowed:.3%} are needed"
        )
        return f"{head}.\n{remedies.diagnosis(self.best, self.allowed)}"

    @cached_property
    def policy_shortfall(self) -> Shortfall | None:
        """If exact solutions pass and no policy does. It compiles the policies, until one certifies."""
        is_known = not self.written.has_t_max and self.options == PolicyOptions() and self._choice.is_rehearsed
        if is_known or self.is_unsolvable or not self.reachable or self.best.missed.all():
            return None
        passed = ~self.best.missed
        points, solutions = self.best.points[passed], self.best.solutions[passed]
        return rehearse(self.best.checker, points, solutions, self.allowed, self.options, may_raise_t_rel=True)

    @cached_property
    def warnings(self) -> list[str]:
        found = list(self.problem.remarks.warnings)
        if self._looseness:
            found.append(f"the certificate says nothing: {self._looseness}. {self._cause_of_looseness()}")
        found += filter(None, [steady_offset(self.problem)])
        if self.reachable and self._misses_often:
            found.append(f"t_max may be out of reach: {self.shortfall}")
        if len(self.sample.unsolved) and not self.is_unsolvable:
            found.append(self.sample.describe_unsolved())
        return found

    def require_reach(self) -> None:
        """Raises InputError for whatever would stop a later stage: the exact solver, the checker or the policy."""
        self.require_exact_reach()
        if shortfall := self.policy_shortfall:
            raise FileError(self.file, f"{self._demand()} is out of reach: {shortfall.describe(self.allowed)}")

    def require_exact_reach(self) -> None:
        """The same without the policy."""
        if self.is_unsolvable:
            raise FileError(self.file, self.sample.describe_unsolved())
        if not self.reachable:
            raise FileError(self.file, f"{self._demand()} is out of reach: {self.shortfall}")

    def describe(self) -> str:
        problem = self.problem
        low, median, high = np.quantile(self.costs, [0.05, 0.5, 0.95])
        lines = {
            "sizes": f"{problem.n_states} states, {problem.n_inputs} inputs, horizon {problem.horizon}, "
            f"{len(problem.columns)} parameters, {problem.n_free} variables, "
            f"{np.count_nonzero(problem.rows.limited)} constraint rows",
            "model": "scheduled" if problem.coefficients else "time-invariant",
            "conditioning": self._conditioning(),
            "feasible": f"{len(self.costs) / self.points:.1%} of {self.points:,} points{self._picture()}",
            "J*": f"median {median:.4g}; 5% below {low:.4g}, 5% above {high:.4g}",
            "holding the input": f"median {np.median(self.sample.holding):.4g} above optimal (inf: infeasible)",
            "certified at best": f"{self.best.share:.2%} of the feasible points; the exact solutions' gap has the "
            f"median {np.median(self.best.gaps):.2g} and the maximum {self.best.gaps.max():.2g}",
            **self._accuracy_lines(),
            "binds": "share of the feasible points, at any step",
            **{f"  {label}": f"{share:.1%}" for label, share in self.binding.items()},
            "  nothing": f"{np.mean(~self.best.solutions.multipliers.any(axis=1)):.1%}",
        }
        width = max(map(len, lines))
        indented = {key: value.replace("\n", "\n" + " " * (width + 4)) for key, value in lines.items()}
        table = [f"  {key:<{width}}  {value}" for key, value in indented.items()]
        notes = [f"note: {note}" for note in problem.remarks.notes]
        return "\n".join([problem.name, *table, *notes, *(f"warning: {warning}" for warning in self.warnings)])

    @cached_property
    def _choice(self) -> Choice:
        if not self.written.has_t_max:
            return own_choice(self.written, self.file)
        return better_choice(self.problem, self.file, bool(self._looseness))

    @property
    def _misses_often(self) -> bool:
        return self.best.misses > self.allowed * len(self.costs)

    @property
    def is_unsolvable(self) -> bool:
        return is_over(len(self.sample.unsolved), self.points, _UNSOLVED * self.allowed)

    def _ordinary_allowance(self, problem: Problem) -> float:
        return float(np.median(allowance(problem, self.costs)))

    @cached_property
    def _looseness(self) -> str | None:
        problem, sample = self.problem, self.sample
        stated = f"t_max = {problem.t_max:g}" + (f", with t_rel {problem.t_rel:g}," if problem.t_rel else "")
        passes = sample.holding <= allowance(problem, self.costs)
        loses = sample.holding > _ROUNDING * np.abs(self.costs)  # elsewhere, holding is optimal
        if loses.any() and passes[loses].mean() >= _TOO_LOOSE:
            share = passes.mean()
            return f"{stated} is so loose that holding the previous input would pass at {share:.0%} of the points"
        cost = sample.cost_at(0.5)
        if self._ordinary_allowance(problem) >= _TOO_LOOSE * cost:
            return f"{stated} is not small beside the cost of an ordinary point, {cost:.3g}"
        return None

    def _cause_of_looseness(self) -> str:
        problem = self.problem
        changed = settings.applied(problem, self.suggestions)
        is_mended = self.written.has_t_max and self.suggestions
        if is_mended and self._ordinary_allowance(changed) < _TOO_LOOSE * self.sample.stake_at(0.5):
            return f"The cause is the file's own numbers; try {settings.described(problem, self.suggestions)}"
        return remedies.cause_of_floor(self._choice.case, self.allowed)

    def _demand(self) -> str:
        """The key that sets the allowance, with its value."""
        problem = self.problem
        if problem.t_max < problem.t_cap and not np.any(self.best.gaps > problem.t_cap):
            return f"t_max: {problem.t_max:g}"
        wanted = np.array([entry.accuracy for entry in problem.inputs])
        with np.errstate(invalid="ignore"):
            entry = problem.inputs[np.nanargmin(wanted / sensitivities(problem, self.best.checker.metric))]
        return f"inputs.{entry.name}.accuracy: {entry.accuracy:g}"

    def _picture(self) -> str:
        """Where certmpc's own terminal set or tightening decides which points have a plan."""
        problem = self.problem
        is_own = problem.keeper or any(state.uncertainty for state in problem.states)
        region = region_of(self.sample) if is_own else None
        return f"\n{region.text()}" if region else ""

    def _conditioning(self) -> str:
        problem = self.problem
        if problem.flat_inputs:
            names = ", ".join(problem.inputs[i].name for i in problem.flat_inputs)
            return f"the cost is not strictly convex, and is certified through the bounds of {names}"
        with np.errstate(all="ignore"):
            condition = conditioning(condense(problem, self.best.points[: min(200, batch_size(problem))]).hessian)
        median, worst = np.median(condition), condition.max()
        return f"Hessian's condition number, diagonal scaled: median {median:,.1f}, worst {worst:,.1f}"

    def _accuracy_lines(self) -> dict[str, str]:
        problem = self.problem
        origin = "" if self.written.has_t_max else "; chosen, since the file has none"
        relative = f", with t_rel {problem.t_rel:g}" if problem.t_rel else ""
        cap = f"; `accuracy` keeps the allowance within {problem.t_cap:g}" if math.isfinite(problem.t_cap) else ""
        stated = [c for c in problem.constraints if c.tolerance and c.place]
        tolerances = {settings.label_of(problem, c.place): c.tolerance for c in stated}
        accuracy = input_accuracy(problem, self.best.checker.metric)
        claim = {"t_max": problem.t_max, "t_rel": problem.t_rel, "tolerances": tolerances, "accuracy": accuracy}
        lines = {
            "t_max": f"{problem.t_max:g}{relative}{origin}{cap}",
            "tolerance": ", ".join(f"{size:g} on {label}" for label, size in tolerances.items()),
            "accuracy": "\n".join(accuracy_text(claim)),
        }
        if self.written.has_t_max and self.suggestions:
            lines["suggested"] = f"{settings.described(problem, self.suggestions)}; `certmpc check --write` sets that"
        return {key: value for key, value in lines.items() if value}


def survey(
    written: Problem,
    file: object,
    allowed: float = SHARE_OF_EPSILON * DEFAULT_EPSILON,
    distribution: Distribution | None = None,
    options: PolicyOptions | None = None,
) -> Survey:
    """By default over the uniform distribution. Raises InputError if nothing is feasible or can be certified."""
    problem = choose_accuracy(written, file)
    require_certifiable(problem, file)
    distribution = replace(distribution, problem=problem) if distribution else load_distribution(problem, Shares())
    count = sample_size(distribution, 10 / allowed)

    def surveyed(sample: Sample) -> Survey:
        sample.require_feasible(file)
        try:
            best = best_case(problem, sample.points, sample.solutions)
        except UncertifiableError as error:
            raise remedies.uncertifiable(problem, error, file, allowed) from None
        return Survey(file, written, sample, best, allowed, options or PolicyOptions())

    # A few points show a hopeless case, in which the solver may be slow too.
    few = solved_sample(distribution, min(count, _FIRST_POINTS), seed=0)
    if len(few.points):
        first = surveyed(few)
        if first.points == count or first.best.share < 0.5 or first.is_unsolvable:
            return first
    return surveyed(solved_sample(distribution, count, seed=0))
