"""The gallery's plots. They take too long for each build, so `python -m manual.plots` keeps them in docs/gallery."""

import io
from pathlib import Path

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from certmpc import Design
from certmpc.api.documents import scenario_file
from certmpc.files import fingerprint
from certmpc.simulation.plots import png
from manual import DOCS, ROOT

_SOURCE = "Source"  # the PNG's note of the files that it was drawn from
_COLOURS = 32


def examples() -> list[Path]:
    return sorted(path for path in (ROOT / "problems").glob("*.yaml") if path.suffixes == [".yaml"])


def refresh(example: Path, folder: Path) -> None:
    """Draw a loop under exact MPC, unless the folder has the plot of this very file."""
    path = folder / f"{example.stem}.png"
    source = fingerprint([file.read_text("utf-8") for file in (example, scenario_file(example)) if file.exists()])
    if path.exists():
        with Image.open(path) as kept:
            if kept.info.get(_SOURCE) == source:
                return
    print(f"drawing {path}")
    simulation = Design.load(example).simulate()
    run = simulation.get("tracking") or next(iter(simulation.values()))
    notes = PngInfo()
    notes.add_text(_SOURCE, source)
    picture = Image.open(io.BytesIO(png(run.plot()))).convert("RGB")
    folder.mkdir(parents=True, exist_ok=True)
    picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(path, optimize=True, pnginfo=notes)


if __name__ == "__main__":
    for example in examples():
        refresh(example, DOCS / "gallery")
