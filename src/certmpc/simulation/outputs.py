"""The outputs as the problem file states them. A `Problem` keeps only the errors that its cost weighs."""

import tempfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import yaml

from certmpc.problem import Problem
from certmpc.problem.coefficients import Coefficients
from certmpc.problem.document import read_document
from certmpc.problem.load import load_stored_problem
from certmpc.problem.stage import LinearMap


@dataclass(frozen=True)
class Outputs:
    """`errors` gives each output less its reference, from the stack and these `coefficients`."""

    names: list[str]
    coefficients: Coefficients
    errors: LinearMap


@lru_cache(maxsize=4)
def stated_outputs(problem: Problem) -> Outputs:
    with tempfile.TemporaryDirectory(prefix="certmpc-") as folder:
        file = problem.save(Path(folder))
        top = read_document(file).members()
        if problem.observer and problem.observer.unknown:  # its errors are measured from the steady state
            kept = [(yaml.ScalarNode("!", key), entry.node) for key, entry in top.items() if key != "observer"]
            file.write_text(yaml.serialize(yaml.MappingNode("!", kept)), "utf-8")
            problem = load_stored_problem(file)
    entry = top.get("outputs")
    if entry is None or entry.is_empty:
        names = [state.name for state in problem.states]
    else:
        names = [item.text() for item in entry.items()] if entry.is_list else list(entry.members())
    return Outputs(names, problem.coefficients, problem.tracking.errors)
