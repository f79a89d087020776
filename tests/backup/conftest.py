import pytest

from certmpc.backup.daqp.library import DownloadError, distribution


@pytest.fixture(scope="session", autouse=True)
def _downloaded() -> None:
    try:
        distribution()
    except DownloadError as error:
        pytest.skip(str(error))
