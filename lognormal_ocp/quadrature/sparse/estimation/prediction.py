"""Predicts the contributions of unsolved multi-indices from those of solved ones.

This is our own heuristic. A *contribution* c(nu) is a positive measure of what the index nu adds to
the result; `profits.py` chooses the measure. For a product of univariate functions,

    c(nu) = c(nu - e_j) c(nu - e_k) / c(nu - e_j - e_k)

holds exactly, and this product formula is the first guess. A ridge regression on all solved indices
learns how log c departs from it. Its regressors are an offset for each set of sorted levels, a
decay for each dimension, and the differences between three other guesses and the first. The unit
indices e_j have no such ancestors, and follow the trend of the dimensions that are solved.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lognormal_ocp.integrand import Array
from lognormal_ocp.quadrature.sparse.margin import ReducedMargin

OFFSET_RIDGE = 2.0
"""The ridge penalty on the offset of each set of sorted levels. A penalty is about the number of
examples at which the regression applies half of an effect that they show."""
DECAY_RIDGE = 100.0
"""The ridge penalty on the decay of each dimension."""
GUESS_RIDGE = 10.0
"""The ridge penalty on the weight of each other guess."""
MAX_LOG_GAP = 10
"""The logarithm of another guess is taken to be within this distance of the first guess, so that a
contribution that vanishes exactly does not dominate the fit."""
MAX_LOG_MISFIT = 20
"""The logarithm of an observed contribution is clipped to this distance, for the same reason."""
MIN_TREND_DIMENSIONS = 4
"""The fewest dimensions that show a trend. One will not do, as symmetry can make every second
dimension contribute nothing."""
MAX_TREND_POWER = 8
"""The steepest decay j^-power that is fitted over the dimensions. A steeper one comes from
dimensions without effect, and would hide all dimensions behind them."""


@dataclass(frozen=True)
class Prediction:
    """The contributions c(nu) in one measure, for solved and unsolved indices."""

    observed: Array
    """The contribution of each solved index, from which the prediction was made."""
    rows: Array
    """The predicted contribution of each row of the margin, solved or not."""
    units: Array
    """The contribution of each unit index e_j, which is the observed one if e_j is solved."""
    total: float
    """The sum over all candidates, and over the pairs e_j + e_k that the margin does not list."""


class Predictor:
    """Makes predictions for one state of the margin, whose matrices it holds as SciPy copies.

    The margin (`../margin.py`) has a *row* for each admissible or solved index with |nu| >= 2 that
    it lists. The *candidates* are the indices that can be solved next: `open_rows`, and then
    `open_units`. An array for the solved indices starts with the root nu = 0.
    `sizes` says how strongly each parameter acts, or is None.

    Attributes:
        numbers: For each row of the margin, its number in the grid, or -1 if it is unsolved.
        costs: For each row, the solves that it adds, or 0 if it is past the rule's top level.
        open_rows: The unsolved rows that the rule can reach.
        open_units: The dimensions whose unit index is unsolved.
        unit_numbers: For each dimension j, the number of e_j in the grid, or -1 if it is unsolved.
        levels: The nu_j, in the shape (rows, dimensions).
        product_formula: The matrix (rows, solved indices) that applies the formula to log c.
        parent_mean: The matrix of the same shape that averages over each row's parents nu - e_j.
    """

    def __init__(self, margin: ReducedMargin, sizes: Array | None) -> None:
        self.unit_numbers, self._sizes = margin.unit_numbers, sizes
        self.numbers, classes, self.costs = margin.row_data()
        self.open_rows = np.flatnonzero((self.numbers < 0) & (self.costs > 0))
        self.open_units = np.flatnonzero(self.unit_numbers < 0)
        self.levels = margin.levels.to_csr(margin.grid.dim)
        self.product_formula = margin.product_formula.to_csr(len(margin.grid.numbers))
        self.parent_mean = margin.parent_mean.to_csr(len(margin.grid.numbers))
        # Each row has a 1 in the column of its class, which is its set of sorted levels.
        offsets = sparse.csr_array((np.ones(len(classes)), classes, np.arange(len(classes) + 1)))
        decays = self.levels[:, np.flatnonzero(self.unit_numbers >= 0)]
        self._regressors = sparse.hstack([offsets, decays], format="csr")
        self._ridge = [OFFSET_RIDGE] * offsets.shape[1] + [DECAY_RIDGE] * decays.shape[1]
        self._is_pair = (np.diff(self.levels.indptr) == 2) & (self.levels.sum(axis=1) == 2)
        """A flag for each row of the form e_j + e_k."""

    def predict(self, observed: Array, related: Array) -> Prediction:
        """Returns the prediction from the `observed` contribution of each solved index.

        `related` is another measure of the same indices, which gives one of the other guesses.
        Both must be positive.
        """
        units = self._predict_units(observed)
        rows = np.exp(self._predict_rows(np.log(observed), np.log(related), np.log(units)))
        listed = rows[self.open_rows].sum() + units[self.open_units].sum()
        return Prediction(observed, rows, units, float(listed + self._unlisted_pairs(rows, units)))

    def _predict_units(self, observed: Array) -> Array:
        """Returns c(e_j) for each dimension, along the trend of the solved unit indices.

        The trend is the square of the parameter's size where sizes are known, and otherwise a
        fitted power of 1 / j. It passes through the mean of the weakest dimensions that are solved.
        It is kept between the least observed contribution and the largest of a unit index.
        """
        numbers, sizes = self.unit_numbers, self._sizes
        if sizes is None:
            log_size = -np.log(np.arange(1.0, len(numbers) + 1))
        else:
            log_size = np.log(np.maximum(sizes / (sizes.max() or 1), 1e-100))  # Avoids log 0.
        opened = np.flatnonzero(numbers >= 0)
        opened = opened[np.argsort(-log_size[opened], kind="stable")]
        x, y = log_size[opened], np.log(observed[numbers[opened]])
        power = _fitted_power(x, y) if sizes is None else 2.0
        offsets = (y - power * x)[last_quarter(len(x))]
        intercept = np.logaddexp.reduce(offsets) - np.log(len(offsets))
        units = np.exp(np.clip(intercept + power * log_size, np.log(observed.min()), y.max()))
        units[opened] = np.exp(y)
        return np.asarray(units)

    def _predict_rows(self, observed: Array, related: Array, units: Array) -> Array:
        """Returns log c(nu) for each row of the margin. The arguments are logarithms too.

        The other guesses are the geometric mean of the parents, the product of the unit indices
        c(0) prod_j (c(e_j) / c(0))^nu_j, and the product formula for the `related` measure. No
        index is predicted to contribute more than its largest parent.
        """
        cap = np.maximum.reduceat(observed[self.parent_mean.indices], self.parent_mean.indptr[:-1])
        guess = np.minimum(self.product_formula @ observed, cap)
        by_units = observed[0] + self.levels @ (units - observed[0])
        by_related = np.minimum(self.product_formula @ related, cap)
        gaps = np.transpose([self.parent_mean @ observed, by_units, by_related]) - guess[:, None]
        correction = self._regression(guess, np.clip(gaps, -MAX_LOG_GAP, MAX_LOG_GAP), observed)
        return np.asarray(np.minimum(guess + correction, cap))

    def _regression(self, guess: Array, gaps: Array, observed: Array) -> Array:
        """Fits `observed` - `guess` on the solved rows, and returns the fit for all rows.

        The fit is X b, with (X^T X + ridge) b = X^T misfit on the solved rows of the regressors X.
        """
        regressors = sparse.hstack([self._regressors, sparse.csr_array(gaps)], format="csr")
        solved = np.flatnonzero(self.numbers >= 0)
        X, misfit = regressors[solved], observed[self.numbers[solved]] - guess[solved]
        ridge = sparse.diags_array(np.array(self._ridge + [GUESS_RIDGE] * gaps.shape[1]))
        right_side = X.T @ np.clip(misfit, -MAX_LOG_MISFIT, MAX_LOG_MISFIT)
        return np.asarray(regressors @ spsolve((X.T @ X + ridge).tocsc(), right_side))

    def _unlisted_pairs(self, rows: Array, units: Array) -> float:
        """Returns the sum of c(e_j + e_k) over the pairs that have no row in the margin.

        They are taken to be the same multiple of c(e_j) c(e_k) as the listed, unsolved pairs are.
        """
        dimensions = self.levels[np.flatnonzero(self._is_pair)].indices.reshape(-1, 2)
        products = units[dimensions].prod(axis=1)
        unsolved = self.numbers[self._is_pair] < 0
        if not unsolved.any():
            return 0.0
        # The dot product is the sum of c(e_j) c(e_k) over all j < k.
        unlisted = max(units[1:] @ np.cumsum(units)[:-1] - products.sum(), 0)
        return float(unlisted * rows[self._is_pair][unsolved].sum() / products[unsolved].sum())


def _fitted_power(x: Array, y: Array) -> float:
    """Returns the slope of y over x, kept between 0 and `MAX_TREND_POWER`, or 0 for few points."""
    slope = np.polyfit(x, y, 1)[0] if len(x) >= MIN_TREND_DIMENSIONS else 0.0
    return float(min(max(slope, 0), MAX_TREND_POWER))


def last_quarter(count: int) -> slice:
    """Returns the slice of the last quarter of `count` dimensions, or of enough to show a trend."""
    return slice(-max(MIN_TREND_DIMENSIONS, count // 4), None)
