"""Builds the levels of smoothed aggregation multigrid from the stiffness matrix K of one sample.

That sample is mostly y = 0. The prolongators P and the coarse patterns then serve all samples,
while `cycle.py` computes each sample's own Galerkin matrices P^T K P on them. Each rank keeps the
rows of P for its local degrees of freedom. P^T K P of its part of K is then its part of the coarse
K. So every level is a `System` like the finest, and the same kernels serve all.

The method is that of Vanek, Mandel and Brezina, "Algebraic multigrid by smoothed aggregation for
second and fourth order elliptic problems" (1996). PETSc's GAMG groups the degrees of freedom into
aggregates. With P_0 the matrix that has a column of ones for each aggregate, the prolongator is

    P = (I - omega D^-1 K_s) P_0,

where K_s keeps only the strong links of K, and D is its diagonal. A *link* is
a negated off-diagonal entry. GAMG too sees only K_s. So stretched cells are coarsened across their
thin side alone, and the coarse matrices stay sparse. The test of strength is our own heuristic.

A system's `space` has `size` degrees of freedom on this rank and `total` on all. Those without a
Dirichlet value are `free`. Its `coupling` is the two mass matrices between the state and the
adjoint, which `lumped_coupling` gives on the pattern of K, in the shape (entries, 2).
"""

from contextlib import closing
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers, ratio
from lognormal_ocp.solvers.partition import Partition
from lognormal_ocp.solvers.petsc_objects import PetscHandles, petsc_from_rows, petsc_matrix
from lognormal_ocp.solvers.system import Pattern, System

MAX_COARSEST_SIZE = 100
"""A level with at most this many degrees of freedom is the last, and is solved by LU factors."""
JACOBI_DAMPING = 1.4
"""The damping of the Jacobi smoother, times the largest eigenvalue of D^-1 A, where D is the
diagonal of the system's matrix A. The smoother is stable below 2."""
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


@dataclass(frozen=True)
class Coarsening:
    """The step from one level of multigrid to the next coarser one."""

    fine: System
    damping: Array
    """The damping of the Jacobi smoother, for each fine row that several ranks share."""
    prolongator: sparse.csr_array
    restricted_pattern: sparse.csr_array
    """The pattern of P^T K, which is the first half of the Galerkin product."""
    coarse: System


def coarsenings(system: System, entries: Array) -> list[Coarsening]:
    """Returns the steps from the finest level to the last, for these `entries` of K."""
    K, steps, is_last = system.pattern.matrix(entries), list[Coarsening](), False
    while not is_last:
        space = system.space
        if space.total > MAX_COARSEST_SIZE:
            P, owned = _prolongator(system, K, is_finest=not steps)
        else:  # The finest level is small already, so P is the identity.
            P, owned = sparse.eye_array(space.total, format="csr")[space.global_dofs], range(0)
        # P must have columns, and must either coarsen or lead to a level that is small enough.
        if not 0 < P.shape[1] < max(space.total, MAX_COARSEST_SIZE + 1):
            # Nothing is linked strongly, so the smoother can do all the work.
            P = sparse.csr_array(np.ones((space.size, 1)))
        is_last = P.shape[1] <= MAX_COARSEST_SIZE
        P, coarse = _coarse_level(system, sparse.diags_array(1.0 * system.free) @ P, owned, is_last)
        restricted_pattern = sparse.csr_array(abs(P.T) @ system.pattern.matrix())
        steps.append(Coarsening(system, _jacobi_damping(system, K), P, restricted_pattern, coarse))
        system, K = coarse, P.T @ K @ P
    return steps


def _coarse_level(
    fine: System, P: sparse.csr_array, owned: range, is_last: bool
) -> tuple[sparse.csr_array, System]:
    """Returns P with local columns in place of global ones, and the coarse system that it leads to.

    `owned` is the range of coarse degrees of freedom that this rank owns. The last level differs:
    every rank has all of it, so its pattern and its coupling are summed over the ranks.
    """
    if is_last:
        P = P[:, np.flatnonzero(fine.space.sum(abs(P).sum(axis=0)))]
        space = Partition(MPI.COMM_SELF, np.arange(P.shape[1]), P.shape[1])
        free = np.ones(space.size, bool)
    else:
        numbers = np.append(owned, np.setdiff1d(P.indices, owned)).astype(int)
        P, space = P[:, numbers], Partition(fine.space.comm, numbers, len(owned))
        free = space.accumulate(abs(P).sum(axis=0)) > 0

    def galerkin(matrix: sparse.csr_array, P: sparse.csr_array) -> sparse.csr_array:
        part = sparse.csr_array(P.T @ (matrix @ P))
        return fine.space.comm.allreduce(part) if is_last else part

    masses = [galerkin(fine.pattern.matrix(block), P) for block in fine.lumped_coupling.T]
    coupling = (masses[0], masses[1]) if masses else None
    pattern = Pattern(galerkin(fine.pattern.matrix(), abs(P)))
    return P, System(space, pattern, fine.symmetric, coupling, free)


def _jacobi_damping(system: System, K: sparse.csr_array) -> Array:
    """Returns the damping of the Jacobi smoother for each row that several ranks share.

    Gershgorin's bound stands for the largest eigenvalue, so the smoother is stable for any element
    and for any size of the coupling. The damping is at most 1.
    """
    coupling = np.sqrt(np.abs(system.lumped_coupling.prod(axis=1))) if system.coupling else 0.0
    sizes, space = abs(K) + system.pattern.matrix(coupling), system.space
    parts = np.column_stack([sizes.diagonal(), sizes.sum(axis=1)])
    diagonal, row_sum = space.add_shared(parts[space.shared]).T
    return np.minimum(JACOBI_DAMPING * ratio(diagonal, row_sum), 1)


def _prolongator(
    system: System, K: sparse.csr_array, is_finest: bool
) -> tuple[sparse.csr_array, range]:
    """Returns this rank's rows of P, with global columns, and the columns that this rank owns.

    K is this rank's part of the level's matrix, and `is_finest` allows aggressive coarsening. P
    has a row for each local degree of freedom, and no columns if GAMG finds no aggregates.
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
    # GAMG is to make two levels, without smoothing P_0 or moving the coarse level to fewer ranks.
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
    # GAMG scales each column to the norm 1, so only its pattern is taken.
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
