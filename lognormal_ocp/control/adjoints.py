"""The adjoints of all nodes of a rule, which the groups of ranks hold between them."""

import tempfile

from mpi4py import MPI

import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.parallel.dealer import Dealer


class Adjoints:
    """A matrix with a row per node. Each row stays on the disk of the group that solved it."""

    def __init__(self, count: int, size: int, dealer: Dealer) -> None:
        self._dealer, self._count = dealer, count
        with tempfile.TemporaryFile() as file:
            self._rows = np.memmap(file, float, "w+", shape=(count, size))
        self._nodes: list[int] = []

    def keep(self, nodes: Integers, rows: Array) -> None:
        if self._dealer.leads:
            self._rows[len(self._nodes) :][: len(nodes)] = rows
            self._nodes += nodes.tolist()

    def sum(self, factors: Array) -> Array:
        return sum_over_groups(factors[self._nodes] @ self._rows[: len(self._nodes)], self._dealer)

    def times(self, vector: Array) -> Array:
        products = np.zeros(self._count)
        products[self._nodes] = self._rows[: len(self._nodes)] @ vector
        return sum_over_groups(products, self._dealer)


def sum_over_groups(part: Array, dealer: Dealer) -> Array:
    total = np.array(part * dealer.leads)
    dealer.comm.Allreduce(MPI.IN_PLACE, total)
    return total
