"""A peer's cost on the emulated target, and its accuracy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.peers.accuracy import Accuracy, accuracy
from benchmarks.peers.building import image_of
from benchmarks.peers.entrant import Entrant
from benchmarks.peers.limits import MEAN_STEPS, STEP_INSTRUCTIONS, WORST_STEPS, NoFigureError, affordable
from benchmarks.peers.workload import Workload
from certmpc import ecu
from certmpc.arrays import Array
from certmpc.codegen.host import Steps, memory_floats, result_floats
from certmpc.errors import CertmpcError

_LEAD_IN = 2  # steps of its episode that are emulated before a warm one, and not counted


@dataclass(frozen=True)
class Figures:
    """Over the steps that are counted. The mean is over `emulated` of them, of which the target's own arithmetic
    missed `missed_on_target`. `accuracy` and `iterations_max` are over all, on the host.

    If it was `cut_off` at the limit of a step, its worst is above `instructions_max`. `ram_bytes` includes the stack.
    """

    label: str
    setting: str
    emulated: int
    missed_on_target: int
    instructions_mean: float
    instructions_max: int
    cut_off: bool
    iterations_max: int
    rom_bytes: int
    ram_bytes: int
    accuracy: Accuracy


@dataclass(frozen=True)
class Absence:
    label: str
    reason: str


def result_from_json(fields: dict[str, Any]) -> Figures | Absence:
    if "reason" in fields:
        return Absence(**fields)
    return Figures(**fields | {"accuracy": Accuracy(**fields["accuracy"])})


def evenly_spaced(order: Array, count: int) -> Array:
    """At most `count` of its entries, each from the middle of an equal part."""
    count = min(count, len(order))
    return order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]


def calls_for(chosen: Array, resets: Array) -> tuple[Array, Array]:
    """The steps to emulate, so that each chosen one has its lead-in, and which of them come after a reset."""
    starts = np.flatnonzero(resets)
    first = starts[np.searchsorted(starts, chosen, side="right") - 1]
    calls = np.unique([np.maximum(chosen - back, first) for back in range(_LEAD_IN + 1)])
    return calls, resets[calls] | (np.diff(calls, prepend=-2) > 1)


class Bench:
    """Builds each peer once, with one toolchain."""

    def __init__(self, toolchain: ecu.Toolchain) -> None:
        self.toolchain = toolchain
        self._images: dict[tuple[str, ...], ecu.Image] = {}

    def measure(self, entrant: Entrant, work: Workload, warm: bool) -> Figures | Absence:
        """All steps run on the host. Those for the mean are evenly spaced in the order of their iterations there,
        and those with the most iterations count for the worst: of both, as many as can be afforded."""
        problem, label = entrant.problem, f"{entrant.label}, {'warm' if warm else 'cold'}"
        steps = work.runs.on_host(entrant.controller) if warm else entrant.controller(work.runs.points)
        resets = work.runs.resets if warm else np.ones(len(work), dtype=bool)
        iterations = np.where(steps.gap >= 0, steps.gap, 0.0)  # a peer leaves it unwritten at a bad input
        order = work.counted[np.argsort(iterations[work.counted], kind="stable")]
        usual = min(np.searchsorted(iterations[order], iterations[order].mean()), len(order) - 1)

        def run(chosen: Array) -> tuple[ecu.Execution, int]:
            return self._run(entrant, work.runs.points, resets, chosen, order[0])

        try:
            _, spent = run(order[[usual]])
            sample = evenly_spaced(order, affordable(spent, MEAN_STEPS))
            typical, _ = run(sample)
        except NoFigureError as error:
            return Absence(label, str(error))
        try:
            _, spent = run(order[-1:])
            hardest, _ = run(order[-affordable(spent, WORST_STEPS) :])
        except NoFigureError:
            hardest = None
        runs = [typical, hardest] if hardest else [typical]
        on_target = accuracy(problem, work.at(sample), Steps.unpack(problem, typical.status, typical.results))
        image = self._image(entrant)
        return Figures(
            label=label,
            setting=entrant.setting,
            emulated=len(sample),
            missed_on_target=round(on_target.missed_share * len(sample)),
            instructions_mean=float(typical.instructions.mean()),
            instructions_max=max(int(own.instructions.max()) for own in runs) if hardest else STEP_INSTRUCTIONS,
            cut_off=hardest is None,
            iterations_max=int(iterations[order[-1]]),
            rom_bytes=image.rom_bytes,
            ram_bytes=image.ram_bytes + max(own.stack_bytes for own in runs),
            accuracy=accuracy(problem, work.at(work.counted), steps[work.counted]),
        )

    def _image(self, entrant: Entrant) -> ecu.Image:
        key = tuple(entrant.sources.values())
        if key not in self._images:
            self._images[key] = image_of(self.toolchain, entrant.sources, f"{entrant.problem.name}_advance", peer=True)
        return self._images[key]

    def _run(
        self, entrant: Entrant, points: Array, resets: Array, chosen: Array, easiest: int
    ) -> tuple[ecu.Execution, int]:
        """The `chosen` steps, and the instructions of those and their lead-ins. A peer sets up at the `easiest`."""
        problem, skipped = entrant.problem, int(entrant.sets_up)
        calls, after_reset = calls_for(chosen, resets)
        counted = np.searchsorted(calls, chosen) + skipped
        memories = [np.zeros(memory_floats(problem)) if reset else None for reset in [*[True] * skipped, *after_reset]]
        given = points[[*[easiest] * skipped, *calls]]
        try:
            run = ecu.run_image(self._image(entrant), given, result_floats(problem), STEP_INSTRUCTIONS, memories)
        except CertmpcError as error:
            if "no return after" in str(error):
                raise NoFigureError(f"not run: a step takes over {STEP_INSTRUCTIONS // 10**6} million") from None
            raise
        fields = (values[counted] for values in (run.status, run.results, run.instructions))
        return ecu.Execution(*fields, run.stack_bytes, run.visits), int(run.instructions[skipped:].sum())
