"""GCC's object files are kept, and never mistaken for those of another text."""

import numpy as np

from certmpc.ecu import build_image, run_image

SOURCE = '#include "gain.h"\nint step(const float *in, float *out) { out[0] = GAIN * SIGN * in[0]; return 0; }\n'


def test_a_kept_object_serves_only_the_same_text_and_flags_and_only_whole(tricore, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "step.c").write_text(SOURCE)

    def answer(gain, sign=1):
        (tmp_path / "gain.h").write_text(f"#define GAIN {gain}\n")
        image = build_image(tricore, [tmp_path / "step.c"], "step", tmp_path / "step.elf", [f"-DSIGN={sign}"])
        return run_image(image, np.ones((1, 1)), 1).results[0, 0]

    assert answer(2) == 2
    (kept,) = tmp_path.glob("cache/certmpc/objects/*")
    written = kept.stat().st_ino
    assert (answer(2), kept.stat().st_ino) == (2, written)
    assert (answer(3), answer(2, -1)) == (3, -2)
    kept.write_bytes(kept.read_bytes()[:200])
    assert answer(2) == 2
