"""The design, added to a problem that has been read: its limits, its cost and its keeper."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from certmpc import limits
from certmpc.algebra.real import Real
from certmpc.arrays import Array
from certmpc.checker.domain import UncertifiableError
from certmpc.invariance.cost import with_terminal_cost
from certmpc.invariance.design import Design, NoDesignError, Polytope
from certmpc.invariance.keeper import keeper_of
from certmpc.invariance.plant import Plant, joined
from certmpc.invariance.regulator import Tuning
from certmpc.invariance.scope import obstacles
from certmpc.invariance.search import proved_design
from certmpc.invariance.tube import Tube
from certmpc.model.problem import Constraint, Problem
from certmpc.model.stage import LinearMap
from certmpc.reader.file import FileReader
from certmpc.reader.lowering import Lowering, number
from certmpc.reader.soundness import with_flat_inputs

TERMINAL_SET = "terminal set"


def for_all_time(reader: FileReader, lowering: Lowering, problem: Problem) -> Problem:
    """For a file with `terminal: invariant`, or with an `uncertainty`. Raises InputError if there is no design."""
    is_invariant = reader.is_invariant
    entry = reader.top["terminal"] if is_invariant else reader.uncertainties[0]
    for obstacle in obstacles(problem, is_invariant):
        raise entry.error(obstacle)
    try:
        plant = Plant(problem)
        tuning = Tuning(plant)
        uncertainty = np.pad([state.uncertainty for state in problem.states], (0, len(plant.remembered)))
        stated = [0.0 if own.source is None else problem.constraints[own.source].tolerance for own in plant.limits]
        design, tube = proved_design(tuning, uncertainty, is_invariant, np.array(stated))
    except (NoDesignError, UncertifiableError) as error:
        raise entry.error(str(error)) from None

    rows = [*_path_rows(reader, lowering, design, tube)]
    rows += [(c, problem.constraint_map[[i]]) for i, c in enumerate(problem.constraints) if c.terminal]
    if design.terminal is not None:
        rows += _terminal_rows(design, design.terminal, tube)
        problem = with_terminal_cost(problem, lowering, tuning, design, entry)
    problem = replace(
        problem,
        constraints=tuple(constraint for constraint, _ in rows),
        constraint_map=joined([problem.constraint_map[:0], *(row for _, row in rows)]),
        coefficients=lowering.coefficients,
    )
    if design.terminal is not None:
        problem = replace(problem, keeper=keeper_of(design, problem))
    reader.limit("horizon", len(problem.rows), limits.ROWS, "constraint rows")
    _remark(problem, design, tuning)
    return with_flat_inputs(problem, reader.top["cost"], reader.cost.stored) if is_invariant else problem


def _path_rows(
    reader: FileReader, lowering: Lowering, design: Design, tube: Tube
) -> Iterator[tuple[Constraint, LinearMap]]:
    """An input keeps its own limits, by which it is clipped. The tightened ones are rows of the later steps."""
    plant = design.plant
    problem = plant.problem
    algebra = lowering.algebra
    for i, constraint in enumerate(problem.constraints):
        if constraint.soft and not constraint.terminal:
            yield constraint, problem.constraint_map[[i]]
    for i, (limit, tolerance) in enumerate(zip(plant.limits, tube.tolerances.tolist(), strict=True)):
        if limit.source is not None:
            own = problem.constraints[limit.source]
            row = problem.constraint_map[[limit.source]]
        elif problem.horizon > 1:
            own = Constraint(
                f"{limit.label}, tightened", limit.lower, limit.upper, steps=frozenset(range(1, problem.horizon))
            )
            row = LinearMap.fixed(plant.on_stack(plant.limit_map.constant[[i]]))
        else:
            continue
        first, *later = map(Real.of, design.tightening[:, i].tolist())
        own = replace(own.backed_off(first + tolerance), tolerance=tolerance, backoff=own.backoff + first, place=())
        if all(step == first for step in later):
            yield own, row
            continue
        assert reader.scheduling.step_index
        growth = np.array([step - first for step in (first, *later)], dtype=object)
        table = algebra.table([list(map(float, range(problem.horizon)))], growth, [reader.scheduling.step_index])
        for sign, side in ((1.0, replace(own, lower=-np.inf)), (-1.0, replace(own, upper=np.inf))):
            if np.isfinite([side.lower, side.upper]).any():
                term = algebra.multiply(number(sign), table.scheduled_part("a limit"))
                offset = algebra.collect(lowering.cells(row[:, -1:])[0][0] + term)
                moved = LinearMap(*(part.copy() for part in vars(row).values()))
                moved.constant[0, -1] = 0.0
                moved.slots[0, -1] = lowering.matrix([{0: offset}], 1, reader.root).slots[0, 0]
                yield side, moved


def _terminal_rows(design: Design, terminal: Polytope, tube: Tube) -> Iterator[tuple[Constraint, LinearMap]]:
    """Two opposite sides are one row."""
    plant = design.plant
    normals = terminal.normals @ np.eye(plant.width)[plant.s + plant.constants]
    ends: dict[tuple[float, ...], list[float]] = {}
    for normal, end in zip(normals, terminal.ends.tolist(), strict=True):
        is_flipped = normal[np.flatnonzero(normal)[0]] < 0
        own = ends.setdefault(tuple(-normal if is_flipped else normal), [np.inf, np.inf])
        own[not is_flipped] = min(own[not is_flipped], end)
    for key, (below, above) in ends.items():
        row: Array = np.array([key]) + 0.0
        tolerance = float(np.abs(row[0]) @ tube.tolerance)
        constraint = Constraint(TERMINAL_SET, -below, above, terminal=True).backed_off(Real.of(tolerance))
        yield replace(constraint, tolerance=tolerance), LinearMap.fixed(plant.on_stack(row, after=True))


def _remark(problem: Problem, design: Design, tuning: Tuning) -> None:
    remarks = problem.remarks
    amounts = zip(design.plant.limits, design.tightening.max(axis=0), strict=True)
    if moved := ", ".join(f"{limit.label} by {amount:.2g}" for limit, amount in list(amounts)[:6]):
        remarks.notes.append(f"limits are tightened, at most: {moved}" + ", and more" * (len(design.plant.limits) > 6))
    if design.terminal is None:
        remarks.warnings.append(
            "uncertainty: the plant keeps the hard limits only while there is a plan; `terminal: invariant` makes sure "
            "that there always is one"
        )
        return
    vertices = len(design.plant.step.vertices)
    gain = "the LQR" if design.regulator.is_own else "an LQR with other weights, since the file's own gave no set"
    where = f", at {vertices} vertices of the model" * (vertices > 1)
    remarks.notes.append(f"terminal: a set of {len(design.terminal)} sides is proved invariant under {gain}{where}")
    if problem.keeper and problem.keeper.unclaimed:
        remarks.warnings.append(f"terminal: nothing is claimed for all time, since {problem.keeper.unclaimed}")
    if not tuning.meets_references:
        remarks.warnings.append("terminal: no steady state meets all references, so the plant settles at a compromise")
