"""The steady state that comes nearest to what the cost asks, for any held disturbances and references."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.model.problem import Problem
from certmpc.observer.design.numbers import spreads

_DEPENDENT = 1e-6  # a singular value of rows of unit size; an approximated step is no more exact
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Written:
    """What the file says and the lowered problem no longer shows.

    outputs  whether each, by its name, is a measurement too
    targets  whether each input has a `target`
    by_lqr   whether the terminal errors are the states', and not the outputs'
    """

    outputs: dict[str, bool]
    targets: list[bool]
    by_lqr: bool


@dataclass(frozen=True)
class Rest:
    """Matrices on the signals (w, ref, 1), each in units of its reach from the operating point.

    stack    gives the stack of `stage`
    motion   the change of each state in a step, as a share of its equation's terms; 0 where the plant can rest
    """

    stack: Array
    motion: Array


class SteadyStates:
    """What may be chosen is spent on each of these in turn, by least squares with the cost's own weights:

    rest; the outputs with a reference; those that are measured, and outweigh all that are not; the other outputs;
    the inputs whose target is stated; and the other inputs.
    A state that reaches no weighted output may keep moving, as a position does at a steady speed.
    """

    def __init__(self, problem: Problem, samples: Array, written: Written) -> None:
        """`samples` are of the scheduling."""
        self.problem = problem
        stack, nx, nu = problem.stack, problem.n_states, problem.n_inputs
        coefficients, errors = problem.coefficients.at(samples), problem.tracking.errors
        weighing = [problem.tracking] if written.by_lqr else [problem.tracking, problem.terminal_tracking]
        self.output_weight = np.sum([part.weight.at(coefficients).mean(axis=0) for part in weighing], axis=0)
        self.input_weight = problem.effort.weight.at(coefficients).mean(axis=0)[:nu, :nu]
        self.weighted = np.diag(self.output_weight) > 0
        self.tracked = self.weighted & errors.pattern[:, stack["ref"]].any(axis=1)
        self.stated = np.array(written.targets)

        read = np.asarray(errors.pattern[self.weighted].any(axis=0))
        self.resting = read[stack["x"]] | read[stack["next"]]
        for _ in range(nx):
            self.resting |= problem.dynamics.pattern[self.resting][:, stack["x"]].any(axis=0)

        # Units. An input's is the size at which it moves the states as much as they move each other.
        self.state_units = spreads([(s.low, s.high) for s in problem.states])
        step = problem.dynamics.at(coefficients)
        own = np.abs(step[:, :, stack["x"]] - np.eye(nx)).max(axis=0) * self.state_units / self.state_units[:, None]
        push = (np.abs(stack.on_held_inputs(step)).max(axis=0).T / self.state_units).max(1)
        self.input_units = np.divide(own.max() or problem.dt, push, out=np.ones(nu), where=push > 0)
        ends = np.array([(s.low, s.high) for s in problem.disturbances + problem.references]).reshape(-1, 2)
        reach = np.abs(ends - problem.origin[stack.moving.stop : -1, None]).max(axis=1)
        self.signal_units = np.append(np.where(reach > 0, reach, 1.0), 1.0)

        spans = np.abs(errors.at(coefficients)).max(axis=0)[:, : 2 * nx] @ np.tile(self.state_units, 2)
        self.costs = np.diag(self.output_weight) * spans**2  # of each output, over the states' ranges
        measured = np.array(list(written.outputs.values()))
        self.foremost = measured & (self.costs >= self.costs[~measured & ~self.tracked].max(initial=0.0))

        states, inputs = np.diag(self.state_units)[:, self.resting], np.diag(self.input_units)
        self._chosen = np.zeros((len(stack), states.shape[1] + nu))
        self._chosen[: 2 * nx, : states.shape[1]] = np.tile(states, (2, 1))
        self._chosen[2 * nx : stack.moving.stop, states.shape[1] :] = stack.held(inputs[:0], inputs)
        self._given = np.eye(len(stack))[:, stack.moving.stop :] * self.signal_units

    def at(self, scheduling: Array) -> Rest:
        """At one value (n_scheduling,)."""
        problem, coefficients = self.problem, self.problem.coefficients.at(scheduling[None])
        motion = (problem.dynamics.at(coefficients)[0] - np.eye(problem.n_states, len(problem.stack)))[self.resting]
        motion = motion / self.state_units[self.resting, None]
        motion = np.where(np.abs(motion) * np.abs(np.hstack([self._chosen, self._given])).max(1) > _ROUNDING, motion, 0)
        motion = _unit_rows(motion, np.hstack([self._chosen, self._given]))
        outputs = problem.tracking.errors.at(coefficients)[0]
        inputs = problem.effort.errors.at(coefficients)[0, : problem.n_inputs]
        wishes = [
            _unit_rows(motion, self._chosen),
            *(root(self.output_weight, rows) @ outputs for rows in (self.tracked, self.foremost, self.weighted)),
            *(root(self.input_weight, rows) @ inputs for rows in (self.stated, np.full(problem.n_inputs, True))),
        ]
        stack = in_turn(wishes, self._chosen, self._given)
        return Rest(stack, motion @ stack)


def root(weight: Array, rows: Array) -> Array:
    """S of full rank, such that S'S is the weight with only those rows and columns."""
    rows = rows & (np.diag(weight) > 0)
    scale = np.sqrt(np.diag(weight)[rows])
    values, vectors = np.linalg.eigh(weight[np.ix_(rows, rows)] / np.outer(scale, scale))
    kept = values > _DEPENDENT
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T * scale @ np.eye(len(weight))[rows])


def _unit_rows(rows: Array, directions: Array) -> Array:
    sizes = np.abs(rows @ directions).max(axis=1, keepdims=True, initial=0.0)
    return np.asarray(rows / np.where(sizes > 0, sizes, 1.0))


def in_turn(wishes: Sequence[Array], chosen: Array, stack: Array) -> Array:
    """Move `stack` along the `chosen` directions to make each wish's rows least, without harm to those before."""
    free = chosen
    for rows in wishes:
        if len(rows) and free.shape[1]:
            _, values, directions = np.linalg.svd(_unit_rows(rows, chosen) @ free)
            used, free = np.hsplit(free @ directions.T, [np.count_nonzero(values > _DEPENDENT)])
            stack = stack - used @ np.linalg.lstsq(rows @ used, rows @ stack, rcond=1e-14)[0]
    return stack
