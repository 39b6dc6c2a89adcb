import os

# Two test workers and their ranks already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# So a rank that waits should sleep, and not spin.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "20")

from mpi4py import MPI  # noqa: F401  (before any test imports DOLFINx)

from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
