"""The other side of the seam: a method proposes batches of nodes, and is told their values.

It neither solves nor decides when the work is done; `study/driver.py` does both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, Protocol, cast

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Flags, Nodes, Output, Traits, ratio
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.quadrature.indices import IndexSets

Stopped = Literal[
    "max_solves", "tolerance", "max_indices", "max_levels", "rule_exhausted", "interrupted"
]
type Reduce = Callable[[Callable[[Array], Array]], Array]
"""Applies a function, which treats each column alone, to one field's values at all nodes."""

RARE_EVENT_SOLVES = 2**17
"""For so many nodes, a quantity that has not varied yet is taken for a rare event."""


class Method(Protocol):
    """A way to integrate: any object with these three members. See `Run` for the other half.

    Attributes:
        max_solves: The budget, which the driver keeps.
        tolerance: The relative error at which the driver stops, or None.

    Example:
        >>> import lognormal_ocp as lo
        >>> class Quick:
        ...     max_solves, tolerance = 128, None
        ...
        ...     def start(self, traits):
        ...         kind = lo.SparseQuadrature if traits.dim < 10 else lo.MonteCarlo
        ...         return kind().start(traits)
        >>> lo.integrate(sum, 20, Quick()).solves
        128
    """

    @property
    def max_solves(self) -> int:
        """The most nodes of a run."""

    @property
    def tolerance(self) -> float | None:
        """The relative error that is good enough."""

    def start(self, traits: Traits, /) -> "Run":
        """A new run on an integrand with these `traits`. It must be the same on every rank."""


class NodeSource(Protocol):
    """Nodes, or the means to make them again."""

    def tocsr(self) -> Nodes: ...


class Run(ABC):
    """One run of a `Method`. A subclass gives `propose`, `weights` and `error`.

    The driver solves each batch, with the ranks and the store, and decides when to stop.

    Args:
        traits: What is known of the integrand.

    Attributes:
        values: A row for each node solved so far. It has a column for each number of the
            quantities; a field has a sketch of 32, which combine as the field does.
        stopped: The reason to report once `propose` has no batch that fits.
        growth: The share by which the solves must grow before another error is worth its cost.

    Example:
        >>> import numpy as np, lognormal_ocp as lo
        >>> class Axes(lo.Run):  # exact for polynomials of degree 3
        ...     def propose(self, room):
        ...         axes = self.traits.dim**0.5 * np.eye(self.traits.dim)
        ...         return None if len(self.values) else np.vstack([axes, -axes])
        ...
        ...     def weights(self):
        ...         return np.full(len(self.values), 1 / len(self.values))
        ...
        ...     def error(self):
        ...         return self.values.std(axis=0)
        >>> class Stroud:
        ...     max_solves, tolerance, start = 100, None, Axes
        >>> round(lo.integrate(lambda y: y @ y + y[0], 4, Stroud()).mean, 9)
        4.0
    """

    stopped: Stopped = "max_solves"
    growth = 0.0

    def __init__(self, traits: Traits) -> None:
        self.traits = traits
        self.values: Array = np.empty((0, traits.layout.summary_width))
        self._batches: list[Nodes] = []

    @property
    def solves(self) -> int:
        """The nodes so far."""
        return len(self.values)

    @abstractmethod
    def propose(self, room: int) -> Array | Nodes | None:
        """The next batch, of shape (n, dim). None, no rows, or more than `room`, end the run."""

    def accept(self, nodes: Nodes, values: Array) -> None:
        """Takes the `values` at the last batch's `nodes`, a sparse matrix. Overrides call this."""
        self.values = np.vstack([self.values, values])
        self._batches.append(nodes)

    def nodes(self) -> NodeSource:
        """One for each row of `values`."""
        return cast(NodeSource, sparse.vstack(self._batches, format="csr"))

    @abstractmethod
    def weights(self) -> Array:
        """One for each row of `values`, with the sum 1. Negative ones can spoil the variance."""

    @abstractmethod
    def error(self) -> Array:
        """The estimated error of the mean, for each column of `values` or for each channel."""

    def std_error(self) -> Array:
        """Likewise of the standard deviation. By default, as if the nodes were independent."""
        mean, variance = self.summary_moments()
        std = np.sqrt(np.abs(variance))
        changes = ratio((self.values - mean) ** 2 - variance, std)
        return np.asarray(np.sqrt(self.weights() ** 2 @ changes**2))

    def mean(self) -> Array:
        """One for each column of `values`."""
        return np.asarray(self.summary_moments()[0])

    def summary_moments(self) -> Array:
        """The `moments` of `values`. A run that does not keep these overrides this."""
        return self.moments(self.values)

    def moments(self, values: Array) -> Array:
        """Two rows: the mean and the variance of each column of any `values` at the nodes."""
        mean = self.weights() @ values
        return np.array([mean, self.weights() @ (values - mean) ** 2])

    def target(self, error: Array) -> tuple[Array, Array]:
        """For each channel, the `error` that a tolerance bounds, and what it is relative to."""
        layout, (mean, variance) = self.traits.layout, self.summary_moments()
        return error, tolerance_scale(
            layout.norms(mean), np.sqrt(layout.per_channel(mean**2 + variance))
        )

    def confirm(self, constant: Flags) -> bool:
        """Whether a `target` that is met can be claimed, with these channels `constant` so far."""
        return self.solves >= RARE_EVENT_SOLVES or not constant.any()

    def exhausted(self) -> bool:
        """Whether the nodes that are left could hardly lower the error."""
        return False

    def chaos(self, output: Output, reduce: Reduce) -> Chaos | None:
        """The polynomial expansion of an `output`, if there is one; `reduce` has a field's."""
        return None

    def chaos_error(self) -> Array:
        """The estimated L2 error of the `chaos`, in the shape of `error`."""
        return self.std_error()

    def index_sets(self) -> IndexSets | None:
        """Those of a sparse grid."""
        return None


def tolerance_scale(mean: Array, root_mean_square: Array) -> Array:
    """What a relative tolerance refers to: the size of the mean, unless that is next to zero."""
    return np.maximum(mean, root_mean_square / 10)
