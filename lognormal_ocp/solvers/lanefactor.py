"""A factor of the system whose substitutions run in `lanes.c`.

Substitution is most of a node's cost, and MUMPS spends most of that on moving data. SuperLU makes
this factor, in PETSc's nested dissection order and without pivoting.
"""

from contextlib import closing

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.solvers.handles import Handles
from lognormal_ocp.solvers.lanes import Csr, Lanes, Precision, Vectors
from lognormal_ocp.solvers.system import System


class LaneFactor:
    steps = 80

    def __init__(self, system: System, K: sparse.csr_array, dtype: Precision) -> None:
        self.dtype, free = dtype, np.flatnonzero(system.free)
        graph = abs(K) + abs(K.T) + abs(system.lower) + abs(system.upper)
        self._order = free[_nested_dissection(graph[free][:, free])].astype(np.int32)
        unknowns = np.transpose([self._order, self._order + system.space.size]).ravel()
        matrix = sparse.block_array([[K, system.upper], [-system.lower, K.T]], format="csr")
        no_pivoting = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        lu = splu(matrix[unknowns][:, unknowns].tocsc(), permc_spec="NATURAL", **no_pivoting)
        if np.any(lu.perm_r != np.arange(len(unknowns))) or np.any(lu.perm_c != lu.perm_r):
            raise RuntimeError("the factor needs pivoting")
        # Moves the diagonal blocks out: L U = (L / D_L) (D_L D_U) (D_U \ U).
        (L, d_lower), (U, d_upper) = _split(lu.L, 1), _split(lu.U, -1)
        del lu
        over_rows = np.linalg.inv(d_upper)[::-1].repeat(np.diff(U.indptr), axis=0)
        self._L = Csr(L, self._rounded(L.data @ np.linalg.inv(d_lower)[L.indices]))
        self._U = Csr(U, self._rounded(over_rows @ U.data))
        self._inverse_diagonal = np.linalg.inv(d_lower @ d_upper).astype(dtype)
        self._work: dict[int, Vectors] = {}

    def apply(self, lanes: Lanes, scales: Vectors, w: Vectors) -> None:
        n = len(self._order)
        if lanes.count not in self._work:
            self._work[lanes.count] = lanes.empty(n, 2)
        factors = self._L, self._inverse_diagonal, self._U
        lanes.call("substitute", n, self._order, *factors, scales, w, self._work[lanes.count])

    def close(self) -> None:
        pass

    def _rounded(self, blocks: Array) -> Vectors:
        # Entries next to underflow change nothing, and make some processors crawl.
        matters = np.abs(blocks) > np.finfo(self.dtype).tiny ** 0.75
        return np.where(matters, blocks, 0).astype(self.dtype)


def _nested_dissection(graph: sparse.csr_array) -> Integers:
    graph = sparse.csr_array(graph).sorted_indices()
    with closing(Handles(MPI.COMM_SELF)) as own:
        rows = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data
        matrix = own(PETSc.Mat().createAIJ(graph.shape, csr=rows, comm=PETSc.COMM_SELF))
        kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        order, _ = map(own, matrix.getOrdering(kind))
        return np.array(order.indices)


def _split(triangle: sparse.csc_array, direction: int) -> tuple[sparse.bsr_array, Array]:
    """The 2 x 2 blocks off the diagonal, with rows in the given direction; and those on it."""
    count = triangle.shape[0] // 2
    rows = np.arange(count)[::direction]
    blocks = triangle.tocsr()[np.ravel(2 * rows[:, None] + [0, 1])].tobsr((2, 2))
    blocks.sort_indices()
    on = blocks.indices == rows.repeat(np.diff(blocks.indptr))
    rest = blocks.data[~on], blocks.indices[~on], blocks.indptr - np.arange(count + 1)
    return sparse.bsr_array(rest, shape=blocks.shape), blocks.data[on][::direction]
