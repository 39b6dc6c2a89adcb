"""The error of a shared control that is optimal for a quadrature rule, and not for all of y.

Smaller rules have optimal controls of their own, the *replicate optima*. For each smaller rule k,
`search.py` takes a statistic S on that rule under both controls, and forms the difference

    D_k = S_k(replicate optimum k) - S_k(z).

These differences show how much S would change under the true optimum. For samples this is the
method of batch means. The allowances for bias and for outliers, and the estimate for adapted rules,
are our own heuristics; see "The shared control" in docs/method.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.quadrature.sampling import CONFIDENCE, SCRAMBLES


@dataclass(frozen=True)
class FixedRule:
    """A quadrature rule that no longer adapts: a row of `nodes` and a weight for each point y."""

    nodes: Nodes
    weights: Array

    @staticmethod
    def of_samples(samples: Nodes) -> "FixedRule":
        """Returns the rule that gives all samples the same weight."""
        return FixedRule(samples, np.full(samples.shape[0], 1 / samples.shape[0]))

    def split(self, antithetic_size: int) -> "ReplicateRules":
        """Splits samples into independent parts, which for quasi-Monte Carlo are its sequences.

        The samples go to the parts in turn, `antithetic_size` at a time, so pairs stay together.
        """
        part = np.arange(len(self.weights)) // antithetic_size % SCRAMBLES
        rules = [self.of_samples(self.nodes[np.flatnonzero(part == k)]) for k in np.unique(part)]
        return ReplicateRules(rules, _sampled_rule_error)

    def first(self, count: int) -> "FixedRule":
        """Returns the rule of the first `count` samples. One of unequal weights is not cut."""
        if len(self.weights) <= count or np.ptp(self.weights):
            return self
        return self.of_samples(self.nodes[:count])

    def moments(self, values: Array) -> Array:
        """Returns two rows: the mean and the standard deviation of each column of `values`."""
        shifted = values - values[0]  # A constant column then has exactly no variance.
        mean = self.weights @ shifted
        return np.array([values[0] + mean, np.sqrt(np.abs(self.weights @ (shifted - mean) ** 2))])


@dataclass(frozen=True)
class ReplicateRules:
    """The smaller rules of the replicate optima, and how an error follows from them."""

    rules: Sequence[FixedRule]
    error: Callable[[Array], Array]
    """Takes the differences, with D_k along the first axis, and returns the error of each entry."""


def _sampled_rule_error(differences: Array) -> Array:
    """Returns Student's confidence interval of the mean difference, plus two allowances."""
    count = len(differences)
    scatter = special.stdtrit(count - 1, (1 + CONFIDENCE) / 2) * differences.std(axis=0, ddof=1)
    # An optimum looks too good on its own samples, by a bias that falls as 1 / samples.
    bias = np.abs(differences.mean(axis=0)) / (count - 1)
    # Costs are skewed, and a few parts seldom show their tail, so one more outlier is allowed for.
    outlier = np.abs(differences - differences.mean(axis=0)).max(axis=0) / count
    return np.asarray(scatter / count**0.5 + bias + outlier)


def adapted_rule_error(differences: Array) -> Array:
    """Returns the error of an adapted rule, from its versions of a half and a quarter the solves.

    They give `differences[0]` and `differences[1]`, in that order. Both terms are about the error
    if that falls as 1 / sqrt(solves), and larger if it falls faster.
    """
    return np.asarray(np.maximum(2 * np.abs(differences[0]), np.abs(differences[1])))
