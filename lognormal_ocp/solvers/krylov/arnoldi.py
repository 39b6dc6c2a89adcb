"""One cycle of GMRES between two restarts, for several samples side by side.

For the preconditioned operator B and the residual r, Arnoldi's process builds orthonormal vectors
V and a Hessenberg matrix H with B V_n = V_{n+1} H. The correction is |r| V_n x, where x minimises
|e_1 - H x|. See Saad and Schultz, "GMRES: a generalized minimal residual algorithm for solving
nonsymmetric linear systems" (1986). `gmres.py` calls this.

A vector has one or two *components*, the state u and the adjoint p, at each degree of freedom.
Each sample has one *lane*, the last axis of most arrays. A lane stops once its *convergence factor*
is small enough, which is the factor by which the cycle is expected to shrink the error. That
estimate, and a final Richardson step, are our own additions; see `_minimise`.
"""

from collections.abc import Callable

import numpy as np

from lognormal_ocp.integrand import Array, Flags, Integers, ratio
from lognormal_ocp.solvers.lanes import CArgument, Lanes, Vectors
from lognormal_ocp.solvers.partition import Partition

type LaneOperator = Callable[[Vectors, Vectors], None]
"""Takes w and out, and sets out = B w."""

RESTART_STEPS = 40
"""The most steps in one cycle."""
RICHARDSON_RANGE = 0.4, 1.6
"""If the singular values of B lie between these, a Richardson step shrinks the error."""
LONG_BASIS_SIZE = 10
"""A basis counts as long from this many vectors on."""
MIN_KEPT_IF_SHORT = 0.01
"""Gram-Schmidt is repeated if it keeps less than this share of the new vector's squared norm."""
MIN_KEPT_IF_LONG = 0.25
"""That share for a long basis, which loses its orthogonality sooner."""


class Arnoldi:
    """The work space of a cycle. `basis` is V, in the shape (vectors, n, components, lanes)."""

    def __init__(self, space: Partition, lanes: Lanes) -> None:
        self._space, self._lanes = space, lanes
        self.basis = lanes.zeros(RESTART_STEPS + 1, space.size, lanes.components)
        self._weights, self._factors = lanes.zeros(lanes.components), lanes.zeros(RESTART_STEPS + 1)

    def cycle(
        self, operator: LaneOperator, weights: Array, norm: Array, goal: Array, active: Flags
    ) -> tuple[Integers, Array]:
        """Replaces the residual in `basis[0]` by the correction that one cycle makes of it.

        `weights`, of the shape (components, lanes), scale u and p in the inner product, in which
        the residual has this `norm`. The `active` lanes iterate until their convergence factor is
        at most `goal`, or for `RESTART_STEPS` steps. `norm`, `goal` and `active` have the shape
        (lanes,). Returns each lane's steps and its convergence factor.
        """
        self._weights[:] = weights
        basis, count = self.basis, self._lanes.count
        self._combine(basis[:1], ratio(1, norm)[None], basis[0])
        problem, steps, n = HessenbergProblem(count), np.zeros(count, dtype=int), 0
        while active.any() and n < RESTART_STEPS:
            n, steps = n + 1, steps + active
            operator(basis[n - 1], basis[n])
            active = problem.extend(self._orthonormalise(basis[: n + 1], active), goal, active)
        self._combine(basis[: n + 1], problem.x[: n + 1] * norm, basis[0])
        return steps, problem.convergence

    def _orthonormalise(self, basis: Vectors, active: Flags) -> Array:
        """Orthonormalises the last vector against the others, and returns the new column of H.

        It uses classical Gram-Schmidt, and repeats that once in lanes where much has cancelled.
        The column has the shape (vectors, lanes).
        """
        column, length = np.zeros((len(basis), len(active))), np.ones(len(active))
        # B is near the identity. Subtracting the previous vector first avoids most cancellation,
        # and so mostly saves the second pass.
        column[-2] = 1
        min_kept = MIN_KEPT_IF_SHORT if len(basis) < LONG_BASIS_SIZE else MIN_KEPT_IF_LONG
        unfinished = active.copy()
        for is_second in (False, True):
            products = self._inner_products(basis, 0 if is_second else basis[-2]) * unfinished
            # The last product is the vector's own squared norm, so Pythagoras gives what is kept.
            kept = np.maximum(products[-1] - np.sum(products[:-1] ** 2, axis=0), 0)
            enough = kept > min_kept * products[-1]
            norm = np.where(unfinished & (enough | is_second), np.sqrt(kept), 1)
            self._combine(basis, np.vstack([-products[:-1], active]) * ratio(1, norm), basis[-1])
            column[:-1] += products[:-1]
            length *= norm
            unfinished &= ~enough
            if not unfinished.any():
                break
        column[-1] = length
        return column

    def _inner_products(self, basis: Vectors, subtracted: CArgument) -> Array:
        """Returns the product of each vector with the last one, in the shape (vectors, lanes).

        The vector `subtracted` is first taken off the last one in place, unless it is 0.
        """
        space, out = self._space, np.zeros((len(basis), self._lanes.count))
        sizes = space.owned, len(basis), space.size
        self._lanes.call("inner_products", *sizes, basis, self._weights, basis[-1], subtracted, out)
        return space.sum(out)

    def _combine(self, basis: Vectors, factors: Array, out: Vectors) -> None:
        """Sets out = sum_j factors[j] basis[j] in each lane."""
        self._factors[: len(basis)] = factors
        self._lanes.call("combine", len(basis), len(out), basis, self._factors, out)


