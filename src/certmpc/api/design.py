"""An MPC stated in Python, and all that can be done with it."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from certmpc.advice.choice import choose_accuracy
from certmpc.api.documents import SCENARIO_KEYS, problem_of, scenario_file, scenario_files, scenarios_of
from certmpc.api.keys import DesignKeys, Settings
from certmpc.api.plant import LinearPlant, PlantLike
from certmpc.api.simulation import Simulation, run_scenarios
from certmpc.api.transfer import TransferPlant, with_terms
from certmpc.api.values import from_entry, merged, plain
from certmpc.data.scenario_files import ScenarioFiles
from certmpc.data.scenarios import load_scenarios
from certmpc.errors import InputError
from certmpc.io.document import read_document, suggestion
from certmpc.io.text import decode, read_bytes
from certmpc.model.problem import Problem
from certmpc.problem import load_problem
from certmpc.release.bundle import Bundle


@dataclass(frozen=True, repr=False)
class Check:
    """What `certmpc check` finds. `feasible` is a share of the sampled points."""

    text: str
    feasible: float
    suggested_t_max: float | None
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return self.text


class Design:
    """An MPC, with the keys of the problem file as arguments, and optionally the scenario file's.

    A `plant` gives the model and the outputs. Raises InputError, with the key and the cause. A design never changes:
    `replace` makes another.
    """

    problem: Problem

    def __init__(self, plant: PlantLike | None = None, **keys: Unpack[DesignKeys]) -> None:
        self._folder = Path.cwd()  # where matrix files are looked for
        self._plant = None if plant is None else _plant_of(plant)
        self._keys, self._terms = _known(keys)
        self._read_problem({})
        self._scenarios = scenario_files(self._keys, self._folder, None)
        self._read_scenarios()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Design:
        """From a problem file, and from FILE.scenarios.yaml if that lies beside it."""
        file, design = Path(path), cls.__new__(cls)
        design._folder, design._plant, design._scenarios = file.absolute().parent, None, None
        design._terms = []
        design.problem, design._keys = load_problem(file), from_entry(read_document(file))
        if (beside := scenario_file(file)).exists():
            load_scenarios(beside, design.problem)
            design._keys |= from_entry(read_document(beside))
            design._scenarios = ScenarioFiles.read(beside)
        design._read_scenarios()
        return design

    def replace(self, plant: PlantLike | None = None, **changes: Any) -> Design:
        """A changed copy. A mapping changes only the keys that it has, and None removes a key."""
        design = copy.copy(self)
        known, terms = _known(changes)
        design._keys = merged(self._keys, known)
        design._terms = self._terms + terms
        if plant is not None:
            design._plant = _plant_of(plant)
        if plant is not None or changes.keys() - SCENARIO_KEYS:
            design._read_problem(self._matrix_files)
        if changes.keys() & SCENARIO_KEYS:
            design._scenarios = scenario_files(design._keys, self._folder, self._scenarios)
        design._read_scenarios()
        return design

    def check(self, epsilon: float | None = None) -> Check:
        """Describe the problem from exact solutions. Raises InputError if t_max is out of reach at that epsilon."""
        from certmpc.advice.survey import DEFAULT_EPSILON, SHARE_OF_EPSILON, survey

        if epsilon is not None and not 0 < epsilon < 1:
            raise InputError(f"epsilon: must lie between 0 and 1, found {epsilon:g}")
        found = survey(self.problem, self.problem.name, SHARE_OF_EPSILON * (epsilon or DEFAULT_EPSILON))
        found.require_reach()
        return Check(found.describe(), len(found.costs) / found.points, found.suggested_t_max, tuple(found.warnings))

    def simulate(self, bundle: Bundle | None = None) -> Simulation:
        """Run each scenario in closed loop under exact MPC, or under a bundle's C with exact MPC beside it."""
        problem = choose_accuracy(self.problem) if bundle else self.problem  # the C may use the tolerances
        return run_scenarios(problem, self._stated_scenarios, bundle)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the problem file, and beside it its matrix files, FILE.scenarios.yaml and its logs, if it has those."""
        file = Path(path)
        if file.is_dir():
            raise InputError(f"{file}: it is a folder; give the file's name, such as {self.problem.name}.yaml")
        for name, content in (self._matrix_files | (self._scenarios.logs if self._scenarios else {})).items():
            if (other := file.parent / name).exists() and read_bytes(other) != content:
                raise InputError(f"{other}: this is not the design's {name}, and it is not overwritten; move it away")
        if self._scenarios:
            self._scenarios.save(scenario_file(file))
        return self.problem.save(file.parent, file.name)

    def draft(self, folder: str | os.PathLike[str]) -> Bundle:
        """Make a draft bundle in `folder`, in under a minute, with no project and no training. The gate refuses it."""
        from certmpc.draft import draft_of

        return draft_of(self.problem, self.problem.name, self._scenarios, Path(folder))

    def build(self, folder: str | os.PathLike[str], *, quiet: bool = False, **settings: Unpack[Settings]) -> Bundle:
        """Make or update the project in `folder`, run its pipeline, and return the firmware.

        The settings are those of params.yaml, where they stay for later calls. Raises CertmpcError if a stage fails.
        """
        from certmpc.api.pipeline import build

        return build(Path(folder).absolute(), self.problem, self._scenarios, plain(settings), quiet)

    def __repr__(self) -> str:
        """The problem file."""
        return decode(next(iter(self.problem.files.values())))

    @property
    def _matrix_files(self) -> dict[str, bytes]:
        return dict(list(self.problem.files.items())[1:])

    def _read_problem(self, files: dict[str, bytes]) -> None:
        self.problem = problem_of(self._plant.stated_in(self._keys) if self._plant else self._keys, self._folder, files)
        for plant in filter(None, (self._plant, *self._terms)):
            plant.require_sample_time(self.problem.dt)

    def _read_scenarios(self) -> None:
        self._stated_scenarios = scenarios_of(self._scenarios, self.problem, self._folder) if self._scenarios else None


def _plant_of(plant: PlantLike) -> LinearPlant | TransferPlant:
    return TransferPlant.of(plant) or LinearPlant.of(plant)


def _known(keys: Mapping[str, Any]) -> tuple[dict[str, Any], list[TransferPlant]]:
    """As plain values, and the transfer functions that were among them.

    The loader refuses an unknown key too, but knows nothing of the scenario file's.
    """
    keys, terms = with_terms(keys)
    given, known = plain(keys), DesignKeys.__annotations__
    for key in given:
        if key not in known:
            raise InputError(f"{key}: unknown key" + (suggestion(key, known) or f"; known: {', '.join(known)}"))
    return dict(given), terms
