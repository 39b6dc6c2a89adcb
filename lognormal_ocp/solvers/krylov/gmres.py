"""Restarted, left-preconditioned GMRES for the systems of several nodes, in lockstep.

The preconditioned residual is close to the error itself, so the stopping test needs no scale of
units, beta or coefficient. It holds for u and for p, each against its own size. A cycle runs in
the preconditioner's precision, and starts from the true residual in double precision.
"""

from collections.abc import Iterator, Sequence
from itertools import starmap
from typing import Protocol

import numpy as np

from lognormal_ocp.integrand import Array, Flags, ratio
from lognormal_ocp.solvers.krylov.arnoldi import Arnoldi
from lognormal_ocp.solvers.lanes import Lanes, Precision, Vectors
from lognormal_ocp.solvers.stack import Stack
from lognormal_ocp.solvers.system import Start, System

TOLERANCE = 5e-12
SLACK = 2
"""A cycle aims by the sizes before it, and is judged by those after. A near miss needs no other."""
SINGLE_GAIN = 1e-4
"""The most that is asked of a cycle in single precision."""
STALLED, ALL_BUT_DONE = 10, 100
"""A cycle has stalled if it leaves so many times its promise, and so many tolerances."""
BACKWARD_ERROR = 1e-9
"""The most that is left of the true residual, against the sizes of the matrix and the solution."""


class Inverse(Protocol):
    """A preconditioner at work on one stack."""

    def update(self) -> None:
        """Follows a change of the stack's systems."""

    def __call__(self, b: Vectors, x: Vectors, /) -> None:
        """x = A^-1 b, roughly."""


class Preconditioner(Protocol):
    """Is made at one node, and serves the nodes around it."""

    patience: int
    """The steps after which a fresh one is the better bet."""
    work: float
    """Of one application, in the unit of `trial.py`."""

    def inverse(self, stack: Stack) -> Inverse: ...

    def close(self) -> None: ...


class StoppingTest:
    """Estimates the error from cycle to cycle. Sizes have a row for u, and one for p."""

    def __init__(self, sizes: Array, least_gain: float) -> None:
        self.sizes, self._least_gain = sizes, least_gain
        self._correction = self._promised = np.full_like(sizes, np.inf)

    def begin(self, correction: Array) -> tuple[Array, Array, Array]:
        """From the preconditioned residual's sizes: weights of u and p, its norm, the goal."""
        self._scale = scale = np.maximum(self.sizes, correction)
        # A part that is zero so far is measured against the other.
        weights = ratio(1, np.where(scale > 0, scale, scale.max(axis=0)))
        errors = correction, self._correction, self._promised
        norm, before, promised = (np.hypot.reduce(each * weights) for each in errors)
        self._stalled = (norm > STALLED * promised) & (norm > ALL_BUT_DONE * TOLERANCE)
        # Where the last cycle fell short of its promise, so will this one.
        self._credible = np.maximum(self._least_gain, np.where(self._stalled, norm / before, 0))
        self._correction, self._norm = correction, norm
        return weights, norm, np.maximum(TOLERANCE * ratio(1, norm), self._least_gain)

    def end(self, gain: Array, sizes: Array) -> tuple[Flags, Flags]:
        """From the cycle's gain and the new sizes: which lanes are done, and which broke down."""
        self.sizes = sizes
        self._promised = self._norm * np.maximum(gain, self._least_gain) * self._scale
        error = self._norm * np.maximum(gain, self._credible) * self._scale
        # A part that is only the other's rounding can get no closer.
        at_rounding = self._correction.max(axis=0) <= TOLERANCE * sizes.max(axis=0)
        done = np.all(error <= SLACK * TOLERANCE * sizes, axis=0) | (self._stalled & at_rounding)
        return done, ~np.isfinite(error).all(axis=0)


class Gmres:
    """Holds the work space for one preconditioner, one precision and one number of lanes."""

    def __init__(
        self, system: System, preconditioner: Preconditioner, dtype: Precision, count: int
    ) -> None:
        self._space, self._patience, self.count = system.space, preconditioner.patience, count
        self._rows = system.space.size * system.width
        self._coupling = self._space.sum(np.abs(system.within).max(axis=0, initial=0))[:, None]
        self._exact = Stack(system, Lanes(np.float64, count, system.width))
        single = dtype == np.float32
        self._rough = Stack(system, Lanes(dtype, count, system.width)) if single else self._exact
        self._least_gain = SINGLE_GAIN if single else 0.0
        self._inverse = preconditioner.inverse(self._rough)
        self._arnoldi = Arnoldi(self._space, self._rough.lanes)
        self._w, self._defect = self._exact.lanes.zeros(2, self._space.size, system.width)
        self._b = self._rough.lanes.vector(self._space.size)
        self.steps = np.zeros(count, dtype=int)
        """How often each lane needed the preconditioner in the last solve."""

    def solve(self, K: Array, starts: Sequence[Start]) -> Iterator[tuple[Array, Flags]]:
        for stack in {self._exact, self._rough}:
            stack.load(K)
        self._inverse.update()
        self._largest = self._space.sum(self._exact.largest)
        self._entries = self._largest + self._coupling.max(initial=0)
        return starmap(self._iterate, starts)

    def _iterate(self, right: Array, guess: Array) -> tuple[Array, Flags]:
        w, z = self._w, self._arnoldi.basis[0]
        w[:], self.steps[:] = guess[..., None], 0
        test = StoppingTest(self._exact.sizes(w), self._least_gain)
        running, converged = np.ones(self.count, dtype=bool), np.zeros(self.count, dtype=bool)
        while running.any():
            unit = self._preconditioned_defect(right, out=z)
            weights, norm, goal = test.begin(unit * self._rough.sizes(z))
            active = running & (norm > 0)
            steps, gain = self._arnoldi.cycle(self._operator, unit * weights, norm, goal, active)
            self.steps += steps + running
            self._rough.lanes.call("correct", self._rows, self._space.follow_owners(z), unit, w)
            done, broken = test.end(gain, self._exact.sizes(w))
            converged |= running & done
            running &= ~converged & ~broken & (self.steps < self._patience)
        return np.asarray(w, dtype=float), converged & self._is_plausible(right, test.sizes)

    def _is_plausible(self, right: Array, sizes: Array) -> Flags:
        """Whether the true residual is small too, in each equation against its own terms.

        An unstable preconditioner sees few directions, and single precision can lose u or p.
        """
        self._exact.defect(self._w, self._defect, right)
        terms = self._largest * sizes
        if len(sizes) == 2:
            terms += self._coupling * sizes[::-1]
        return np.asarray(np.all(self._exact.sizes(self._defect) <= BACKWARD_ERROR * terms, axis=0))

    def _preconditioned_defect(self, right: Array, out: Vectors) -> Array:
        """Writes it in a unit that keeps single precision within its range; returns the unit."""
        self._exact.defect(self._w, self._defect, right)
        unit = self._exact.sizes(self._defect).max(axis=0) / self._entries
        self._rough.lanes.call("narrow", self._rows, self._defect, ratio(1, unit), self._b)
        self._inverse(self._b, out)
        return np.asarray(unit)

    def _operator(self, w: Vectors, out: Vectors) -> None:
        self._rough.defect(w, self._b)
        self._inverse(self._b, out)
