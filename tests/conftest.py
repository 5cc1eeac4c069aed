import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from pathlib import Path

import pytest
from hypothesis import settings

from bci_online.acquisition.loopback import confine_to_loopback

LSL_SESSION = confine_to_loopback()

settings.register_profile("quick", deadline=None, derandomize=True, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def lsl_session():
    return LSL_SESSION


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings; the test is skipped where it is absent."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BCI_ONLINE_DATA", default)).resolve()
    if not (folder / "imagery").is_dir():
        pytest.skip("no real recordings: set BCI_ONLINE_DATA to their folder")
    return folder
