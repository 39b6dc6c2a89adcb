"""The statistics of one quantity."""

import math
from dataclasses import dataclass
from typing import TypedDict, cast

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Value, ratio
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.study import formatting

type Row = dict[str, Value]
"""One line of a history, by the names of its columns."""


class LevelReport(TypedDict):
    cells: int
    solves: int
    method: str
    seconds: float
    means: dict[str, float]
    """By quantity: of the difference from the level before, as are the next two."""
    errors: dict[str, float]
    spreads: dict[str, float]


@dataclass(frozen=True, repr=False)
class Statistics:
    """The statistics of one quantity: floats for a scalar, and arrays otherwise.

    Attributes:
        mean: The expectation.
        error: An estimate of the error in `mean`: the total under `Multilevel`, and otherwise the
            quadrature's alone. For sampling it is the half-width of a 95% confidence interval.
            For a field it is one number, a norm; see also `rms_error`.
        variance: The variance, of each entry.
        std_error: As `error`, for `std`.
        of_control: Whether this is the control itself, which vanishes where it does not act.
        event: For a quantity with `above` or `below`, a text such as "above 50".
        quantiles: For a quantity that asks for them, a dict of probability: quantile.
        quantile_errors: Likewise, an estimate of each one's error.
        error_parts: Under `Multilevel`, the terms of `error`: "quadrature", "mesh" and "field".

    Example:
        >>> import lognormal_ocp as lo
        >>> result = lo.integrate(lambda y: 1 + 2 * y[0], 1, lo.SparseQuadrature(max_solves=9))
        >>> print(f"{result['f'].mean:.3f} {result['f'].std:.3f}")
        1.000 2.000
    """

    mean: Value
    error: Value
    variance: Value
    _chaos: Chaos | None = None
    std_error: Value = math.nan
    of_control: bool = False
    event: str | None = None
    quantiles: dict[float, float] | None = None
    quantile_errors: dict[float, float] | None = None
    error_parts: dict[str, Value] | None = None
    _measure: float | None = None
    """Of the domain, for a field whose errors are L2 norms."""

    @property
    def std(self) -> Value:
        """The standard deviation."""
        return self.variance**0.5

    @property
    def rms_error(self) -> float | None:
        """A field's `error` as a root mean square over the domain, in the field's own unit.

        It is None for all else, and for the pair, whose norm is one of gradients.
        """
        return self._as_rms(self.error)

    @property
    def rms_std_error(self) -> float | None:
        """As `rms_error`, for `std_error`."""
        return self._as_rms(self.std_error)

    def _as_rms(self, norm: Value) -> float | None:
        return None if self._measure is None else float(norm) / math.sqrt(self._measure)

    @property
    def chaos(self) -> Chaos:
        """The polynomial surrogate that a sparse run has built."""
        if self._chaos is None:
            raise InputError('this run built no chaos; use SparseQuadrature(goal="surrogate")')
        return self._chaos

    @property
    def sobol_error(self) -> Value:
        """An estimated bound on the error of each of the chaos's Sobol' indices.

        It is the share of the variance that is in doubt, as any one parameter could cause all that.
        """
        chaos = self.chaos
        varying = np.diff(chaos.degrees.indptr) > 0
        std = np.linalg.norm(chaos.norms[varying]) if is_field(self) else self.std
        upper = np.asarray(std + self.std_error)
        return cast(Value, ratio(upper**2 - std**2, upper**2)[()] * (np.asarray(std) > 0))

    def __repr__(self) -> str:
        return "<Statistics: mean {}, error {}, std {}, std_error {}>".format(*in_words(self))


def in_words(each: Statistics) -> tuple[str, ...]:
    """The mean and the standard deviation, each with its error."""
    mean = formatting.columns(each.mean, each.error, each.rms_error, is_spread=False)
    return *mean, *formatting.columns(each.std, each.std_error, each.rms_std_error, is_spread=True)


def on_norms(name: str, each: Statistics) -> list[str]:
    """A line for a field whose `error` is another number than the table shows."""
    if each.rms_error is None or each.rms_std_error is None:
        return []
    norms = [formatting.error_text(float(norm)) for norm in (each.error, each.std_error)]
    if norms == [formatting.error_text(rms) for rms in (each.rms_error, each.rms_std_error)]:
        return []
    return ["As L2 norms, {} has the error {} and the std_error {}.".format(name, *norms)]


def on_quantiles(name: str, each: Statistics) -> list[str]:
    """A line, if there are any."""
    errors = each.quantile_errors or {}
    parts = [
        f"{100 * p:g}%: {formatting.with_error(x, errors[p])}"
        for p, x in (each.quantiles or {}).items()
    ]
    return [f"Quantiles of {name}: {'; '.join(parts)}."] * bool(parts)


def labelled(name: str, each: Statistics) -> str:
    return f"{name}: P({each.event})" if each.event else name


def has_chaos(each: Statistics) -> bool:
    return vars(each)["_chaos"] is not None


def is_field(each: Statistics) -> bool:
    """Only a field has one error for many values."""
    return np.ndim(each.mean) > np.ndim(each.error)
