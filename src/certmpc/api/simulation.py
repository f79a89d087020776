"""Closed loops for tuning: their signals by name, what went wrong in them, and their pictures."""

import base64
import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from certmpc.api.documents import scenario_file
from certmpc.arrays import Array
from certmpc.codegen.sources import read_sources
from certmpc.console import say
from certmpc.data.scenarios import Scenario, load_scenarios
from certmpc.errors import InputError
from certmpc.files import write_bytes
from certmpc.io.document import suggestion
from certmpc.model.problem import Problem
from certmpc.pacing.settings import ADVANCE
from certmpc.problem import load_problem
from certmpc.release.bundle import Bundle, load_bundle
from certmpc.simulation.curves import curves_of
from certmpc.simulation.figures import diverged, loop_cost
from certmpc.simulation.findings import describe_exact
from certmpc.simulation.loop import LoopTrace, Policy, exact_mpc, simulate_all
from certmpc.simulation.sensing import Firmware
from certmpc.simulation.suite import default_scenarios

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """One scenario in closed loop. It prints as its figures, and `run["x"]` is the signal x.

    Attributes:
        time: The time of each step.
        signals: By name: the plant's states, the inputs, the outputs, the given signals, and each estimate as `x_est`.
        estimates: By name, what the observer made of each state and unknown disturbance.
        measurements: By name, what each sensor gave the observer, with NaN where no sample arrived.
        cost: The sum of the stage costs, with soft penalties.
        uncertified_steps: Under exact MPC, the steps without a feasible plan; under a bundle, without a certificate.
        diverged: Whether the loop diverged.
        findings: Sentences on what went wrong under exact MPC: a divergence or a runaway, steps without a plan,
            broken limits, and signals that left their range.

    Example:
        >>> run = simulation["tracking"]
        >>> print(abs(run["force"]).max().round(3), run.diverged)
        4.0 False
    """

    problem: Problem
    _exact: LoopTrace
    _compiled: LoopTrace | None = None

    @property
    def name(self) -> str:
        return self._exact.scenario.name

    @property
    def time(self) -> Array:
        return self.problem.dt * np.arange(len(self._trace.points))

    @cached_property
    def signals(self) -> dict[str, Array]:
        """The plant's states, the inputs, the outputs, the given signals, and each estimate as NAME_est."""
        count, found = len(self.time), dict[str, Array]()
        for curve in curves_of(self.problem, self._trace):
            found.setdefault(curve.name, curve.values[:count])
        for signal, values in zip(self.problem.references, self._trace.scenario.reference.T, strict=True):
            found.setdefault(signal.name, values[:count])
        for name, values in self.estimates.items():
            found.setdefault(f"{name}_est", values)
        return found

    @cached_property
    def estimates(self) -> dict[str, Array]:
        """What the observer made of each state and unknown disturbance. Empty without an observer."""
        curves = curves_of(self.problem, self._trace)
        return {curve.name: curve.estimate for curve in curves if curve.estimate is not None}

    @cached_property
    def measurements(self) -> dict[str, Array]:
        """What each sensor gave the observer, with its noise and delay. NaN where no sample arrived."""
        observer, samples = self.problem.observer, self._trace.samples
        if not observer or samples is None:
            return {}
        return {sensor.name: values for sensor, values in zip(observer.measurements, samples.T, strict=True)}

    def __getitem__(self, name: str) -> Array:
        if name not in self.signals:
            raise KeyError(f"{name}: there is no such signal{suggestion(name, self.signals)}")
        return self.signals[name]

    @cached_property
    def cost(self) -> float:
        """The sum of the stage costs, with soft penalties."""
        return loop_cost(self.problem, self._trace)

    @property
    def uncertified_steps(self) -> int:
        """Under exact MPC, those without a feasible plan. Under a bundle, those without a certificate."""
        return int(np.count_nonzero(~self._trace.steps.certified))

    @property
    def diverged(self) -> bool:
        return diverged(self.problem, self._trace)

    @cached_property
    def findings(self) -> list[str]:
        """Sentences on what went wrong under exact MPC, and so is the fault of the problem or its tuning."""
        return describe_exact(self.problem, self._exact)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the signals and the constraints, and return the matplotlib figure.

        Args:
            figure: An empty one to draw on, such as `plt.figure()` for a window. The default is a new one.

        Example:
            >>> run.plot().savefig("tracking.png")
        """
        from certmpc.simulation.plots import draw_loop

        return draw_loop(self.problem, self._compiled, self._exact, figure)

    def __repr__(self) -> str:
        head = f"{self.name}: cost {self.cost:.6g} in {len(self.time):,} steps, {self.uncertified_steps:,} of them "
        if self._compiled:
            head += f"without a certificate; with exact MPC, cost {loop_cost(self.problem, self._exact):.6g}"
            head += "; the bundle's loop diverges" * self.diverged
        else:
            head += "without a feasible plan"
        prefix = "with exact MPC: " if self._compiled else ""
        return "\n  ".join([head, *(prefix + finding for finding in self.findings)])

    def _repr_html_(self) -> str:
        from certmpc.simulation.plots import png

        picture = base64.b64encode(png(self.plot())).decode()
        return f'<pre>{html.escape(repr(self))}</pre><img alt="closed loop" src="data:image/png;base64,{picture}">'

    @property
    def _trace(self) -> LoopTrace:
        return self._compiled or self._exact


class Simulation(Mapping[str, Run]):
    """Each scenario's `Run`, by its name. It prints as their figures, and a notebook shows their plots too.

    Example:
        >>> simulation = design.simulate()
        >>> list(simulation)
        ['regulation', 'tracking']
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs = {run.name: run for run in runs}

    def __getitem__(self, name: str) -> Run:
        if name not in self._runs:
            raise KeyError(f"{name}: there is no such scenario; there are {', '.join(self)}")
        return self._runs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def save_plots(self, folder: str | Path) -> list[Path]:
        """Write SCENARIO.png for each run, and return the paths.

        Args:
            folder: Where they go.

        Example:
            >>> paths = simulation.save_plots("plots")
        """
        from certmpc.simulation.plots import png

        paths = [Path(folder) / f"{name}.png" for name in self]
        for path, run in zip(paths, self.values(), strict=True):
            write_bytes(path, png(run.plot()))
        return paths

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))

    def _repr_html_(self) -> str:
        return "\n".join(run._repr_html_() for run in self.values())


