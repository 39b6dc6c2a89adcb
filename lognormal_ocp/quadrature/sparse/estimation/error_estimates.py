"""Estimates the errors of a sparse grid, for the run in `../adaptive.py`. It is our own heuristic.

Each error has an entry for each *channel*, which is one number of the integrand or a field's
sketch. A *slab* is a range of channels, and `rms` and `std` are a channel's root mean square and
standard deviation. The *chaos* is the grid's Hermite expansion. There are two steps.

`PredictedErrors` sums what the unsolved indices are predicted to add. `profits.py` predicts one
relative contribution per index for all channels together, and each channel gets a part of that sum,
by its share of the latest contributions. The *margin* is the indices that can be solved next.

`ValidatedErrors` raises these errors to what has been observed. The *residuals* are the differences
between the integrand and its chaos at validation nodes off the grid, and show what the grid has
overlooked. The *drift* of the moments over the latest batches shows where these converge less
regularly than predicted, as they do at a kink.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import MAX_NOISE_MULTIPLE, Array, Value, ratio
from lognormal_ocp.quadrature.sparse.estimation.prediction import Prediction, last_quarter
from lognormal_ocp.quadrature.sparse.estimation.profits import STD_WEIGHT, Profits
from lognormal_ocp.quadrature.sparse.surpluses import Contributions

type SlabParts = Callable[[Contributions], Array]
"""Returns one measure of a slab's contributions, in the shape (solved indices, channels)."""

MARGIN_SUM_FACTOR = 2.5
"""The safety factor on a sum over the margin, which is only the first layer of unsolved indices."""
EXHAUSTION_RATIO = 1e3
"""A rule is exhausted when the part past its top level is this many times all that it can reach."""
MAX_CHANNEL_GUESSES = 2**20
"""The most guesses, over rows times channels, that `_channel_guesses` holds in memory."""
EXPLAINED_RMS_RATIO = 3.0
"""A predicted L2 error explains a root mean square residual of up to this many times itself."""
EXPLAINED_NODE_RATIO = 10.0
"""A predicted L2 error explains a residual at one fixed node of up to this many times itself."""
VARIANCE_ERROR_FACTOR = 3.0
"""The safety factor on the error of the variance. Much of a heavy tail's variance lies in high
degrees, far behind the indices whose contributions are predicted."""
CHAOS_ERROR_FACTOR = 2.0
"""The safety factor on the L2 error, which lies largely in tails that validation seldom reaches."""
POOR_FIT_SHARE = 1 / 3
"""A residual of this share of the standard deviation points to a jump or to a far tail."""


