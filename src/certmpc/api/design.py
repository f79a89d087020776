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
    """What `certmpc check` finds. It prints as that command does.

    Attributes:
        text: The command's output.
        feasible: The share of the sampled points that have a feasible plan.
        suggested_t_max: A `t_max` that suits the problem, or None.
        warnings: One sentence for each.

    Example:
        >>> found.feasible
        1.0
    """

    text: str
    feasible: float
    suggested_t_max: float | None
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return self.text


class Design:
    """An MPC problem, stated in Python. It never changes: `replace` makes another.

    Args:
        plant: A model of python-control or SciPy, or a tuple (A, B), (A, B, C) or (A, B, C, D). It gives the
            matrices of `dynamics`, and the outputs.
        keys: Those of the problem file, and optionally the scenario file's `scenarios` and `plants`. A matrix file,
            as in "plant.mat:A", is read from the working folder.

    Attributes:
        problem: The `Problem`.

    Raises:
        InputError: With the key and the cause.

    Example:
        >>> lag = certmpc.Design(
        ...     ([[0.9]], [[0.1]]), name="lag", dt=0.1, horizon=5,
        ...     states={"x": {"range": (-1, 1)}}, inputs={"u": {"bounds": (-1, 1)}},
        ...     dynamics={"method": "discrete"}, cost={"Q": 1, "R": 0.1},
        ... )
        >>> lag.problem.columns
        ('x',)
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
        """Read a problem file, and FILE.scenarios.yaml if that lies beside it.

        Args:
            path: The problem file.

        Example:
            >>> certmpc.Design.load("cart.yaml").problem.horizon
            10
        """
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
        """A changed copy.

        Args:
            plant: Another plant.
            changes: Keys of the files. A dict changes only the keys that it has, and None removes a key.

        Example:
            >>> design.replace(horizon=20, cost={"R": 0.5}).problem.horizon
            20
        """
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
        """Describe the problem from exact solutions, and try the checker on them.

        Args:
            epsilon: The backup rate that you allow. The default is 0.001.

        Raises:
            InputError: If `t_max` is out of reach at that rate.

        Example:
            >>> found = design.check(epsilon=0.01)
        """
        from certmpc.advice.survey import DEFAULT_EPSILON, SHARE_OF_EPSILON, survey

        if epsilon is not None and not 0 < epsilon < 1:
            raise InputError(f"epsilon: must lie between 0 and 1, found {epsilon:g}")
        found = survey(self.problem, self.problem.name, SHARE_OF_EPSILON * (epsilon or DEFAULT_EPSILON))
        found.require_reach()
        return Check(found.describe(), len(found.costs) / found.points, found.suggested_t_max, tuple(found.warnings))

    def simulate(self, bundle: Bundle | None = None) -> Simulation:
        """Run each scenario in closed loop, and return the `Simulation`.

        Args:
            bundle: A `Bundle`, whose C then closes the loop, with exact MPC beside it. The default is exact MPC alone.

        Example:
            >>> step = design.replace(scenarios={"step": {"duration": 6, "signals": {"mass": 1, "position_ref": 0.5}}})
            >>> print(step.simulate()["step"]["position"][-1].round(3))
            0.5
        """
        problem = choose_accuracy(self.problem) if bundle else self.problem  # the C may use the tolerances
        return run_scenarios(problem, self._stated_scenarios, bundle)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the problem file, which loads to the same numbers. `print(design)` shows its text.

        Args:
            path: The file. Matrix files, FILE.scenarios.yaml and its logs go beside it.

        Example:
            >>> design.save("copy.yaml").name
            'copy.yaml'
        """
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
        """Make a draft `Bundle`, with no project and no training. The gate refuses it.

        Args:
            folder: It must be new, empty or an earlier draft.

        Example:
            >>> bundle = design.draft("cart_draft")  # doctest: +SKIP
        """
        from certmpc.draft import draft_of

        return draft_of(self.problem, self.problem.name, self._scenarios, Path(folder))

    def build(self, folder: str | os.PathLike[str], *, quiet: bool = False, **settings: Unpack[Settings]) -> Bundle:
        """Make or update a project, run its pipeline, and return the firmware as a `Bundle`. It needs git.

        Args:
            folder: The project. Its problem file becomes the design's, and so do its scenarios if the design has any.
                Each file that is overwritten is first copied to `replaced/N/` there. Nothing is committed for you.
            quiet: Whether to hide the pipeline's output.
            settings: Keys of params.yaml, where they stay until a later call gives another value.

        Raises:
            CertmpcError: With the stage and its message, if a stage fails or the gate refuses the bundle.

        Example:
            >>> firmware = design.build("cart", target="cortex_m4f", samples={"train": 50_000})  # doctest: +SKIP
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
