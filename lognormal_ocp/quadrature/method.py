"""The interface between a method of integration and the driver that runs it.

A `Method` holds settings, and starts a `Run`. The run proposes batches of nodes (points y), and is
given the integrand's values there. It neither solves nor decides when the work is done, as
`study/driver.py` does both. `integrand.py` defines the other side of the interface.

An *output* is a named part of the integrand's value. A run is steered by the *summary* of each
value: its scalars and arrays, and for each field a short sketch with nearly the field's norm. A
*channel* is a part of the summary with an error of its own, which is one number or one whole
sketch. `traits.layout` maps the summary's columns to channels.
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
"""The reasons for which a run can end."""
type Reduce = Callable[[Callable[[Array], Array]], Array]
"""Applies a function to one field's values, of the shape (nodes, entries), and returns the result.
The function must treat each column on its own, as it may be given a few columns at a time."""

RARE_EVENT_SOLVES = 2**17
"""Up to this many solves, a quantity that has not varied yet may be a rare event. It then keeps a
run from stopping at its tolerance."""


class Method(Protocol):
    """A way to integrate: any object with these three members. Its `Run` does the work.

    Attributes:
        max_solves: The budget, which the driver keeps.
        tolerance: The relative error at which the driver stops, or None.

    Example:
        >>> import lognormal_ocp as lo
        >>> class Quick:
        ...     max_solves, tolerance = 128, None
        ...
        ...     def start(self, traits):
        ...         method = lo.SparseQuadrature if traits.dim < 10 else lo.MonteCarlo
        ...         return method().start(traits)
        >>> lo.integrate(sum, 20, Quick()).solves
        128
    """

    @property
    def max_solves(self) -> int:
        """The largest number of nodes that a run may solve."""

    @property
    def tolerance(self) -> float | None:
        """The relative error that is good enough."""

    def start(self, traits: Traits, /) -> "Run":
        """Returns a new run for an integrand with these `traits`, the same on every rank."""


class NodeSource(Protocol):
    """The nodes of a run: a sparse matrix, or an object that can draw them again."""

    def tocsr(self) -> Nodes: ...


class Run(ABC):
    """One run of a `Method`. A subclass gives `propose`, `weights` and `error`.

    The driver solves each batch, with the ranks and the store, and decides when to stop.

    Args:
        traits: What is known of the integrand.

    Attributes:
        values: A row for each node solved so far. It has a column for each number of the
            quantities. A field has 32 columns: a linear sketch that has nearly the field's norm.
        stopped: The reason to report once `propose` has no batch that fits.
        growth: The share by which the solves must grow before the error is estimated again.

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
        """The number of nodes solved so far."""
        return len(self.values)

    @abstractmethod
    def propose(self, room: int) -> Array | Nodes | None:
        """Returns the next batch of nodes, of shape (n, dim); `room` is the remaining solves.

        The run ends if this is None, has no rows, or has more rows than `room`.
        """

    def accept(self, nodes: Nodes, values: Array) -> None:
        """Records the `values` at the last batch's `nodes`, which come as a sparse matrix.

        A subclass that overrides this should call it too.
        """
        self.values = np.vstack([self.values, values])
        self._batches.append(nodes)

    def nodes(self) -> NodeSource:
        """Returns the nodes, with a row for each row of `values`."""
        return cast(NodeSource, sparse.vstack(self._batches, format="csr"))

    @abstractmethod
    def weights(self) -> Array:
        """Returns a quadrature weight for each row of `values`. The weights sum to 1.

        Negative weights can spoil the variance that `moments` computes from them.
        """

    @abstractmethod
    def error(self) -> Array:
        """Returns the estimated error of the mean, for each column of `values` or each channel.

        A channel is one number of a quantity, or the whole sketch of a field.
        """

    def std_error(self) -> Array:
        """Returns the estimated error of the standard deviation, in the shape of `error`.

        The default is two standard errors, and treats the nodes as independent samples.
        """
        mean, variance = self.summary_moments()
        changes = ratio((self.values - mean) ** 2 - variance, np.sqrt(np.abs(variance)))
        return np.asarray(np.sqrt(self.weights() ** 2 @ changes**2))

    def mean(self) -> Array:
        """Returns the mean of each column of `values`."""
        return np.asarray(self.summary_moments()[0])

    def summary_moments(self) -> Array:
        """Returns the `moments` of `values`. A run that keeps no `values` overrides this."""
        return self.moments(self.values)

    def moments(self, values: Array) -> Array:
        """Returns two rows: the mean and the variance of each column of `values` at the nodes."""
        mean = self.weights() @ values
        return np.array([mean, self.weights() @ (values - mean) ** 2])

    def target(self, error: Array) -> tuple[Array, Array]:
        """Returns, for each channel, the error that a tolerance bounds and the scale of that error.

        `error` is the estimated error of the mean. The tolerance is met where the first array is at
        most the tolerance times the second.
        """
        layout, (mean, variance) = self.traits.layout, self.summary_moments()
        root_mean_square = np.sqrt(layout.per_channel(mean**2 + variance))
        return error, tolerance_scale(layout.norms(mean), root_mean_square)

    def confirm(self, constant: Flags) -> bool:
        """Returns whether the run may stop, now that its `target` meets the tolerance.

        `constant` flags the channels that have had the same value at all nodes so far.
        """
        return self.solves >= RARE_EVENT_SOLVES or not constant.any()

    def exhausted(self) -> bool:
        """Returns whether the nodes that the method has left could hardly lower the error."""
        return False

    def chaos(self, output: Output, reduce: Reduce) -> Chaos | None:
        """Returns the polynomial expansion of an `output`, or None if the method makes none.

        For a field, `reduce` applies a function to the field's values at all nodes.
        """
        return None

    def chaos_error(self) -> Array:
        """Returns the estimated L2 error of the `chaos`, in the shape of `error`."""
        return self.std_error()

    def index_sets(self) -> IndexSets | None:
        """Returns the index sets of a sparse grid, or None for another method."""
        return None


def tolerance_scale(mean: Array, root_mean_square: Array) -> Array:
    """Returns what a relative tolerance refers to, given the size of each channel's `mean`.

    It is at least a tenth of the root mean square, so that a mean near zero can meet a tolerance.
    """
    return np.maximum(mean, root_mean_square / 10)
