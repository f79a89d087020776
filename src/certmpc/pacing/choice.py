"""The search for the fewest iterations with which the loop does as well as the project asks."""

import ctypes
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import takewhile
from typing import Any

from certmpc.advance import STARTS, Pace
from certmpc.checker.sources import Checker
from certmpc.codegen.host import Controller
from certmpc.data.scenarios import Scenario
from certmpc.errors import CertmpcError
from certmpc.pacing.costs import TimeBudget, fewest_iterations, paced_sources
from certmpc.pacing.settings import AdvanceSettings
from certmpc.policy import policy_of
from certmpc.policy.protocol import Resumes
from certmpc.policy.structure import Structure
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.figures import diverged, loop_cost
from certmpc.simulation.holdout import EpisodeSet
from certmpc.simulation.loop import exact_mpc, simulate_all
from certmpc.simulation.sensing import Firmware

_MARGIN = 0.7  # of what the goals allow, so that the held-out episodes meet them too
_FEW_EPISODES = 50  # on which every pace is tried; one that does well on them is tried on all
_GROWTH = 1.25  # from one number of iterations to the next, once that is more than one
_MOST = 30  # iterations, unless the step takes more than a third of that


@dataclass(frozen=True)
class PaceTrial:
    """How a pace did in so many `episodes`. `EpisodeSet.run` explains `unfinished`."""

    pace: Pace
    episodes: int
    certified_share: float
    excess_cost: float
    unfinished: int
    instructions: int | None


@dataclass(frozen=True)
class PaceChoice:
    """`trials` are all on the same few episodes. `shortfall` says which goals the chosen pace misses, and why."""

    chosen: PaceTrial
    trials: list[PaceTrial]
    budget: int | None
    shortfall: str | None

    def record(self) -> dict[str, Any]:
        def flat(trial: PaceTrial) -> dict[str, Any]:
            return asdict(trial.pace) | {key: value for key, value in asdict(trial).items() if key != "pace"}

        return {"trials": list(map(flat, self.trials)), "budget": self.budget, "shortfall": self.shortfall}


