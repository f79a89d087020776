"""What keeper.c.j2 prints. `invariance/rounding.py` bounds the error of each of these sums."""

from dataclasses import dataclass

from certmpc.checker.printing import StepNames
from certmpc.ctext.syntax import plus, weighted_sum
from certmpc.model.keeper import Keeper
from certmpc.model.problem import Problem


@dataclass(frozen=True)
class KeeperView:
    """Each list has C expressions. `places` says where each part of the memory's `kept` begins, and has its length."""

    numbers: Keeper
    places: dict[str, int]
    state: list[str]
    input_origins: list[float]
    next_state: list[str]
    feedback: list[str]
    last_offsets: list[str]
    coefficient_step: str


def kept_places(problem: Problem) -> dict[str, int]:
    """Nothing for a problem without a keeper."""
    if not problem.keeper:
        return {}
    n_applied, n_states = problem.keeper.gain.shape
    variables = 1 + n_states
    offsets = variables + len(problem.variables)
    values = offsets + (problem.horizon + 1) * n_applied
    places = {"AT_EXPECTED": 1, "AT_VARIABLES": variables, "AT_OFFSETS": offsets, "AT_VALUES": values}
    return places | {"N_KEPT": values + len(problem.columns)}


def keeper_view(problem: Problem) -> KeeperView | None:
    keeper = problem.keeper
    if not keeper:
        return None
    n_states = len(keeper.state_columns)
    origins = keeper.origin.tolist()

    def deviation(text: str, column: int) -> str:
        return f"({plus(text, -origins[column])})" if origins[column] else text

    names = [f"s[{i}]" for i in range(n_states)]
    names += [deviation(f"u[{i}]", n_states + i) for i in range(problem.n_inputs)]
    for signal, column in zip(problem.disturbances, problem.layout.disturbance[0], strict=True):
        names.append(deviation(f"point->values[{column}{' + k' * signal.preview}]", len(names)))
    names.append("")

    def next_state(i: int) -> str:
        row = keeper.step[i]
        return weighted_sum(
            (factor, name) if slot < 0 else (1.0, " * ".join(filter(None, [f"c[{slot}]", name])))
            for factor, slot, name in zip(row.constant.tolist(), row.slots.tolist(), names, strict=True)
            if factor or slot >= 0
        )

    def sums(matrix: list[list[float]], operands: list[str]) -> list[str]:
        return [weighted_sum(term for term in zip(row, operands, strict=True) if term[0]) for row in matrix]

    return KeeperView(
        numbers=keeper,
        places=kept_places(problem),
        state=[plus(f"point->values[{column}]", -origins[i]) for i, column in enumerate(keeper.state_columns)],
        input_origins=origins[n_states : n_states + problem.n_inputs],
        next_state=[next_state(i) for i in range(n_states)],
        feedback=sums(keeper.gain.tolist(), names[:n_states]),
        last_offsets=sums(keeper.feedforward.tolist(), [names[column] for column in (*keeper.constants, -1)]),
        coefficient_step=StepNames(problem).coefficient_step if keeper.step.scheduled else "",
    )
