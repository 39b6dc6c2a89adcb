"""Restarted, left-preconditioned GMRES for the systems of several nodes, in lockstep.

The preconditioned residual is close to the error itself, so the stopping test needs no scale of
units, beta or coefficient. It holds for u and for p, each against its own size. A cycle runs in
the preconditioner's precision, and starts from the true residual in double precision.
"""

from typing import Any

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.lanes import Csr, Lanes, Vectors
from lognormal_ocp.solvers.preconditioners import Preconditioner
from lognormal_ocp.solvers.system import System

TOLERANCE = 5e-12
RESTART = 40
SINGLE_GAIN = 1e-4
"""The most that is asked of a cycle in single precision."""


class Product:
    """The systems of one node per lane, in one precision."""

    def __init__(self, system: System, lanes: Lanes) -> None:
        self._system, self.lanes, stiffness = system, lanes, system.stiffness
        self._values = lanes.empty(len(stiffness.rows))
        self._transposed = self._values if stiffness.symmetric else lanes.empty(len(stiffness.rows))
        self._K = Csr(stiffness.matrix(np.empty(len(stiffness.rows))), self._values)
        self._masses = [Csr(m, m.data.astype(lanes.dtype)) for m in (system.upper, system.lower)]

    def update(self, values: Array) -> None:
        self._values[:] = values
        if self._transposed is not self._values:
            self._transposed[:] = values[self._system.stiffness.mirror]

    def __call__(self, w: Vectors, out: Vectors) -> None:
        matrices = self._K, self._transposed, *self._masses
        self.lanes.call("product", len(w), *matrices, self._system.free, w, out)
        self._system.space.accumulate(out)


