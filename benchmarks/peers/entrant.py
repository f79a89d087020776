"""A peer as it is measured: C behind the controller's interface."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import jinja2

from benchmarks.peers.building import on_host
from benchmarks.peers.input_limits import limit_values, varying_rows
from certmpc import Bundle
from certmpc.codegen.host import Controller
from certmpc.codegen.sources import read_sources
from certmpc.ctext import syntax
from certmpc.problem import Problem
from certmpc.solvers.condensing import condensing_sources, row_origins

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {"literal": syntax.literal, "table": syntax.table}


@dataclass(frozen=True)
class Entrant:
    """`sources` define `NAME_advance`, which starts cold after a reset, and `NAME_step`, which always does.

    `setting` says what was chosen for it. The first call of one that `sets_up` also does what firmware would do at
    power-on, and is not counted.
    """

    label: str
    setting: str
    problem: Problem
    sources: dict[str, str]
    has_warm_start: bool = True
    sets_up: bool = False

    @cached_property
    def controller(self) -> Controller:
        return on_host(self.problem, self.sources)


def render(template: str, problem: Problem, **context: object) -> str:
    """`origins` are the rows' values at the operating point, from which the controller's C takes deviations."""
    names = {"name": problem.name, "p": problem, "origins": row_origins(problem)}
    names |= {"limit_values": limit_values(problem), "varying_rows": varying_rows(problem)}
    return _TEMPLATES.get_template(f"{template}.j2").render(names | context)


def model_sources(bundle: Bundle) -> dict[str, str]:
    """The controller's own C for reading a point, scheduling and condensing, which every peer is given."""
    shipped, name = read_sources(bundle.folder), bundle.name
    reading = {name + part: shipped[name + part] for part in (".h", "_internal.h", "_model.c")}
    return reading | condensing_sources(bundle.problem)
