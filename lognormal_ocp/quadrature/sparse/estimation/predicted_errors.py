"""Estimates the errors of a sparse grid by summing what its unsolved indices are predicted to add.

This is our own heuristic. `profits.py` predicts one relative contribution per index for all
*channels* together, which are the single numbers and the field sketches of the integrand. Each
channel gets a part of that sum, by its share of the latest contributions. `validated_errors.py`
then checks these estimates against values off the grid.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import Array, Value, ratio
from lognormal_ocp.quadrature.sparse.estimation.prediction import Prediction, last_quarter
from lognormal_ocp.quadrature.sparse.estimation.profits import Profits
from lognormal_ocp.quadrature.sparse.surpluses import Contributions

MARGIN_SUM_FACTOR = 2.5
"""The safety factor on a sum over the margin, which is only the first layer of unsolved indices."""
EXHAUSTION_RATIO = 1e3
"""A rule is exhausted when the part past its top level is this many times all that it can reach."""
MAX_CHANNEL_GUESSES = 2**20
"""The most guesses, over rows times channels, that `_channel_guesses` holds in memory."""


class PredictedErrors:
    """The predicted errors for the grid's present state. Each has an entry for each channel."""

    def __init__(self, profits: Profits) -> None:
        self.profits = profits
        self._surpluses, self._predictor = profits.surpluses, profits.predictor
        count = len(self._surpluses.grid.numbers)
        self._recent = slice(max(1, min(count // 2, count - 3)), None)
        """The later half of the solved indices, and at least three. The next are most like them."""
        self._last_steps = self._predictor.parent_mean[self._predictor.costs == 0].sum(axis=0)
        """A weight for each solved index that has children past the rule's top level. No prediction
        for those can be checked, so their parents' contributions stand for all that lies there."""
        errors = [self._mean_error(slab) for slab in self._surpluses.contributions()]
        self.of_mean: Array = np.hstack(errors) + self._surpluses.noise_in_mean
        """The error of the mean, including the noise of the values."""
        squares = self._for_all_slabs(lambda slab: slab.squared_norms, profits.for_chaos, power=2)
        self.of_chaos: Array = squares**0.5 + self._surpluses.noise_in_mean
        """The L2 error of the Hermite expansion, from the omitted terms as in the paper's (3.8)."""

    @cached_property
    def of_variance(self) -> Array:
        """The error of the variance."""
        return self._for_all_slabs(lambda slab: slab.to_variance, self.profits.for_moments, power=2)

    @cached_property
    def of_std_terms(self) -> Array:
        """The sum of `Profits.std_terms` over the unsolved indices."""
        return self._for_all_slabs(self.profits.std_terms, self.profits.for_moments, power=1)

    def is_past_top_level(self) -> bool:
        """Returns whether nearly all of the error lies in levels that the rule does not have."""
        prediction = self.profits.for_goal
        return bool(self._last_steps @ prediction.observed > EXHAUSTION_RATIO * prediction.total)

    def _mean_error(self, slab: Contributions) -> Array:
        """Returns the error of the mean in one slab of channels.

        Where the latest contributions have cancelled each other, the unsolved ones are expected to
        cancel too. So the safety factor grows from 1 with the share that has not cancelled.
        """
        layout, channels = self._surpluses.layout, slab.channels
        signed = self._surpluses.to_mean.array[self._recent, layout.columns_of(channels)]
        net, gross = layout.norms(signed.sum(0), channels), slab.to_mean[self._recent].sum(0)
        safety = 1 + MARGIN_SUM_FACTOR * np.minimum(ratio(net, gross), 1)
        rms = self._surpluses.rms[channels]
        return self._unsolved(slab.to_mean, self.profits.for_moments, rms, safety)

    def _for_all_slabs(
        self, parts: Callable[[Contributions], Array], prediction: Prediction, power: int
    ) -> Array:
        """Returns `_unsolved` for all channels, with `parts` that scale as psi to this `power`."""
        scale, slabs = self._surpluses.rms**power, self._surpluses.contributions()
        return np.hstack([self._unsolved(parts(s), prediction, scale[s.channels]) for s in slabs])

    def _unsolved(
        self, parts: Array, prediction: Prediction, scale: Array, safety: Value = MARGIN_SUM_FACTOR
    ) -> Array:
        """Returns, for each channel, the sum that its `parts` would have over the unsolved indices.

        `parts` has the shape (solved indices, channels), and `prediction` is relative to `scale`.
        """
        unsolved = self._recent_share(parts, prediction) * prediction.total
        if self._surpluses.layout.channel_count > 1:
            # While the grid is refined for other channels, one has no recent share, yet an error.
            guesses = self._channel_guesses(ratio(parts, scale), prediction)
            unsolved = np.maximum(unsolved, scale * guesses)
        return np.asarray(safety * unsolved + self._last_steps @ parts)

    def _recent_share(self, parts: Array, prediction: Prediction) -> Array:
        """Returns the sum of each channel's latest `parts`, over that of all channels together.

        The latter sum is the predicted one or the observed one, whichever is less.
        """
        fitted, numbers = prediction.observed.copy(), self._predictor.numbers
        fitted[numbers[numbers >= 0]] = prediction.rows[numbers >= 0]
        total = min(fitted[self._recent].sum(), prediction.observed[self._recent].sum())
        return np.asarray(parts[self._recent].sum(axis=0) / total)

    def _channel_guesses(self, relative_parts: Array, prediction: Prediction) -> Array:
        """Returns each channel's sum over the candidates, by the product formula on its own parts.

        No guess may exceed the mean of its parents, or the prediction for all channels together.
        The unit indices count by the channel's share of those that were solved last.
        """
        predictor, observed = self._predictor, np.maximum(relative_parts, 1e-60)
        rows = predictor.open_rows[np.argsort(-prediction.rows[predictor.open_rows])]
        rows = rows[: MAX_CHANNEL_GUESSES // observed.shape[1]]
        guesses = np.exp(predictor.product_formula[rows] @ np.log(observed))
        caps = np.minimum(predictor.parent_mean[rows] @ observed, prediction.rows[rows, None])
        solved_units = np.sort(predictor.unit_numbers[predictor.unit_numbers >= 0])
        last = solved_units[last_quarter(len(solved_units))]
        share = observed[last].sum(axis=0) / prediction.observed[last].sum()
        units = share * prediction.units[predictor.open_units].sum()
        return np.asarray(np.minimum(guesses, caps).sum(axis=0) + units)
