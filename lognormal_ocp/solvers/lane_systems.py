"""The matrices of several samples side by side, in the form that the C kernels read.

Each sample has one *lane*, the last axis of every array (see `lanes.py`). The lanes share the
pattern and the coupling blocks of `system.py`, and differ in the entries of the stiffness matrix K.
GMRES, the batched LU and each level of multigrid hold their matrices A in this form. A vector w has
the shape (n, components, lanes), for n degrees of freedom with the state u, or with the adjoint p
too.
"""

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.lanes import Lanes, Struct, Vectors
from lognormal_ocp.solvers.system import System


class LaneSystems:
    """The matrix A of one sample in each lane, in the precision of `lanes`.

    Attributes:
        K: The entries of K, in the shape (entries, lanes).
        max_diagonal: Each lane's largest absolute diagonal entry of K on this rank.
        struct: The matrices as the C struct `lane_systems`.
        off_pattern: The coupling outside the pattern of K, as the C struct `csr`.
    """

    def __init__(self, system: System, lanes: Lanes) -> None:
        self.system, self.lanes = system, lanes
        distinct = 1 if system.symmetric else system.components
        self._matrices = [lanes.zeros(len(system.pattern)) for _ in range(distinct)]
        """The entries of K, and then those of K^T if it differs and the system contains it."""
        self._row_sums = [lanes.zeros(system.space.size) for _ in range(distinct)]
        # Entry -1 of these lists belongs to K^T, and is entry 0 again if that is not kept apart.
        self._sums_struct = Struct(self._row_sums[0], self._row_sums[-1])
        self.K = self._matrices[0]
        self.max_diagonal = np.zeros(lanes.count)
        self.struct = self.struct_with(system.coupling_on_pattern)
        self.off_pattern = lanes.csr(*system.coupling_off_pattern)

    def struct_with(self, coupling: Array) -> Struct:
        """Returns a C struct like `struct`, with another `coupling` of the shape (entries, 2)."""
        rounded = np.ascontiguousarray(coupling, self.lanes.dtype)
        return Struct(*self.system.pattern.struct_members, self.K, self._matrices[-1], rounded)

    def load(self, values: Array) -> None:
        """Sets K, K^T, their row sums and `max_diagonal` from `values`, as (entries, lanes)."""
        for is_transposed, (K, sums) in enumerate(zip(self._matrices, self._row_sums, strict=True)):
            rows = values[self.system.pattern.mirror] if is_transposed else values
            entries = np.ascontiguousarray(rows)
            self.lanes.call("load", self.struct, entries, K, sums, self.max_diagonal)

    def update_transpose(self) -> None:
        """Updates K^T after a direct change of `K`, but not the row sums that `defect` needs."""
        for transposed in self._matrices[1:]:
            transposed[:] = self.K[self.system.pattern.mirror]

    def defect(self, w: Vectors, out: Vectors, right: Array | None = None) -> None:
        """Sets out = A w - right in the free rows, and zero in the Dirichlet rows.

        `right` has the shape (n, components) and serves all lanes. Without it, out = A w. The
        rows that ranks share are summed over them, so all ranks must call this together.
        """
        operator = self.struct, self.off_pattern, self._sums_struct, self.system.free
        # The kernel takes 0 as a NULL pointer.
        self.lanes.call("defect", *operator, 0 if right is None else right, w, out)
        self.system.space.accumulate(out)

    def norms(self, w: Vectors) -> Array:
        """Returns the Euclidean norms of u and p over all ranks, as (components, lanes)."""
        space, squares = self.system.space, np.empty(w.shape[1:])
        self.lanes.call("squares", space.owned, w, squares)
        return np.sqrt(space.sum(squares))
