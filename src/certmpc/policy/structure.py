"""What is chosen for a controller's policy, besides the weights. It is stored with them."""

from dataclasses import dataclass
from typing import Any

from certmpc.model.problem import Problem
from certmpc.policy.kinds import kinds, policy_name


@dataclass(frozen=True)
class Structure:
    """`plan` names the kind of policy, which says what one of its `refinements` is.

    `dual` says where the multipliers come from: a "network", or "recovered" from the plan. The networks' features
    are the policy's condensed vector if `condensed`, the parameters in `columns`, and the first step's scheduled
    `coefficients`, which are numbered among those that vary.
    The dual network has an output for each of the `priced_rows`, in units of `price_scales`.
    At most `working_rows` rows are active at once. Constraints on states are tightened by `tightening`
    times the checker's typical margin. `centring` scales the first complementarity of an interior-point method.
    An active-set method that `corrects_rounding` ends with a step of iterative refinement.

    A solver that is learned for its problem has its numbers in `table`, and its network sees the `seen_slots`.
    It lacks the kinds of row that are `left_out`, each named by its first row. The checker has them all.

    Example:
        >>> def sizes(lesson):  # in a Learner
        ...     return lesson.structure.n_features(lesson.problem), lesson.structure.networks(lesson.problem)
    """

    plan: str
    dual: str
    condensed: bool
    columns: tuple[int, ...]
    coefficients: tuple[int, ...]
    priced_rows: tuple[int, ...]
    price_scales: tuple[float, ...]
    working_rows: int
    refinements: int = 0
    tightening: float = 1.0
    centring: float = 1.0
    table: tuple[float, ...] = ()
    seen_slots: tuple[int, ...] = ()
    left_out: tuple[int, ...] = ()
    corrects_rounding: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "plan", policy_name(self.plan))

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Structure":
        values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
        return Structure(**values)

    @property
    def policy(self) -> Any:
        """A `Policy`. `certmpc.policy.policy_of` gives the same with its type."""
        return kinds()[self.plan]

    def n_features(self, problem: Problem) -> int:
        return int(self.policy.inputs(problem, self)[1])

    def networks(self, problem: Problem) -> dict[str, int]:
        """The number of outputs of the "primal" and of the "dual" network, for those that there are."""
        return {role: size for role, size in self.policy.outputs(problem, self).items() if size}