class HessenbergProblem:
    """Minimises |e_1 - H x| in each of `count` lanes, as the Hessenberg matrix H gains columns.

    Attributes:
        x: The coordinates of the correction in the basis, in the shape (vectors, lanes).
        convergence: Each lane's convergence factor, or NaN after a breakdown.
    """

    def __init__(self, count: int) -> None:
        self._H = np.zeros((RESTART_STEPS + 1, RESTART_STEPS, count))
        self._normal = np.ones((RESTART_STEPS + 1, count))
        """A vector that starts with 1 and is orthogonal to all columns of H. The least residual is
        the reciprocal of its length."""
        self._residual = np.ones(count)
        self.x, self.convergence = np.zeros((RESTART_STEPS + 1, count)), np.zeros(count)

    def extend(self, column: Array, goal: Array, active: Flags) -> Flags:
        """Appends a column to H, and flags the `active` lanes that have not met their `goal`."""
        n, previous = len(column) - 1, self._residual
        self._H[: n + 1, n - 1] = column
        self._normal[n] = -(self._normal[:n] * column[:n]).sum(axis=0) / column[n]
        self._residual = (self._normal[: n + 1] ** 2).sum(axis=0) ** -0.5
        broken = active & ~np.isfinite(column.sum(axis=0))
        self.convergence[broken] = np.nan
        # The SVD is costly, so it waits until the goal may be met, or the cycle has to end.
        # It may be met if one more step like the last, residual / previous, would reach it.
        far = (self._residual**2 > goal * previous) & (n < RESTART_STEPS)
        if (due := active & ~far & ~broken).any():
            H = self._H[: n + 1, :n, due].transpose(2, 0, 1)
            self.x[: n + 1, due], self.convergence[due] = _minimise(H, previous[due])
        return np.asarray(active & ~broken & (far | (self.convergence > goal)))


def _minimise(H: Array, previous_residual: Array) -> tuple[Array, Array]:
    """Returns the correction's coordinates as (n + 1, lanes), and the convergence factors.

    H has the shape (lanes, n + 1, n), and `previous_residual` is the least residual one step ago.
    """
    n, (U, singular, Vt) = H.shape[2], np.linalg.svd(H)
    residual = np.abs(U[:, 0, n])  # The last column of U is orthogonal to the range of H.
    # Where B is near the identity, adding the residual vector is a Richardson step that costs no
    # product. It is expected to shrink the residual as much as the last GMRES step did.
    richardson = (singular[:, -1] > RICHARDSON_RANGE[0]) & (singular[:, 0] < RICHARDSON_RANGE[1])
    x = U[:, :, n] * U[:, :1, n] * richardson[:, None]
    x[:, :n] += ((U[:, :1, :n] / singular[:, None]) @ Vt)[:, 0]
    extra_factor = np.where(richardson, residual / previous_residual, 1)
    # The error may be as large as the residual over the least singular value.
    return x.T, residual * (extra_factor / np.minimum(singular[:, -1], 1))
