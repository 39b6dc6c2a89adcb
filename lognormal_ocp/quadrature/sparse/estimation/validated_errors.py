"""The errors that a sparse run reports: the predicted ones, raised to what has been observed.

This is our own heuristic, and it uses two observations. The *residuals* are the differences between
the integrand and its chaos (its Hermite expansion) at validation nodes off the grid. They show what
the grid has overlooked. The *drift* of the moments over the latest batches shows where these
converge less regularly than predicted, as they do at a kink. `../adaptive.py` asks for the errors.
"""

import numpy as np

from lognormal_ocp.integrand import MAX_NOISE_MULTIPLE, Array, ratio
from lognormal_ocp.quadrature.sparse.estimation.predicted_errors import PredictedErrors
from lognormal_ocp.quadrature.sparse.estimation.profits import STD_WEIGHT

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


class ValidatedErrors:
    """The error estimates for the grid's present state.

    Each has an entry for each *channel*, which is one number of the integrand or a field's sketch.

    Attributes:
        residual: The L2 error of the chaos, as the random validation nodes measure it.
        unexplained: The part of the residuals that is too large for the prediction to be right.
        of_chaos: The L2 error of the chaos.
        of_mean: The error of the mean.
    """

    def __init__(self, predicted: PredictedErrors) -> None:
        self.predicted = predicted
        self._surpluses = surpluses = predicted.profits.surpluses
        mean_drift, self._std_drift = surpluses.drifts()
        validation, norms = surpluses.validation, surpluses.layout.norms
        signed, weights = validation.residuals(surpluses.coefficients), validation.weights
        # The weights are 1 on average. If a few nodes all lie in the tails, their weights are
        # small, and must not be scaled up to stand for all y.
        shares = weights / max(weights.sum(), validation.random_count / 2, 1e-300)
        sizes = norms(signed)
        self.residual: Array = np.sqrt(shares @ sizes**2)
        self._poor_fit = np.minimum(ratio(self.residual, POOR_FIT_SHARE * surpluses.std), 1) ** 3
        """A number from 0 for a good fit to 1 for a poor one."""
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
