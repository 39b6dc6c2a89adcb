"""Predicts the contributions of unsolved indices from those of solved ones.

A product function obeys D(nu) = D(nu - e_j) D(nu - e_k) / D(nu - e_j - e_k) exactly. That is the
first guess. How the integrand departs from it is learnt from all solved indices, by a ridge
regression on logarithms with an offset for each pattern of levels and a decay for each dimension.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.quadrature.sparse.margin import Margin

PATTERN_RIDGE, DIMENSION_RIDGE, RIVAL_RIDGE = 2.0, 100.0, 10.0
"""How many examples it takes for an effect to be half believed."""
MOST_GAP, MOST_SURPRISE = 10, 20
"""Limits on logarithms, so that a contribution that vanishes exactly does not dominate the fit."""
FEW_DIMENSIONS = 4
"""The fewest that show a trend. Symmetry can silence every other one, so the last will not do."""
MOST_POWER = 8
"""A steeper trend comes from idle dimensions, and would hide all behind them."""


@dataclass(frozen=True)
class Forecast:
    seen: Array
    """What it was made from: a contribution for each solved index."""
    rows: Array
    """For each row of the margin, solved or not."""
    units: Array
    """For each e_j; what was seen, where it is solved."""
    total: float
    """The sum over all candidates, and over the pairs that have no row."""


class Forecaster:
    """For one state of the margin. Its *candidates* are `open_rows`, and then `open_units`."""

    def __init__(self, margin: Margin, sizes: Array | None) -> None:
        solved = len(margin.grid.numbers)
        self.unit_numbers, self._sizes = margin.unit_numbers, sizes
        self.numbers, patterns, self.costs = margin.facts()
        self.open_rows = np.flatnonzero((self.numbers < 0) & (self.costs > 0))
        self.open_units = np.flatnonzero(self.unit_numbers < 0)
        self.levels = margin.levels.frozen(margin.grid.dim)
        self.extrapolation = margin.extrapolation.frozen(solved)
        self.parents = margin.parents.frozen(solved)
        offsets = sparse.csr_array((np.ones(len(patterns)), patterns, np.arange(len(patterns) + 1)))
        decays = self.levels[:, np.flatnonzero(self.unit_numbers >= 0)]
        self._effects = sparse.hstack([offsets, decays], format="csr")
        self._ridge = [PATTERN_RIDGE] * offsets.shape[1] + [DIMENSION_RIDGE] * decays.shape[1]
        self._pairs = (np.diff(self.levels.indptr) == 2) & (self.levels.sum(axis=1) == 2)

    def __call__(self, seen: Array, related: Array) -> Forecast:
        """`seen` has a positive number per solved index; `related` may help to predict it."""
        units = predict_units(seen, self.unit_numbers, self._sizes)
        rows = np.exp(self._predict_rows(np.log(seen), np.log(related), np.log(units)))
        listed = rows[self.open_rows].sum() + units[self.open_units].sum()
        return Forecast(seen, rows, units, float(listed + self._unlisted_pairs(rows, units)))

    def _predict_rows(self, seen: Array, related: Array, units: Array) -> Array:
        """In logarithms. No index is expected to contribute more than its largest parent."""
        cap = np.maximum.reduceat(seen[self.parents.indices], self.parents.indptr[:-1])
        guess = np.minimum(self.extrapolation @ seen, cap)
        like_parents, like_units = self.parents @ seen, seen[0] + self.levels @ (units - seen[0])
        rivals = [like_parents, like_units, np.minimum(self.extrapolation @ related, cap)]
        gaps = np.clip(np.transpose(rivals) - guess[:, None], -MOST_GAP, MOST_GAP)
        return np.asarray(np.minimum(guess + self._correction(guess, gaps, seen), cap))

    def _correction(self, guess: Array, gaps: Array, seen: Array) -> Array:
        """Ridge regression of how the solved rows differ from their guess. Rivals earn a say."""
        features = sparse.hstack([self._effects, sparse.csr_array(gaps)], format="csr")
        known = np.flatnonzero(self.numbers >= 0)
        examples, surprise = features[known], seen[self.numbers[known]] - guess[known]
        ridge = sparse.diags_array(np.array(self._ridge + [RIVAL_RIDGE] * gaps.shape[1]))
        right = examples.T @ np.clip(surprise, -MOST_SURPRISE, MOST_SURPRISE)
        return np.asarray(features @ spsolve((examples.T @ examples + ridge).tocsc(), right))

    def _unlisted_pairs(self, rows: Array, units: Array) -> float:
        """Their sum, if they go with the product of their units as the listed candidates do."""
        dimensions = self.levels[np.flatnonzero(self._pairs)].indices.reshape(-1, 2)
        products = units[dimensions].prod(axis=1)
        waiting = self.numbers[self._pairs] < 0
        if not waiting.any():
            return 0.0
        rest = units[1:] @ np.cumsum(units)[:-1] - products.sum()
        return float(max(rest, 0) * rows[self._pairs][waiting].sum() / products[waiting].sum())


def predict_units(seen: Array, numbers: Integers, sizes: Array | None) -> Array:
    """Carries the solved dimensions' contributions on to the others, along their trend."""
    # The trend is the square of the parameter's size, or else a fitted power of its position.
    rank = -np.log(np.arange(1.0, len(numbers) + 1))
    scale = rank if sizes is None else np.log(np.maximum(sizes / (sizes.max() or 1), 1e-100))
    opened = np.flatnonzero(numbers >= 0)
    opened = opened[np.argsort(-scale[opened], kind="stable")]
    x, y = scale[opened], np.log(seen[numbers[opened]])
    power = _slope(x, y) if sizes is None else 2.0
    offsets = last_quarter(y - power * x)
    level = np.logaddexp.reduce(offsets) - np.log(len(offsets))
    units = np.exp(np.clip(level + power * scale, np.log(seen.min()), y.max()))
    units[opened] = np.exp(y)
    return np.asarray(units)


def _slope(x: Array, y: Array) -> float:
    return 0.0 if len(x) < FEW_DIMENSIONS else min(max(np.polyfit(x, y, 1)[0], 0), MOST_POWER)


def last_quarter[T: Array | Integers](dimensions: T) -> T:
    return cast(T, dimensions[-max(FEW_DIMENSIONS, len(dimensions) // 4) :])
