"""The levels of multigrid: smoothed aggregation at one node gives the prolongators of all.

Each rank keeps the rows of a prolongator P for its local unknowns. Then P^T K P of its part of K is
its part of the coarse K, and all levels have the form of the finest.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Flags, ratio
from lognormal_ocp.solvers.multigrid.aggregation import aggregate
from lognormal_ocp.solvers.partition import Partition
from lognormal_ocp.solvers.system import Pattern, System

COARSEST = 100
"""So many unknowns are solved for directly."""
DAMPING = 1.4
"""Over the largest eigenvalue of D^-1 A. Jacobi's method is stable below 2."""


@dataclass(frozen=True)
class Coarsening:
    """From one level to the next."""

    fine: System
    damping: Array
    """Of Jacobi's method in the rows that ranks share."""
    prolongator: sparse.csr_array
    reach: sparse.csr_array
    """The pattern of P^T K."""
    coarse: System


def hierarchy(system: System, values: Array) -> list[Coarsening]:
    """`values` are the entries of K. Every rank has the whole of the last level."""
    K, steps, is_last = system.pattern.matrix(values), list[Coarsening](), False
    while not is_last:
        space = system.space
        if space.total > COARSEST:
            P, owned = aggregate(system, K, is_finest=not steps)
        else:
            P, owned = sparse.eye_array(space.total, format="csr")[space.names], range(0)
        if not 0 < P.shape[1] < max(space.total, COARSEST + 1):
            # Nothing is linked strongly, so the smoother can do all the work.
            P = sparse.csr_array(np.ones((space.size, 1)))
        P, is_last = sparse.diags_array(1.0 * system.free) @ P, P.shape[1] <= COARSEST
        P, coarse = _replicated(system, P) if is_last else _distributed(system, P, owned)
        reach = sparse.csr_array(abs(P.T) @ system.pattern.matrix())
        steps.append(Coarsening(system, _damping(system, K), P, reach, coarse))
        system, K = coarse, P.T @ K @ P
    return steps


def _distributed(
    fine: System, P: sparse.csr_array, owned: range
) -> tuple[sparse.csr_array, System]:
    """P with local columns, and the level that it leads to."""
    names = np.append(owned, np.setdiff1d(P.indices, owned)).astype(int)
    P, space = P[:, names], Partition(fine.space.comm, names, len(owned))
    free = space.accumulate(abs(P).sum(axis=0)) > 0
    return P, _coarse_system(fine, P, space, free, lambda part: part)


def _replicated(fine: System, P: sparse.csr_array) -> tuple[sparse.csr_array, System]:
    """Likewise for the last level, whose pattern and coupling are the sums of all ranks' parts."""
    P = P[:, np.flatnonzero(fine.space.sum(abs(P).sum(axis=0)))]
    size = P.shape[1]
    space = Partition(MPI.COMM_SELF, np.arange(size), size)
    return P, _coarse_system(fine, P, space, np.ones(size, bool), fine.space.comm.allreduce)


def _coarse_system(
    fine: System,
    P: sparse.csr_array,
    space: Partition,
    free: Flags,
    joined: Callable[[sparse.csr_array], sparse.csr_array],
) -> System:
    def galerkin(matrix: sparse.csr_array, P: sparse.csr_array) -> sparse.csr_array:
        return joined(sparse.csr_array(P.T @ (matrix @ P)))

    masses = [galerkin(fine.pattern.matrix(each), P) for each in fine.lumped.T]
    pattern = Pattern(galerkin(fine.pattern.matrix(), abs(P)))
    return System(space, pattern, fine.symmetric, (masses[0], masses[1]) if masses else None, free)


def _damping(system: System, K: sparse.csr_array) -> Array:
    """By Gershgorin's bound, so that it is stable for any element, and for any mass."""
    mass = system.pattern.matrix(np.sqrt(np.abs(system.lumped.prod(axis=1))) * (system.width - 1))
    sizes, space = abs(K) + mass, system.space
    parts = np.column_stack([sizes.diagonal(), sizes.sum(axis=1)])
    diagonal, row = space.add_shared(parts[space.shared]).T
    return np.minimum(DAMPING * ratio(diagonal, row), 1)
