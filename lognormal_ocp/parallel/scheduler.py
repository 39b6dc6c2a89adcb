"""Distributes the quadrature nodes of a batch over groups of MPI ranks, as each becomes free.

All ranks run the same quadrature method on the same values, so they all propose the same batch, and
only its solves are shared out. A group is a set of ranks that work on one solve together, often a
single rank. A batch is cut into chunks of blocks, where a block is the nodes that a solver treats
side by side.

Group g starts with chunk g, and draws the number of each further chunk from a counter on rank 0.
The counter is reached by MPI's one-sided communication, so no rank has to idle as a master.
"""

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

MAX_CHUNK_NODES = 64
"""The most nodes in a chunk, unless one block has more. A heuristic.

Signals are noticed, and progress is reported, only between chunks.
"""


class Scheduler:
    """Shares out the solves among the groups of `comm`. All its ranks must make every call.

    Attributes:
        comm: The communicator of all ranks.
        group: The communicator of this rank's group.
        is_leader: Whether this is rank 0 of its group, which holds the group's results.
        groups: The number of groups.
        number: The index of this rank's group.
    """

    def __init__(self, comm: MPI.Intracomm, group: MPI.Intracomm) -> None:
        self.comm, self.group = comm, group
        self.is_leader = group.rank == 0
        leaders = comm.allgather(self.is_leader)
        self.groups = sum(leaders)
        self.number: int = group.bcast(sum(leaders[: comm.rank]))
        self._earlier_draws = 0
        """The counter's value at the start of the current batch, as it is never reset."""
        self._counter = None
        if self.groups > 1:
            self._counter = MPI.Win.Allocate(8, 8, comm=comm)  # It holds one int64 of 8 bytes.
            np.frombuffer(self._counter.tomemory(), np.int64)[:] = 0
            self._counter.Lock_all()
            comm.Barrier()

    def close(self) -> None:
        """Frees the shared counter."""
        if self._counter is not None:
            self._counter.Unlock_all()
            self._counter.Free()

    def distribute(
        self, nodes: Nodes, sizes: Array | None, block: int, work: Callable[[Integers], Array]
    ) -> Array:
        """Has each node worked on by one group, and returns all results in order on all ranks.

        Args:
            nodes: The batch, of shape (nodes, parameters).
            sizes: How strongly each parameter acts on the random field, as (parameters,), or None.
            block: The number of nodes that are solved side by side.
            work: A function that takes row numbers of `nodes`, and returns a row for each.
        """
        finished = []
        # Nodes far from y = 0 take longest. They go first, and share their blocks, because a block
        # takes as long as its slowest node.
        distances = np.zeros(nodes.shape[0]) if sizes is None else nodes.power(2) @ sizes**2
        order = np.argsort(-distances, stable=True)
        chunks = chunks_of(len(order), block, self.groups)
        current = self.number
        with task(f"solving {len(order)} nodes") as report_progress:
            with together(self.comm):
                # A signal to any rank of the group ends its work, and `_gather` then raises.
                while current < len(chunks) and not self.group.allreduce(len(signals.received)):
                    # All chunks before this one have been drawn by some group.
                    report_progress(chunks[current].start / len(order))
                    try:
                        finished.append((current, work(order[chunks[current]])))
                    except Exception:
                        self._draw(len(chunks))  # This leaves no chunk for the others to start.
                        raise
                    current = self.group.bcast(self._draw(1, current) if self.is_leader else None)
            results = self._gather(nodes, finished)
        rows: Array = np.concatenate([results[number] for number in range(len(chunks))])
        return rows.take(np.argsort(order), axis=0)

    def _gather(self, nodes: Nodes, finished: list[tuple[int, Array]]) -> dict[int, Array]:
        """Returns the results of all groups by chunk number, given this group's.

        It raises on all ranks if their batches differ, or if any of them has received a signal.
        """
        checksum = zlib.crc32(nodes.indices.astype(np.int64).tobytes()), abs(nodes.data).sum()
        report = finished if self.is_leader else [], signals.received[:1], checksum
        chunks_by_rank, signals_by_rank, checksums = zip(*self.comm.allgather(report), strict=True)
        # Every finished chunk was followed by one draw.
        self._earlier_draws += sum(map(len, chunks_by_rank))
        # The sparsity pattern must be equal, but processors may round the 1-norm differently.
        first_crc, first_norm = checksums[0]
        if any(crc != first_crc or not math.isclose(norm, first_norm) for crc, norm in checksums):
            raise NumericalError(
                "the ranks chose different nodes; run on processors of one kind, and give a method "
                "of your own a seed"
            )
        if received := next(filter(None, signals_by_rank), None):
            signals.received[:] = received
            raise Interrupted
        return {number: rows for chunks in chunks_by_rank for number, rows in chunks}

    def _draw(self, count: int, current: int = 0) -> int:
        """Claims `count` chunks, and returns the number of the first.

        A single group needs no counter, and simply counts on from its `current` chunk.
        """
        if self._counter is None:
            return current + count
        draws = np.zeros(1, np.int64)
        self._counter.Fetch_and_op(np.array([count], np.int64), draws, 0)
        self._counter.Flush(0)
        return self.groups + int(draws[0]) - self._earlier_draws


def chunks_of(count: int, block: int, groups: int) -> list[slice]:
    """Cuts `count` nodes into chunks of whole blocks, which shrink so that the groups end together.

    Each chunk takes about a quarter of one group's share of the remaining nodes, but at least one
    block and otherwise at most `MAX_CHUNK_NODES`. This is a variant of guided self-scheduling
    (Polychronopoulos and Kuck, 1987). The last block may be partial, and all are made smaller if
    a group would otherwise get none.
    """
    block = min(block, math.ceil(count / groups))
    chunks, start = [], 0
    while start < count:
        size = block * max(1, min((count - start) // (4 * groups), MAX_CHUNK_NODES) // block)
        chunks.append(slice(start, min(start + size, count)))
        start += size
    return chunks
