"""The other side of the seam: a method proposes batches of nodes, and is told their values.

It neither solves nor decides when the work is done; `study/driver.py` does both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Nodes, Output, Traits
from lognormal_ocp.quadrature.chaos import Chaos

Stopped = Literal["max_solves", "tolerance", "max_indices", "rule_exhausted", "interrupted"]
type Reduce = Callable[[Callable[[Array], Array]], Array]
"""Applies a function, which treats each column alone, to one output's values at all nodes."""


class Method(Protocol):
    """The settings of a way to integrate."""

    @property
    def max_solves(self) -> int: ...

    @property
    def tolerance(self) -> float | None: ...

    def start(self, traits: Traits, /) -> "Run":
        """A new run. It must propose the same nodes on every rank."""


class Run(ABC):
    """One run of a method. `values` has a row for each node that has been solved."""

    stopped: Stopped = "max_solves"
    """The reason, once there is no batch that fits."""
    growth = 0.0
    """The share by which the solves have to grow before another error is worth its cost."""

    def __init__(self, traits: Traits) -> None:
        self.traits = traits
        self.values: Array = np.empty((0, traits.layout.summary_width))
        self._batches: list[Nodes] = []

    @abstractmethod
    def propose(self, room: int) -> Array | Nodes | None:
        """The next batch, with a row per node. One that is empty, or over `room`, ends the run."""

    def accept(self, nodes: Nodes, values: Array) -> None:
        """Takes the values of the batch that was proposed last."""
        self.values = np.vstack([self.values, values])
        self._batches.append(nodes)

    def nodes(self) -> Nodes:
        """One for each row of `values`."""
        return sparse.vstack(self._batches, format="csr")

    @abstractmethod
    def weights(self) -> Array:
        """One for each row of `values`."""

    @abstractmethod
    def error(self) -> Array:
        """The estimated error of the mean, for each column of `values` or for each channel."""

    def mean(self) -> Array:
        """One for each column of `values`."""
        return np.asarray(self.moments(self.values)[0])

    def moments(self, values: Array) -> Array:
        """Two rows: the mean and the variance of each column of any values at the nodes."""
        mean = self.weights() @ values
        return np.array([mean, self.weights() @ (values - mean) ** 2])

    def target(self, error: Array) -> tuple[Array, Array]:
        """For each channel, the error that a tolerance bounds, and what it is relative to."""
        layout, (mean, variance) = self.traits.layout, self.moments(self.values)
        return error, yardstick(layout.norms(mean), np.sqrt(layout.per_channel(mean**2 + variance)))

    def exhausted(self) -> bool:
        """Whether the nodes that are left could hardly lower the error."""
        return False

    def chaos(self, output: Output, reduce: Reduce) -> Chaos | None:
        """The polynomial expansion of an output, if the method has one."""
        return None


def yardstick(mean: Array, root_mean_square: Array) -> Array:
    """What a relative tolerance refers to: the size of the mean, unless that is next to zero."""
    return np.maximum(mean, root_mean_square / 10)
