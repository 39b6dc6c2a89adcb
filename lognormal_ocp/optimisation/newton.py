"""A semismooth Newton-CG method for min F(z) with lower <= z <= upper, for `distributed.py`.

With the gradient g and the Hessian H of F, each Newton step s solves the quadratic programme

    min g s + s H s / 2    subject to    lower <= z + s <= upper,

and is followed by a projected line search. The programme is solved by primal-dual active sets:
guess which entries lie on a bound, solve H s = -g for the other, *free* entries, and correct the
guess from s and from the signs of the multipliers g + H s. See Hintermueller, Ito and Kunisch, "The
primal-dual active set strategy as a semismooth Newton method" (2002).

Each product with H solves at all quadrature nodes. So the Hessian at y = 0, which takes one node,
is the preconditioner. It is inverted by an inner CG, and so only inexactly, which is why the outer
iteration is flexible CG; see Notay, "Flexible conjugate gradients" (2000).
"""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.optimisation.line_search import backtrack
from lognormal_ocp.optimisation.objective import Evaluation, Objective

type LinearMap = Callable[[Array], Array]
"""Multiplies a vector by a matrix that is never formed."""

CONTROL_TOLERANCE = 1e-7
"""The relative error that is allowed in the optimal control of a fixed rule."""
MAX_ACTIVE_SETS = 20
"""The most guesses of the active set that one Newton step tries. A heuristic."""
NEW_SET_CG_REDUCTION = 0.1
"""CG lowers the residual only by this factor on a new active set, which is likely to change."""
FORCING_TERM = 0.03
"""The factor by which CG lowers the residual of a Newton step. A heuristic."""
FORCING_TERM_FOR_MEAN = 1e-3
"""The same factor where the mean is minimised. Its quadratic model is exact, so more steps pay."""
MAX_CG_STEPS = 500
"""CG returns the step that it has after this many products. A heuristic."""
CONJUGATE_DIRECTIONS = 20
"""Flexible CG makes each new direction conjugate to this many of the latest ones."""


@dataclass(frozen=True)
class Iterate:
    """A point of Newton's method, with the figures that go into the history."""

    point: Evaluation
    gradient_norm: float
    """The L2 norm of the gradient, without the entries of the active bounds."""
    cg_steps: int
    """The number of products with the Hessian in the step that led here."""
    active: int
    """The number of entries that lie on a bound which the gradient pushes them against."""
    convex: bool
    """It is false once the objective has shown negative curvature or an impossible value."""
    converged: bool