def run_scenarios(problem: Problem, scenarios: Sequence[Scenario] | None, bundle: Bundle | None = None) -> Simulation:
    policies = [exact_mpc(problem), *([_firmware(problem, bundle)] if bundle else [])]
    loops = (simulate_all(problem, scenarios or default_scenarios(problem), policy) for policy in policies)
    return Simulation([Run(problem, *traces) for traces in zip(*loops, strict=True)])


def simulate_file(file: Path, scenarios: Path | None, plots: Path | None, bundle: Path | None = None) -> None:
    """`certmpc simulate`."""
    problem = load_problem(file)
    compiled = load_bundle(bundle) if bundle else None
    folder = plots or Path(f"{problem.name}_plots")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: it is a file, not a folder for the plots")
    source = scenarios or scenario_file(file)
    stated = load_scenarios(source, problem) if scenarios or source.exists() else None
    simulation = run_scenarios(problem, stated, compiled)
    say(repr(simulation))
    say(f"plots: {', '.join(map(str, simulation.save_plots(folder)))}")


def _firmware(problem: Problem, bundle: Bundle) -> Policy:
    """The model may differ from the one that the bundle was made for, but not what passes between the two."""
    ours, theirs = _interface(problem), _interface(bundle.problem)
    for what in ours:
        if ours[what] != theirs[what]:
            raise InputError(f"{bundle.folder}: the bundle has the {what} {theirs[what]}, and the design {ours[what]}")
    if problem.observer and load_bundle(bundle.folder).digest != bundle.digest:
        raise InputError(f"{bundle.folder}: another bundle has taken its place, so its observer's C is gone")
    return Firmware(bundle.controller, read_sources(bundle.folder), bundle.entry == ADVANCE)


def _interface(problem: Problem) -> dict[str, object]:
    observer = problem.observer
    return {
        "sample time": problem.dt,
        "horizon": problem.horizon,
        "inputs": [entry.name for entry in problem.inputs],
        "parameters": list(problem.columns),
        "measurements": [sensor.name for sensor in observer.measurements] if observer else [],
        "unknown disturbances": list(observer.unknown) if observer else [],
    }
