"""Builds the levels of multigrid from the stiffness matrix K of one sample, mostly that at y = 0.

The prolongators P and the coarse patterns then serve all samples, while `cycle.py` computes each
sample's own Galerkin matrices P^T K P on them. Each rank keeps the rows of P for its local degrees
of freedom. P^T K P of its part of K is then its part of the coarse K. So every level is a `System`
like the finest, and the same kernels serve all.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.solvers.multigrid.aggregation import smoothed_prolongator
from lognormal_ocp.solvers.partition import Partition
from lognormal_ocp.solvers.system import Pattern, System

MAX_COARSEST_SIZE = 100
"""A level with at most this many degrees of freedom is the last, and is solved by LU factors."""
JACOBI_DAMPING = 1.4
"""The damping of the Jacobi smoother, times the largest eigenvalue of D^-1 A. It is stable below
2."""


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
            P, owned = smoothed_prolongator(system, K, is_finest=not steps)
        else:
            P, owned = sparse.eye_array(space.total, format="csr")[space.global_dofs], range(0)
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
    and for any size of the coupling.
    """
    coupling = np.sqrt(np.abs(system.lumped_coupling.prod(axis=1))) if system.coupling else 0.0
    sizes, space = abs(K) + system.pattern.matrix(coupling), system.space
    parts = np.column_stack([sizes.diagonal(), sizes.sum(axis=1)])
    diagonal, row_sum = space.add_shared(parts[space.shared]).T
    return np.minimum(JACOBI_DAMPING * ratio(diagonal, row_sum), 1)
