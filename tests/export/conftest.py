import zipfile
from pathlib import Path

import pytest
from bundles import bundle_of, unpacked
from support import cart

from certmpc import load_problem
from certmpc.advance import Pace
from certmpc.codegen.sources import read_sources

# Two inputs with pasts of different lengths, and every kind of signal.
RIG = {
    "states": {"x": {"range": [-1, 1], "unit": "m"}, "v": {"range": [-1, 1], "unit": "m/s"}},
    "inputs": {
        "force": {"bounds": [-1, 1], "rate": 0.5, "delay": 3, "unit": "N"},
        "trim": {"bounds": [-0.2, 0.2], "rate": 0.05},
    },
    "scheduling": {"drag": {"range": [0.5, 2]}},
    "disturbances": {"load": {"range": [-0.2, 0.2], "preview": True}},
    "references": {"x": {"range": [-1, 1], "preview": True}},
    "dynamics": {"method": "euler", "equations": {"x": "v", "v": "force + trim - drag * v - load"}},
    "horizon": 6,
}
OBSERVER = {"measurements": {"position": {"expr": "x", "noise": 0.01, "unit": "m"}}, "unknown": ["load"]}


@pytest.fixture(scope="session")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    return bundle_of(cart(folder, **RIG), folder / "bundle")


@pytest.fixture(scope="session")
def observed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("observed")
    return bundle_of(cart(folder, **RIG, observer=OBSERVER), folder / "bundle", pace=Pace(30))


@pytest.fixture(scope="session")
def paced(tmp_path_factory):
    """It has so few iterations that its answers depend on its memory."""
    folder = tmp_path_factory.mktemp("paced")
    return bundle_of(cart(folder, **RIG), folder / "bundle", pace=Pace(1, "memory"))


@pytest.fixture(scope="session", params=[2, 3])
def fmi(request):
    return request.param


@pytest.fixture(scope="session")
def fmu(rig, fmi):
    return unpacked(rig, rig.folder.parent, fmi)


@pytest.fixture
def trigonometric(tmp_path):
    """C that release 0.1.1 wrote, whose model calls each function of libm that it could."""
    with zipfile.ZipFile(Path(__file__).with_name("libm.0ee7f43.zip")) as archive:
        archive.extractall(tmp_path / "old")
    return bundle_of(
        load_problem(tmp_path / "old" / "cart.yaml"), tmp_path / "libm", sources=read_sources(tmp_path / "old")
    )
