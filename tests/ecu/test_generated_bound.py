"""Today's generated C has a static bound, whatever its kind of policy."""

import numpy as np
import pytest
from support import example, uniform, untrained_sources

from certmpc.codegen.host import result_floats
from certmpc.codegen.sources import write_sources
from certmpc.ecu import build_image, run_image, static_bound
from certmpc.guarantee.hostile import hostile_points


@pytest.mark.parametrize(("name", "refinements"), [("icc", 4), ("quadcopter", 4), ("masses", 7), ("lane_keeping", 8)])
def test_no_run_of_an_example_exceeds_its_bound(toolchain, tmp_path, name, refinements):
    problem = example(name)
    files = write_sources(untrained_sources(problem, refinements=refinements), tmp_path)
    image = build_image(toolchain, files, f"{name}_step", tmp_path / "image.elf")
    points = np.vstack([uniform(problem, 60), hostile_points(problem, 60, np.random.default_rng(0))])
    bound, seen = static_bound(image), run_image(image, points, result_floats(problem))
    assert seen.instructions.max() <= bound.instructions
    assert seen.stack_bytes <= bound.stack_bytes
