import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["RLCHEST_QUIET_COMPILE"] = "1"  # what a command prints must not depend on the cache

from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

# No deadline: a first example may have to compile a kernel.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def one_thread_by_default(monkeypatch):
    """This process has threads and cannot fork, so a command's workers would take seconds to start."""
    monkeypatch.setattr("rlchest.runtime.threads._MAX_THREADS", 1)


@pytest.fixture(scope="session")
def data():
    """The folder of public data made by others (docs/development.md lists it)."""
    folder = Path(os.environ.get("RLCHEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public test data is absent; set RLCHEST_DATA to its folder")
    return folder
