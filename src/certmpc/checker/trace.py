"""The passes unrolled over the horizon, as z = K z + given values, and how an error in z travels."""

from collections.abc import Collection

import numpy as np
from scipy import sparse

from certmpc.arrays import Array
from certmpc.checker.domain import Domain
from certmpc.checker.passes import CARRIED, GIVEN, Passes
from certmpc.ctext.statements import Statement
from certmpc.model.problem import Problem
from certmpc.model.stage import ONE, Variable

_HUGE = 1e100  # a gain this large is useless, and is kept finite


class Trace:
    """One node for each value, in the order of computing, and one edge for each term.

    node      by variable and step
    given     the variable, as the checker measures it, of each node that no statement computes
    target, source, factor, slot   by edge
    """

    def __init__(self, problem: Problem, passes: Passes, domain: Domain, transitions: Array) -> None:
        self.problem, self.transitions = problem, transitions
        self.node: dict[tuple[Variable, int], int] = {}
        self.given: dict[int, Variable] = {}
        self._edges: list[tuple[int, int, float, int]] = []
        self.one = self._given(ONE, 0)
        for k in range(problem.horizon):
            self._run(passes.advance, k)
        for k in reversed(range(problem.horizon)):
            self._run((passes.terminal if k == problem.horizon - 1 else passes.stage) + passes.adjoint, k)
        self.target, self.source, self.factor, self.slot = map(np.array, zip(*self._edges, strict=True))
        self.scheduled = self.slot >= 0
        self.size = np.abs(self.factor) * np.append(domain.enclosure.size, 1.0)[self.slot]

    def __len__(self) -> int:
        return len(self.node)

    def matrix(self, values: Array) -> sparse.csr_array:
        """From a value for each edge."""
        return sparse.csr_array((values, (self.target, self.source)), shape=(len(self), len(self)))

    def nodes(self, name: str, count: int, steps: Collection[int]) -> Array:
        """(steps, count), with -1 where the passes do not have that variable."""
        found = [[self.node.get(((name, i), k), -1) for i in range(count)] for k in steps]
        return np.array(found, dtype=int).reshape(len(steps), count)

    def among(self, names: Collection[str]) -> Array:
        """(nodes,): which are of a variable with one of these names."""
        return np.array([name in names for (name, _), _ in self.node])

    def gains(self, outputs: Array) -> Array:
        """(rows, nodes): a bound on |outputs (I - K)^-1|, which takes a local error to some outputs.

        It is exact for a node from which no scheduled coefficient lies on the way.
        """
        reaches, uncertain = list(np.abs(outputs).sum(axis=0) > 0), [False] * len(self)
        for target, source, _, slot in reversed(self._edges):
            if reaches[target]:
                reaches[source] = True
                uncertain[source] = uncertain[source] or uncertain[target] or slot >= 0
        exact = np.abs(solve_right(self.matrix(np.where(self.scheduled, 0.0, self.factor)), outputs))
        computed = [node for node, doubt in enumerate(uncertain) if doubt and node not in self.given]
        if computed:
            exact[:, computed] = self._gains_by_size(np.abs(outputs))[:, computed]
        return np.asarray(np.where(exact < _HUGE, exact, _HUGE))

    def _gains_by_size(self, outputs: Array) -> Array:
        """From the sizes of the coefficients, but with `transitions` for the chains of states and of costates."""
        steps, nx = range(self.problem.horizon), self.problem.n_states
        states, costates = self.nodes("next", nx, steps), self.nodes("costate", nx, steps)[::-1]
        is_state, is_costate = self.among(["next"]), self.among(["costate"])
        chained = is_state[self.target] & is_state[self.source]
        chained |= self.among(["future_x"])[self.target] & is_costate[self.source]
        rest = self.matrix(np.where(chained, 0.0, self.size))

        # The rest of K leads from the states to the costates and never back, so one sweep of each chain is enough.
        gains = solve_right(rest, outputs)
        for chain, transitions in ((costates, self.transitions.swapaxes(1, 2)), (states, self.transitions)):
            direct = np.where(chain >= 0, gains[:, chain], 0.0)
            if direct.any():
                added = np.zeros((len(outputs), len(self) + 1))
                for j in steps[:-1]:
                    later = direct[:, j + 1 :].reshape(len(outputs), -1)
                    added[:, chain[j]] = later @ transitions[1 : len(chain) - j].reshape(-1, nx)
                gains = gains + solve_right(rest, np.minimum(added[:, :-1], _HUGE))
        return gains

    def _run(self, statements: Collection[Statement], k: int) -> None:
        for statement in statements:
            sources = [self._source(term.source, k) for term in statement.terms]
            node = self.node[statement.target, k] = len(self.node)
            terms = zip(sources, statement.terms, strict=True)
            self._edges += [(node, source, term.factor, term.slot) for source, term in terms if source is not None]

    def _source(self, variable: Variable, k: int) -> int | None:
        """None for what is 0 at this step."""
        problem, (name, index) = self.problem, variable
        if name in CARRIED:
            return self.node.get((variable, k + 1))
        if name == "future_delayed":
            return self.node.get((("by_delayed", index), k + problem.taps[index][1]))
        if name == "held":
            return None if k + 1 in problem.first_steps else self.node.get((("residual", index), k + 1))
        if name == "x" and k > 0:
            return self.node[("next", index), k - 1]
        if name == "last" and k > 0:
            return self._given(("u", index), k - 1)
        if name in GIVEN and name != "next":
            return self.one if variable == ONE else self._given(variable, k)
        return self.node.get((variable, k))

    def _given(self, variable: Variable, k: int) -> int:
        node = self.node.setdefault((variable, k), len(self.node))
        self.given[node] = variable
        return node


def solve_right(lower: sparse.csr_array, rows: Array) -> Array:
    """rows (I - lower)^-1, by substitution."""
    from scipy.sparse.linalg import splu

    system = sparse.csc_array((sparse.eye_array(lower.shape[0]) - lower).T)
    return np.asarray(splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.0).solve(rows.T).T)
