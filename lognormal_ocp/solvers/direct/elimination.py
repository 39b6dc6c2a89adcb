"""The order in which a factor takes the free unknowns, and the pattern that it fills."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from lognormal_ocp.integrand import Integers
from lognormal_ocp.solvers.handles import Handles
from lognormal_ocp.solvers.lanes import indices
from lognormal_ocp.solvers.system import Pattern, System


class Elimination:
    def __init__(self, system: System, dissect: bool = False) -> None:
        """By minimum degree, or by nested dissection, which fills less on a large mesh."""
        free = np.flatnonzero(system.free)
        links = Pattern(system.pattern.matrix() + system.beyond[0]).matrix()
        if dissect:
            free = free[_nested_dissection(links[free][:, free])]
        # No entry of an M-matrix's factors cancels, and the small shift lets none underflow.
        model = laplacian(links[free][:, free]) + 1e-9 * sparse.eye_array(len(free))
        no_pivoting = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        lu = splu(model.tocsc(), "NATURAL" if dissect else "MMD_AT_PLUS_A", **no_pivoting)
        self.pattern = Pattern(sparse.csr_array(lu.L))
        self.order = indices(free[np.argsort(lu.perm_c)])
        self.rank = np.full(system.space.size, -1, dtype=np.int32)
        """The inverse of `order`, and -1 where the state is held."""
        self.rank[free] = lu.perm_c
        self.products = float(np.sum((self.pattern.starts[1:] - self.pattern.diagonal) ** 2.0))
        """Of two blocks, in one factorisation."""


def _nested_dissection(graph: sparse.csr_array) -> Integers:
    graph = sparse.csr_array(graph).sorted_indices()
    with closing(Handles(MPI.COMM_SELF)) as own:
        rows = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data
        matrix = own(PETSc.Mat().createAIJ(graph.shape, csr=rows, comm=PETSc.COMM_SELF))
        kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        order, _ = map(own, matrix.getOrdering(kind))
        return np.array(order.indices)
