"""One cycle of GMRES in every lane: Arnoldi's process, and its small least-squares problem."""

from collections.abc import Callable

import numpy as np

from lognormal_ocp.integrand import Array, Flags, Integers, ratio
from lognormal_ocp.solvers.lanes import Lanes, Vectors, Word
from lognormal_ocp.solvers.partition import Partition

type Operator = Callable[[Vectors, Vectors], None]
RESTART = 40
NEAR_IDENTITY = 0.4, 1.6
"""With singular values between these, a step of Richardson's iteration shrinks the error."""
SHORT_BASIS, KEPT_IF_SHORT, KEPT_IF_LONG = 10, 0.01, 0.25
"""Gram-Schmidt is repeated if it keeps less of a vector's square; long bases drift sooner."""


class Arnoldi:
    def __init__(self, space: Partition, lanes: Lanes) -> None:
        self._space, self._lanes = space, lanes
        self.basis = lanes.zeros(RESTART + 1, space.size, lanes.width)
        self._weights, self._factors = lanes.zeros(lanes.width), lanes.zeros(RESTART + 1)

    def cycle(
        self, operator: Operator, weights: Array, norm: Array, goal: Array, active: Flags
    ) -> tuple[Integers, Array]:
        """Turns basis[0], a residual of this `norm`, into the correction. `weights` scale u and p.

        Returns each lane's steps, and its *gain*: the factor by which the error should shrink.
        """
        basis, count, self._weights[:] = self.basis, self._lanes.count, weights
        self._combine(basis[:1], ratio(1, norm)[None], basis[0])
        small, steps, n = LeastSquares(count), np.zeros(count, dtype=int), 0
        while active.any() and n < RESTART:
            n, steps = n + 1, steps + active
            operator(basis[n - 1], basis[n])
            column = self._orthonormalise(basis[: n + 1], active)
            active = small.extend(column, goal, active)
        self._combine(basis[: n + 1], small.factors[: n + 1] * norm, basis[0])
        return steps, small.gain

    def _orthonormalise(self, basis: Vectors, active: Flags) -> Array:
        """Classical Gram-Schmidt on the last vector, up to twice; returns its coordinates."""
        total, length = np.zeros((len(basis), len(active))), np.ones(len(active))
        total[-2] = 1  # the operator is near the identity; taking that off first spares a pass
        again, least = active.copy(), KEPT_IF_SHORT if len(basis) < SHORT_BASIS else KEPT_IF_LONG
        for is_last in (False, True):
            overlaps = self._overlaps(basis, less=0 if is_last else basis[-2]) * again
            kept = np.maximum(overlaps[-1] - np.sum(overlaps[:-1] ** 2, axis=0), 0)
            enough = kept > least * overlaps[-1]
            norm = np.where(again & (enough | is_last), np.sqrt(kept), 1)
            factors = np.vstack([-overlaps[:-1], active]) * ratio(1, norm)
            self._combine(basis, factors, basis[-1])
            total[:-1] += overlaps[:-1]
            length *= norm
            again &= ~enough
            if not again.any():
                break
        total[-1] = length
        return total

    def _overlaps(self, basis: Vectors, less: Word) -> Array:
        """Of each vector with the last, from which `less` is taken first."""
        space, out = self._space, np.zeros((len(basis), self._lanes.count))
        counts = space.owned, len(basis), space.size
        self._lanes.call("overlaps", *counts, basis, self._weights, basis[-1], less, out)
        return space.sum(out)

    def _combine(self, basis: Vectors, factors: Array, out: Vectors) -> None:
        self._factors[: len(basis)] = factors
        self._lanes.call("combine", len(basis), len(out), basis, self._factors, out)


class LeastSquares:
    """Minimises |e_1 - H x| in each lane, as the Hessenberg matrix H grows."""

    def __init__(self, count: int) -> None:
        self._H = np.zeros((RESTART + 1, RESTART, count))
        self._normal = np.ones((RESTART + 1, count))
        """Orthogonal to all columns of H, so that its length tells the residual."""
        self._residual = np.ones(count)
        self.factors, self.gain = np.zeros((RESTART + 1, count)), np.zeros(count)

    def extend(self, column: Array, goal: Array, active: Flags) -> Flags:
        """Returns the lanes that are still short of their `goal`."""
        n, last = len(column) - 1, self._residual
        self._H[: n + 1, n - 1] = column
        self._normal[n] = -(self._normal[:n] * column[:n]).sum(axis=0) / column[n]
        self._residual = (self._normal[: n + 1] ** 2).sum(axis=0) ** -0.5
        broken = active & ~np.isfinite(column.sum(axis=0))
        self.gain[broken] = np.nan
        # The decomposition is dear, so it waits until the goal may have been met.
        far = (self._residual**2 > goal * last) & (n < RESTART)
        if (due := active & ~far & ~broken).any():
            H = self._H[: n + 1, :n, due].transpose(2, 0, 1)
            self.factors[: n + 1, due], self.gain[due] = _minimise(H, last[due])
        return np.asarray(active & ~broken & (far | (self.gain > goal)))


def _minimise(H: Array, last_residual: Array) -> tuple[Array, Array]:
    """The basis' factors and the gain."""
    n, (U, singular, Vt) = H.shape[2], np.linalg.svd(H)
    residual = np.abs(U[:, 0, n])
    # Near the identity, adding the residual is one more step, for free; it gains as the last did.
    near = (singular[:, -1] > NEAR_IDENTITY[0]) & (singular[:, 0] < NEAR_IDENTITY[1])
    factors = U[:, :, n] * U[:, :1, n] * near[:, None]
    factors[:, :n] += ((U[:, :1, :n] / singular[:, None]) @ Vt)[:, 0]
    # The error may be as large as the residual over the least singular value.
    further = np.where(near, residual / last_residual, 1) / np.minimum(singular[:, -1], 1)
    return factors.T, residual * further
