"""What a file must not have, if its limits are to hold for all time."""

from collections.abc import Iterator

import numpy as np

from certmpc.model.problem import Problem


def obstacles(problem: Problem, is_invariant: bool) -> Iterator[str]:
    """Each with what would help. The last variables are the artificial references, if it `is_invariant`."""
    stack = problem.stack
    if problem.n_moves < problem.horizon:
        yield "a plan that is shifted by a step does not fit the blocks of 'control_horizon'; remove that key"
    if len(problem.variables) > is_invariant * len(problem.references):
        yield "it does not cover 'variables', or a soft limit that is shared; remove them"
    for state in problem.states:
        if state.period:
            yield f"the state {state.name} jumps when it wraps; remove 'wraps', and unwrap it before the call"
    for entry in problem.inputs:
        if len(entry.past) > 1:
            yield f"{entry.name} is delayed by more than a step; write its past values as states"
        if entry.varying:
            yield f"a limit of {entry.name} varies; give it constant ones, and put that one under 'constraints'"
        if entry.steps is not None and not entry.is_variable:
            yield f"the bounds of {entry.name} must hold at every step; remove their 'steps'"
    if problem.dynamics.pattern[:, stack["ref"]].any():
        yield "the dynamics depend on a reference, which may jump; make it a disturbance"
    for entry, slots in zip(problem.inputs, problem.effort.errors.slots[:, stack["ref"]], strict=False):
        if is_invariant and np.any(slots >= 0):
            yield (
                f"the target of {entry.name} has a reference times scheduling, so the cost's curvature cannot be "
                "proved once that reference is artificial; give it a constant factor or, if an observer derives the "
                "target, set 'offset_free: false'"
            )
    for i, constraint in enumerate(problem.constraints):
        row = problem.constraint_map[i]
        if constraint.terminal and is_invariant:
            yield "it makes its own terminal constraints; remove 'terminal_constraints'"
        if constraint.soft or constraint.terminal:
            continue
        used = [problem.all_scheduling[j] for j in problem.coefficients.variables(row.slots[row.slots >= 0].tolist())]
        if constraint.steps is not None or any(signal.preview and signal in problem.derived for signal in used):
            yield f"{constraint.label} differs from step to step; remove its 'steps' or its k, or make it soft"
        if np.any(row.pattern[stack["ref"]]):
            yield f"{constraint.label} depends on a reference, and no plan can keep it when that jumps; make it soft"
        if constraint.lower == constraint.upper:
            yield f"{constraint.label} is an equality, which leaves no room for rounding; give it a width"
