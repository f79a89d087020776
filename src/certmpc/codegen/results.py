"""A controller's answers as CSV, and whether two builds of it agree."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import Status, Steps
from certmpc.errors import InputError
from certmpc.files import write_text
from certmpc.io.table import write_table
from certmpc.model.problem import Problem

_INPUT_TOLERANCE = 2e-3  # of an input's largest value: builds round differently, with and without fused multiply-add
_GAP_TOLERANCE = 2e-2  # of t_max plus the gap


def write_steps(stream: TextIO, problem: Problem, steps: Steps) -> None:
    """Numbers have all the digits of their float64 value, so that a reader sees exactly what the C gave."""
    header = ["status", "gap", *(entry.name for entry in problem.inputs), *problem.plan_columns]
    numbers = np.column_stack([steps.gap, steps.u, steps.plan]).astype(np.float64)
    rows = ([Status(s).name.lower(), *row.tolist()] for s, row in zip(steps.status, numbers, strict=True))
    write_table(stream, header, rows)


def save_steps(path: Path, problem: Problem, steps: Steps) -> None:
    text = io.StringIO()
    write_steps(text, problem, steps)
    write_text(path, text.getvalue())


def save_points(path: Path, columns: Sequence[str], points: Array) -> None:
    text = io.StringIO()
    write_table(text, columns, points.astype(np.float64).tolist())
    write_text(path, text.getvalue())


def read_steps(path: Path, problem: Problem) -> Steps:
    try:
        _, *rows = csv.reader(path.read_text("utf-8").splitlines())
        status = np.array([Status[row[0].upper()] for row in rows])
        numbers = np.array([row[1:] for row in rows], dtype=np.float64).astype(np.float32)
        numbers = numbers.reshape(len(rows), 1 + problem.n_inputs + problem.n_plan)
    except (OSError, ValueError, LookupError):
        raise InputError(f"{path}: not a table of this controller's results") from None
    gap, u, plan = np.split(numbers, [1, 1 + problem.n_inputs], axis=1)
    return Steps(status, u, plan, gap[:, 0])


def disagreements(problem: Problem, expected: Steps, actual: Steps) -> Array:
    """(N,): where the status differs, or the input, or a certified plan or its gap."""
    scale = np.abs(expected.plan[expected.certified].reshape(-1, problem.n_inputs)).max(axis=0, initial=1e-30)
    allowed = _INPUT_TOLERANCE * np.maximum(scale, np.abs(expected.u))
    with np.errstate(invalid="ignore"):
        same_u = (np.abs(actual.u - expected.u) <= allowed).all(axis=1)
        same_plan = (np.abs(actual.plan - expected.plan) <= np.tile(allowed, problem.horizon)).all(axis=1)
        same_gap = np.abs(actual.gap - expected.gap) <= _GAP_TOLERANCE * (problem.t_max + expected.gap)
    return np.asarray((actual.status != expected.status) | ~same_u | (expected.certified & ~(same_plan & same_gap)))
