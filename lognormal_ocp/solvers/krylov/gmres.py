"""Restarted, left-preconditioned GMRES for the systems A w = right of several samples at once.

Each sample has one *lane* of the SIMD vectors (see `../lanes.py`), and all lanes step together.
`../batches.py` calls this solver. A *cycle* is the steps between two restarts, and is done by
`arnoldi.py`. It runs in the preconditioner's precision, which is mostly single, and starts from the
true residual in double precision, as in mixed-precision iterative refinement.

The preconditioned residual is close to the error itself, so the stopping test does not depend on
the units, on beta or on the coefficient. The state u and the scaled adjoint p are each tested
against their own norm. That test is our own heuristic.

These two are the *components* of w, which has the shape (n, components, lanes) for n degrees of
freedom. Without a control there is only u. A *defect* is A w - right. The matrix A consists of the
stiffness matrix K and of *coupling* blocks between u and p; see `../system.py`.
"""

from collections.abc import Iterator, Sequence
from itertools import starmap
from typing import Protocol

import numpy as np

from lognormal_ocp.integrand import Array, Flags, ratio
from lognormal_ocp.solvers.krylov.arnoldi import Arnoldi
from lognormal_ocp.solvers.lane_systems import LaneSystems
from lognormal_ocp.solvers.lanes import Lanes, Precision, Vectors
from lognormal_ocp.solvers.system import RightAndGuess, System

SOLVE_TOLERANCE = 5e-12
"""The estimated relative error at which a solve ends. It does not depend on a run's tolerance, so
that stored samples can serve any later run."""
ACCEPTED_ERROR_FACTOR = 2
"""A solve may exceed its tolerance by this factor. A cycle sets its goal by the norms of w before
it, and is judged by those after it, and a near miss is not worth another cycle."""
SINGLE_PRECISION_CONVERGENCE = 1e-4
"""The smallest convergence factor that is asked of one cycle in single precision."""
STALL_FACTOR = 10
"""A cycle has stalled if it leaves this many times the error that it predicted."""
MIN_STALL_TOLERANCES = 100
"""A cycle that leaves an error of at most this many tolerances does not count as stalled."""
MAX_BACKWARD_ERROR = 1e-9
"""The largest true residual that is accepted, relative to the matrix entries times the solution."""


class ApproximateInverse(Protocol):
    """A preconditioner that is bound to the matrices A of one `LaneSystems`."""

    def update(self) -> None:
        """Prepares for the present entries of the matrices."""

    def apply(self, b: Vectors, x: Vectors, /) -> None:
        """Sets x to an approximation of A^-1 b in each lane."""


class Preconditioner(Protocol):
    """The costly part of a preconditioner, which is made for one sample and serves others too."""

    max_steps: int
    """The steps after which GMRES gives up on a sample, as a new preconditioner is then cheaper."""
    work: float
    """The work of one application, in the unit of `../autotuning.py`."""

    def inverse(self, systems: LaneSystems) -> ApproximateInverse:
        """Returns the preconditioner for these `systems`, with the work space that it needs."""

    def close(self) -> None:
        """Frees any PETSc objects. All ranks call this together."""


class StoppingTest:
    """Estimates each lane's error from cycle to cycle.

    A cycle's *convergence factor* is that by which it is expected to shrink the error, and one
    below `min_factor` is not believed. `norms` are those of w, in the shape (components, lanes).
    """

    def __init__(self, norms: Array, min_factor: float) -> None:
        self.norms, self._min_factor = norms, min_factor
        self._residual = self._predicted = np.full_like(norms, np.inf)
        """The norms of the last preconditioned residual, and those predicted for the next.
        They are infinite before the first cycle, which thus never counts as stalled."""

    def begin(self, residual: Array) -> tuple[Array, Array, Array]:
        """Starts a cycle, whose preconditioned residual has the norms `residual` for u and p.

        Returns the weights that make the errors of u and p relative, the residual's norm under
        those weights, and the convergence factor that the cycle should reach. `residual` and the
        weights have the shape (components, lanes), and the other two have (lanes,).
        """
        self._scale = scale = np.maximum(self.norms, residual)
        # A component that is zero so far is measured against the other.
        weights = ratio(1, np.where(scale > 0, scale, scale.max(axis=0)))
        errors = residual, self._residual, self._predicted
        norm, previous, predicted = (np.hypot.reduce(error * weights) for error in errors)
        is_large = norm > MIN_STALL_TOLERANCES * SOLVE_TOLERANCE
        self._stalled = is_large & (norm > STALL_FACTOR * predicted)
        # Where the last cycle has stalled, this one is not believed to do any better.
        self._credible = np.maximum(self._min_factor, np.where(self._stalled, norm / previous, 0))
        self._residual, self._norm = residual, norm
        return weights, norm, np.maximum(SOLVE_TOLERANCE * ratio(1, norm), self._min_factor)

    def end(self, factor: Array, norms: Array) -> tuple[Flags, Flags]:
        """Ends a cycle with this convergence `factor`, after which w has these `norms`.

        Returns flags for the lanes that have converged, and for those that have broken down.
        """
        self.norms = norms
        self._predicted = self._norm * np.maximum(factor, self._min_factor) * self._scale
        error = self._norm * np.maximum(factor, self._credible) * self._scale
        is_small = np.all(error <= ACCEPTED_ERROR_FACTOR * SOLVE_TOLERANCE * norms, axis=0)
        # A component that is only the rounding error of the other cannot get any closer.
        at_rounding = self._residual.max(axis=0) <= SOLVE_TOLERANCE * norms.max(axis=0)
        return is_small | (self._stalled & at_rounding), ~np.isfinite(error).all(axis=0)


