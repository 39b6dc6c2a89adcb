"""Predicts the contributions of unsolved indices from those of solved ones.

A product function obeys D(nu) = D(nu - e_j) D(nu - e_k) / D(nu - e_j - e_k) exactly. That is the
first guess. How the integrand departs from it is learnt from all solved indices, by a ridge
regression on logarithms with an offset for each pattern of levels and a decay for each dimension.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.quadrature.front import Front

# The ridge: how many examples it takes to be half believed.
PATTERN_RIDGE, DIMENSION_RIDGE, RIVAL_RIDGE = 2.0, 100.0, 10.0


@dataclass(frozen=True)
class Forecast:
    """Predicted contributions."""

    seen: Array
    """What it was made from: a number for each solved index."""
    rows: Array
    """For each row of the front, solved or not."""
    units: Array
    """For each e_j; what was seen, where it is solved."""
    unlisted: float
    """The sum over the pairs that have no row."""


class Forecaster:
    """Holds what the forecasts for one state of the front have in common."""

    def __init__(self, front: Front, sizes: Array | None) -> None:
        solved = len(front.grid.numbers)
        self._front, self._sizes = front, sizes
        self.numbers, patterns, self.costs = front.facts()
        self.levels = front.levels.frozen(front.grid.dim)
        self.extrapolation = front.extrapolation.frozen(solved)
        self.parents = front.parents.frozen(solved)
        count = len(patterns)
        offsets = sparse.csr_array((np.ones(count), patterns, np.arange(count + 1)))
        opened = self.levels[:, np.flatnonzero(front.unit_numbers >= 0)]
        self._effects = sparse.hstack([offsets, opened], format="csr")
        self._ridge = np.repeat(
            [PATTERN_RIDGE, DIMENSION_RIDGE], [offsets.shape[1], opened.shape[1]]
        )
        self._pairs = (np.diff(self.levels.indptr) == 2) & (self.levels.sum(axis=1) == 2)

    def __call__(self, seen: Array, related: Array) -> Forecast:
        """`seen` has a positive number per solved index; `related` may help to predict it."""
        units = predict_units(seen, self._front.unit_numbers, self._sizes)
        rows = np.exp(self._regress(np.log(seen), np.log(related), np.log(units)))
        return Forecast(seen, rows, units, self._unlisted(rows, units))

    def _regress(self, seen: Array, related: Array, units: Array) -> Array:
        guess = self.extrapolation @ seen
        largest = np.maximum.reduceat(seen[self.parents.indices], self.parents.indptr[:-1])
        guess = np.minimum(guess, largest)
        # Other guesses, which get as much say as they have earned.
        rivals = [
            self.parents @ seen,
            seen[0] + self.levels @ (units - seen[0]),
            np.minimum(self.extrapolation @ related, largest),
        ]
        # Clipped, so that a contribution that vanishes exactly does not dominate the fit.
        gaps = np.clip(np.transpose(rivals) - guess[:, None], -10, 10)
        features = sparse.hstack([self._effects, sparse.csr_array(gaps)], format="csr")
        known = np.flatnonzero(self.numbers >= 0)
        examples = features[known]
        surprise = np.clip(seen[self.numbers[known]] - guess[known], -20, 20)
        ridge = sparse.diags_array(np.append(self._ridge, [RIVAL_RIDGE] * len(rivals)))
        fit = spsolve((examples.T @ examples + ridge).tocsc(), examples.T @ surprise)
        return np.asarray(np.minimum(guess + features @ fit, largest))

    def _unlisted(self, rows: Array, units: Array) -> float:
        dimensions = self.levels[np.flatnonzero(self._pairs)].indices.reshape(-1, 2)
        products = units[dimensions].prod(axis=1)
        waiting = self.numbers[self._pairs] < 0
        if not waiting.any():
            return 0.0
        rest = units[1:] @ np.cumsum(units)[:-1] - products.sum()
        return float(max(rest, 0) * rows[self._pairs][waiting].sum() / products[waiting].sum())


def predict_units(seen: Array, numbers: Integers, sizes: Array | None) -> Array:
    """Carries the solved dimensions' contributions on to the others, along their trend."""
    # The trend is a power of the parameter's size, or of its position if sizes are unknown.
    rank = -np.log(np.arange(1.0, len(numbers) + 1))
    scale = rank if sizes is None else np.log(np.maximum(sizes / (sizes.max() or 1), 1e-100))
    opened = np.flatnonzero(numbers >= 0)
    opened = opened[np.argsort(-scale[opened], kind="stable")]
    x, y = scale[opened], np.log(seen[numbers[opened]])
    power = 2.0
    if sizes is None:
        power = 0.0 if len(x) < 4 else float(np.clip(np.polyfit(x, y, 1)[0], 0, 8))
    # Symmetry can silence every other dimension, so the last few are averaged, not the last taken.
    last = slice(-max(4, len(x) // 4), None)
    level = np.logaddexp.reduce((y - power * x)[last]) - np.log(len(x[last]))
    units = np.exp(np.clip(level + power * scale, np.log(seen.min()), y.max()))
    units[opened] = np.exp(y)
    return np.asarray(units)
