"""The Windows binary, loaded and stepped under Wine."""

import os
import shutil
import subprocess
from pathlib import Path

import fmpy
import numpy as np
import pytest
from bundles import HOST, bundle_of, imported, unpacked
from support import cart, uniform

from certmpc.export.binaries import Platform, compiler_for, import_library
from certmpc.zig import run_compiler

WINDOWS = Platform("x86_64", "windows")
KERNEL = ["ExitProcess", "GetProcAddress", "GetStdHandle", "LoadLibraryA", "ReadFile", "WriteFile"]

pytestmark = [
    pytest.mark.slow,  # Wine first sets up a Windows folder of its own
    pytest.mark.skipif(HOST.processor != "x86_64", reason="the DLL is for x86-64"),
    pytest.mark.needs("wine"),
]


@pytest.fixture(scope="module")
def wine(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("wine")
    environment = os.environ | {"WINEPREFIX": str(prefix), "WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml="}
    yield environment
    subprocess.run(["wineserver", "--wait"], env=environment, check=True, timeout=120)
    shutil.rmtree(prefix)


def test_the_dll_gives_what_the_binary_of_this_machine_gives(wine, fmi, tmp_path):
    """The horizon is long, so that a function's frame is larger than a page of the stack."""
    here, there, dll = run_both(bundle_of(cart(tmp_path, horizon=100), tmp_path / "bundle"), fmi, wine, tmp_path)
    assert there.tolist() == here.tolist()
    assert b"\0__chkstk\0" in dll


def test_an_old_model_gets_its_functions_from_windows(wine, trigonometric, tmp_path):
    """Two libms may round differently."""
    here, there, dll = run_both(trigonometric, 2, wine, tmp_path)
    assert there[:, :2] == pytest.approx(here[:, :2], abs=1e-4)
    assert b"\0tanf\0" in dll


def run_both(bundle, fmi, wine, tmp_path):
    """The outputs of 50 steps on this machine and under Wine, and the DLL."""
    folder, wanted = unpacked(bundle, tmp_path, fmi, (HOST, WINDOWS)), []
    with imported(folder) as importer:
        names = importer.signals()
        rows = uniform(bundle.problem, 50)[:, : len(names)].astype(np.float64)
        importer.start()
        for k, row in enumerate(rows):
            importer.set(dict(zip(names, row, strict=True)))
            importer.step(k * 0.1, 0.1)
            wanted.append(importer.get("force", "status", "gap"))
    assert len({force for force, _, _ in wanted}) > 10
    settings = {
        "FMI": fmi,
        "TOKEN": f'"{importer.description.guid}"',
        "DT": 0.1,
        "N_INPUTS": len(names),
        "N_OUTPUTS": 3,
    }
    settings |= {"FIRST_OUTPUT": importer.variables["force"].valueReference}
    settings |= {"STATUS": importer.variables["status"].valueReference}

    (dll,) = folder.glob("binaries/*/cart.dll")
    (tmp_path / "settings.h").write_text("".join(f"#define {key} {value}\n" for key, value in settings.items()))
    includes = ["-I", tmp_path, "-I", Path(fmpy.__file__).parent / "c-code"]
    files = [Path(__file__).with_name("loader.c"), import_library(tmp_path, "x86_64", "kernel32", KERNEL)]
    linking = ["-nostdlib", "-Wl,--subsystem,console", "-Wl,--entry=mainCRTStartup", "-o", dll.with_name("loader.exe")]
    run_compiler([*compiler_for(WINDOWS), *includes, *files, *linking])
    rows.tofile(tmp_path / "inputs")
    with (tmp_path / "inputs").open("rb") as inputs, (tmp_path / "outputs").open("wb") as outputs:
        command = ["wine", "loader.exe"]
        subprocess.run(command, cwd=dll.parent, env=wine, stdin=inputs, stdout=outputs, check=True, timeout=600)
    return np.array(wanted), np.fromfile(tmp_path / "outputs").reshape(-1, 3), dll.read_bytes()
