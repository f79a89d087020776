"""Where a step spends its instructions."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from certmpc.arrays import Array
from certmpc.ecu.dwarf import LineTable
from certmpc.ecu.emulator import run_image
from certmpc.ecu.image import Image


@dataclass(frozen=True)
class Profile:
    """Mean instructions a call, costliest first.

    Attributes:
        functions: By function, after inlining.
        lines: By `file:line`.

    Example:
        >>> costliest = next(iter(report.functions))
    """

    functions: dict[str, float]
    lines: dict[str, float]


def profile(image: Image, points: Array, result_floats: int) -> Profile:
    """Where the instructions go, as a `Profile`.

    Args:
        image: The program.
        points: (N, columns).
        result_floats: The floats in its result: for a controller, `u`, the plan and the gap.

    Example:
        >>> report = certmpc.profile(image, points, result_floats=12)
    """
    visits = run_image(image, points, result_floats).visits
    table = LineTable(image)
    functions: Counter[str] = Counter()
    lines: Counter[str] = Counter()
    for halfword in np.flatnonzero(visits).tolist():
        address = image.rom.address + 2 * halfword
        function = image.function_at(address)
        functions[function] += int(visits[halfword])
        lines[str(table.at(address) or function)] += int(visits[halfword])
    return Profile(
        functions={name: count / len(points) for name, count in functions.most_common()},
        lines={name: count / len(points) for name, count in lines.most_common()},
    )
