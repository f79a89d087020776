"""A controller's C on its target: the figures of a manifest's `ecu` entry."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from certmpc import ecu
from certmpc.arrays import Array
from certmpc.codegen.host import Status, Steps, memory_floats, result_floats
from certmpc.codegen.sources import compilable, needs_libm
from certmpc.model.problem import Problem
from certmpc.pacing.observer_cost import observer_bound
from certmpc.release.runs import Runs


@dataclass(frozen=True)
class EcuMeasurement:
    """`instructions` (N,) and `steps` are by point."""

    figures: dict[str, Any]
    instructions: Array
    steps: Steps


class TargetBuild:
    """A controller's C, compiled once for both of its entry points."""

    def __init__(
        self,
        problem: Problem,
        sources: Mapping[str, str],
        target: ecu.Target,
        builder: ecu.ImageBuilder,
        files: list[Path],
    ) -> None:
        self.problem = problem
        self._target = target
        self._builder = builder
        self._files = files
        self._images: dict[str, ecu.Image] = {}
        self._observer: int | None = None
        with suppress(ecu.UnboundedError):
            self._observer = observer_bound(problem, sources, builder.toolchain).instructions

    def step(self, points: Array, typical: int) -> EcuMeasurement:
        """The mean is over the first `typical` points, and the worst over all."""
        image = self._image("step")
        return self._measured(image, ecu.run_image(image, points, result_floats(self.problem)), typical, 0)

    def advance(self, runs: Runs, typical: int) -> EcuMeasurement:
        """The same. Its RAM includes the memory, which the caller owns."""
        return self._measured(self._image("advance"), self.emulated(runs), typical, 4 * memory_floats(self.problem))

    def emulated(self, runs: Runs) -> ecu.Execution:
        fresh = np.zeros(memory_floats(self.problem))  # as NAME_reset leaves it
        memories = [fresh if resets else None for resets in runs.resets]
        return ecu.run_image(self._image("advance"), runs.points, result_floats(self.problem), memories=memories)

    def _image(self, entry: str) -> ecu.Image:
        if entry not in self._images:
            self._images[entry] = self._builder.link(self._files, f"{self.problem.name}_{entry}")
        return self._images[entry]

    def _bounds(self, image: ecu.Image) -> dict[str, Any]:
        try:
            bound = ecu.static_bound(image)
        except ecu.UnboundedError as error:
            cause = str(error).replace(str(self._builder.folder), "").replace(str(self._files[0].parent), "")
            return {"instructions_bound": None, "stack_bound": None, "unbounded": cause}
        return {"instructions_bound": bound.instructions, "stack_bound": bound.stack_bytes}

    def _measured(self, image: ecu.Image, run: ecu.Execution, typical: int, memory_bytes: int) -> EcuMeasurement:
        target, toolchain, worst = self._target, self._builder.toolchain, int(run.instructions.max())
        figures = {
            "target": target.name,
            "evidence": toolchain.evidence,
            "note": toolchain.note or None,
            "target_isa": target.isa,
            "isa": toolchain.isa,
            "compiler": toolchain.version,
            "flags": " ".join(toolchain.flags),
            "points": len(run.status),
            "instructions_mean": round(float(run.instructions[:typical].mean()), 1),
            "instructions_max": worst,
            "instructions_certified_max": int(run.instructions[run.status == Status.CERTIFIED].max(initial=0)),
            "rom_bytes": image.rom_bytes,
            "ram_bytes": image.ram_bytes + memory_bytes,
            "stack_bytes": run.stack_bytes,
            **self._bounds(image),
            "clock_hz": target.clock_hz,
            "estimated_time_us": round(1e6 * target.estimated_seconds(worst), 1),
            "time_assumption": f"{target.cycles_per_instruction:g} cycles an instruction "
            f"at {target.clock_hz / 1e6:g} MHz",
        }
        if self._observer:
            figures["observer_instructions_bound"] = self._observer
            figures["observer_time_us"] = round(1e6 * target.estimated_seconds(self._observer), 1)
        return EcuMeasurement(figures, run.instructions, Steps.unpack(self.problem, run.status, run.results))


@contextmanager
def target_build(problem: Problem, sources: Mapping[str, str], target: ecu.Target) -> Iterator[TargetBuild]:
    toolchain = ecu.find_toolchain(target, needs_libm(sources))
    with ecu.image_builder(toolchain) as builder, compilable(sources) as files:
        yield TargetBuild(problem, sources, target, builder, files)


def measure(
    problem: Problem, sources: Mapping[str, str], target: ecu.Target, points: Array, typical: int
) -> EcuMeasurement:
    """`NAME_step` alone. The mean is over the first `typical` points, and the worst over all."""
    with target_build(problem, sources, target) as build:
        return build.step(points, typical)