class Newton:
    """Minimises an objective within the bounds of its controls."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._lower, self._upper = objective.controls.bounds
        self._is_bounded = bool(np.isfinite(objective.controls.bounds).any())
        self._lumped_mass = objective.controls.lumped_mass

    def gradient_goal(self, z: Array, tolerance: float = CONTROL_TOLERANCE) -> float:
        """Returns the gradient's norm below which the relative error of z is within `tolerance`.

        The Hessian is at least beta, so that the error is at most the gradient's norm over beta.
        """
        return tolerance * self._objective.controls.beta * self._norm(self._lumped_mass * z)

    def iterates(
        self, z: Array, tolerance: float = CONTROL_TOLERANCE, reduction: float = 0
    ) -> Iterator[Iterate]:
        """Yields the start z, and then the point after each step.

        It ends when the gradient meets the `tolerance` or has fallen by the factor `reduction`,
        when it is down to the linear solver's noise, when the objective is not convex, or when no
        step lowers the objective.
        """
        point, cg_steps, convex, first_norm = self._objective(z), 0, True, 0.0
        while True:
            convex = convex and point.is_plausible
            active = self._active_bounds(point.z, point.gradient)
            norm = self._norm(point.gradient * ~active)
            first_norm = first_norm or norm
            # A relative tolerance cannot be met at z = 0, so the solver's noise sets a floor.
            # The factors 10 here and 0.3 below are heuristics.
            floor = max(10 * point.noise, reduction * first_norm)
            goal = max(self.gradient_goal(point.z, tolerance), floor)
            yield Iterate(point, norm, cg_steps, int(active.sum()), convex, convex and norm <= goal)
            if norm <= goal or not convex:
                return
            forcing = FORCING_TERM_FOR_MEAN if self._objective.risk.kind == "mean" else FORCING_TERM
            forcing = max(0.3 * goal / norm, forcing)  # CG need only get a little past the goal.
            # If the active sets cycle, a step with the first guess alone still leads downhill.
            for max_sets in (MAX_ACTIVE_SETS, 1):
                direction, cg_steps, convex = self._step(point, forcing, max_sets)
                if better := self._line_search(point, direction):
                    break
            if better is None and convex:
                return
            point = better or point

    def _step(self, point: Evaluation, forcing: float, max_sets: int) -> tuple[Array, int, bool]:
        """Solves the quadratic programme by primal-dual active sets.

        CG lowers the residual by the factor `forcing`, on at most `max_sets` guesses of the set.
        Returns the step, the number of products with the Hessian, and whether it seemed convex.
        """
        to_lower, to_upper = self._lower - point.z, self._upper - point.z
        at_lower = (to_lower >= 0) & (point.gradient >= 0)
        at_upper = (to_upper <= 0) & (point.gradient < 0)
        # `slope` is g + H step: the residual on the free entries, and the multiplier on the others.
        step, slope, products = np.zeros_like(to_lower), point.gradient, 0
        goal = forcing * self._norm(slope * ~(at_lower | at_upper))
        # A guess is solved roughly when it is new, and then accurately. A third visit ends it.
        visits = Counter[bytes]()
        while len(visits) < max_sets and visits[key := at_lower.tobytes() + at_upper.tobytes()] < 2:
            visits[key] += 1
            free = ~(at_lower | at_upper)
            pinned = np.select([at_lower, at_upper], [to_lower, to_upper], step)
            if np.any(pinned != step):
                slope, products = slope + point.hessian(pinned - step), products + 1
            is_new = visits[key] == 1 and self._is_bounded
            aim = max(goal, NEW_SET_CG_REDUCTION * self._norm(slope * free)) if is_new else goal
            precondition = partial(self._precondition, point, free=free)
            change, slope, used, convex = self._cg(point.hessian, precondition, slope, free, aim)
            step, products = pinned + change, products + used
            if not convex:
                break
            at_lower = np.where(free, step < to_lower, at_lower & (slope >= 0))
            at_upper = np.where(free, step > to_upper, at_upper & (slope <= 0))
        return step, products, convex

    def _precondition(self, point: Evaluation, residual: Array, free: Flags) -> Array:
        """Solves with the Hessian at y = 0 on the free entries, to a relative residual of 1%."""
        goal = 1e-2 * self._norm(residual)
        return self._cg(point.hessian_at_origin, self._riesz, -residual, free, goal)[0]

    def _cg(
        self, hessian: LinearMap, precondition: LinearMap, slope: Array, free: Flags, goal: float
    ) -> tuple[Array, Array, int, bool]:
        """Minimises a quadratic over the free entries by flexible CG, from a point of this slope.

        It ends when the slope's norm there is within the `goal`, or after `MAX_CG_STEPS` products.
        Returns the step, the slope after it, the number of products with the `hessian`, and whether
        the curvature was positive along every direction.
        """
        step = np.zeros_like(slope)
        # Each pair is an earlier direction p, and H p / (p H p).
        earlier: deque[tuple[Array, Array]] = deque(maxlen=CONJUGATE_DIRECTIONS)
        products = 0
        while self._norm(slope * free) > goal and products < MAX_CG_STEPS:
            direction = precondition(-slope * free)
            for old_direction, old_image in earlier:
                direction = direction - (direction @ old_image) * old_direction
            image, products = hessian(direction), products + 1
            curvature = direction @ image
            if curvature <= 0:
                return step, slope, products, False
            earlier.append((direction, image / curvature))
            length = -(direction @ slope) / curvature
            step, slope = step + length * direction, slope + length * image
        return step, slope, products, True

    def _line_search(self, point: Evaluation, direction: Array) -> Evaluation | None:
        """Applies Armijo's rule along the projection of z + t direction onto the bounds."""

        def try_length(length: float) -> tuple[Evaluation, float, float] | None:
            z = np.clip(point.z + length * direction, self._lower, self._upper)
            # z + (bound - z) may round to just short of the bound, which would leave it inactive.
            for bound in (self._lower, self._upper):
                z = np.where(length * direction == bound - point.z, bound, z)
            if not (predicted := float(point.gradient @ (z - point.z))) < 0:
                return None
            trial = self._objective(z)
            change = trial.value - point.value
            # Near the optimum the values cancel, so the trapezoidal rule on the slopes is used.
            if abs(change) < 1e-9 * abs(point.value):
                change = float(predicted + trial.gradient @ (z - point.z)) / 2
            return trial, change, predicted

        return backtrack(try_length)

    def _active_bounds(self, z: Array, gradient: Array) -> Flags:
        return ((z <= self._lower) & (gradient >= 0)) | ((z >= self._upper) & (gradient <= 0))

    def _riesz(self, dual: Array) -> Array:
        """Returns the function that represents a gradient in L2, with the lumped mass matrix."""
        return dual / self._lumped_mass

    def _norm(self, dual: Array) -> float:
        """Returns the L2 norm of the function that represents a gradient."""
        return float(np.sqrt(dual @ self._riesz(dual)))
