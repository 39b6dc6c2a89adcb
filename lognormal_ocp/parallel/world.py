"""Checks how the MPI ranks were launched, and makes them fail together.

An exception on only one rank would leave the others waiting for ever in their next collective
call. So code that can fail on one rank alone, such as reading a file or solving at a node, runs
inside `together(comm)`, which raises the exception on every rank.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from lognormal_ocp.errors import InputError, NumericalError, exit_status

ABORT_WAIT_SECONDS = 5.0
"""The least time that a failed rank waits for the others before it aborts the job. A heuristic."""
_SIZE_NAMES = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"]
"""The environment variables in which Open MPI, MPICH, MVAPICH and Slurm count their processes."""
_RANK_NAMES = ["OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID"]
"""The environment variables in which the same launchers give each process its number."""
_THREAD_NAMES = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
"""The environment variables by which users set the number of BLAS threads."""


def check_launcher() -> None:
    """Checks that the launcher belongs to the MPI library that this process has loaded.

    The launcher of another MPI starts unconnected copies, each of which believes it is rank 0.
    """
    # Slurm's variable comes last, as an mpirun within a Slurm step may start any number of copies.
    name = next((name for name in _SIZE_NAMES if os.environ.get(name, "").isdigit()), None)
    # Of the tasks of `srun --pty bash`, only the first has a terminal and runs what is typed.
    is_slurm_shell = name == "SLURM_STEP_NUM_TASKS" and "SLURM_PTY_PORT" in os.environ
    if name is None or MPI.COMM_WORLD.size > 1 or (is_slurm_shell and launcher_rank() == 0):
        return
    if (count := int(os.environ[name])) > 1:
        library = " ".join(MPI.Get_library_version().splitlines()[0].split())
        raise InputError(
            f"the launcher started {count} copies ({name}), but MPI sees one rank: it belongs "
            f"to another MPI than this one ({library}). Use the mpirun beside "
            f"{sys.executable}, or srun --mpi=pmi2"
        )


def launcher_rank() -> int:
    """Returns the number that the launcher gave this process, or 0 if there is no launcher.

    It lets just one of the unconnected copies of a wrong launcher print the error.
    """
    ranks = [os.environ.get(name, "") for name in _RANK_NAMES]
    return next((int(rank) for rank in ranks if rank.isdigit()), 0)


def one_thread() -> threadpool_limits:
    """Limits BLAS to one thread in a `with` block, as the ranks fill the cores.

    It changes nothing if the user has set a number of threads.
    """
    return threadpool_limits(None if any(name in os.environ for name in _THREAD_NAMES) else 1)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raises on all ranks what the block raised on any. The lowest failed rank's error counts.

    The other ranks may be stuck in a collective call that a failed rank never reached. If they do
    not leave the block in time, that rank prints its error and aborts the job.
    """
    if comm.size == 1:
        yield
        return
    private = comm.Dup()  # The messages below must not be matched with those of the block.
    try:
        yield
    except Exception as error:
        _wait_or_abort(private, error)
        _raise_first_error(private, error)
    else:
        private.Ibarrier().Wait()
        _raise_first_error(private, None)


def on_root[T](comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Calls `work` on rank 0 alone, and returns its value or raises its error on all ranks."""
    with together(comm):
        value = work() if comm.rank == 0 else None
    return cast(T, comm.bcast(value))


def _wait_or_abort(comm: MPI.Intracomm, error: Exception) -> None:
    """Waits on a failed rank until all ranks have left the block, or else aborts the job."""
    barrier = comm.Ibarrier()
    # Higher ranks wait longer, so that the first abort ends them before they print the same error.
    deadline = time.monotonic() + ABORT_WAIT_SECONDS + 0.5 * comm.rank.bit_length()
    while not barrier.Test():
        if time.monotonic() > deadline:
            print(f"error: {error} (on rank {comm.rank})", file=sys.stderr, flush=True)
            time.sleep(0.1)  # This gives the launcher time to pass the message on.
            MPI.COMM_WORLD.Abort(exit_status(error))
            os._exit(exit_status(error))  # Abort may return before the launcher has acted.
        time.sleep(0.001)


def _raise_first_error(comm: MPI.Intracomm, error: Exception | None) -> None:
    """Frees `comm`, and raises the error of the lowest rank that has one, if any rank does."""
    # A rank without an error offers comm.size, which is no rank's number.
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    copy = None if first == comm.size else comm.bcast(_picklable(error), root=first)
    is_first = first == comm.rank
    comm.Free()
    if copy is not None:
        # Only the original has a traceback.
        raise error if is_first and error is not None else copy


def _picklable(error: Exception | None) -> object:
    """Returns a copy of the error that MPI can send, or else a `NumericalError` with its text."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return NumericalError(f"{type(error).__name__}: {error}")
