"""A semismooth Newton-CG method for a smooth objective with bounds.

Each step minimises the quadratic model within the bounds by primal-dual active sets, with CG on
the free entries. The Hessian at y = 0 preconditions CG, at the price of one node for each product.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.optimisation.line_search import backtrack
from lognormal_ocp.optimisation.objective import Evaluation, Objective

type Operator = Callable[[Array], Array]

TOLERANCE = 1e-7
"""Of the control, relative, on a fixed rule."""
ACTIVE_SET_ROUNDS = 20
ROUGH = 0.1  # CG's reduction on active sets that are about to change
FORCING, FORCING_FOR_MEAN = 0.03, 1e-3  # the quadratic model is exact only for the mean
MOST_CG_STEPS, CG_MEMORY = 500, 20  # flexible CG keeps its latest directions conjugate


@dataclass(frozen=True)
class Iterate:
    point: Evaluation
    gradient_norm: float
    cg_steps: int
    active: int
    convex: bool
    converged: bool


class Newton:
    def __init__(self, objective: Objective) -> None:
        self._objective, (self._lower, self._upper) = objective, objective.controls.bounds
        self._bounded = bool(np.isfinite(objective.controls.bounds).any())
        self._lumped = objective.controls.lumped

    def goal(self, z: Array, tolerance: float = TOLERANCE) -> float:
        """The Hessian is at least beta, so this gradient bounds the control's relative error."""
        return tolerance * self._objective.controls.beta * self._norm(self._lumped * z)

    def iterates(self, z: Array, tolerance: float, fall: float = 0) -> Iterator[Iterate]:
        """Ends at the `goal`, at the share `fall` of the first gradient, or when no step gains."""
        point, steps, convex, first = self._objective(z), 0, True, 0.0
        while True:
            convex = convex and point.plausible
            binding = self._binding(point.z, point.gradient)
            norm = self._norm(point.gradient * ~binding)
            first = first or norm
            # A control of zero has no size to go by, but rounding still bounds the gradient.
            goal = max(self.goal(point.z, tolerance), 10 * point.noise, fall * first)
            yield Iterate(point, norm, steps, int(binding.sum()), convex, convex and norm <= goal)
            if norm <= goal or not convex:
                return
            forcing = FORCING_FOR_MEAN if self._objective.risk.kind == "mean" else FORCING
            reduction = max(0.3 * goal / norm, forcing)  # no further than just past the goal
            # If the active sets go in circles, one step with those of now still leads downhill.
            for rounds in (ACTIVE_SET_ROUNDS, 1):
                direction, steps, convex = self._step(point, reduction, rounds)
                if better := self._search(point, direction):
                    break
            if better is None and convex:
                return
            point = better or point

    def _step(self, point: Evaluation, reduction: float, rounds: int) -> tuple[Array, int, bool]:
        below, above = self._lower - point.z, self._upper - point.z
        low, high = (below >= 0) & (point.gradient >= 0), (above <= 0) & (point.gradient < 0)
        step, slope, steps = np.zeros_like(below), point.gradient, 0
        goal, seen = reduction * self._norm(slope * ~(low | high)), Counter[bytes]()
        while len(seen) < rounds and seen[sets := low.tobytes() + high.tobytes()] < 2:
            seen[sets] += 1
            free = ~(low | high)
            pinned = np.select([low, high], [below, above], step)
            if np.any(pinned != step):
                slope, steps = slope + point.hessian(pinned - step), steps + 1
            rough = ROUGH * self._norm(slope * free) if seen[sets] == 1 and self._bounded else 0
            operators = point.hessian, partial(self._precondition, point, free=free)
            change, slope, taken, convex = self._cg(*operators, slope, free, max(goal, rough))
            step, steps = pinned + change, steps + taken
            if not convex:
                break
            low = np.where(free, step < below, low & (slope >= 0))
            high = np.where(free, step > above, high & (slope <= 0))
        return step, steps, convex

    def _precondition(self, point: Evaluation, residual: Array, free: Flags) -> Array:
        goal = 1e-2 * self._norm(residual)
        return self._cg(point.hessian_at_mean, self._riesz, -residual, free, goal)[0]

    def _cg(
        self, product: Operator, precondition: Operator, slope: Array, free: Flags, goal: float
    ) -> tuple[Array, Array, int, bool]:
        """Flexible CG: minimises a quadratic over the free entries, from a point with this slope.

        Returns the step, the slope after it, the products used, and whether all was convex.
        """
        step = np.zeros_like(slope)
        earlier: deque[tuple[Array, Array]] = deque(maxlen=CG_MEMORY)
        steps = 0
        while self._norm(slope * free) > goal and steps < MOST_CG_STEPS:
            direction = precondition(-slope * free)
            for old, image in earlier:
                direction = direction - (direction @ image) * old
            image, steps = product(direction), steps + 1
            curvature = direction @ image
            if curvature <= 0:
                return step, slope, steps, False
            earlier.append((direction, image / curvature))
            length = -(direction @ slope) / curvature
            step, slope = step + length * direction, slope + length * image
        return step, slope, steps, True

    def _search(self, point: Evaluation, direction: Array) -> Evaluation | None:
        """Armijo's rule along the path that the bounds bend."""

        def try_length(length: float) -> tuple[Evaluation, float, float] | None:
            z = np.clip(point.z + length * direction, self._lower, self._upper)
            for bound in (self._lower, self._upper):  # z + (bound - z) may round short of it
                z = np.where(length * direction == bound - point.z, bound, z)
            if not (predicted := float(point.gradient @ (z - point.z))) < 0:
                return None
            trial = self._objective(z)
            change = trial.value - point.value
            # Near the end the values agree to rounding, but the slopes still tell the gain.
            if abs(change) < 1e-9 * abs(point.value):
                change = float(predicted + trial.gradient @ (z - point.z)) / 2
            return trial, change, predicted

        return backtrack(try_length)

    def _binding(self, z: Array, gradient: Array) -> Flags:
        return ((z <= self._lower) & (gradient >= 0)) | ((z >= self._upper) & (gradient <= 0))

    def _riesz(self, dual: Array) -> Array:
        return dual / self._lumped

    def _norm(self, dual: Array) -> float:
        return float(np.sqrt(dual @ self._riesz(dual)))
