"""Where the loop settles when no constraint binds, and the input targets that would put it on its references."""

from dataclasses import replace

import numpy as np

from certmpc.arrays import Array
from certmpc.model.problem import Problem
from certmpc.model.qp import condense, conditioning
from certmpc.model.rollout import trajectory

_NOTICEABLE = 0.01  # of a reference's range
_EXACT = 1e-8  # relative: a residual or a factor that is only rounding
_WORST_CONDITION = 1e11


def steady_offset(problem: Problem) -> str | None:
    """A warning, if R holds an output away from a reference that the plant could meet exactly.

    It is found at the middle of the scheduling ranges, with one signal at a time at the far end of its range.
    """
    signals, nx, nu = problem.disturbances + problem.references, problem.n_states, problem.n_inputs
    if problem.variables or not problem.references or not problem.effort.weight[:nu].pattern.any():
        return None
    with np.errstate(all="ignore"):
        slopes = _slopes(replace(problem, bearings=()))
    if slopes is None:
        return None
    at_rest, errors, policy = slopes
    loop, ideal = np.vstack([at_rest, policy]), np.vstack([at_rest, errors])
    if np.linalg.matrix_rank(loop[:, : nx + nu]) < nx + nu:
        return None
    settled = -np.linalg.solve(loop[:, : nx + nu], loop[:, nx + nu :])
    wanted = -np.linalg.lstsq(ideal[:, : nx + nu], ideal[:, nx + nu :])[0]
    if np.any(np.abs(ideal[:, : nx + nu] @ wanted + ideal[:, nx + nu :]) > _EXACT * np.abs(ideal).max()):
        return None  # no steady state meets all references, so the weights have to trade them off

    # Each output's error at each signal's far end, the references first.
    resting = np.array([np.clip(0.0, s.low, s.high) for s in signals])
    offsets = errors[:, : nx + nu] @ settled + errors[:, nx + nu :]
    for j in np.roll(np.arange(len(signals)), len(problem.references)):
        values = np.append(resting, 1.0)
        values[j] = max(signals[j].high, signals[j].low, key=abs)
        for r, reference in enumerate(problem.references, len(problem.disturbances)):
            own = np.flatnonzero(errors[:, nx + nu + r])
            offset = float(offsets[own[0]] @ values) if len(own) else 0.0
            if abs(offset) > _NOTICEABLE * (reference.high - reference.low or abs(reference.high) or np.inf):
                cause = "" if j == r else f" under {signals[j].name} = {values[j]:g}"
                return (
                    f"steady offset: a set point {reference.name} = {values[r]:g} settles at {values[r] + offset:.3g}"
                    f"{cause}, since R pulls each input toward its target; {_advice(problem, wanted[nx:])}"
                )
    return None


def _slopes(problem: Problem) -> tuple[Array, Array, Array] | None:
    """By (x, u, w, ref, 1), with all of them held: x+ - x, the weighted outputs' errors, and MPC's input less u."""
    sizes = problem.n_states, problem.n_inputs, len(problem.disturbances), len(problem.references)
    x, u, w, ref = np.split(np.vstack([np.eye(sum(sizes)), np.zeros(sum(sizes))]), np.cumsum(sizes[:-1]), axis=1)
    middle = np.tile([(s.low + s.high) / 2 for s in problem.scheduling], (len(x), 1))
    parts = problem.held(x, middle, w, ref, u)
    qp = condense(problem, problem.join(parts))
    if not conditioning(qp.hessian[:1])[0] < _WORST_CONDITION:
        return None
    ((coefficients, stacks),) = trajectory(problem, parts, u[:, None])
    weighted = problem.tracking.weight.at(coefficients)[0].any(axis=1)
    values = (
        stacks[:, problem.stack["next"]] - stacks[:, problem.stack["x"]],
        problem.tracking.errors.times(coefficients, stacks)[:, weighted],
        -np.linalg.solve(qp.hessian[0], qp.gradient.T).T[:, : problem.n_inputs] - u,
    )
    at_rest, errors, policy = (np.vstack([value[:-1] - value[-1], value[-1]]).T for value in values)
    return at_rest, errors, policy


def _advice(problem: Problem, targets: Array) -> str:
    """`targets` (nu, signals + 1) are the inputs that hold the references."""
    if not problem.affine:
        return "give each input the 'target' that holds the references, or weigh R_rate in place of R"
    names = [signal.name for signal in problem.disturbances + problem.references]

    def formula(factors: Array) -> str:
        order = [*np.roll(np.arange(len(names)), len(problem.references)), len(names)]
        terms = (
            f"{factors[j]:+.4g} * {[*names, ''][j]}" for j in order if abs(factors[j]) > _EXACT * np.abs(targets).max()
        )
        return " ".join(
            f"{term[0]} {term[1:].removeprefix('1 * ').removesuffix(' * ') or 1}" for term in terms
        ).removeprefix("+ ")

    pairs = ((entry.name, formula(row)) for entry, row in zip(problem.inputs, targets, strict=True))
    return "set " + ", and ".join(f"'target: {text}' on {name}" for name, text in pairs if text)
