"""A project folder: its settings in params.yaml and conf/, and where its stages keep their files."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException

from certmpc.backup import Backup, backup_of
from certmpc.budgets import Budgets
from certmpc.data.sampling import Shares
from certmpc.data.sizes import Samples as Samples
from certmpc.data.workers import Workers
from certmpc.errors import CertmpcError, InputError
from certmpc.io.document import suggestion
from certmpc.io.text import decode, read_bytes
from certmpc.model.problem import Problem
from certmpc.pacing.settings import ENTRIES, STEP, AdvanceSettings
from certmpc.problem import load_problem, load_stored_problem
from certmpc.simulation.settings import EpisodeSettings

GROUPS = ("problem", "policy", "sweep", "trainer", "target", "backup")


@dataclass(frozen=True)
class Params:
    """A project's params.yaml, which explains each field. Each key of that file is an attribute.

    Example:
        >>> certmpc.Params(epsilon=0.01).epsilon
        0.01
    """

    problem: str = MISSING
    policy: str = MISSING
    sweep: str = MISSING
    trainer: str = MISSING
    target: str = MISSING
    backup: str = MISSING
    epsilon: float = MISSING
    beta: float = MISSING
    seed: int = MISSING
    samples: Samples = field(default_factory=Samples)
    distribution: Shares = field(default_factory=Shares)
    episodes: EpisodeSettings = field(default_factory=EpisodeSettings)
    entry: str = STEP
    advance: AdvanceSettings = field(default_factory=AdvanceSettings)
    budgets: Budgets = field(default_factory=Budgets)
    workers: Workers = field(default_factory=Workers)


class Project:
    """`config` is for a job of the sweep, to which Hydra has already given one."""

    def __init__(self, root: Path, config: DictConfig | None = None) -> None:
        self._config = config
        self.root = root = root.absolute()
        self.data, self.models, self.reports = root / "data", root / "models", root / "reports"
        self.winner = self.models / "winner"
        self.problem_copy, self.context, self.firmware, self.measured, self.candidate = (
            root / "build" / name for name in ("problem", "context", "firmware", "measured", "bundle")
        )

    @cached_property
    def problem(self) -> Problem:
        return load_problem(self.problem_copy / "problem.yaml")

    @property
    def name(self) -> str:
        """That of the chosen problem, also before any stage has run."""
        return load_stored_problem(self.root / self.config.problem.file).name

    @cached_property
    def params(self) -> Params:
        if not (self.root / "params.yaml").exists():
            raise InputError(f"{self.root}: there is no params.yaml; `certmpc init` makes a project")
        try:
            given = OmegaConf.create(decode(read_bytes(self.root / "params.yaml")))
            schema = OmegaConf.structured(Params)
            sections = "samples", "distribution", "episodes", "advance", "budgets", "workers"
            for node in (schema, *(schema[name] for name in sections)):
                OmegaConf.set_readonly(node, False)  # it is so for a frozen dataclass
            params = OmegaConf.to_object(OmegaConf.merge(schema, given))
        except ConfigKeyError as error:
            known = [entry.name for entry in fields(error.object_type or Params)]
            hint = suggestion(str(error.key), known) or f"; known: {', '.join(known)}"
            raise InputError(f"params.yaml: {error.full_key}: unknown key{hint}") from None
        except OmegaConfBaseException as error:
            raise InputError(f"params.yaml: {error.full_key}: {str(error).splitlines()[0]}") from None
        except yaml.YAMLError as error:
            raise InputError(f"params.yaml: not valid YAML: {' '.join(str(error).split())}") from None
        assert isinstance(params, Params)
        _check(params)
        return params

    @cached_property
    def choices(self) -> list[str]:
        """Hydra's overrides for the groups."""
        for group in GROUPS:
            choice = getattr(self.params, group)
            known = sorted(path.stem for path in (self.root / "conf" / group).glob("*.yaml"))
            if choice not in known:
                hint = suggestion(choice, known) or f"; there are {', '.join(known)}"
                raise InputError(f"params.yaml: {group}: there is no conf/{group}/{choice}.yaml{hint}")
        return [f"{group}={getattr(self.params, group)}" for group in GROUPS]

    @cached_property
    def config(self) -> DictConfig:
        from hydra import compose, initialize_config_dir
        from hydra.errors import HydraException

        if self._config is not None:
            return self._config
        try:
            with initialize_config_dir(str(self.root / "conf"), version_base="1.3"):
                return compose("config", self.choices)
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise InputError(f"conf: {' '.join(str(error).split())}") from None

    def backup_for(self, problem: Problem) -> Backup:
        """The chosen backup. Raises InputError if it does not suit the problem."""
        settings = self.build("backup")
        try:
            backup = backup_of(settings)
        except InputError as error:
            raise InputError(f"conf/backup/{self.params.backup}.yaml: {error}") from None
        if objection := backup.objection(problem):
            raise InputError(f"params.yaml: backup: {objection}; use backup: auto")
        return backup

    def build(self, group: str) -> Any:
        """The object that a group's `_target_` names."""
        return instantiate(self.config[group], f"conf/{group}/{getattr(self.params, group)}.yaml")


def instantiate(node: DictConfig, file: str) -> Any:
    from hydra import utils
    from hydra.errors import InstantiationException

    try:
        return utils.instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        raise InputError(f"{file}: {cause if isinstance(cause, CertmpcError) else repr(cause)}") from None


def _check(params: Params) -> None:
    for key in ("epsilon", "beta"):
        if not 0 < getattr(params, key) < 1:
            raise InputError(f"params.yaml: {key}: must lie between 0 and 1, found {getattr(params, key)}")
    if params.entry not in ENTRIES:
        raise InputError(f"params.yaml: entry: '{params.entry}' is not one of {', '.join(ENTRIES)}")
    least = {f"samples.{name}": (count, 1) for name, count in vars(params.samples).items()}
    least |= {"seed": (params.seed, 0), "workers.count": (params.workers.count, 1)}
    for key, (value, lowest) in least.items():
        if value is not None and value < lowest:
            raise InputError(f"params.yaml: {key}: must be at least {lowest}, found {value}")
