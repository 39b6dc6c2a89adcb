"""What estimators need beyond moments: an event's probability, and warnings about thin tails.

An event, such as Q > 3, is a jump in y, which no polynomial fits. So a sparse rule integrates the
smooth Q, and the probability is found by sampling its polynomial chaos expansion, the *chaos*.
`quadrature/tails.py` draws those samples. An *output* is a named part of an integrand's value.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lognormal_ocp.errors import warn
from lognormal_ocp.integrand import Array, Output
from lognormal_ocp.quadrature import tails
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.quadrature.method import tolerance_scale
from lognormal_ocp.study import reporting
from lognormal_ocp.study.statistics import Statistics

MIN_TAIL_SAMPLES = 10
"""With fewer samples in a tail, its statistics describe those samples and not the distribution."""


class ChaosProbability:
    """The probability of an output's event during a run. `chaos` gives the present expansion."""

    def __init__(self, output: Output, chaos: Callable[[Output], Chaos | None]) -> None:
        self._output = output
        self._chaos = chaos
        self.norm = partial(norm_of, output)
        self._sampled = tails.Probability(np.empty(0), 0.0, np.inf, np.inf)
        """The latest estimate. Its error is its `scatter` from sampling, plus its `sensitivity`
        times the chaos's error. A scatter of 0 means that nothing has been sampled yet."""
        self._chaos_error = np.inf
        """The L2 error that the chaos had when it was last sampled."""

    def update(self, chaos_error: float) -> tails.Probability:
        """Returns the probability, now that the chaos has this L2 error.

        Sampling is costly. So once done, it is repeated only if that error has doubled, or if it
        has halved and was a noticeable part of the probability's error. The factors are heuristics.
        """
        mattered = self._sampled.sensitivity * self._chaos_error > self._sampled.scatter / 4
        is_better = chaos_error < self._chaos_error / 2 and mattered
        if is_better or chaos_error > 2 * self._chaos_error or not self._sampled.scatter:
            chaos, event = self._chaos(self._output), self._output.event
            assert chaos and event
            self._sampled = tails.probability(chaos, event, chaos_error, self.norm)
            self._chaos_error = chaos_error
        return self._sampled

    def scale(self) -> Array:
        """Returns what a tolerance is relative to. A probability of 0 may be up to its error."""
        root_mean_square = self.norm(np.sqrt(self._sampled.mean)) or self._sampled.error**0.5
        return tolerance_scale(np.array(self.norm(self._sampled.mean)), np.array(root_mean_square))

    def statistics(self, error: float) -> Statistics:
        """Returns the statistics of the event's indicator, whose mean p has this `error`."""
        p = self._sampled.mean
        variance = p * (1 - p)
        pointwise_error = error / self.norm(np.ones_like(p))
        # This is the error of the standard deviation sqrt(p (1 - p)).
        std_error = self.norm(np.sqrt(variance + pointwise_error) - np.sqrt(variance))
        return reporting.statistics_of(self._output, p, variance, error, std_error)


def norm_of(output: Output, values: Array) -> float:
    """Returns the norm of an output's flat values. That of a field comes from its Gram matrix."""
    return float(np.sqrt(values @ (output.gram() @ values if output.gram else values)))


def warn_of_far_quantile(output: Output, samples: int) -> None:
    """Warns if too few of the samples lie beyond the output's furthest quantile."""
    share = min(min(probability, 1 - probability) for probability in output.quantiles)
    warn_of_thin_tail(share, samples, "its furthest quantile", prefix=f"{output.name}: ")


def warn_of_thin_tail(
    share: float, count: int, subject: str, needed: int = MIN_TAIL_SAMPLES, prefix: str = ""
) -> None:
    """Warns if a tail with this `share` of `count` samples has fewer of them than are `needed`."""
    if share * count < needed - 1e-9:  # The margin allows for rounding, as in 1 - 0.9.
        warn(
            f"{prefix}too few samples in the tail: {subject} has {share * count:.2g} of {count} "
            f"there; raise max_solves to at least {needed / share:.0f}"
        )
