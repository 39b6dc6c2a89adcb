"""What the rates of shared wells should make least: their price, or a risk of the cost."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import optimize

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array, Flags, ratio
from lognormal_ocp.optimisation.line_search import backtrack
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.solvers.quadratic import Bounds, least_quadratic
from lognormal_ocp.wells.responses import Responses

MOST_STEPS = 200
ROUNDED = 1e-3
"""The kink of |q| is rounded over this share of a well's typical rate."""


@dataclass(frozen=True)
class Optimum:
    rates: Array
    value: float
    active: Flags
    """The constraints without which it would be better."""
    gradient_norm: float = 0.0
    convex: bool = True
    converged: bool = True


class RateObjective(Protocol):
    @property
    def bounds(self) -> Bounds: ...

    def smooth(self, rates: Array, typical: Array) -> tuple[float, Array]:
        """Nearly the value, and its gradient."""

    def least(self, A: Array, b: Array, start: Array) -> Optimum | None:
        """Within the bounds and under A rates <= b; None if there are no such rates."""


@dataclass(frozen=True)
class PriceObjective:
    """The sum of price times |rate|: a linear programme in what is injected and what is pumped."""

    bounds: Bounds
    prices: Array

    def smooth(self, rates: Array, typical: Array) -> tuple[float, Array]:
        lower, upper = self.bounds
        sizes = np.hypot(rates, ROUNDED * typical * ((lower < 0) & (upper > 0)))
        signs = np.select([lower >= 0, upper <= 0], [1, -1], ratio(rates, sizes))
        return float(self.prices @ sizes), self.prices * signs

    def least(self, A: Array, b: Array, start: Array) -> Optimum | None:
        lower, upper = self.bounds
        if not len(b):
            rates = np.clip(0.0, lower, upper)
            return Optimum(rates, float(self.prices @ np.abs(rates)), np.empty(0, dtype=bool))
        # HiGHS has absolute tolerances. The rows come scaled, and the rates are scaled here.
        strengths = np.abs(A).max(axis=0)
        unit = 1 / np.maximum(strengths, 1e-6 * strengths.max() or 1)
        costs = ratio(
            self.prices * unit,
            np.array(np.min(self.prices * unit, where=self.prices > 0, initial=np.inf)),
        )
        ranges = np.maximum([np.r_[lower, -upper], np.r_[upper, -lower]], 0) / np.tile(unit, 2)
        found = optimize.linprog(
            np.tile(costs, 2),
            np.hstack([A * unit, -A * unit]),
            b,
            bounds=ranges.T,
            options={"primal_feasibility_tolerance": 1e-10},
        )
        if found.status == 2:
            return None
        if not found.success:
            raise NumericalError(f"the linear programme for the rates failed: {found.message}")
        rates = _snapped(np.subtract(*found.x.reshape(2, -1)) * unit, self.bounds)
        return Optimum(rates, float(self.prices @ np.abs(rates)), found.ineqlin.marginals < -1e-9)


def _snapped(rates: Array, bounds: Bounds) -> Array:
    """Scaling leaves a rate a rounding away from its bound."""
    for bound in bounds:
        rates = np.where(np.abs(rates - bound) <= 1e-12 * np.abs(rates), bound, rates)
    return np.clip(rates, *bounds)


@dataclass(frozen=True)
class TargetObjective:
    """risk(misfits) + beta/2 |q|^2, by Newton's method with a quadratic programme for each step."""

    bounds: Bounds
    responses: Responses
    weights: Array
    beta: float
    risk: Risk = field(default_factory=Risk)
    spread: float = 1.0

    def smooth(self, rates: Array, typical: Array | None = None) -> tuple[float, Array]:
        misfits, gradients = self.responses.misfits(rates)
        found = self.risk.assess(misfits, self.weights, self.spread)
        value = found.value + self.beta / 2 * float(rates @ rates)
        return value, found.slopes @ gradients + self.beta * rates

    def least(self, A: Array, b: Array, start: Array) -> Optimum | None:
        rates, is_done = start, False
        for number in range(MOST_STEPS):
            (value, gradient), H = self.smooth(rates), self._hessian(rates)
            if not (found := least_quadratic(H, gradient - H @ rates, self.bounds, A, b)):
                return None
            (end, active), step = found, found[0] - rates
            is_done = number > 0 and abs(float(step @ H @ step)) <= self._rounding(rates)
            # The start may not be allowed, so the first step is taken whole.
            is_whole = is_done or number == 0
            rates = end if is_whole else self._search(rates, end, value, float(gradient @ step))
            if is_done:
                break
        curvatures = np.linalg.eigvalsh(H)
        convex = bool(curvatures[0] > -1e-9 * curvatures[-1])
        residual = float(np.linalg.norm(H @ step))
        return Optimum(rates, self.smooth(rates)[0], active, residual, convex, is_done and convex)

    def _hessian(self, rates: Array) -> Array:
        misfits, gradients = self.responses.misfits(rates)
        found = self.risk.assess(misfits, self.weights, self.spread)
        H = np.tensordot(found.slopes, self.responses.grams[:, 1:, 1:], 1)
        if found.curvature:
            H += [found.curvature(each) @ gradients for each in gradients.T]
        return np.asarray(H + self.beta * np.eye(len(rates)))

    def _rounding(self, rates: Array) -> float:
        """Of the objective, whose terms cancel where the target is nearly met."""
        x = np.abs(np.append(1, rates))
        terms = np.abs(self.weights) @ (np.abs(self.responses.grams) @ x @ x)
        return float(1e-14 * (terms + abs(self.smooth(rates)[0])))

    def _search(self, rates: Array, end: Array, value: float, slope: float) -> Array:
        """Armijo's rule. Both ends are allowed, and so is all between."""

        def try_length(length: float) -> tuple[Array, float, float]:
            trial = (1 - length) * rates + length * end
            return trial, self.smooth(trial)[0] - value, length * slope

        accepted = backtrack(try_length)
        return rates if accepted is None else accepted