class Gmres:
    """A `BatchSolver` with `count` lanes, whose cycles run in the precision `dtype`.

    Attributes:
        steps: How often each lane applied the preconditioner for the last right side.
    """

    def __init__(
        self, system: System, preconditioner: Preconditioner, dtype: Precision, count: int
    ) -> None:
        self._space, self._max_steps, self.count = system.space, preconditioner.max_steps, count
        self._rows = system.space.size * system.components
        max_coupling = np.abs(system.coupling_on_pattern).max(axis=0, initial=0)
        self._max_coupling = self._space.sum(max_coupling)[:, None]
        self._exact = LaneSystems(system, Lanes(np.float64, count, system.components))
        """The matrices in double precision. `_rounded` has them in the precision of the cycles."""
        lanes, is_single = Lanes(dtype, count, system.components), dtype == np.float32
        self._rounded = LaneSystems(system, lanes) if is_single else self._exact
        self._min_factor = SINGLE_PRECISION_CONVERGENCE if is_single else 0.0
        self._inverse = preconditioner.inverse(self._rounded)
        self._arnoldi = Arnoldi(self._space, lanes)
        self._w, self._defect = self._exact.lanes.zeros(2, self._space.size, system.components)
        self._b = lanes.zeros(self._space.size, system.components)
        self.steps = np.zeros(count, dtype=int)

    def solve(self, K: Array, starts: Sequence[RightAndGuess]) -> Iterator[tuple[Array, Flags]]:
        """Yields the solutions and the converged lanes for each right side; see `BatchSolver`."""
        for systems in {self._exact, self._rounded}:
            systems.load(K)
        self._inverse.update()
        self._max_diagonal = self._space.sum(self._exact.max_diagonal)
        return starmap(self._iterate, starts)

    def _iterate(self, right: Array, guess: Array) -> tuple[Array, Flags]:
        """Runs cycles until each lane has converged, has broken down, or has used up its steps.

        `right` and `guess` have the shape (n, components). Returns w, and the converged lanes.
        """
        w, z = self._w, self._arnoldi.basis[0]
        w[:], self.steps[:] = guess[..., None], 0
        test = StoppingTest(self._exact.norms(w), self._min_factor)
        running, converged = np.ones(self.count, dtype=bool), np.zeros(self.count, dtype=bool)
        while running.any():
            unit = self._preconditioned_defect(right, out=z)
            weights, norm, goal = test.begin(unit * self._rounded.norms(z))
            active = running & (norm > 0)
            steps, factor = self._arnoldi.cycle(self._operator, unit * weights, norm, goal, active)
            self.steps += steps + running  # The cycle's first residual counts as a step too.
            self._rounded.lanes.call("correct", self._rows, self._space.update_ghosts(z), unit, w)
            done, broken = test.end(factor, self._exact.norms(w))
            converged |= running & done
            running &= ~converged & ~broken & (self.steps < self._max_steps)
        return np.asarray(w, dtype=float), converged & self._has_small_defect(right, test.norms)

    def _has_small_defect(self, right: Array, norms: Array) -> Flags:
        """Flags the lanes whose true residual is small in each equation, against its own terms.

        The stopping test alone can be misled. An unstable preconditioner sees only a few
        directions, and single precision can lose the smaller of u and p.
        """
        self._exact.defect(self._w, self._defect, right)
        terms = self._max_diagonal * norms
        if len(norms) == 2:  # The coupling brings p into the equation of u, and u into that of p.
            terms += self._max_coupling * norms[::-1]
        return np.asarray(np.all(self._exact.norms(self._defect) <= MAX_BACKWARD_ERROR * terms, 0))

    def _preconditioned_defect(self, right: Array, out: Vectors) -> Array:
        """Sets `out` to the preconditioned A w - right over a unit, and returns each lane's unit.

        The unit keeps the numbers within the range of single precision.
        """
        self._exact.defect(self._w, self._defect, right)
        max_entry = self._max_diagonal + self._max_coupling.max(initial=0)
        unit = self._exact.norms(self._defect).max(axis=0) / max_entry
        self._rounded.lanes.call("narrow", self._rows, self._defect, ratio(1, unit), self._b)
        self._inverse.apply(self._b, out)
        return np.asarray(unit)

    def _operator(self, w: Vectors, out: Vectors) -> None:
        """Sets `out` to the preconditioned A w."""
        self._rounded.defect(w, self._b)
        self._inverse.apply(self._b, out)