class Gmres:
    """Holds the work space for one preconditioner and one number of lanes."""

    def __init__(self, system: System, inverse: Preconditioner, count: int) -> None:
        self._space, self.inverse, self.count = system.space, inverse, count
        self._diagonal = system.stiffness.diagonal
        self._exact = Product(system, Lanes(np.float64, count))
        single = inverse.dtype == np.float32
        self._rough = Product(system, Lanes(np.float32, count)) if single else self._exact
        self._lanes, self._gain = self._rough.lanes, SINGLE_GAIN if single else 0.0
        self._basis = self._lanes.empty(RESTART + 1, self._space.size, 2)
        self._w, self._residual = self._exact.lanes.empty(2, self._space.size, 2)
        self.steps = np.zeros(count, dtype=int)
        """How often each lane needed the preconditioner in the last solve."""

    def solve(self, values: Array, scales: Array, right: Array, guess: Array) -> tuple[Array, Any]:
        """The solutions, and which of them converged. `scales` are for the preconditioner."""
        for product in {self._exact, self._rough}:
            product.update(values)
        self._scales = self._lanes.copy(scales)
        # Residuals are scaled to the matrix, which keeps single precision within its range.
        typical = self._space.sum(values[self._diagonal[::31]].max(axis=0, initial=0))
        w, z = self._w, self._basis[0]
        w[:] = guess[..., None]
        self.steps[:] = 0
        running, converged = np.ones(self.count, dtype=bool), np.zeros(self.count, dtype=bool)
        sizes = self._sizes(self._exact.lanes, w)
        before = promised = np.full((2, self.count), np.inf)
        while running.any():
            self._exact(w, self._residual)
            np.subtract(right[..., None], self._residual, out=self._residual)
            unit = self._sizes(self._exact.lanes, self._residual).max(axis=0) / typical
            np.multiply(self._residual, _reciprocal(unit), out=z, casting="same_kind")
            self.inverse.apply(self._lanes, self._scales, z)
            self.steps += running

            correction = unit * self._sizes(self._lanes, z)
            scale = np.maximum(sizes, correction)
            # A part that is zero so far is measured against the other.
            weights = _reciprocal(np.where(scale > 0, scale, scale.max(axis=0)))
            first, before, promised = (_norm(e * weights) for e in (correction, before, promised))
            # Where the last cycle fell short of its promise, so will this one.
            broken = (first > 10 * promised) & (first > 100 * TOLERANCE)
            trust = np.maximum(self._gain, np.where(broken, first / before, 0))
            goal = np.maximum(TOLERANCE * _reciprocal(first), self._gain)
            gained = self._cycle(unit * weights, first, goal, running & (first > 0))
            w += np.multiply(z, unit, out=self._residual)

            sizes = self._sizes(self._exact.lanes, w)
            before, promised = correction, first * np.maximum(gained, self._gain) * scale
            error = first * np.maximum(gained, trust) * scale
            converged |= running & np.all(error <= 2 * TOLERANCE * sizes, axis=0)
            # A part that is only the other's rounding can get no closer.
            at_rounding = correction.max(axis=0) <= TOLERANCE * sizes.max(axis=0)
            converged |= running & broken & at_rounding
            running &= ~converged & (self.steps < self.inverse.steps) & np.isfinite(error).all(0)
        return np.asarray(w, dtype=float), converged

    def _cycle(self, weights: Array, first: Array, goal: Array, active: Any) -> Array:
        """Turns basis[0], the preconditioned residual, into the correction.

        Returns the estimate of the factor by which that shrinks the error.
        """
        basis, lanes, active = self._basis, self._lanes, active.copy()
        lanes.combine(basis[:1], _reciprocal(first)[None], basis[0])
        hessenberg = np.zeros((self.count, RESTART + 1, RESTART))
        combination = np.zeros((self.count, RESTART + 1))
        gained, last, n = np.zeros(self.count), np.ones(self.count), 0
        while active.any() and n < RESTART:
            n += 1
            self.steps += active
            self._rough(basis[n - 1], basis[n])
            self.inverse.apply(lanes, self._scales, basis[n])
            # The operator is near the identity. Taking that off first spares a second pass below.
            basis[n] -= basis[n - 1]
            hessenberg[:, : n + 1, n - 1] = self._orthonormalise(basis[: n + 1], weights, active).T
            hessenberg[:, n - 1, n - 1] += 1
            broken = active & ~np.isfinite(hessenberg).all(axis=(1, 2))
            gained[broken], active[broken] = np.nan, False

            H = hessenberg[active, : n + 1, :n]
            U, singular, Vt = np.linalg.svd(H)
            steps = ((U[:, :1, :n] / singular[:, None]) @ Vt)[:, 0]
            left = U[:, :, n] * U[:, :1, n]
            residual = np.abs(U[:, 0, n])
            # Near the identity, adding the preconditioned residual is one more step, for free.
            free = (singular[:, 0] < 1.6) & (singular[:, -1] > 0.4)
            left *= free[:, None]
            left[:, :n] += steps
            combination[active, : n + 1] = left
            gained[active] = residual * np.where(
                free, residual / last[active], 1 / np.minimum(singular[:, -1], 1)
            )
            last[active] = residual
            active &= gained > goal
        lanes.combine(basis[: n + 1], combination[:, : n + 1].T * first, basis[0])
        return gained

    def _orthonormalise(self, basis: Vectors, weights: Array, active: Any) -> Array:
        """Treats the last vector, twice where once loses too much; returns its coordinates."""
        total, length = np.zeros((len(basis), self.count)), np.ones(self.count)
        again = active.copy()
        for turn in range(2):
            parts = self._space.sum(self._lanes.overlaps(basis, basis[-1], self._space.owned))
            overlaps = np.sum(parts * weights**2, axis=1) * again
            left = np.maximum(overlaps[-1] - np.sum(overlaps[:-1] ** 2, axis=0), 0)
            enough = left > (0.01 if len(basis) < 10 else 0.25) * overlaps[-1]
            norm = np.where(again & (enough | (turn == 1)), np.sqrt(left), 1)
            factors = np.vstack([-overlaps[:-1], active]) * _reciprocal(norm)
            self._lanes.combine(basis, factors, basis[-1])
            total[:-1] += overlaps[:-1]
            length *= norm
            again &= ~enough
            if not again.any():
                break
        total[-1] = length
        return total

    def _sizes(self, lanes: Lanes, w: Vectors) -> Array:
        return np.sqrt(self._space.sum(lanes.overlaps(w[None], w, self._space.owned)[0]))


def _norm(parts: Array) -> Array:
    return np.asarray(np.hypot(*parts))


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
