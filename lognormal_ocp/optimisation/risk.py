"""Risk measures, which turn the misfits Q_i at the nodes of a rule into one number to minimise.

    mean             E[Q] = sum_i w_i Q_i, with the rule's weights w_i
    mean-variance    E[Q] + weight Var[Q]
    cvar             min over t of  t + E[max(Q - t, 0)] / (1 - level)

The last is the conditional value-at-risk: the mean of the misfits above their quantile at `level`.
The formula is from Rockafellar and Uryasev, "Optimization of conditional value-at-risk" (2000).
Newton's method needs two derivatives, so max(x, 0) is replaced by the softplus e log(1 + exp(x/e))
of a small width e. `objective.py` and `wells/objectives.py` apply the chain rule to the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy import optimize, special

from lognormal_ocp.errors import InputError, check_choice, check_not_negative, check_number
from lognormal_ocp.integrand import Array

RiskName = Literal["mean", "mean-variance", "cvar"]
SOFTPLUS_WIDTH = 0.05
"""The width e, in standard deviations of the misfit. It adds at most e log(2) / (1 - level)."""


@dataclass(frozen=True)
class RiskValue:
    """The value of a risk measure, and its derivatives in the misfits Q_i, one for each node."""

    value: float
    gradient: Array
    hessian: Callable[[Array], Array] | None = None
    """Multiplies a change of the misfits by the Hessian. It is None if the Hessian is zero."""


@dataclass(frozen=True)
class Risk:
    """One of the risk measures above. Stores recognise it by the names of the class and fields."""

    kind: str = "mean"
    weight: float | None = None
    level: float | None = None

    def __post_init__(self) -> None:
        check_choice("risk", self.kind, get_args(RiskName))
        for key, kind in (("weight", "mean-variance"), ("level", "cvar")):
            if (getattr(self, key) is None) == (self.kind == kind):
                raise InputError(f'{key}: risk = "{kind}" needs it, and no other risk takes it')
        if self.weight is not None:
            check_not_negative("weight", self.weight)
        if self.level is not None:
            check_number("level", self.level, above=0, below=1)

    @property
    def tail(self) -> float:
        """The share of the outcomes on which the risk depends: 1 - level for CVaR, or else 1."""
        return 1 - (self.level or 0)

    def check_suits(self, negative_weights: bool) -> None:
        """Refuses CVaR on a quadrature rule that has negative weights."""
        if self.kind == "cvar" and negative_weights:
            raise InputError(
                'risk: "cvar" needs positive weights, and a sparse rule has negative ones; use the '
                'method kind "quasi-monte-carlo" or "monte-carlo"'
            )

    def evaluate(self, misfits: Array, weights: Array, misfit_std: float) -> RiskValue:
        """Returns the risk of the misfits. Only CVaR uses `misfit_std`; see `smoothing_std`."""
        if self.level is not None:
            return _cvar(misfits, weights, self.level, SOFTPLUS_WIDTH * misfit_std)
        mean, factor = float(weights @ misfits), self.weight
        if not factor:
            return RiskValue(mean, weights)
        centred = misfits - mean
        value = mean + factor * float(weights @ centred**2)
        gradient = weights * (1 + 2 * factor * centred)
        return RiskValue(value, gradient, lambda dQ: 2 * factor * weights * (dQ - weights @ dQ))


def smoothing_std(misfits: Array) -> float:
    """Returns the standard deviation of the misfits, with a heuristic floor that keeps it above 0.

    It is taken once before a minimisation, so that the smoothed CVaR is one fixed function.
    """
    return float(max(misfits.std(), 1e-6 * misfits.mean(), 1e-300))


def _cvar(misfits: Array, weights: Array, level: float, width: float) -> RiskValue:
    """Returns the smoothed CVaR. `scaled` and t are measured from the least misfit, in widths."""
    weights, scaled = weights / (1 - level), (misfits - misfits.min()) / width
    # The best t makes the derivative in t vanish. The softplus has the derivative expit.
    bracket = -50, scaled.max() + 50  # At 50 widths, expit is 0 or 1 but for rounding.
    t = optimize.brentq(lambda t: weights @ special.expit(scaled - t) - 1, *bracket, xtol=1e-13)
    in_tail = special.expit(scaled - t)
    value = float(misfits.min() + width * (t + weights @ np.logaddexp(0, scaled - t)))
    # At a fixed t the Hessian is diagonal. But t follows the misfits, which takes a mean off dQ.
    diagonal = weights * in_tail * special.expit(t - scaled) / width
    trace = diagonal.sum() or 1
    return RiskValue(value, weights * in_tail, lambda dQ: diagonal * (dQ - diagonal @ dQ / trace))
