"""Time and peak memory of sampling, solving and certifying, at 1 and 10 times the default number of samples.

python -m benchmarks.scale [PROJECT]
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from omegaconf import OmegaConf

from benchmarks import markdown
from benchmarks.projects import ROOT, environment, reproduced
from certmpc.data.shards import SETS, read_index

STAGES = ("sample", "solve", "certify")


def timed(folder: Path, stage: str) -> tuple[float, float]:
    """Seconds, and the peak resident megabytes of the stage's largest process."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, f"pipelines/{stage}.py"], cwd=folder, env=environment(), stdout=sys.stderr
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"the stage {stage} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main() -> None:
    """PROJECT has finished `dvc repro`; by default it is the chassis's. It is copied, and its C is certified again."""
    project = Path(sys.argv[1]) if sys.argv[1:] else reproduced("icc", ROOT / "problems" / "icc.yaml").folder.parents[2]
    print(markdown.table(["Points", *STAGES]), end="")
    for factor in (1, 10):
        with tempfile.TemporaryDirectory(prefix="certmpc-") as name:
            folder = Path(name) / "project"
            shutil.copytree(project, folder, ignore=shutil.ignore_patterns("data", ".dvc", ".venv", "src"))
            params = OmegaConf.load(folder / "params.yaml")
            sets = read_index(project / "data" / "samples")["sets"]
            params.samples = {name: factor * sets[name]["points"] for name in SETS}
            OmegaConf.save(params, folder / "params.yaml")
            cells = ["{:.1f} s, {:.0f} MB".format(*timed(folder, stage)) for stage in STAGES]
            print(markdown.row([f"{sum(params.samples.values()):,}", *cells]), end="", flush=True)


if __name__ == "__main__":
    main()