class PaceSearch:
    """It runs the controller's own C, in which the pace is a variable. `networks` are the compiled networks' files."""

    def __init__(
        self,
        checker: Checker,
        structure: Structure,
        networks: Mapping[str, str],
        episodes: Episodes,
        scenarios: Sequence[Scenario],
        count: int,
        seed: tuple[int, ...],
        cost_of: Callable[[Pace], int | None],
    ) -> None:
        sources = paced_sources(checker, structure)
        self._firmware = Firmware(Controller(checker.problem, sources | dict(networks)), sources, advances=True)
        self._cost_of = cost_of
        self._problem = problem = checker.problem
        exact = simulate_all(problem, scenarios, exact_mpc(problem), until_uncertified=True)
        self._references = [trace for trace in exact if trace.steps.certified.all() and not diverged(problem, trace)]
        self._few = EpisodeSet(episodes, min(count, _FEW_EPISODES), (*seed, 0), compared=_FEW_EPISODES // 2)
        self._all = (
            EpisodeSet(episodes, count, (*seed, 1), compared=min(count, 100)) if count > _FEW_EPISODES else self._few
        )
        self._trials: dict[tuple[Pace, int], PaceTrial] = {}

        has_learned = bool(structure.table or structure.networks(checker.problem))
        self._starts = STARTS if has_learned else STARTS[1:]
        self._ladder = [fewest_iterations(checker.problem, structure)]
        if not isinstance(policy_of(structure), Resumes):
            self._starts = STARTS[:1]
            return
        while self._ladder[-1] < max(_MOST, 3 * structure.refinements):
            self._ladder.append(max(self._ladder[-1] + 1, int(_GROWTH * self._ladder[-1])))

    def choose(self, goals: AdvanceSettings, budget: TimeBudget | None) -> PaceChoice:
        """The cheapest pace that meets the goals. If that does not fit the budget, the best pace that does."""
        wanted = Pace(goals.iterations, self._starts[0]) if goals.iterations else self._cheapest(goals)
        shown = [count for count in self._ladder if count <= 2 * wanted.iterations][:8]
        paces = {wanted, *(Pace(count, start) for count in shown for start in self._starts)}
        trials = [self._trial(pace, self._few) for pace in sorted(paces, key=lambda p: (p.start, p.iterations))]
        if goals.iterations or not budget or self._fits(wanted, budget):
            chosen = self._trial(wanted, self._all)
            cause = "advance.iterations is set" if goals.iterations else "more iterations do not help"
        else:
            chosen = self._best_within(budget, goals, wanted)
            cause = f"{wanted.iterations} would take {self._cost_of(wanted):,} instructions, over budgets.time_share"
        missed = self._missed_goals(chosen, goals)
        return PaceChoice(
            chosen, trials, budget.instructions if budget else None, f"{missed}; {cause}" if missed else None
        )

    def _cheapest(self, goals: AdvanceSettings) -> Pace:
        """Of the usual start, unless the other does with fewer iterations."""
        most = Pace(self._ladder[-1], self._starts[0])
        best = self._fewest(most.start, most, goals) or most
        for start in self._starts[1:]:
            best = self._fewest(start, best, goals) or best
        return best

    def _fewest(self, start: str, rival: Pace, goals: AdvanceSettings) -> Pace | None:
        """One iteration more is kept in hand where limits were broken with one less: such episodes are rare."""
        was_unsafe = False
        for pace in (Pace(count, start) for count in self._ladder if count < rival.iterations):
            for episodes in (self._few, self._all):
                if not (suffices := self._suffices(pace, episodes, goals)):
                    break
            if suffices and not was_unsafe:
                return pace
            was_unsafe = not suffices and self._trial(pace, episodes).unfinished > 0
        return None

    def _suffices(self, pace: Pace, episodes: EpisodeSet, goals: AdvanceSettings) -> bool:
        """Whether it meets each goal with a margin, or else does about as well as the most iterations."""

        def faults(trial: PaceTrial) -> tuple[float, ...]:
            return 1.0 - trial.certified_share, trial.excess_cost, trial.unfinished

        own = faults(self._trial(pace, episodes))
        allowed = _MARGIN * (1.0 - goals.certified_share), _MARGIN * goals.excess_cost, 0
        if all(fault <= most for fault, most in zip(own, allowed, strict=True)):
            return True
        least = faults(self._trial(Pace(self._ladder[-1], self._starts[0]), episodes))
        return all(fault <= max(most, 1.2 * best) for fault, most, best in zip(own, allowed, least, strict=True))

    def _best_within(self, budget: TimeBudget, goals: AdvanceSettings, wanted: Pace) -> PaceTrial:
        """Of each start, the most iterations that fit. Safety decides between them, and then the goals."""
        options = []
        for start in self._starts:
            paces = [Pace(count, start) for count in range(self._ladder[0], 2 * wanted.iterations + 2)]
            options += list(takewhile(lambda pace: self._fits(pace, budget), paces))[-1:]
        if not options:
            least = min(self._cost_of(Pace(self._ladder[0], start)) or 0 for start in self._starts)
            raise CertmpcError(f"budgets.time_share: {budget.shortfall(least)}")

        def rank(trial: PaceTrial) -> tuple[float, float]:
            missed = (1.0 - trial.certified_share) / max(1.0 - goals.certified_share, 1e-4)
            return trial.unfinished, missed + trial.excess_cost / max(goals.excess_cost, 1e-4)

        return min((self._trial(pace, self._all) for pace in options), key=rank)

    def _fits(self, pace: Pace, budget: TimeBudget) -> bool:
        """Code without a bound is left to the gate, which counts it."""
        return (self._cost_of(pace) or 0) <= budget.instructions

    def _trial(self, pace: Pace, episodes: EpisodeSet) -> PaceTrial:
        if (pace, episodes.count) not in self._trials:
            library = self._firmware.controller.library
            for name, value in pace.variables.items():
                ctypes.c_int.in_dll(library, name).value = value
            found = episodes.run(self._firmware, beta=0.5, distances=False)
            figures = found["certified_share"], self._excess_cost(found), found["unfinished"]
            self._trials[pace, episodes.count] = PaceTrial(pace, episodes.count, *figures, self._cost_of(pace))
        return self._trials[pace, episodes.count]

    def _excess_cost(self, episodes: Mapping[str, Any]) -> float:
        """Over exact MPC's, as a share of it: in the episodes' mean or in a scenario, whichever is worst.

        A cost below t_max counts as that, which one step may lose.
        """
        problem = self._problem
        ours = simulate_all(problem, [trace.scenario for trace in self._references], self._firmware)
        pairs = [(loop_cost(problem, a), loop_cost(problem, b)) for a, b in zip(ours, self._references, strict=True)]
        pairs += [(episodes["cost"], episodes["cost_exact"])] if episodes["compared"] else []
        shares = [(cost - exact) / max(abs(exact), problem.t_max) for cost, exact in pairs]
        return max((share if math.isfinite(share) else 1e6 for share in shares), default=0.0)

    @staticmethod
    def _missed_goals(trial: PaceTrial, goals: AdvanceSettings) -> str:
        misses = {
            f"certifies {trial.certified_share:.2%} of the steps": trial.certified_share < goals.certified_share,
            f"costs {trial.excess_cost:.2%} more than exact MPC": trial.excess_cost > goals.excess_cost,
            f"fails in {trial.unfinished} of {trial.episodes:,} episodes where exact MPC does not": trial.unfinished
            > 0,
        }
        text = ", and ".join(words for words, is_missed in misses.items() if is_missed)
        return text and f"with {trial.pace.iterations} iterations, the loop {text}"
