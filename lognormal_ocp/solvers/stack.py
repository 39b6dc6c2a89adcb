"""The systems of one node per lane, in one precision."""

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.lanes import Lanes, Struct, Vectors
from lognormal_ocp.solvers.system import System


class Stack:
    def __init__(self, system: System, lanes: Lanes) -> None:
        self.system, self.lanes = system, lanes
        distinct = 1 if system.symmetric else system.width
        self._matrices = [lanes.zeros(len(system.pattern)) for _ in range(distinct)]
        """K and, if that is another and is needed, its transpose."""
        self._row_sums = [lanes.zeros(system.space.size) for _ in range(distinct)]
        self._sums = Struct(self._row_sums[0], self._row_sums[-1])
        self.K = self._matrices[0]
        self.largest = np.zeros(lanes.count)
        """Of the diagonal, on this rank."""
        self.struct = self.coupled_by(system.within)
        self.beyond = lanes.csr(*system.beyond)

    def coupled_by(self, coupling: Array) -> Struct:
        """The C struct `stack`, with these values in place of `System.within`."""
        pattern, rounded = self.system.pattern, np.ascontiguousarray(coupling, self.lanes.dtype)
        places = pattern.size, pattern.starts, pattern.columns, pattern.diagonal
        return Struct(*places, self.K, self._matrices[-1], rounded)

    def load(self, values: Array) -> None:
        """The entries of each lane's K are a column of `values`."""
        for is_transposed, (K, sums) in enumerate(zip(self._matrices, self._row_sums, strict=True)):
            entries = values[self.system.pattern.mirror] if is_transposed else values
            self.lanes.call(
                "load", self.struct, np.ascontiguousarray(entries), K, sums, self.largest
            )

    def mirror(self) -> None:
        """Follows a change of `K` itself, for all but `defect`."""
        for transposed in self._matrices[1:]:
            transposed[:] = self.K[self.system.pattern.mirror]

    def defect(self, w: Vectors, out: Vectors, right: Array | None = None) -> None:
        """out = A w - right, and zero where w is held."""
        operator = self.struct, self.beyond, self._sums, self.system.free
        self.lanes.call("defect", *operator, 0 if right is None else right, w, out)
        self.system.space.accumulate(out)

    def sizes(self, w: Vectors) -> Array:
        """The norms of u and p, with a row for each."""
        space, squares = self.system.space, np.empty(w.shape[1:])
        self.lanes.call("squares", space.owned, w, squares)
        return np.sqrt(space.sum(squares))
