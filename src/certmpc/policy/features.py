"""What the networks of a dense policy see, and which rows their dual network predicts."""

from dataclasses import dataclass, replace

import numpy as np

from certmpc.arrays import Array
from certmpc.errors import CertmpcError
from certmpc.model.problem import Problem
from certmpc.model.qp import condense
from certmpc.policy.protocol import Examples
from certmpc.policy.structure import Structure

PROBE_POINTS = 256  # of the examples, for a choice that a few of them settle
_SPARE_ROWS = 4  # in the working set, beyond the largest active set of the training data


@dataclass(frozen=True)
class Features:
    """For features.c.j2. `single` maps a feature's place to its source, unless it is one of `all_parameters`."""

    count: int
    start: int
    all_parameters: bool
    single: dict[int, str]
    priced_rows: tuple[int, ...]
    scales: Array | None


@dataclass(frozen=True)
class Factoring:
    """For factor.c.j2."""

    at_each_step: bool
    unrolled: bool
    has_products: bool


def raw_structure(examples: Examples, plan: str, dual: str, predicted: Array | None = None) -> Structure:
    """With all parameters as features. The `predicted` rows (m,) are by default those that ever bind."""
    problem, multipliers = examples.problem, examples.solutions.multipliers
    active = multipliers != 0
    if not problem.scheduled:  # the tables hold the variables, so their rates never bind
        rates = np.tile(np.isin(problem.rated, problem.variables), problem.n_moves)
        active[:, problem.n_free : problem.n_input_rows] &= ~rates
    predicted = active.any(axis=0) if predicted is None else predicted
    means = np.abs(multipliers).sum(axis=0) / np.maximum(active.sum(axis=0), 1)
    scales = tuple(float(f"{x:.3g}") or 1.0 for x in means[predicted])
    independent = _rank_of_limits(problem) + int(np.count_nonzero(problem.rows.quadratic))
    working = min(independent + 1, int(active.sum(axis=1).max()) + _SPARE_ROWS)
    columns = tuple(range(len(problem.columns)))
    return Structure(plan, dual, False, columns, (), tuple(np.flatnonzero(predicted).tolist()), scales, working)


def condensed_structure(examples: Examples, plan: str, dual: str) -> Structure:
    """With the policy's condensed vector as features, and the parameters that it does not stand for."""
    problem, layout = examples.problem, examples.problem.layout
    columns = {*layout.previous[layout.previous >= 0], *problem.scheduling_columns.ravel()} - {-1}
    if problem.constraints or problem.varying_limits:
        columns |= {*layout.state, *layout.disturbance.ravel(), *layout.past[layout.past >= 0]}
    if any(m[:, -1 - len(problem.references) : -1].pattern.any() for m in (problem.constraint_map, problem.limit_map)):
        columns |= {*layout.reference.ravel()}
    raw, coefficients = raw_structure(examples, plan, dual), _telling_coefficients(problem, examples.points)
    return replace(raw, condensed=True, columns=tuple(sorted(map(int, columns))), coefficients=coefficients)


def features_view(problem: Problem, structure: Structure, scaled: bool = True) -> Features | None:
    """None without a network. Unless `scaled`, the dual network's outputs are the multipliers themselves."""
    networks, start = structure.networks(problem), structure.condensed * problem.n_free
    if not networks:
        return None
    everything = len(structure.columns) == len(problem.columns)
    sources = [f"point->values[{column}]" for column in structure.columns]
    slots = problem.coefficients.varying
    if max(structure.coefficients, default=-1) >= len(slots):
        raise CertmpcError(
            "the stored network reads a coefficient that the model no longer has; "
            "delete the folder `models` and run `dvc repro`, which trains it again"
        )
    sources += [f"point->coefficients[0][{slots[number]}]" for number in structure.coefficients]
    single = dict(list(enumerate(sources, start))[len(structure.columns) * everything :])
    predicted, scales = structure.priced_rows * ("dual" in networks), np.array(structure.price_scales)
    return Features(structure.n_features(problem), start, everything, single, predicted, scales if scaled else None)


def ideal_dual(examples: Examples, structure: Structure) -> Array:
    """The outputs that `predicted_multiplier` turns into the exact multipliers."""
    multipliers = examples.solutions.multipliers[:, list(structure.priced_rows)]
    return np.asarray(multipliers / np.array(structure.price_scales) + np.sign(multipliers))


def _rank_of_limits(problem: Problem) -> int:
    """The most hard rows that can be independent."""
    limited = problem.rows.limited
    if problem.scheduled or limited[: problem.n_free].all() or not limited.any():
        return min(problem.n_free, int(limited.sum()))
    normals = condense(problem, problem.ranges.mean(axis=0)[None]).normals[0, limited]
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(normals / np.where(lengths > 0, lengths, 1.0)))


def _telling_coefficients(problem: Problem, points: Array) -> tuple[int, ...]:
    """One coefficient per scheduling variable: those that best explain all the others, such as 1 / v."""
    values = problem.coefficients.at(problem.split(points[:PROBE_POINTS]).scheduling[:, 0])
    values = values[:, problem.coefficients.varying]
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    chosen = []
    for _ in range(min(len(problem.all_scheduling), values.shape[1])):
        gram = values.T @ values
        explained = np.sum(gram**2, axis=0) / np.maximum(np.diag(gram), 1e-6)
        best = int(np.argmax(explained.round(6)))
        if gram[best, best] <= 1e-6:
            break
        chosen.append(best)
        values = values - np.outer(values[:, best], gram[best] / gram[best, best])
    return tuple(chosen)
