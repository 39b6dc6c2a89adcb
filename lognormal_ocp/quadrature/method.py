"""The other side of the seam: what a method of integration is, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Integrand, Nodes


class Rule(Protocol):
    """A finished rule. `values` have a row for each of its nodes, in the order of evaluation."""

    @property
    def nodes(self) -> Nodes: ...

    @property
    def weights(self) -> Array: ...

    def moments(self, values: Array) -> Array:
        """Two rows: the mean and the variance of each column."""


class Expanding(Protocol):
    """A rule that also gives a polynomial expansion."""

    def coefficients(self, values: Array) -> Array: ...

    def chaos(self, coefficients: Array, gram: sparse.csr_array | None) -> Any: ...


@dataclass(frozen=True)
class Step:
    """Where a method stands after a batch."""

    solves: int
    mean: Array
    """One entry per column of the head."""
    error: Array
    """One entry per channel."""


def yardstick(mean: Array, root_mean_square: Array) -> Array:
    """What a relative tolerance refers to: the size of the mean, unless that is next to zero."""
    return np.maximum(mean, root_mean_square / 10)


@dataclass(frozen=True)
class Outcome:
    rule: Rule
    heads: Array
    last: Step
    stopped: str
    expansion: Expanding | None = None


class Method(Protocol):
    @property
    def max_solves(self) -> int: ...

    @property
    def tolerance(self) -> float | None: ...

    @property
    def _expands_fields(self) -> bool: ...

    def _first_node(self, dim: int) -> Array: ...

    def _run(self, integrand: Integrand, on_step: Callable[[Step], None]) -> Outcome: ...
