"""The adjoints of all nodes of a rule, which the groups of ranks hold between them."""

import tempfile
import weakref
from contextlib import ExitStack
from functools import cached_property

from mpi4py import MPI

import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.parallel.scheduler import Scheduler


class Adjoints:
    """A matrix with a row per node. Each row stays on the disk of the group that solved it."""

    def __init__(self, count: int, size: int, scheduler: Scheduler) -> None:
        self._scheduler, self._count, self._size = scheduler, count, size
        self._nodes: list[int] = []
        with ExitStack() as stack:
            self._file = stack.enter_context(tempfile.TemporaryFile(buffering=0))
            weakref.finalize(self, stack.pop_all().close)

    def keep(self, nodes: Integers, rows: Array) -> None:
        """All rows are kept before the first product."""
        if self._scheduler.is_leader:
            self._append(rows.tobytes())
            self._nodes += nodes.tolist()

    def sum(self, factors: Array) -> Array:
        return sum_over_groups(factors[self._nodes] @ self._rows, self._scheduler)

    def times(self, vector: Array) -> Array:
        products = np.zeros(self._count)
        products[self._nodes] = self._rows @ vector
        return sum_over_groups(products, self._scheduler)

    @cached_property
    def _rows(self) -> Array:
        shape = len(self._nodes), self._size
        return np.memmap(self._file, float, "r", shape=shape) if self._nodes else np.empty(shape)

    def _append(self, content: bytes) -> None:
        """Not through a memory map, to which a full disk answers with SIGBUS."""
        try:
            while content:
                content = content[self._file.write(content) :]
        except OSError as error:
            advice = (
                f"{error.strerror}; this risk keeps {8e-6 * self._count * self._size:,.1f} MB of "
                "adjoints in temporary files, so set TMPDIR to a folder with more room"
            )
            raise OSError(error.errno, advice, tempfile.gettempdir()) from None


def sum_over_groups(part: Array, scheduler: Scheduler) -> Array:
    total = np.array(part * scheduler.is_leader)
    scheduler.comm.Allreduce(MPI.IN_PLACE, total)
    return total
