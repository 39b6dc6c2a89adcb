"""Deals the nodes of a batch to groups of ranks, as each group becomes free."""

import math
import zlib
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from lognormal_ocp.errors import Interrupted, NumericalError
from lognormal_ocp.integrand import Array, Integers, Nodes
from lognormal_ocp.parallel import signals
from lognormal_ocp.parallel.world import together
from lognormal_ocp.runtime.tasks import task

LARGEST_CHUNK = 64


class Scheduler:
    """All ranks run the same method on the same values; only the solves are shared out.

    A `group` works on one solve at a time, and its rank 0, the leader, holds the results. Groups
    draw their next chunk from a counter by one-sided communication, so no rank idles as a master.
    """

    def __init__(self, comm: MPI.Intracomm, group: MPI.Intracomm) -> None:
        self.comm, self.group = comm, group
        self.is_leader = group.rank == 0
        leaders = comm.allgather(self.is_leader)
        self.groups = sum(leaders)
        self.number: int = group.bcast(sum(leaders[: comm.rank]))
        self._drawn = 0
        self._counter = None
        if self.groups > 1:
            self._counter = MPI.Win.Allocate(8, 8, comm=comm)
            np.frombuffer(self._counter.tomemory(), np.int64)[:] = 0
            self._counter.Lock_all()
            comm.Barrier()

    def close(self) -> None:
        if self._counter is not None:
            self._counter.Unlock_all()
            self._counter.Free()

    def distribute(
        self, nodes: Nodes, sizes: Array | None, block: int, work: Callable[[Integers], Array]
    ) -> Array:
        """Has `work` done once for every row of `nodes`; all ranks get all its rows, in order."""
        done = []
        # Far nodes take longest. They go first, and side by side, as a block waits for its slowest.
        reach = np.zeros(nodes.shape[0]) if sizes is None else nodes.power(2) @ sizes**2
        order = np.argsort(-reach, stable=True)
        chunks = chunks_of(len(order), block, self.groups)
        turn = self.number
        with task(f"solving {len(order)} nodes") as reached:
            with together(self.comm):
                while turn < len(chunks) and not self.group.allreduce(len(signals.received)):
                    # The groups have drawn all chunks before this one.
                    reached(chunks[turn].start / len(order))
                    try:
                        done.append((turn, work(order[chunks[turn]])))
                    except Exception:
                        self._draw(len(chunks))  # leaves nothing for the others to start on
                        raise
                    turn = self.group.bcast(self._draw(1, turn) if self.is_leader else None)
            results = self._gathered(nodes, done)
        rows: Array = np.concatenate([results[turn] for turn in range(len(chunks))])
        return rows.take(np.argsort(order), axis=0)

    def _gathered(self, nodes: Nodes, done: list[tuple[int, Array]]) -> dict[int, Array]:
        """All groups' chunks by number, unless a rank has heard a signal."""
        mark = zlib.crc32(nodes.indices.astype(np.int64).tobytes()), abs(nodes.data).sum()
        reports = self.comm.allgather((done if self.is_leader else [], signals.received[:1], mark))
        # Every finished chunk was followed by one draw.
        self._drawn += sum(len(report[0]) for report in reports)
        _check_agreement([report[2] for report in reports])
        if heard := [number for report in reports for number in report[1]]:
            signals.received[:] = heard[:1]
            raise Interrupted
        return dict(entry for report in reports for entry in report[0])

    def _draw(self, count: int, turn: int = 0) -> int:
        if self._counter is None:
            return turn + count
        ticket = np.zeros(1, np.int64)
        self._counter.Fetch_and_op(np.array([count], np.int64), ticket, 0)
        self._counter.Flush(0)
        return self.groups + int(ticket[0]) - self._drawn


def _check_agreement(marks: list[tuple[int, float]]) -> None:
    """Each rank's batch, by its pattern and its size. Processors may round the size differently."""
    if any(
        pattern != marks[0][0] or not math.isclose(size, marks[0][1]) for pattern, size in marks
    ):
        raise NumericalError(
            "the ranks chose different nodes; run on processors of one kind, and give a method of "
            "your own a seed"
        )


def chunks_of(count: int, block: int, groups: int) -> list[slice]:
    """Cuts a batch into whole blocks, in chunks that shrink so that the groups end together."""
    block = min(block, math.ceil(count / groups))
    chunks, start = [], 0
    while start < count:
        size = block * max(1, min((count - start) // (4 * groups), LARGEST_CHUNK) // block)
        chunks.append(slice(start, min(start + size, count)))
        start += size
    return chunks
