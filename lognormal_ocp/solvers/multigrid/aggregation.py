"""Makes one prolongator of smoothed aggregation multigrid, for `coarsening.py`.

The method is that of Vanek, Mandel and Brezina, "Algebraic multigrid by smoothed aggregation for
second and fourth order elliptic problems" (1996). PETSc's GAMG groups the degrees of freedom into
aggregates. With P_0 the matrix that has a column of ones for each aggregate, the prolongator is

    P = (I - omega D^-1 K_s) P_0,

where K_s keeps only the strong links of the stiffness matrix K, and D is its diagonal. A *link* is
a negated off-diagonal entry. GAMG too sees only K_s. So stretched cells are coarsened across their
thin side alone, and the coarse matrices stay sparse. The test of strength is our own heuristic.
"""

from contextlib import closing

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lognormal_ocp.integrand import Integers, ratio
from lognormal_ocp.solvers.petsc_objects import PetscHandles, petsc_from_rows, petsc_matrix
from lognormal_ocp.solvers.system import System

GAMG_OPTIONS_PREFIX = "lognormal_ocp_amg_"
"""The prefix that keeps our settings apart from others in PETSc's global options."""
ONE_END_STRENGTH = 0.55
"""A link is strong if it exceeds this share of the strongest link of its row. Stretched
quadrilaterals have false links of half the strongest at a boundary."""
BOTH_ENDS_STRENGTH = 0.3
"""A link is also strong if it exceeds this share of the strongest links at both of its ends.
Stretched quadrilaterals have false links of a quarter of the strongest."""
PROLONGATOR_DAMPING = 0.75
"""The damping omega of the Jacobi step that smooths the prolongator."""
MIN_MEAN_AGGREGATE_SIZE = 4.5
"""With smaller aggregates on the finest level, the next level would cost as much. They are then
formed again by aggressive coarsening, which reaches one link further."""


def smoothed_prolongator(
    system: System, K: sparse.csr_array, is_finest: bool
) -> tuple[sparse.csr_array, range]:
    """Returns this rank's rows of P, with global columns, and the columns that this rank owns.

    P has no columns if GAMG finds no aggregates.
    """
    space = system.space
    with closing(PetscHandles(space.comm)) as handles:
        symmetric = handles.add(petsc_matrix(system, [[(K + K.T) / 2]]))
        strong, first_row = _strong_links(symmetric), symmetric.getOwnershipRange()[0]
        graph = _with_rows(symmetric, strong, handles)
        aggregates = _aggregates(graph, handles, aggressive=False)
        if aggregates is None:
            return sparse.csr_array((space.size, 0)), range(0)
        if is_finest and MIN_MEAN_AGGREGATE_SIZE * aggregates.getSize()[1] > space.total:
            aggregates = _aggregates(graph, handles, aggressive=True) or aggregates
        jacobi = sparse.diags_array(ratio(PROLONGATOR_DAMPING, strong.diagonal(first_row))) @ strong
        smoother = sparse.eye_array(*strong.shape, k=first_row) - jacobi
        P = handles.add(_with_rows(symmetric, smoother, handles).matMult(aggregates))
        return _fetch_rows(P, space.global_dofs, handles), range(*P.getOwnershipRangeColumn())


def _strong_links(matrix: PETSc.Mat) -> sparse.csr_array:
    """Returns this rank's rows of K_s. Weak links go to the diagonal, which keeps the row sums."""
    rows = _owned_rows(matrix).tocoo()
    i, j = rows.row + matrix.getOwnershipRange()[0], rows.col
    links, strongest = np.where(i == j, 0, -rows.data), np.zeros(rows.shape[0])
    np.maximum.at(strongest, rows.row, links)
    strongest = np.concatenate(matrix.comm.tompi4py().allgather(strongest))
    is_strong = links > ONE_END_STRENGTH * strongest[i]
    is_strong |= links > BOTH_ENDS_STRENGTH * np.maximum(strongest[i], strongest[j])
    return sparse.csr_array((rows.data, (rows.row, np.where(is_strong, j, i))), rows.shape)


def _aggregates(strong: PETSc.Mat, handles: PetscHandles, aggressive: bool) -> PETSc.Mat | None:
    """Returns P_0, which has a column of ones for each aggregate, or None if GAMG finds none."""
    settings = {
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_coarse_eq_limit": 1,
        "pc_gamg_process_eq_limit": 1,
        "pc_gamg_aggressive_coarsening": int(aggressive),
        # We apply our own cycle, so PETSc need not prepare one.
        "mg_levels_ksp_type": "preonly",
        "mg_levels_pc_type": "none",
        "mg_coarse_pc_type": "none",
    }
    pc, options = handles.add(PETSc.PC().create(strong.comm)), PETSc.Options(GAMG_OPTIONS_PREFIX)
    pc.setOperators(strong)
    pc.setOptionsPrefix(GAMG_OPTIONS_PREFIX)
    for name, value in settings.items():
        options[name] = value
    pc.setFromOptions()
    pc.setGAMGLevels(2)
    pc.setUp()
    for name in settings:
        options.delValue(name)
    if pc.getMGLevels() < 2:
        return None
    normalised = handles.add(pc.getMGInterpolation(1))
    return _with_rows(normalised, 1.0 * (_owned_rows(normalised) != 0), handles)


def _owned_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Returns the rows that this rank owns, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def _with_rows(template: PETSc.Mat, rows: sparse.sparray, handles: PetscHandles) -> PETSc.Mat:
    """Returns a new matrix that is distributed like `template`, with these `rows` on this rank."""
    return handles.add(petsc_from_rows(rows, template.getSizes(), template.comm))


def _fetch_rows(matrix: PETSc.Mat, numbers: Integers, handles: PetscHandles) -> sparse.csr_array:
    """Returns the rows with these global `numbers`, whichever ranks own them."""
    order, comm = np.argsort(numbers), PETSc.COMM_SELF
    rows = handles.add(PETSc.IS().createGeneral(numbers[order].astype(PETSc.IntType), comm))
    columns = handles.add(PETSc.IS().createStride(matrix.getSize()[1], 0, 1, comm))
    return _owned_rows(handles.add(matrix.createSubMatrices(rows, columns)[0]))[np.argsort(order)]
