"""The ranks of a run: how they start, how they are grouped, and how they fail together."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from lognormal_ocp.errors import InputError, NumericalError, exit_status

PATIENCE = 5.0
"""Seconds for which a failed rank waits for the others before it ends the job."""

_LAUNCHED = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"]
_THREADS = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]


def check_launcher() -> None:
    """Another MPI's launcher starts lone copies, each of which believes that it is rank 0."""
    # The first counts: an mpirun within a Slurm step starts as many copies as it likes.
    name = next((name for name in _LAUNCHED if os.environ.get(name, "").isdigit()), None)
    if name is None or MPI.COMM_WORLD.size > 1 or _is_interactive_step(name):
        return
    if (count := int(os.environ[name])) > 1:
        library = " ".join(MPI.Get_library_version().splitlines()[0].split())
        raise InputError(
            f"the launcher started {count} copies ({name}), but MPI sees one rank: it belongs "
            f"to another MPI than this one ({library}). Use the mpirun beside "
            f"{sys.executable}, or srun --mpi=pmi2"
        )


def _is_interactive_step(counted_by: str) -> bool:
    """Of the tasks of `srun --pty bash`, only the first has a terminal and runs what is typed."""
    in_pty = "SLURM_PTY_PORT" in os.environ
    return counted_by == "SLURM_STEP_NUM_TASKS" and in_pty and launcher_rank() == 0


def launcher_rank() -> int:
    """Lets one of a foreign launcher's lone copies speak for all."""
    names = ["OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID"]
    ranks = [os.environ.get(name, "") for name in names]
    return next((int(rank) for rank in ranks if rank.isdigit()), 0)


@contextmanager
def one_thread() -> Iterator[None]:
    """Ranks fill the cores already, so BLAS gets one thread unless the user has set otherwise."""
    with threadpool_limits(None if any(name in os.environ for name in _THREADS) else 1):
        yield


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raises on all ranks what the block raised on any.

    The others may be stuck in a collective call that the failed rank never reached. If they do not
    arrive in time, that rank prints its error and aborts the job.
    """
    if comm.size == 1:
        yield
        return
    side = comm.Dup()  # the block's own messages must not meet ours
    try:
        yield
    except Exception as error:
        _await_others(side, error)
        _raise_first(side, error)
    else:
        side.Ibarrier().Wait()
        _raise_first(side, None)


def on_root[T](comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Rank 0 does the work; all ranks get its value, or its error."""
    with together(comm):
        value = work() if comm.rank == 0 else None
    return cast(T, comm.bcast(value))


def _await_others(side: MPI.Intracomm, error: Exception) -> None:
    arrival = side.Ibarrier()
    # Staggered, so that one of several failed ranks speaks and the abort silences the rest.
    deadline = time.monotonic() + PATIENCE + 0.5 * side.rank.bit_length()
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(f"error: {error} (on rank {side.rank})", file=sys.stderr, flush=True)
            time.sleep(0.1)  # lets the launcher pass the message on
            MPI.COMM_WORLD.Abort(exit_status(error))
            os._exit(exit_status(error))  # Abort may return before the launcher has acted
        time.sleep(0.001)


def _raise_first(side: MPI.Intracomm, error: Exception | None) -> None:
    first = side.allreduce(side.size if error is None else side.rank, MPI.MIN)
    shared = None if first == side.size else side.bcast(_portable(error), root=first)
    mine = first == side.rank
    side.Free()
    if shared is not None:
        raise error if mine and error is not None else shared


def _portable(error: Exception | None) -> object:
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return NumericalError(f"{type(error).__name__}: {error}")
