"""Risk measures: how the misfits Q_i at a rule's nodes become one number to minimise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy import optimize, special

from lognormal_ocp.errors import InputError, check_choice, check_not_negative, check_number
from lognormal_ocp.integrand import Array

RiskName = Literal["mean", "mean-variance", "cvar"]
SMOOTHING = 0.05
"""The width of CVaR's rounded kink, in standard deviations of the misfit."""


@dataclass(frozen=True)
class Assessment:
    value: float
    slopes: Array
    """The derivative by each Q_i."""
    curvature: Callable[[Array], Array] | None = None
    """Applies the matrix of second derivatives, unless that is zero."""


@dataclass(frozen=True)
class Risk:
    kind: str = "mean"
    weight: float | None = None
    level: float | None = None

    def __post_init__(self) -> None:
        check_choice("risk", self.kind, get_args(RiskName))
        for key, owner in (("weight", "mean-variance"), ("level", "cvar")):
            if (getattr(self, key) is None) == (self.kind == owner):
                raise InputError(f'{key}: risk = "{owner}" needs it, and no other risk takes it')
        if self.weight is not None:
            check_not_negative("weight", self.weight)
        if self.level is not None:
            check_number("level", self.level, above=0, below=1)

    @property
    def tail(self) -> float:
        """The share of the outcomes that count."""
        return 1 - (self.level or 0)

    def check_suits(self, negative_weights: bool) -> None:
        if self.kind == "cvar" and negative_weights:
            raise InputError(
                'risk: "cvar" needs positive weights, and a sparse rule has negative ones; use the '
                'method kind "quasi-monte-carlo" or "monte-carlo"'
            )

    def assess(self, misfits: Array, weights: Array, spread: float) -> Assessment:
        """`spread` is a fixed scale of the misfits, which sets the smoothing of CVaR."""
        if self.level is not None:
            return _cvar(misfits, weights, self.level, SMOOTHING * spread)
        mean, factor = float(weights @ misfits), self.weight
        if not factor:
            return Assessment(mean, weights)
        centred = misfits - mean
        value = mean + factor * float(weights @ centred**2)
        slopes = weights * (1 + 2 * factor * centred)
        return Assessment(value, slopes, lambda dQ: 2 * factor * weights * (dQ - weights @ dQ))


def _cvar(misfits: Array, weights: Array, level: float, width: float) -> Assessment:
    """Rockafellar and Uryasev's min over t of t + E[(Q - t)+] / (1 - level), with a softplus."""
    weights, excess = weights / (1 - level), (misfits - misfits.min()) / width
    bracket = -50, excess.max() + 50
    t = optimize.brentq(lambda t: weights @ special.expit(excess - t) - 1, *bracket, xtol=1e-13)
    in_tail = special.expit(excess - t)
    bends = weights * in_tail * special.expit(t - excess) / width
    value = float(misfits.min() + width * (t + weights @ np.logaddexp(0, excess - t)))
    total = bends.sum() or 1  # t follows the misfits, which takes their common change away
    return Assessment(value, weights * in_tail, lambda dQ: bends * (dQ - bends @ dQ / total))