class PredictedErrors:
    """The predicted errors for the grid's present state.

    The predictor has a *row* for each listed index, with its `numbers` in the grid (-1 if unsolved)
    and its `costs` in solves (0 if it is past the rule's top level); see `prediction.py`.
    """

    def __init__(self, profits: Profits) -> None:
        self.profits = profits
        self._surpluses, self._predictor = profits.surpluses, profits.predictor
        count = len(self._surpluses.grid.numbers)
        self._recent = slice(max(1, min(count // 2, count - 3)), None)
        """The later half of the solved indices, or the last three, but never the root. The next
        indices are most like them."""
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

    def _for_all_slabs(self, parts: SlabParts, prediction: Prediction, power: int) -> Array:
        """Returns `_unsolved` for all channels, with `parts` that scale as psi to this `power`."""
        scale, slabs = self._surpluses.rms**power, self._surpluses.contributions()
        return np.hstack([self._unsolved(parts(s), prediction, scale[s.channels]) for s in slabs])

    def _unsolved(
        self, parts: Array, prediction: Prediction, scale: Array, safety: Value = MARGIN_SUM_FACTOR
    ) -> Array:
        """Returns, for each channel, the sum that its `parts` would have over the unsolved indices.

        `parts` has the shape (solved indices, channels), and `prediction` is relative to `scale`.
        """
        # A channel's share is the sum of its latest parts, over that of all channels together.
        # The latter sum is the predicted one or the observed one, whichever is less.
        fitted, numbers = prediction.observed.copy(), self._predictor.numbers
        fitted[numbers[numbers >= 0]] = prediction.rows[numbers >= 0]
        recent_total = min(fitted[self._recent].sum(), prediction.observed[self._recent].sum())
        unsolved = parts[self._recent].sum(axis=0) / recent_total * prediction.total
        if self._surpluses.layout.channel_count > 1:
            # While the grid is refined for other channels, one has no recent share, yet an error.
            guesses = self._channel_guesses(ratio(parts, scale), prediction)
            unsolved = np.maximum(unsolved, scale * guesses)
        return np.asarray(safety * unsolved + self._last_steps @ parts)

    def _channel_guesses(self, relative_parts: Array, prediction: Prediction) -> Array:
        """Returns each channel's sum over the candidates, by the product formula on its own parts.

        No guess may exceed the mean of its parents, or the prediction for all channels together.
        The unit indices count by the channel's share of those that were solved last. Where memory
        does not allow all rows, those with the largest predictions count. The floor avoids log 0.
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


class ValidatedErrors:
    """The errors that a run reports for the grid's present state.

    Attributes:
        predicted: The errors before validation.
        residual: The L2 error of the chaos, as the random validation nodes measure it.
        unexplained: The part of the residuals that is too large for the prediction to be right.
        of_chaos: The L2 error of the chaos.
        of_mean: The error of the mean.
    """

    def __init__(self, profits: Profits) -> None:
        self.predicted = predicted = PredictedErrors(profits)
        self._surpluses = surpluses = profits.surpluses
        mean_drift, self._std_drift = surpluses.drifts()
        validation, norms = surpluses.validation, surpluses.layout.norms
        signed, weights = validation.residuals(surpluses.coefficients), validation.weights
        # The random nodes' importance weights are 1 on average, and the fixed nodes have 0. If a
        # few nodes all lie in the tails, their small weights must not be scaled up to stand for
        # all y.
        shares = weights / max(weights.sum(), validation.random_count / 2, 1e-300)
        sizes = norms(signed)  # The shape is (validation nodes, channels).
        self.residual: Array = np.sqrt(shares @ sizes**2)
        self._poor_fit = np.minimum(ratio(self.residual, POOR_FIT_SHARE * surpluses.std), 1) ** 3
        """A number from 0 for a good fit to 1 for a poor one. The cube is a heuristic."""
        self.unexplained = self._unexplained(sizes[weights == 0].max(axis=0, initial=0))
        self.of_chaos: Array = np.maximum(predicted.of_chaos, self.residual)
        # The mean residual estimates the error of the mean, here with two standard errors added.
        # It counts only for a poor fit, as the residuals of a smooth function average out.
        bias = norms(shares @ signed) + 2 * np.sqrt(shares**2 @ sizes**2)
        observed = np.maximum(mean_drift, self._poor_fit * bias)
        self.of_mean: Array = np.maximum(predicted.of_mean, observed) + self.unexplained

    def _unexplained(self, fixed_residual: Array) -> Array:
        """Returns the excess of `residual`, or the residual at the fixed nodes if that is gross."""
        expected = self.predicted.of_chaos
        allowed_ratio = EXPLAINED_RMS_RATIO * (1 - self._poor_fit / 2)  # A poor fit explains half.
        noise = MAX_NOISE_MULTIPLE * self._surpluses.traits.noise * self._surpluses.rms
        explained = np.maximum(allowed_ratio * expected, noise)
        excess = np.sqrt(np.maximum(self.residual**2 - explained**2, 0))
        is_gross = fixed_residual > np.maximum(EXPLAINED_NODE_RATIO * expected, explained)
        return np.asarray(np.maximum(excess, fixed_residual * is_gross))

    @property
    def of_std(self) -> Array:
        """The error of the standard deviation."""
        std = self._surpluses.std
        of_variance = np.maximum(self.predicted.of_variance, self.of_chaos**2)
        # The first-order formula overstates an error that is as large as std, so it is capped.
        linear = VARIANCE_ERROR_FACTOR * np.minimum(ratio(of_variance, 2 * std), std)
        added = CHAOS_ERROR_FACTOR * self.unexplained + self._surpluses.noise_in_mean
        return np.asarray(np.maximum(linear, self._std_drift) + added)

    @property
    def of_goal(self) -> Array:
        """The error that a tolerance bounds.

        For the goal "moments" it is the error of the mean, plus a term for the standard deviation.
        For "surrogate" it is the L2 error of the chaos, and at least the error of the mean.
        """
        if self.predicted.profits.goal == "surrogate":
            return np.maximum(CHAOS_ERROR_FACTOR * self.of_chaos, self.of_mean)
        observed = STD_WEIGHT * ratio(self.residual**2, self._surpluses.std)
        return np.asarray(self.of_mean + np.maximum(self.predicted.of_std_terms, observed))
