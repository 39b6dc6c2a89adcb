"""Finds how much memory an MPI rank may use, and how much it uses now.

Three things limit it: the machine's physical memory, the Linux control groups (cgroups) by which
batch systems and containers confine a job, and `ulimit`. The choice of a solver and of the number
of mesh levels depends on the result. So `memory_budget` and `headroom` return the minimum over the
ranks, and all ranks make the same choice. All amounts are in bytes.
"""

import math
import os
import re
import resource
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

MIN_BYTES_PER_RANK = 1e9
"""The bytes that a rank gets even if there are fewer per core, unless other ranks need them.

A heuristic.
"""
PROC_SELF = Path("/proc/self")
"""The folder in which Linux describes this process. Other systems lack it."""


@dataclass(frozen=True)
class MemoryBudget:
    """The memory with which the solver on one rank may plan."""

    usual: float
    """The bytes that each rank can hold while all other ranks hold as many."""
    peak: float
    """The bytes that one rank can take for a moment."""


def memory_budget(comm: MPI.Intracomm, share: float | None = None) -> MemoryBudget:
    """Returns the same budget on all ranks of `comm`, which must all call this.

    By default a rank gets the memory of one core, or `MIN_BYTES_PER_RANK` if that is more. A user's
    `share`, in bytes, replaces that default. Neither may exceed the rank's part of the machine's
    memory, nor its ulimit.
    """
    ranks, memory, ulimit = _ranks_on_machine(comm), memory_limit(), process_limit()
    # The default is per core and not per rank, so that the plan is the same with more ranks.
    usual = min(share or max(memory / usable_cores(), MIN_BYTES_PER_RANK), memory / ranks, ulimit)
    peak = min(memory / 3, ulimit)  # A third of the machine is a heuristic.
    return MemoryBudget(min(comm.allgather(usual)), min(comm.allgather(peak)))


def headroom(comm: MPI.Intracomm) -> float:
    """Returns the bytes that every rank can still allocate before it meets a hard limit."""
    used = process_bytes()
    available = [memory_limit() / _ranks_on_machine(comm) - used["VmRSS"]]
    # ulimit counts address space, of which the libraries take several times their resident memory.
    available += [limit - used[counter] for counter, limit in _ulimits().items()]
    return float(min(comm.allgather(min(available))))


def process_bytes() -> defaultdict[str, float]:
    """Returns this process's memory counters by their Linux names, such as "VmRSS".

    A counter that the system does not report is 0.
    """
    counters = re.findall(r"^(Vm\w+):\s*(\d+) kB", read_system_file(PROC_SELF / "status"), re.M)
    return defaultdict(float, {name: 1024.0 * int(kilobytes) for name, kilobytes in counters})


def peak_memory() -> float:
    """Returns the largest resident memory that this process has had, or 0 if that is unknown."""
    return process_bytes()["VmHWM"]


def memory_limit() -> float:
    """Returns the memory for all ranks on this machine: its physical memory, or a cgroup's."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for cgroup in _cgroup_folders("memory"):
        limits += _read_limits(cgroup, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min(limits)


def process_limit() -> float:
    """Returns this process's `ulimit` on memory, with which some batch systems bound each rank."""
    return min(_ulimits().values(), default=math.inf)


def usable_cores() -> int:
    """Returns how many cores this process is bound to, or fewer if a cgroup rations their time."""
    has_affinity = hasattr(os, "sched_getaffinity")
    counts = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for cgroup in _cgroup_folders("cpu"):
        match _read_limits(cgroup, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                counts.append(math.ceil(quota / period))
    return min(counts)


def read_system_file(path: Path) -> str:
    """Returns the text of a file under /proc or /sys, or "" if it cannot be read."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _ulimits() -> dict[str, int]:
    """Returns the ulimits on memory that are set, by the counter of `process_bytes` they bound."""
    resources = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
    limits = {counter: resource.getrlimit(number)[0] for counter, number in resources.items()}
    return {counter: limit for counter, limit in limits.items() if limit != resource.RLIM_INFINITY}


def _ranks_on_machine(comm: MPI.Intracomm) -> int:
    """Returns how many ranks share this machine.

    Ranks outside `comm` cannot be asked, so they are assumed to fill the machine's other cores.
    """
    machine = MPI.Get_processor_name()
    known, unknown = comm.allgather(machine).count(machine), MPI.COMM_WORLD.size - comm.size
    return max(known, min(known + unknown, os.cpu_count() or 1))


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yields the folders of this process's cgroup and of its ancestors, whose limits all apply.

    `controller` is "memory" or "cpu". Version 1 of cgroups has a tree for each controller, and
    version 2 has one tree for all.
    """
    for line in read_system_file(PROC_SELF / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):  # Version 2 names none.
            continue
        for root, mount_point in _cgroup_mounts(controller if controllers else "cgroup2"):
            # A container sees its own cgroup as the root, at times under another name.
            cgroup = Path(name).relative_to(root) if Path(name).is_relative_to(root) else Path()
            yield from (mount_point / folder for folder in (cgroup, *cgroup.parents))


def _cgroup_mounts(label: str) -> Iterator[tuple[str, Path]]:
    """Yields (root cgroup, mount point) of each cgroup mount whose type or option is `label`."""
    for line in read_system_file(PROC_SELF / "mountinfo").split("\n")[:-1]:
        _, _, _, root, mount_point, *_, file_system, _, options = line.split(" ")
        if file_system.startswith("cgroup") and label in (file_system, *options.split(",")):
            yield root, Path(mount_point)


def _read_limits(cgroup: Path, *files: str) -> list[int]:
    """Returns the numbers in a cgroup's files, without "max" and -1, which stand for no limit."""
    words = (word for file in files for word in read_system_file(cgroup / file).split())
    return [int(word) for word in words if word.isdigit()]
