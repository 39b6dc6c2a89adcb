"""The ranks' parts of a system as one PETSc matrix."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lognormal_ocp.solvers.system import System


def petsc_matrix(system: System, blocks: list[list[sparse.csr_array]]) -> PETSc.Mat:
    """Joins the ranks' parts of a block matrix; held rows and columns become those of the identity.

    A rank's rows are its own entries of the first block, then those of the second.
    """
    space, count = system.space, len(blocks)
    starts = np.cumsum([0, *space.comm.allgather(space.owned)])
    owner = np.searchsorted(starts, space.names, side="right") - 1
    first, length = starts[owner], np.diff(starts)[owner]
    names = np.concatenate([count * first + i * length + space.names - first for i in range(count)])

    keep = sparse.diags_array(np.tile(1.0 * system.free, count))
    joined = keep @ sparse.block_array(blocks, format="csr") @ keep
    # Of the size of the other entries, so that no pivot or threshold takes it for zero.
    typical = space.comm.allreduce(abs(joined).max()) or 1.0
    held = typical * (~system.free & (np.arange(space.size) < space.owned))
    entries = sparse.coo_array(joined + sparse.diags_array(np.tile(held, count)))

    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes(((count * space.owned, None),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(names[c].astype(PETSc.IntType) for c in entries.coords))
    matrix.setValuesCOO(entries.data)
    return matrix
