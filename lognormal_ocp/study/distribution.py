"""What a level has to know of its outputs beyond their moments: events and quantiles."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import Array, Output
from lognormal_ocp.quadrature import tails
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.quadrature.method import Run, tolerance_scale

LEAST_TAIL = 10
"""With fewer samples in a tail, what is said of it is that of the sample and little else."""


class ChaosProbability:
    """The probability of an event that is looked for in an output's chaos."""

    def __init__(self, output: Output, chaos: Callable[[], Chaos | None]) -> None:
        self._output, self._chaos = output, chaos
        self._norm = partial(norm_of, output)
        self.found = tails.Probability(np.empty(0), 0.0, np.inf, np.inf)
        self._doubt = np.inf

    def update(self, doubt: float) -> None:
        """Samples are dear, so they are drawn again only if the chaos's error has changed much."""
        is_better = (
            doubt < self._doubt / 2
            and self.found.sensitivity * self._doubt > self.found.scatter / 4
        )
        if is_better or doubt > 2 * self._doubt or not self.found.scatter:
            chaos, event = self._chaos(), self._output.event
            assert chaos
            assert event
            self.found, self._doubt = tails.probability(chaos, event, doubt, self._norm), doubt

    @property
    def size(self) -> float:
        return self._norm(self.found.mean)

    @property
    def scale(self) -> Array:
        """What a tolerance refers to. A probability of 0 may be as large as its error."""
        root = self._norm(np.sqrt(self.found.mean)) or self.found.error**0.5
        return tolerance_scale(np.array(self.size), np.array(root))

    def std_error(self, error: float) -> float:
        """That of the spread sqrt(p (1 - p)), if p has this `error`."""
        p = self.found.mean
        variance, unit = p * (1 - p), self._norm(np.ones_like(p))
        return self._norm(np.sqrt(variance + error / unit) - np.sqrt(variance))


def norm_of(output: Output, values: Array) -> float:
    return float(np.sqrt(values @ (output.gram() @ values if output.gram else values)))


def quantiles(
    output: Output, run: Run, values: Array, chaos: Chaos | None, doubt: float
) -> tuple[Array, Array]:
    """With their errors: of the `chaos`, whose L2 error is `doubt`, or else of the `values`."""
    levels, weights = np.array(output.quantiles), np.asarray(run.weights())
    if chaos:
        return tails.chaos_quantiles(chaos, levels, doubt)
    if weights.min() < 0:
        raise InputError(f"quantities.{output.name}.quantiles: need positive weights, or a chaos")
    warn_of_thin_tail(output, len(values))
    return tails.sample_quantiles(values, weights, levels)


def warn_of_thin_tail(output: Output, samples: int) -> None:
    """Warns if too few of the samples lie beyond the output's furthest quantile."""
    share = min(min(level, 1 - level) for level in output.quantiles)
    if share * samples < LEAST_TAIL - 1e-9:
        warn(f"{output.name}: {too_few(share, samples, 'its furthest quantile')}")


def too_few(share: float, count: int, subject: str, least: int = LEAST_TAIL) -> str:
    return (
        f"too few samples in the tail: {subject} has {share * count:.2g} of {count} there; "
        f"raise max_solves to at least {least / share:.0f}"
    )
