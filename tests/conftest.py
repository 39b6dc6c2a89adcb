"""Sets up the threads, MPI and Hypothesis for all tests, and the order in which they run."""

import os

# Two test workers and their ranks already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# So a rank that waits should sleep, and not spin.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "20")

from mpi4py import MPI  # noqa: F401  (before any test imports DOLFINx)

import pytest
from hypothesis import settings
from standby import Standby

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def standby():
    ranks = Standby()
    yield ranks
    ranks.close()


def pytest_collection_modifyitems(config, items):
    """The long tests of the whole product go first: at the end, one worker would wait for them."""
    items.sort(key=lambda item: item.path.parent != config.rootpath / "tests")
