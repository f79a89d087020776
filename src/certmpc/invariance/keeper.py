"""A proved design, as the numbers that the keeper's C needs."""

import numpy as np

from certmpc.invariance.design import Design
from certmpc.model.keeper import Keeper, Watched
from certmpc.model.stage import LinearMap

INSIDE = 0.999  # of a box: the C tests a rounded deviation against so much, which puts the exact one inside


def keeper_of(design: Design) -> Keeper:
    plant, rounding = design.plant, design.rounding
    problem = plant.problem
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

    unclaimed = ""
    if problem.observer:
        unclaimed = "the controller gets an estimate, and the theorem is about the true state"
    elif any(own.column < problem.n_states for own in watched):
        unclaimed = "scheduling that comes from the states does not stay as a plan assumes"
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
        unclaimed=unclaimed,
    )
