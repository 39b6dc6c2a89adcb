"""The statistics of one quantity, as users get them from `result[name]`, and their texts."""

import math
from dataclasses import dataclass
from typing import TypedDict, cast

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Value, ratio
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.study.formatting import error_text, table_cells, with_error

type Row = dict[str, Value]
"""One line of a history, by the names of its columns."""


class LevelReport(TypedDict):
    """One entry of `result.levels`. Its dicts describe Q_l - Q_(l-1), by the quantity's name."""

    cells: int
    solves: int
    method: str
    seconds: float
    means: dict[str, float]
    errors: dict[str, float]
    spreads: dict[str, float]
    """The standard deviations."""


@dataclass(frozen=True, repr=False)
class Statistics:
    """The statistics of one quantity: floats for a scalar, and arrays otherwise.

    Attributes:
        mean: The expectation.
        error: An estimate of the error in `mean`: the total under `Multilevel`, and otherwise the
            quadrature's alone. For sampling it is the half-width of a 95% confidence interval.
            For a field it is one number, a norm; see also `rms_error`.
        variance: The variance, of each entry.
        std_error: An estimate of the error in `std`, of the same kind as `error`.
        of_control: Whether this is the control itself, which vanishes where it does not act.
        event: For a quantity with `above` or `below`, a text such as "above 50".
        quantiles: For a quantity that asks for them, a dict of probability: quantile.
        quantile_errors: A dict of probability: the estimated error of that quantile.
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
    """The measure of the domain, if this is a field whose errors are L2 norms."""

    @property
    def std(self) -> Value:
        """The standard deviation."""
        return self.variance**0.5

    @property
    def rms_error(self) -> float | None:
        """A field's `error` as a root mean square over the domain, in the field's own unit.

        It is None for other quantities, and for the field "pair", whose norm is one of gradients.
        """
        return self._as_rms(self.error)

    @property
    def rms_std_error(self) -> float | None:
        """A field's `std_error` as a root mean square over the domain, or None like `rms_error`."""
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

        It is the uncertain share of the variance, all of which could be due to one parameter.
        """
        chaos = self.chaos
        # `degrees` is a sparse matrix with a row for each term, which is empty for the constant.
        varying = np.diff(chaos.degrees.indptr) > 0
        std = np.linalg.norm(chaos.norms[varying]) if is_field(self) else self.std
        upper = np.asarray(std + self.std_error)
        # Indexing by () turns an array without axes into a number.
        return cast(Value, ratio(upper**2 - std**2, upper**2)[()] * (np.asarray(std) > 0))

    def __repr__(self) -> str:
        mean, error, std, std_error = statistics_texts(self)
        return f"<Statistics: mean {mean}, error {error}, std {std}, std_error {std_error}>"


def statistics_texts(statistics: Statistics) -> tuple[str, ...]:
    """Returns four texts: the mean, its error, the standard deviation, and its error."""
    mean = table_cells(statistics.mean, statistics.error, statistics.rms_error, is_std=False)
    std = table_cells(statistics.std, statistics.std_error, statistics.rms_std_error, is_std=True)
    return *mean, *std


def norm_remarks(name: str, statistics: Statistics) -> list[str]:
    """Returns a line with a field's errors as L2 norms, if a table shows other numbers for them."""
    if statistics.rms_error is None or statistics.rms_std_error is None:
        return []
    norms = [error_text(float(statistics.error)), error_text(float(statistics.std_error))]
    if norms == [error_text(statistics.rms_error), error_text(statistics.rms_std_error)]:
        return []
    return [f"As L2 norms, {name} has the error {norms[0]} and the std_error {norms[1]}."]


def quantile_remarks(name: str, statistics: Statistics) -> list[str]:
    """Returns a line with a quantity's quantiles and their errors, if it has any."""
    quantiles, errors = statistics.quantiles or {}, statistics.quantile_errors or {}
    texts = [f"{100 * p:g}%: {with_error(value, errors[p])}" for p, value in quantiles.items()]
    return [f"Quantiles of {name}: {'; '.join(texts)}."] if texts else []


def name_with_event(name: str, statistics: Statistics) -> str:
    """Returns a quantity's name, with its event if it has one, as in "head: P(above 50)"."""
    return f"{name}: P({statistics.event})" if statistics.event else name


def has_chaos(statistics: Statistics) -> bool:
    """Returns whether `statistics.chaos` exists, which would otherwise raise an error."""
    return vars(statistics)["_chaos"] is not None


def is_field(statistics: Statistics) -> bool:
    """Returns whether a quantity is a field. Only a field has one error for many values."""
    return np.ndim(statistics.mean) > np.ndim(statistics.error)
