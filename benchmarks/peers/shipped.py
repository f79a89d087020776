"""The cost of a bundle's own C on the emulated target."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.peers.accuracy import Accuracy, accuracy
from benchmarks.peers.building import image_of
from benchmarks.peers.figures import evenly_spaced
from benchmarks.peers.limits import CONTROLLER_INSTRUCTIONS, WORST_STEPS, affordable
from benchmarks.peers.workload import Workload
from certmpc import Bundle, ecu
from certmpc.arrays import Array
from certmpc.codegen.host import Steps, result_floats
from certmpc.codegen.sources import read_sources
from certmpc.errors import InputError


@dataclass(frozen=True)
class Cost:
    """Of one function on one workload. The worst is over any steps. The rest is over those that are counted, and
    the mean over `emulated` of them."""

    instructions_max: int
    instructions_mean: float
    emulated: int
    certified_share: float


@dataclass(frozen=True)
class Shipped:
    """`episodes` and `uniform` are of `NAME_advance`, and `step` is `NAME_step` on the uniform points.

    The rest is the manifest's, and of `NAME_advance` unless it says otherwise. `ram_bytes` includes the stack.
    """

    episodes: Cost
    uniform: Cost
    step: Cost
    manifest_max: int
    manifest_step_max: int
    bound: int | None
    rom_bytes: int
    ram_bytes: int

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Shipped":
        return Shipped(**fields | {key: Cost(**fields[key]) for key in ("episodes", "uniform", "step")})

    @property
    def worst(self) -> int:
        return max(self.episodes.instructions_max, self.uniform.instructions_max, self.manifest_max)

    @property
    def step_worst(self) -> int:
        return max(self.step.instructions_max, self.manifest_step_max)


def require_comparable(bundle: Bundle, toolchain: ecu.Toolchain) -> None:
    """Its manifest's counts stand beside those that are made here."""
    if not bundle.has_advance:
        raise InputError(f"{bundle.folder}: it has no {bundle.name}_advance; run `certmpc upgrade` and `dvc repro`")
    stated = bundle.manifest["ecu"]["advance"]
    theirs, ours = f"{stated['compiler']} {stated['flags']}", " ".join([toolchain.version, *toolchain.flags])
    if theirs != ours:
        raise InputError(f"{bundle.folder}: it was measured with `{theirs}`, but the compiler here is `{ours}`")


def accuracy_in(bundle: Bundle, work: Workload) -> Accuracy:
    """Of `NAME_advance`. A step that it does not certify is missed."""
    return accuracy(bundle.problem, work.at(work.counted), work.runs.on_host(bundle.controller)[work.counted])


def measure_shipped(bundle: Bundle, toolchain: ecu.Toolchain, episodes: Workload, uniform: Workload) -> Shipped:
    sources, of_step = read_sources(bundle.folder), bundle.manifest["ecu"]
    of_advance = of_step["advance"]
    advance, step = (image_of(toolchain, sources, f"{bundle.name}_{entry}") for entry in ("advance", "step"))

    def cost(image: ecu.Image, stated: dict[str, Any], work: Workload, steps: Steps, memories: Array | None) -> Cost:
        """Steps are drawn at random for the mean. Those that are not certified have used the whole budget."""
        count = math.ceil(CONTROLLER_INSTRUCTIONS / stated["instructions_mean"])
        sample = np.random.default_rng(0).permutation(work.counted)[:count]
        hard = evenly_spaced(np.flatnonzero(~steps.certified), affordable(stated["instructions_max"], WORST_STEPS))
        chosen = np.concatenate([sample, hard])
        given = [] if memories is None else list(memories[chosen])
        run = ecu.run_image(image, work.runs.points[chosen], result_floats(bundle.problem), memories=given)
        certified = float(steps.certified[work.counted].mean())
        return Cost(int(run.instructions.max()), float(run.instructions[: len(sample)].mean()), len(sample), certified)

    return Shipped(
        episodes=cost(advance, of_advance, episodes, *_followed(bundle, episodes)),
        uniform=cost(advance, of_advance, uniform, *_followed(bundle, uniform)),
        step=cost(step, of_step, uniform, bundle(uniform.runs.points), None),
        manifest_max=of_advance["instructions_max"],
        manifest_step_max=of_step["instructions_max"],
        bound=of_advance["instructions_bound"],
        rom_bytes=of_advance["rom_bytes"],
        ram_bytes=of_advance["ram_bytes"] + of_advance["stack_bytes"],
    )


def _followed(bundle: Bundle, work: Workload) -> tuple[Steps, Array]:
    """On the host: the answers, and the memory before each step, from which the target can run that step alone."""
    memories, answers = bundle.start(len(work)), []
    for number, (point, resets) in enumerate(zip(work.runs.points, work.runs.resets, strict=True)):
        if resets:
            memory = bundle.start(1)
        memories[number] = memory[0]
        answers.append(vars(bundle.advance(memory, point[None])).values())
    return Steps(*map(np.concatenate, zip(*answers, strict=True))), memories
