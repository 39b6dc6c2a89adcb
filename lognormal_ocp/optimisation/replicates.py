"""How far a shared control is uncertain, because it is optimal for a rule and not for all of y.

Smaller rules have optimal controls of their own, the *rivals*. What a quantity gains under each of
them, on that same small rule, tells what it would gain under the true optimum.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.quadrature.sampling import CONFIDENCE, SCRAMBLES


@dataclass(frozen=True)
class FixedRule:
    nodes: Nodes
    weights: Array

    def first(self, count: int) -> "FixedRule":
        """A sample's first nodes. Any other rule stays whole."""
        if len(self.weights) <= count or np.ptp(self.weights):
            return self
        return FixedRule(self.nodes[:count], np.full(count, 1 / count))

    def moments(self, values: Array) -> Array:
        """Two rows: the mean and the standard deviation of each column."""
        shifted = values - values[0]
        mean = self.weights @ shifted
        return np.array([values[0] + mean, np.sqrt(np.abs(self.weights @ (shifted - mean) ** 2))])


class ReplicateRules(ABC):
    def __init__(self, rules: Sequence[FixedRule]) -> None:
        self.rules = rules

    @abstractmethod
    def error(self, gains: Array) -> Array:
        """From a row for each of the `rules`: what the gain under the true optimum may be."""


class SampleParts(ReplicateRules):
    """Of a sample. Their controls scatter independently, as the sample's own does."""

    def __init__(self, sample: FixedRule, together: int) -> None:
        """So many consecutive nodes stay `together`; they are dealt to the parts in turns."""
        part = np.arange(len(sample.weights)) // together % SCRAMBLES
        rows = [np.flatnonzero(part == number) for number in np.unique(part)]
        super().__init__([FixedRule(sample.nodes[i], np.full(len(i), 1 / len(i))) for i in rows])

    def error(self, gains: Array) -> Array:
        count = len(gains)
        scatter = special.stdtrit(count - 1, (1 + CONFIDENCE) / 2) * gains.std(axis=0, ddof=1)
        # An optimum flatters its own sample, by an amount that falls as 1 / samples.
        bias = np.abs(gains.mean(axis=0)) / (count - 1)
        # Costs are skewed, and a few parts seldom show their tail: allow for one more outlier.
        outlier = np.abs(gains - gains.mean(axis=0)).max(axis=0) / count
        return np.asarray(scatter / count**0.5 + bias + outlier)


class CoarserRules(ReplicateRules):
    """The same adapted rule at a half and at a quarter of its solves."""

    SHARES = (2, 4)

    def error(self, gains: Array) -> Array:
        # Both are about the error if it falls as 1 / sqrt(solves), and more if it falls faster.
        return np.asarray(np.maximum(2 * np.abs(gains[0]), np.abs(gains[1])))
