"""A proved design, as the numbers that the keeper's C needs."""

from collections.abc import Iterator

import numpy as np

from certmpc.checker.domain import scheduling_domain
from certmpc.invariance.design import Design
from certmpc.model.keeper import Keeper, Watched
from certmpc.model.problem import Problem
from certmpc.model.stage import LinearMap

INSIDE = 0.999  # of a box: the C tests a rounded deviation against so much, which puts the exact one inside


def keeper_of(design: Design, problem: Problem) -> Keeper:
    """The `problem` has the design's limits and cost."""
    plant, rounding = design.plant, design.rounding
    assert design.terminal is not None

    def variables_of(matrix: LinearMap) -> list[int]:
        return problem.coefficients.variables(matrix.slots[matrix.slots >= 0].tolist())

    watched = []
    in_limits = variables_of(plant.limit_map)
    for i in sorted({*variables_of(plant.step_map), *in_limits}):
        signal = problem.all_scheduling[i]
        ends = tuple(plant.domain.ends[:, i].tolist())
        watched.append(
            Watched(signal.name, int(problem.scheduling_columns[0, i]), signal.preview, i in in_limits, ends, ends)
        )
    first = plant.width - 1 - len(problem.disturbances)
    for i, signal in enumerate(problem.disturbances):
        column = first + i
        ends = tuple((plant.origin[column] + rounding.far[column] * INSIDE * np.array([-1, 1])).tolist())
        is_limited = bool(plant.limit_map.pattern[:, column].any())
        if signal.preview and not (is_limited or plant.step_map.pattern[:, column].any()):
            continue
        newest = tuple(plant.ends_of(column).tolist())
        watched.append(
            Watched(signal.name, int(problem.layout.disturbance[0, i]), signal.preview, is_limited, ends, newest)
        )

    return Keeper(
        state_columns=[*range(problem.n_states), *problem.layout.previous[plant.remembered].tolist()],
        origin=plant.origin,
        step=plant.step_map,
        gain=design.regulator.gain,
        feedforward=design.regulator.feedforward,
        constants=plant.constants,
        far=INSIDE * rounding.far,
        surprise=rounding.surprise,
        watched=watched,
        sides=len(design.terminal),
        unclaimed=next(_unmet_premises(design, problem), ""),
    )


def _unmet_premises(design: Design, problem: Problem) -> Iterator[str]:
    """A call drops its plan if any scheduling is outside the checker's domain, also one that only the cost has."""
    if problem.observer:
        yield "the controller gets an estimate, and the theorem is about the true state"
    domains = design.plant.domain, scheduling_domain(problem)
    for i in problem.coefficients.variables():
        signal = problem.all_scheduling[i]
        low, high = np.array([signal.low, signal.high], dtype=np.float32).tolist()
        if signal in problem.derived and not signal.preview:
            yield f"scheduling comes from the state {signal.name}, which need not stay where a plan assumes"
        if not all(domain.ends[0, i] <= low and high <= domain.ends[1, i] for domain in domains):
            yield (
                f"no plan is accepted with {signal.name} at the very end of its range, beyond which the model is "
                "undefined or a weight negative; narrow that range a little"
            )
