"""From a file to a `Problem`: the reader's sections, the observer's, those for all time, and the allowance."""

import os
from pathlib import Path

from certmpc.invariance.reading import for_all_time
from certmpc.io.document import read_document
from certmpc.model.problem import Problem
from certmpc.observer.design.reading import observed
from certmpc.problem.allowance import with_allowance
from certmpc.reader.file import FileReader

__all__ = ["Problem", "load_problem", "load_stored_problem"]


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read and validate a problem file, and return the `Problem`. It chooses no missing `t_max`.

    Args:
        path: The problem file.

    Raises:
        InputError: With the file, the key and the cause.

    Example:
        >>> certmpc.load_problem("cart.yaml").name
        'cart'
    """
    return _loaded(Path(path), stored=False)


def load_stored_problem(path: Path) -> Problem:
    """The copy in a bundle. It opens even if its cost is not convex, and `remarks.doubts` then says so."""
    return _loaded(path, stored=True)


def _loaded(path: Path, stored: bool) -> Problem:
    reader = FileReader(read_document(path), stored)
    reading = reader.read()
    problem = observed(reader, reading) if "observer" in reader.top else reading.problem
    if reader.is_invariant or reader.uncertainties:
        problem = for_all_time(reader, reading.lowering, problem)
    return with_allowance(problem, reader.sections["inputs"])
