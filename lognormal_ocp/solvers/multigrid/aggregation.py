"""One prolongator of smoothed aggregation. PETSc's GAMG forms the aggregates.

It sees only the strong links of K, which are also all that smooth the prolongator. So stretched
cells are coarsened across their thin side alone, and the coarse matrices stay sparse.
"""

from contextlib import closing

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lognormal_ocp.integrand import Integers, ratio
from lognormal_ocp.solvers.handles import Handles
from lognormal_ocp.solvers.matrices import petsc_matrix
from lognormal_ocp.solvers.system import System

PREFIX = "lognormal_ocp_amg_"
ALWAYS_STRONG, MUTUALLY_STRONG = 0.55, 0.3
"""Shares of the strongest link at one end, and at both. Stretched quadrilaterals have false links
of a quarter, and of a half at a boundary."""
DAMPING = 0.75
LEAST_AGGREGATE = 4.5
"""Smaller ones on the finest level would make the next as costly, so they reach a link further."""


def aggregate(
    system: System, K: sparse.csr_array, is_finest: bool
) -> tuple[sparse.csr_array, range]:
    """The local rows of the prolongator, with global columns; and those that this rank owns."""
    space = system.space
    with closing(Handles(space.comm)) as own:
        whole = own(petsc_matrix(system, [[(K + K.T) / 2]]))
        strong, first = _strong_links(whole), whole.getOwnershipRange()[0]
        aggregates = _aggregates(graph := _like(whole, strong, own), False, own)
        if aggregates is None:
            return sparse.csr_array((space.size, 0)), range(0)
        if is_finest and LEAST_AGGREGATE * aggregates.getSize()[1] > space.total:
            aggregates = _aggregates(graph, True, own) or aggregates
        jacobi = sparse.diags_array(ratio(DAMPING, strong.diagonal(first))) @ strong
        smoother = _like(whole, sparse.eye_array(*strong.shape, k=first) - jacobi, own)
        prolongator = own(smoother.matMult(aggregates))
        return _rows(prolongator, space.names, own), range(*prolongator.getOwnershipRangeColumn())


def _strong_links(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows. The weak links go to the diagonal, which keeps the row sums."""
    rows = _owned_rows(matrix).tocoo()
    here, there = rows.row + matrix.getOwnershipRange()[0], rows.col
    links, strongest = np.where(here == there, 0, -rows.data), np.zeros(rows.shape[0])
    np.maximum.at(strongest, rows.row, links)
    strongest = np.concatenate(matrix.comm.tompi4py().allgather(strongest))
    is_strong = links > ALWAYS_STRONG * strongest[here]
    is_strong |= links > MUTUALLY_STRONG * np.maximum(strongest[here], strongest[there])
    return sparse.csr_array((rows.data, (rows.row, np.where(is_strong, there, here))), rows.shape)


def _aggregates(strong: PETSc.Mat, aggressive: bool, own: Handles) -> PETSc.Mat | None:
    """A column of ones for each."""
    settings = {
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_coarse_eq_limit": 1,
        "pc_gamg_process_eq_limit": 1,
        "pc_gamg_aggressive_coarsening": int(aggressive),
        # The cycle is ours, so PETSc need not prepare one.
        "mg_levels_ksp_type": "preonly",
        "mg_levels_pc_type": "none",
        "mg_coarse_pc_type": "none",
    }
    pc, options = own(PETSc.PC().create(strong.comm)), PETSc.Options(PREFIX)
    pc.setOperators(strong)
    pc.setOptionsPrefix(PREFIX)
    for name, value in settings.items():
        options[name] = value
    pc.setFromOptions()
    pc.setGAMGLevels(2)
    pc.setUp()
    for name in settings:
        options.delValue(name)
    if pc.getMGLevels() < 2:
        return None
    scaled = own(pc.getMGInterpolation(1))
    return _like(scaled, 1.0 * (_owned_rows(scaled) != 0), own)


def _owned_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def _like(matrix: PETSc.Mat, rows: sparse.sparray, own: Handles) -> PETSc.Mat:
    rows = sparse.csr_array(rows).sorted_indices()
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return own(PETSc.Mat().createAIJ(matrix.getSizes(), csr=arrays, comm=matrix.comm))


def _rows(matrix: PETSc.Mat, names: Integers, own: Handles) -> sparse.csr_array:
    order = np.argsort(names)
    rows = own(PETSc.IS().createGeneral(names[order].astype(PETSc.IntType), PETSc.COMM_SELF))
    columns = own(PETSc.IS().createStride(matrix.getSize()[1], 0, 1, PETSc.COMM_SELF))
    return _owned_rows(own(matrix.createSubMatrices(rows, columns)[0]))[np.argsort(order)]
