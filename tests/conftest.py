import zipfile
from pathlib import Path

import pytest

ARCHIVES = [Path(__file__).parent / "released" / f"{commit}.zip" for commit in ("aa33c71",)]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of the pipeline share one finished project, so they go to one worker, and go first."""
    for item in items:
        if "finished" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("pipeline"))


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def released(request, tmp_path):
    """A small project's files, as a release of certmpc wrote them."""
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path / "released")
    return tmp_path / "released"
