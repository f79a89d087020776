"""An entrant's cost on the emulated target, and its accuracy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.peers.accuracy import Accuracy, accuracy
from benchmarks.peers.building import image_of
from benchmarks.peers.cases import Points
from benchmarks.peers.entrant import Entrant
from benchmarks.peers.limits import SAMPLE_INSTRUCTIONS, STEP_INSTRUCTIONS, NoFigureError
from certmpc import ecu
from certmpc.arrays import Array
from certmpc.codegen.host import Steps, result_floats
from certmpc.errors import CertmpcError

_FEWEST = 3  # points for a mean


@dataclass(frozen=True)
class Figures:
    """The mean is over `emulated` points, of which the target's own arithmetic missed `missed_on_target`.

    `instructions_max` is None beyond the limit of a step. `ram_bytes` is the variables and the stack.
    `accuracy` is over all points, on the host.
    """

    label: str
    setting: str
    emulated: int
    missed_on_target: int
    instructions_mean: float
    instructions_max: int | None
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


class Bench:
    """Builds each entrant once, with one toolchain."""

    def __init__(self, toolchain: ecu.Toolchain) -> None:
        self.toolchain = toolchain
        self._images: dict[tuple[str, ...], ecu.Image] = {}

    def measure_controller(self, entrant: Entrant, data: Points, emulated: int, hardest: Array) -> Figures:
        """The first `emulated` points give the mean. The `hardest` are other points, which count for the worst."""
        image, first = self._image(entrant, peer=False), np.arange(min(emulated, len(data)))
        worst = self._run(entrant, image, hardest, np.arange(len(hardest))).instructions.max(initial=0)
        return self._figures(entrant, image, data, first, entrant.controller(data.points), int(worst))

    def measure_peer(self, entrant: Entrant, data: Points) -> Figures | Absence:
        """All points run on the host. Those for the mean are evenly spaced in the order of their iterations there,
        and as many as can be afforded. The point with the most iterations counts for the worst."""
        steps = entrant.controller(data.points)
        order = np.argsort(steps.gap, kind="stable")
        usual = order[min(np.searchsorted(steps.gap[order], steps.gap.mean()), len(order) - 1)]
        try:
            image = self._image(entrant, peer=True)
            pilot = self._calls(entrant, image, data.points, np.array([usual]))[0].instructions[int(entrant.sets_up) :]
            all_fit = pilot[-1] * len(data) <= SAMPLE_INSTRUCTIONS
            count = len(data) if all_fit else min(max(SAMPLE_INSTRUCTIONS // int(pilot.sum()), _FEWEST), len(data))
            chosen = np.sort(order[((np.arange(count) + 0.5) * len(data) / count).astype(int)])
            worst: int | None = 0
            if order[-1] not in chosen:
                try:
                    worst = int(self._run(entrant, image, data.points, order[-1:]).instructions[0])
                except NoFigureError:
                    worst = None
            return self._figures(entrant, image, data, chosen, steps, worst)
        except NoFigureError as error:
            return Absence(entrant.label, str(error))

    def _figures(
        self, entrant: Entrant, image: ecu.Image, data: Points, chosen: Array, on_host: Steps, worst: int | None
    ) -> Figures:
        problem, run = entrant.problem, self._run(entrant, image, data.points, chosen)
        on_target = accuracy(problem, data[chosen], Steps.unpack(problem, run.status, run.results))
        return Figures(
            entrant.label,
            entrant.setting,
            len(chosen),
            round(on_target.missed_share * len(chosen)),
            float(run.instructions.mean()),
            None if worst is None else max(worst, int(run.instructions.max())),
            image.rom_bytes,
            image.ram_bytes + run.stack_bytes,
            accuracy(problem, data, on_host),
        )

    def _image(self, entrant: Entrant, peer: bool) -> ecu.Image:
        key = tuple(entrant.sources.values())
        if key not in self._images:
            self._images[key] = image_of(self.toolchain, entrant.sources, f"{entrant.problem.name}_step", peer)
        return self._images[key]

    def _run(self, entrant: Entrant, image: ecu.Image, points: Array, chosen: Array) -> ecu.Execution:
        run, counted = self._calls(entrant, image, points, chosen)
        fields = (values[counted] for values in (run.status, run.results, run.instructions))
        return ecu.Execution(*fields, run.stack_bytes, run.visits)

    @staticmethod
    def _calls(entrant: Entrant, image: ecu.Image, points: Array, chosen: Array) -> tuple[ecu.Execution, Array]:
        """Runs the `chosen` points, each after its predecessor if the entrant is warm. Also says where they are."""
        calls = np.union1d(chosen, np.maximum(chosen - 1, 0)) if entrant.warm else chosen
        counted = np.searchsorted(calls, chosen) + entrant.sets_up
        calls = np.concatenate([calls[: int(entrant.sets_up)], calls])
        try:
            return ecu.run_image(image, points[calls], result_floats(entrant.problem), STEP_INSTRUCTIONS), counted
        except CertmpcError as error:
            if "no return after" in str(error):
                raise NoFigureError(f"not run: a step takes over {STEP_INSTRUCTIONS // 10**6} million") from None
            raise
