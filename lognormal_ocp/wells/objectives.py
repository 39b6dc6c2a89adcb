"""What the rates q of shared wells minimise, and how it is minimised under linear constraints.

    without a target    sum_w price_w |q_w|
    with a target       risk(Q_1, Q_2, ...) + beta/2 |q|^2,    Q_i the misfit at the node y_i

`search.py` chooses the objective, and `chance.py` supplies the constraints A q <= b from the
limits. No equation is solved here, as the misfits follow from the wells' stored responses.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array, Flags, ratio
from lognormal_ocp.optimisation.line_search import backtrack
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.solvers.quadratic import Bounds, minimise_quadratic
from lognormal_ocp.wells.responses import Responses

MAX_RATE_STEPS = 200
"""After this many Newton steps the rates count as not converged. The steps need no solves."""
PRICE_KINK_WIDTH = 1e-3
"""For SLSQP, the kink of |q| at 0 is rounded over this share of a well's typical rate."""


@dataclass(frozen=True)
class Optimum:
    """The best rates under some constraints, and the objective's value there."""

    rates: Array
    value: float
    active: Flags
    """For each constraint, whether the optimum would be better without it."""
    gradient_norm: float = 0.0
    convex: bool = True
    converged: bool = True


@dataclass(frozen=True)
class RateObjective(ABC):
    """A function of the rates that is to be minimised within their lower and upper `bounds`."""

    bounds: Bounds

    @abstractmethod
    def smooth(self, rates: Array, typical_rates: Array | float = 0) -> tuple[float, Array]:
        """Returns the value and the gradient, with kinks rounded relative to `typical_rates`."""

    @abstractmethod
    def minimise(self, A: Array, b: Array, start: Array) -> Optimum | None:
        """Returns the optimum within the bounds and under A q <= b, or None if no q is allowed."""

    def value(self, rates: Array) -> float:
        return self.smooth(rates)[0]

    def without_limits(self, start: Array) -> Optimum:
        """Returns the optimum under the bounds alone."""
        optimum = self.minimise(np.empty((0, len(start))), np.empty(0), start)
        assert optimum
        return optimum


@dataclass(frozen=True)
class PriceObjective(RateObjective):
    """The sum of price times |q|. It is a linear programme in q = injected - pumped, both >= 0."""

    prices: Array

    def smooth(self, rates: Array, typical_rates: Array | float = 0) -> tuple[float, Array]:
        lower, upper = self.bounds
        # Only a well that may both pump and inject has a kink within its bounds.
        sizes = np.hypot(rates, PRICE_KINK_WIDTH * typical_rates * ((lower < 0) & (upper > 0)))
        signs = np.select([lower >= 0, upper <= 0], [1, -1], ratio(rates, sizes))
        return float(self.prices @ sizes), self.prices * signs

    def minimise(self, A: Array, b: Array, start: Array) -> Optimum | None:
        lower, upper = self.bounds
        if not len(b):
            rates = np.clip(0.0, lower, upper)
            return Optimum(rates, self.value(rates), np.empty(0, dtype=bool))
        # HiGHS has absolute tolerances. The rows come scaled; the rates and costs are scaled here.
        # A well's unit is the rate that moves some row by 1. All small thresholds are heuristics.
        strengths = np.abs(A).max(axis=0)
        unit = 1 / np.maximum(strengths, 1e-6 * strengths.max() or 1)
        cheapest = np.min(self.prices * unit, where=self.prices > 0, initial=np.inf)
        costs = np.tile(ratio(self.prices * unit, np.array(cheapest)), 2)
        rows = np.hstack([A * unit, -A * unit])
        # The unknowns are all injected rates and then all pumped ones. These two rows bound them.
        ranges = np.maximum([np.r_[lower, -upper], np.r_[upper, -lower]], 0) / np.tile(unit, 2)
        options = {"primal_feasibility_tolerance": 1e-10}
        solution = optimize.linprog(costs, rows, b, bounds=ranges.T, options=options)
        if solution.status == 2:  # The programme is infeasible.
            return None
        if not solution.success:
            raise NumericalError(f"the linear programme for the rates failed: {solution.message}")
        rates = np.subtract(*solution.x.reshape(2, -1)) * unit
        for bound in self.bounds:  # The scaling leaves a rate a rounding error off its bound.
            rates = np.where(np.abs(rates - bound) <= 1e-12 * np.abs(rates), bound, rates)
        rates = np.clip(rates, lower, upper)
        # A constraint is active if its multiplier, which HiGHS calls a marginal, is not zero.
        return Optimum(rates, self.value(rates), solution.ineqlin.marginals < -1e-9)


