"""Restarted, left-preconditioned GMRES for the systems of several nodes, in lockstep.

The preconditioned residual is close to the error itself, so the stopping test needs no scale of
units, beta or coefficient. It holds for u and for p, each against its own size. A cycle runs in
the preconditioner's precision, and starts from the true residual in double precision.
"""

import numpy as np

from lognormal_ocp.integrand import Array, Flags, ratio
from lognormal_ocp.solvers.arnoldi import Arnoldi
from lognormal_ocp.solvers.lanes import Csr, Lanes, Vectors
from lognormal_ocp.solvers.preconditioners import Preconditioner
from lognormal_ocp.solvers.system import System

TOLERANCE = 5e-12
SLACK = 2
"""A cycle aims by the sizes before it, and is judged by those after. A near miss needs no other."""
SINGLE_GAIN = 1e-4
"""The most that is asked of a cycle in single precision."""
STALLED, ALL_BUT_DONE = 10, 100
"""A cycle has stalled if it leaves so many times its promise, and so many tolerances."""
DIAGONAL_STRIDE = 31
"""A sample of the diagonal tells its size well enough."""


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
        K, free = self._K, self._system.free
        self.lanes.call("product", len(w), K, self._transposed, *self._masses, free, w, out)
        self._system.space.accumulate(out)


class StoppingTest:
    """Estimates the error from cycle to cycle. Sizes have a row for u, and one for p."""

    def __init__(self, sizes: Array, least_gain: float) -> None:
        self._sizes, self._least_gain = sizes, least_gain
        self._correction = self._promised = np.full_like(sizes, np.inf)

    def begin(self, correction: Array) -> tuple[Array, Array, Array]:
        """From the preconditioned residual's sizes: weights of u and p, its norm, the goal."""
        self._scale = scale = np.maximum(self._sizes, correction)
        # A part that is zero so far is measured against the other.
        weights = ratio(1, np.where(scale > 0, scale, scale.max(axis=0)))
        errors = correction, self._correction, self._promised
        norm, before, promised = (np.hypot(*each * weights) for each in errors)
        self._stalled = (norm > STALLED * promised) & (norm > ALL_BUT_DONE * TOLERANCE)
        # Where the last cycle fell short of its promise, so will this one.
        self._credible = np.maximum(self._least_gain, np.where(self._stalled, norm / before, 0))
        self._correction, self._norm = correction, norm
        return weights, norm, np.maximum(TOLERANCE * ratio(1, norm), self._least_gain)

    def end(self, gain: Array, sizes: Array) -> tuple[Flags, Flags]:
        """From the cycle's gain and the new sizes: which lanes are done, and which broke down."""
        self._sizes = sizes
        self._promised = self._norm * np.maximum(gain, self._least_gain) * self._scale
        error = self._norm * np.maximum(gain, self._credible) * self._scale
        # A part that is only the other's rounding can get no closer.
        at_rounding = self._correction.max(axis=0) <= TOLERANCE * sizes.max(axis=0)
        done = np.all(error <= SLACK * TOLERANCE * sizes, axis=0) | (self._stalled & at_rounding)
        return done, ~np.isfinite(error).all(axis=0)


class Gmres:
    """Holds the work space for one preconditioner and one number of lanes."""

    def __init__(self, system: System, inverse: Preconditioner, count: int) -> None:
        self._space, self.inverse, self.count = system.space, inverse, count
        self._sample = system.stiffness.diagonal[::DIAGONAL_STRIDE]
        self._exact = Product(system, Lanes(np.float64, count))
        single = inverse.dtype == np.float32
        self._rough = Product(system, Lanes(np.float32, count)) if single else self._exact
        self._lanes, self._least_gain = self._rough.lanes, SINGLE_GAIN if single else 0.0
        self._arnoldi = Arnoldi(self._space, self._lanes)
        self._w, self._residual = self._exact.lanes.empty(2, self._space.size, 2)
        self.steps = np.zeros(count, dtype=int)
        """How often each lane needed the preconditioner in the last solve."""

    def solve(self, K: Array, scales: Array, right: Array, guess: Array) -> tuple[Array, Flags]:
        """The solutions, and which converged. K has a lane's entries in each column."""
        self._set_systems(K, scales)
        w, z = self._w, self._arnoldi.basis[0]
        w[:], self.steps[:] = guess[..., None], 0
        test = StoppingTest(self._sizes(self._exact.lanes, w), self._least_gain)
        running, converged = np.ones(self.count, dtype=bool), np.zeros(self.count, dtype=bool)
        while running.any():
            unit = self._preconditioned_residual(right, out=z)
            weights, norm, goal = test.begin(unit * self._sizes(self._lanes, z))
            active = running & (norm > 0)
            steps, gain = self._arnoldi.cycle(self._operator, unit * weights, norm, goal, active)
            self.steps += steps + running
            w += np.multiply(z, unit, out=self._residual)
            done, broken = test.end(gain, self._sizes(self._exact.lanes, w))
            converged |= running & done
            running &= ~converged & ~broken & (self.steps < self.inverse.steps)
        return np.asarray(w, dtype=float), converged

    def _set_systems(self, values: Array, scales: Array) -> None:
        for product in {self._exact, self._rough}:
            product.update(values)
        self._scales = self._lanes.copy(scales)
        self._typical = self._space.sum(values[self._sample].max(axis=0, initial=0))

    def _preconditioned_residual(self, right: Array, out: Vectors) -> Array:
        """Writes it in a unit that keeps single precision within its range; returns the unit."""
        self._exact(self._w, self._residual)
        np.subtract(right[..., None], self._residual, out=self._residual)
        unit = self._sizes(self._exact.lanes, self._residual).max(axis=0) / self._typical
        np.multiply(self._residual, ratio(1, unit), out=out, casting="same_kind")
        self.inverse.apply(self._lanes, self._scales, out)
        return np.asarray(unit)

    def _operator(self, w: Vectors, out: Vectors) -> None:
        self._rough(w, out)
        self.inverse.apply(self._lanes, self._scales, out)

    def _sizes(self, lanes: Lanes, w: Vectors) -> Array:
        return np.sqrt(self._space.sum(lanes.overlaps(w[None], w, self._space.owned)[0]))
