"""Sparse Gaussian elimination without pivoting, for many systems with one pattern.

The order of the unknowns and the pattern of the factors are found once, by `Elimination`.
`LaneFactors` then factors the systems of several samples side by side, each in one *lane* of the
SIMD vectors, with the loops of `kernels/factor.c`. The components u and p of a degree of freedom
are eliminated together, as one *block*. The batched LU, the reused factor and the last level of
multigrid all use this.
"""

from contextlib import closing

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from lognormal_ocp.integrand import Integers
from lognormal_ocp.solvers.lane_systems import LaneSystems
from lognormal_ocp.solvers.lanes import Struct, Vectors, as_int32
from lognormal_ocp.solvers.petsc_objects import PetscHandles, petsc_from_rows
from lognormal_ocp.solvers.system import Pattern, System


class Elimination:
    """The symbolic factorisation of a system.

    The order is by minimum degree or, with `dissect`, by nested dissection, which causes less
    fill-in on a large mesh.

    Attributes:
        pattern: The pattern of L + U, with the rows in the order of their elimination.
        order: The free degrees of freedom, in the order of their elimination.
        position: The inverse of `order`, and -1 for a Dirichlet degree of freedom.
        products: About the number of products of two blocks in one factorisation.
    """

    def __init__(self, system: System, dissect: bool = False) -> None:
        free = np.flatnonzero(system.free)
        # The graph has the entries of K, and those of the coupling blocks that K lacks.
        graph = Pattern(system.pattern.matrix() + system.coupling_off_pattern[0]).matrix()
        if dissect:
            free = free[_nested_dissection(graph[free][:, free])]
        # The pattern is read off SuperLU's factors of an M-matrix on the same graph. No entry of
        # such factors cancels, and the small shift lets none underflow.
        m_matrix = laplacian(graph[free][:, free]) + 1e-9 * sparse.eye_array(len(free))
        no_pivoting = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        lu = splu(m_matrix.tocsc(), "NATURAL" if dissect else "MMD_AT_PLUS_A", **no_pivoting)
        self.pattern = Pattern(sparse.csr_array(lu.L))
        self.order = as_int32(free[np.argsort(lu.perm_c)])
        self.position = np.full(system.space.size, -1, dtype=np.int32)
        self.position[free] = lu.perm_c
        self.products = float(np.sum((self.pattern.starts[1:] - self.pattern.diagonal) ** 2.0))


def _nested_dissection(graph: sparse.csr_array) -> Integers:
    """Returns the graph's vertices in the order of nested dissection, by METIS if PETSc has it."""
    with closing(PetscHandles(MPI.COMM_SELF)) as handles:
        matrix = handles.add(petsc_from_rows(graph, graph.shape, PETSc.COMM_SELF))
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        order, _ = map(handles.add, matrix.getOrdering(ordering))
        return np.array(order.indices)


class LaneFactors:
    """Each lane's own LU factors, which solve for up to `max_sides` right sides in one call.

    Attributes:
        blocks: The entries of L and U, in the shape (entries, components, components, lanes). The
            diagonal blocks are those of U, and are stored inverted.
    """

    def __init__(self, systems: LaneSystems, elimination: Elimination, max_sides: int = 1) -> None:
        self._systems, lanes, pattern = systems, systems.lanes, elimination.pattern
        self.blocks = lanes.zeros(len(pattern), lanes.components, lanes.components)
        permutations = elimination.order, elimination.position
        self._struct = Struct(*pattern.struct_members, *permutations, self.blocks)
        self._work = lanes.zeros(max_sides, systems.system.space.size, lanes.components)
        self._slots = np.zeros(pattern.size, np.int32)

    def update(self) -> None:
        """Factors the systems with their present entries."""
        A = self._systems
        A.lanes.call("factorise", self._struct, A.struct, A.off_pattern, self._slots)

    def apply(self, b: Vectors, x: Vectors) -> None:
        """Sets x = A^-1 b in the rows without a Dirichlet value. x may be b.

        Both have the shape (n, components, lanes), or that with a first axis for several vectors.
        """
        count = len(b) if b.ndim == self._work.ndim else 1
        self._systems.lanes.call("substitute", self._struct, count, b.shape[-3], self._work, b, x)
