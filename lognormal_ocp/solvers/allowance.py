"""The memory that a solver may count on: the least that any rank of a run has."""

import os
import resource
from dataclasses import dataclass

from mpi4py import MPI

from lognormal_ocp.toolchain import memory_limit, usable_cores

LEAST_SHARE = 1e9
"""A rank gets this much even where there is less for each core, unless other ranks need it."""


@dataclass(frozen=True)
class Allowance:
    usual: float
    """Bytes that all ranks can hold at once."""
    peak: float
    """Bytes that one rank can take for a moment."""


def allowance(comm: MPI.Intracomm) -> Allowance:
    """All ranks of `comm` call this, and get the same."""
    ranks, memory, own = _ranks_here(comm), memory_limit(), _process_limit()
    # Every core may come to hold a rank, and the plan should not change when it does.
    usual = min(max(memory / usable_cores(), LEAST_SHARE), memory / ranks, own)
    offers = comm.allgather((usual, min(memory / 3, own)))
    return Allowance(*map(min, zip(*offers, strict=True)))


def _ranks_here(comm: MPI.Intracomm) -> int:
    """On this machine. Those outside `comm` cannot be asked, so they may fill its other cores."""
    machine = MPI.Get_processor_name()
    known, unknown = comm.allgather(machine).count(machine), MPI.COMM_WORLD.size - comm.size
    return max(known, min(known + unknown, os.cpu_count() or 1))


def _process_limit() -> float:
    """That of `ulimit`, by which some batch systems bound each rank."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((each for each in limits if each != resource.RLIM_INFINITY), default=float("inf"))
