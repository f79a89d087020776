import gc
import zipfile
from pathlib import Path

import pytest

ARCHIVES = [Path(__file__).parent / "released" / f"{commit}.zip" for commit in ("aa33c71",)]
BRIEF = ("checker", "ecu", "systems", "data", "problem")  # folders of many short tests


def pytest_configure():
    gc.set_threshold(50_000)  # as in certmpc's own commands


def pytest_collection_finish():
    gc.freeze()  # what was imported stays, so no collection needs to look at it


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a fixture go to one worker. Short tests go last, so that the workers end together."""
    for item in items:
        if (group := home_of_shared_fixture(item)) and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: BRIEF.index(item.path.parent.name) if item.path.parent.name in BRIEF else -1)


def home_of_shared_fixture(item):
    """The folder or file that defines the longest-lived of ours that the test asks for."""
    fixtures = [found[-1] for found in item._fixtureinfo.name2fixturedefs.values()]
    for scope in ("session", "module", "class"):
        for fixture in fixtures:
            if fixture.scope == scope and fixture.baseid and not fixture.argname.startswith("_"):
                return fixture.baseid.replace("/", "-")
    return None


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def released(request, tmp_path):
    """A small project's files, as a release of certmpc wrote them."""
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path / "released")
    return tmp_path / "released"
