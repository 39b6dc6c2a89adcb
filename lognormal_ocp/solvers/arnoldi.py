"""One cycle of GMRES in every lane: Arnoldi's process, and its small least-squares problem."""

from collections.abc import Callable

import numpy as np

from lognormal_ocp.integrand import Array, Flags, Integers, ratio
from lognormal_ocp.solvers.lanes import Lanes, Vectors
from lognormal_ocp.solvers.system import Partition

type Operator = Callable[[Vectors, Vectors], None]
RESTART = 40
NEAR_IDENTITY = 0.4, 1.6
"""With singular values between these, a step of Richardson's iteration shrinks the error."""
SHORT_BASIS, KEPT_IF_SHORT, KEPT_IF_LONG = 10, 0.01, 0.25
"""Gram-Schmidt is repeated if it keeps less of a vector's square; long bases drift sooner."""


class Arnoldi:
    def __init__(self, space: Partition, lanes: Lanes) -> None:
        self._space, self._lanes = space, lanes
        self.basis = lanes.empty(RESTART + 1, space.size, 2)

    def cycle(
        self, operator: Operator, weights: Array, norm: Array, goal: Array, active: Flags
    ) -> tuple[Integers, Array]:
        """Turns basis[0], a residual of this `norm`, into the correction. `weights` scale u and p.

        Returns each lane's steps, and its *gain*: the factor by which the error should shrink.
        """
        basis, count = self.basis, self._lanes.count
        self._lanes.combine(basis[:1], ratio(1, norm)[None], basis[0])
        hessenberg = np.zeros((count, RESTART + 1, RESTART))
        factors = np.zeros((count, RESTART + 1))
        gain, residual, steps, n = np.zeros(count), np.ones(count), np.zeros(count, dtype=int), 0
        while active.any() and n < RESTART:
            n, steps = n + 1, steps + active
            operator(basis[n - 1], basis[n])
            # The operator is near the identity. Taking that off first spares a second pass below.
            basis[n] -= basis[n - 1]
            hessenberg[:, : n + 1, n - 1] = self._orthonormalise(basis[: n + 1], weights, active).T
            hessenberg[:, n - 1, n - 1] += 1
            broken = active & ~np.isfinite(hessenberg).all(axis=(1, 2))
            gain[broken], active[broken] = np.nan, False
            found = _least_squares(hessenberg[active, : n + 1, :n], residual[active])
            factors[active, : n + 1], residual[active], gain[active] = found
            active &= gain > goal
        self._lanes.combine(basis[: n + 1], factors[:, : n + 1].T * norm, basis[0])
        return steps, gain

    def _orthonormalise(self, basis: Vectors, weights: Array, active: Flags) -> Array:
        """Classical Gram-Schmidt on the last vector, up to twice; returns its coordinates."""
        total, length = np.zeros((len(basis), len(active))), np.ones(len(active))
        again, least = active.copy(), KEPT_IF_SHORT if len(basis) < SHORT_BASIS else KEPT_IF_LONG
        for is_last in (False, True):
            parts = self._space.sum(self._lanes.overlaps(basis, basis[-1], self._space.owned))
            overlaps = np.sum(parts * weights**2, axis=1) * again
            kept = np.maximum(overlaps[-1] - np.sum(overlaps[:-1] ** 2, axis=0), 0)
            enough = kept > least * overlaps[-1]
            norm = np.where(again & (enough | is_last), np.sqrt(kept), 1)
            factors = np.vstack([-overlaps[:-1], active]) * ratio(1, norm)
            self._lanes.combine(basis, factors, basis[-1])
            total[:-1] += overlaps[:-1]
            length *= norm
            again &= ~enough
            if not again.any():
                break
        total[-1] = length
        return total


def _least_squares(H: Array, last_residual: Array) -> tuple[Array, Array, Array]:
    """Minimises |e_1 - H x| in each lane. Returns the basis' factors, the residual and the gain."""
    n, (U, singular, Vt) = H.shape[2], np.linalg.svd(H)
    residual = np.abs(U[:, 0, n])
    # Near the identity, adding the residual is one more step, for free; it gains as the last did.
    near = (singular[:, -1] > NEAR_IDENTITY[0]) & (singular[:, 0] < NEAR_IDENTITY[1])
    factors = U[:, :, n] * U[:, :1, n] * near[:, None]
    factors[:, :n] += ((U[:, :1, :n] / singular[:, None]) @ Vt)[:, 0]
    # Otherwise the error may be as large as the residual over the least singular value.
    further = np.where(near, residual / last_residual, 1 / np.minimum(singular[:, -1], 1))
    return factors, residual, residual * further