@dataclass(frozen=True)
class TargetObjective(RateObjective):
    """The risk of the misfits plus beta/2 |q|^2, on the rule with these `weights`.

    It is minimised by Newton's method with the exact Hessian. Each step solves a quadratic
    programme under the constraints, and is followed by Armijo's line search.
    """

    responses: Responses
    weights: Array
    beta: float
    risk: Risk
    misfit_std: float
    """The fixed standard deviation that sets the smoothing of CVaR."""

    def smooth(self, rates: Array, typical_rates: Array | float = 0) -> tuple[float, Array]:
        misfits, gradients = self.responses.misfits(rates)
        risk = self.risk.evaluate(misfits, self.weights, self.misfit_std)
        value = risk.value + self.beta / 2 * float(rates @ rates)
        return value, risk.gradient @ gradients + self.beta * rates

    def minimise(self, A: Array, b: Array, start: Array) -> Optimum | None:
        rates = start
        for number in range(MAX_RATE_STEPS):
            gradient, H = self.smooth(rates)[1], self._hessian(rates)
            if not (solution := minimise_quadratic(H, gradient - H @ rates, self.bounds, A, b)):
                return None
            end, active = solution
            step = end - rates
            is_done = number > 0 and abs(float(step @ H @ step)) <= self._rounding(rates)
            # The start may break the constraints, so the first step is taken in full.
            is_full = is_done or number == 0
            rates = end if is_full else self._line_search(rates, end, float(gradient @ step))
            if is_done:
                break
        curvatures = np.linalg.eigvalsh(H)
        # The least eigenvalue may be negative by rounding, for which 1e-9 is a heuristic bound.
        convex = bool(curvatures[0] > -1e-9 * curvatures[-1])
        gradient_norm = float(np.linalg.norm(H @ step))
        return Optimum(rates, self.value(rates), active, gradient_norm, convex, is_done and convex)

    def _hessian(self, rates: Array) -> Array:
        misfits, gradients = self.responses.misfits(rates)
        risk = self.risk.evaluate(misfits, self.weights, self.misfit_std)
        H = np.tensordot(risk.gradient, self.responses.grams[:, 1:, 1:], 1)
        if risk.hessian:
            H += [risk.hessian(column) @ gradients for column in gradients.T]
        return np.asarray(H + self.beta * np.eye(len(rates)))

    def _rounding(self, rates: Array) -> float:
        """Returns the objective's rounding error. Its terms cancel if the target is nearly met."""
        x = np.abs(np.append(1, rates))
        terms = np.abs(self.weights) @ (np.abs(self.responses.grams) @ x @ x)
        return float(1e-14 * (terms + abs(self.value(rates))))  # This is some 50 machine epsilons.

    def _line_search(self, rates: Array, end: Array, slope: float) -> Array:
        """Applies Armijo's rule between `rates` and `end`, which both keep the constraints."""
        value = self.value(rates)

        def try_length(length: float) -> tuple[Array, float, float]:
            trial = (1 - length) * rates + length * end
            return trial, self.value(trial) - value, length * slope

        accepted = backtrack(try_length)
        return rates if accepted is None else accepted
