from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from certmpc import CertmpcError
from certmpc.ecu import UnboundedError, build_image, run_image, static_bound

LOOPS = Path(__file__).parent / "programs" / "loops.c"
# One of the first two points takes the longest path of every entry.
POINTS = np.vstack([np.full(16, 12.0), np.zeros(16), np.random.default_rng(0).normal(0, 3, (20, 16))])


@pytest.mark.parametrize(
    "entry", ["triangular", "sparse", "calls", "spilled", "skipping", "active_set", "aliased", "reused"]
)
def test_the_bound_is_the_longest_path(build, entry):
    image = build("loops.c", entry)
    bound, seen = static_bound(image), run_image(image, POINTS, 16)
    assert bound.instructions == seen.instructions.max()
    assert bound.stack_bytes == seen.stack_bytes


def test_a_comment_limits_a_loop_to_within_one_turn(build):
    image = build("loops.c", "commented")
    seen = run_image(image, POINTS, 16).instructions.max()
    assert seen <= static_bound(image).instructions <= seen * 13 / 12
    with pytest.raises(UnboundedError, match="no 'at most' comment"):
        static_bound(replace(image, sources=()), state_limit=5000)


def edited(toolchain, folder, limit):
    source = folder / "loops.c"
    source.write_text(LOOPS.read_text().replace("2 * ROWS + SIZE / 3", limit))
    return build_image(toolchain, [source], "commented", folder / "loops.elf")


def test_a_false_comment_gives_a_bound_that_a_run_exceeds(toolchain, tmp_path):
    image = edited(toolchain, tmp_path, "ROWS")
    assert static_bound(image).instructions < run_image(image, POINTS, 16).instructions.max()


def test_a_comment_must_be_a_constant(toolchain, tmp_path):
    with pytest.raises(UnboundedError, match="comment is no constant"):
        static_bound(edited(toolchain, tmp_path, "count"))


def test_a_failing_compiler_is_not_blamed_on_a_comment(build):
    image = build("loops.c", "commented")
    with pytest.raises(CertmpcError) as caught:
        static_bound(replace(image, compiler=(*image.compiler, "--no-such-flag")))
    assert not isinstance(caught.value, UnboundedError)


@pytest.mark.parametrize(
    ("entry", "reason"),
    [
        ("uncommented", r"a loop in uncommented \(loops.c:\d+\) ends on data"),
        ("converging", r"a loop in converging \(loops.c:\d+\) ends on data"),
        ("recursive", "recursive is recursive"),
        ("indirect", "computed address"),
    ],
)
def test_what_has_no_bound_is_refused(build, entry, reason):
    with pytest.raises(UnboundedError, match=reason):
        static_bound(build("loops.c", entry))


def test_the_search_gives_up_at_its_limit(build):
    with pytest.raises(UnboundedError, match="more than 100 states"):
        static_bound(build("loops.c", "skipping"), state_limit=100)
