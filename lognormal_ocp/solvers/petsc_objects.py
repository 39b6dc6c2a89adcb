"""Makes PETSc matrices from our own, and destroys PETSc objects in an order that is safe under MPI.

The solvers need PETSc for MUMPS, for the aggregates of multigrid, and for nested dissection.
"""

import weakref
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lognormal_ocp.solvers.system import System


class PetscHandles:
    """Owns PETSc objects. They are destroyed by `close`, which all their ranks call together.

    Objects that live on one rank are also destroyed when their owner is. Others must not be, as
    ranks collect garbage at different times. PETSc keeps those until its collective
    `garbage_cleanup`, which each new owner calls.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        PETSc.garbage_cleanup(comm)
        self._destructors = ExitStack()
        if comm.size == 1:
            weakref.finalize(self, self._destructors.close).atexit = False

    def add[T: PETSc.Object](self, handle: T) -> T:
        """Takes ownership of a PETSc object, and returns it."""
        self._destructors.callback(handle.destroy)
        return handle

    def close(self) -> None:
        """Destroys the objects, the newest first."""
        self._destructors.close()


def petsc_from_rows(rows: sparse.sparray, sizes: object, comm: PETSc.Comm) -> PETSc.Mat:
    """Returns a PETSc matrix with this rank's `rows`. `sizes` is as for `Mat.createAIJ`."""
    rows = sparse.csr_array(rows).sorted_indices()
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)


def petsc_matrix(system: System, blocks: list[list[sparse.csr_array]]) -> PETSc.Mat:
    """Returns the sum of the ranks' parts of a block matrix, as one distributed PETSc matrix.

    `blocks` has 1 x 1 or 2 x 2 matrices over this rank's local degrees of freedom, of which it owns
    the first `space.owned`. In the result, a rank owns these rows of the first block row, followed
    by those of the second. The Dirichlet rows and columns, which are not `system.free`, become
    those of a multiple of the identity.
    """
    space, count = system.space, len(blocks)
    starts = np.cumsum([0, *space.comm.allgather(space.owned)])
    owner = np.searchsorted(starts, space.global_dofs, side="right") - 1
    first, length = starts[owner], np.diff(starts)[owner]
    # These are the rows of the result to which the local rows of each block row go.
    in_first_block = count * first + space.global_dofs - first
    rows = np.concatenate([in_first_block + i * length for i in range(count)])

    keep_free = sparse.diags_array(np.tile(1.0 * system.free, count))
    joined = keep_free @ sparse.block_array(blocks, format="csr") @ keep_free
    # The Dirichlet diagonal is as large as the other entries, so no threshold takes it for zero.
    scale = space.comm.allreduce(abs(joined).max()) or 1.0
    diagonal = scale * (~system.free & (np.arange(space.size) < space.owned))
    entries = sparse.coo_array(joined + sparse.diags_array(np.tile(diagonal, count)))

    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes(((count * space.owned, None),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(rows[local].astype(PETSc.IntType) for local in entries.coords))
    matrix.setValuesCOO(entries.data)
    return matrix
