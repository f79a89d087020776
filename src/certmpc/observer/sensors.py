"""What the sensors of a problem's observer read."""

from itertools import compress

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import InputError
from certmpc.exact.points import as_problem, check_shape
from certmpc.model.problem import Problem
from certmpc.model.rollout import stack_at
from certmpc.observer.design.numbers import ObserverDesign


def design_of(problem: Problem) -> ObserverDesign:
    if not isinstance(problem.observer, ObserverDesign):
        raise InputError(f"the problem '{problem.name}' has no 'observer' section")
    return problem.observer


def measure(problem: Problem, points: Array, acting: Array | None = None) -> Array:
    """What each sensor reads, with no noise and no delay: (N, sensors) in float64.

    Args:
        problem: A `Problem` or a `Design`, with an `observer`.
        points: (N, columns), with the true states and disturbances.
        acting: (N, inputs): those that act on the plant then. A sensor with an input in it needs that, unless the
            points hold it as a previous input.

    Example:
        >>> certmpc.measure(observed, np.array([[0.3, 0.0, 1.5, 0.8]]))
        array([[0.3]])
    """
    problem = as_problem(problem)
    model, parts = design_of(problem).model, problem.split(check_shape(problem.columns, points))
    used = np.asarray(model.sensors.pattern.any(axis=0))
    if acting is None:
        for entry in compress(problem.inputs, used[problem.stack["u"]]):
            if entry.delay or not entry.past:
                raise InputError(f"a sensor reads the input '{entry.name}', which the points lack; give it as `acting`")
        acting = parts.previous
    elif np.shape(acting) != parts.previous.shape:
        raise InputError(f"the acting inputs must have the shape {parts.previous.shape}, found {np.shape(acting)}")
    state = parts.state - problem.origin[problem.stack["x"]]
    stacks = stack_at(problem, parts, 0, state, np.asarray(acting)[:, None])
    read = np.where(used, stacks, 0.0)  # a NaN elsewhere is no sensor's
    return model.sensors.times(model.coefficients.at(parts.scheduling[:, 0]), read)
