"""The memory that a solver may count on: the least that any rank of a run has."""

import os
import re
import resource
from collections import defaultdict
from dataclasses import dataclass

from mpi4py import MPI

from lognormal_ocp.runtime import toolchain
from lognormal_ocp.runtime.toolchain import memory_limit, process_limit, usable_cores

LEAST_SHARE = 1e9
"""A rank gets this much even where there is less for each core, unless other ranks need it."""


@dataclass(frozen=True)
class MemoryBudget:
    usual: float
    """Bytes that all ranks can hold at once."""
    peak: float
    """Bytes that one rank can take for a moment."""


def memory_budget(comm: MPI.Intracomm, share: float | None = None) -> MemoryBudget:
    """All ranks of `comm` call this, and get the same. A user's `share` replaces that of a core."""
    ranks, memory, own = _ranks_here(comm), memory_limit(), process_limit()
    # Every core may come to hold a rank, and the plan should not change when it does.
    usual = min(share or max(memory / usable_cores(), LEAST_SHARE), memory / ranks, own)
    offers = comm.allgather((usual, min(memory / 3, own)))
    return MemoryBudget(*map(min, zip(*offers, strict=True)))


def headroom(comm: MPI.Intracomm) -> float:
    """The bytes that every rank can still take, beyond what it holds, before a hard limit."""
    held = process_bytes()
    left = [memory_limit() / _ranks_here(comm) - held["VmRSS"]]
    # ulimit counts addresses, of which the libraries take several times what they keep in memory.
    for kind, counted in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(limit - held[counted])
    return float(min(comm.allgather(min(left))))


def process_bytes() -> defaultdict[str, float]:
    """By this process, under the names that Linux gives them; 0 where the system does not tell."""
    status = toolchain.OWN_PROCESS / "status"
    found = re.findall(r"^(Vm\w+):\s*(\d+) kB", status.read_text() if status.exists() else "", re.M)
    return defaultdict(float, {name: 1024.0 * int(count) for name, count in found})


def _ranks_here(comm: MPI.Intracomm) -> int:
    """On this machine. Those outside `comm` cannot be asked, so they may fill its other cores."""
    machine = MPI.Get_processor_name()
    known, unknown = comm.allgather(machine).count(machine), MPI.COMM_WORLD.size - comm.size
    return max(known, min(known + unknown, os.cpu_count() or 1))
