"""The seam of the package: methods ask for batches of nodes, integrands answer with values.

An integrand gives one row per node. The row's *head* is small and steers the method. Its *bulk*
holds whole fields, which stay where they were computed until the rule is final; a short sketch
with nearly the same norm stands for each field in the head.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

type Array = NDArray[np.float64]
type Integers = NDArray[np.integer[Any]]
type Nodes = sparse.csr_array
"""One row per node and one column per parameter."""

MOST_DIMENSIONS = 100_000


@dataclass(frozen=True)
class Output:
    """A named part of an integrand's value: a scalar, an array or, with a sketch, a field."""

    name: str
    shape: tuple[int, ...] = ()
    sketch: int = 0
    gram: Callable[[], sparse.csr_array] | None = None
    """For a field, builds the matrix G of its norm, |u|^2 = u . G u."""


class Layout:
    """Where each output lies in a row.

    The head's columns form *channels*, the units that have a size and an error of their own: each
    entry of an array is one, and so is the whole sketch of a field.
    """

    def __init__(self, outputs: Sequence[Output]) -> None:
        self.outputs = tuple(outputs)
        self.columns: dict[str, slice] = {}
        """An output's values: in the head, or in the bulk for a field."""
        self.channels: dict[str, slice] = {}
        self.head = self.bulk = 0
        starts: list[int] = []
        for output in outputs:
            size, first = math.prod(output.shape), len(starts)
            if output.sketch:
                self.columns[output.name] = slice(self.bulk, self.bulk + size)
                starts.append(self.head)
                self.head += output.sketch
                self.bulk += size
            else:
                self.columns[output.name] = slice(self.head, self.head + size)
                starts.extend(range(self.head, self.head + size))
                self.head += size
            self.channels[output.name] = slice(first, len(starts))
        self._starts = np.array(starts)

    def per_channel(self, heads: Array) -> Array:
        """Sums the last axis over each channel."""
        return np.add.reduceat(heads, self._starts, axis=-1)

    def norms(self, heads: Array) -> Array:
        return np.sqrt(self.per_channel(heads**2))


class Integrand(Protocol):
    """Maps a batch of nodes to values."""

    dim: int
    layout: Layout
    sizes: Array | None
    """How strongly each parameter acts, where that is known beforehand."""
    noise: float
    """The relative accuracy of one value."""
    block: int
    """The number of nodes that are solved together."""

    def __call__(self, nodes: Nodes, /) -> Array:
        """One row per node: the head, then the bulk unless a wrapper has kept it."""


class Wrapper:
    """The base of integrands that add a service to another one and share its description."""

    def __init__(self, inner: Integrand) -> None:
        self.dim, self.layout, self.sizes = inner.dim, inner.layout, inner.sizes
        self.noise, self.block = inner.noise, inner.block


def blocks(nodes: Nodes, size: int) -> list[Nodes]:
    count = nodes.shape[0]
    return [nodes] if count <= size else [nodes[i : i + size] for i in range(0, count, size)]


def generic_node(dim: int) -> Nodes:
    """A node on no grid and no plane of symmetry, with every parameter active.

    Stores are recognised by it, so it comes from a formula that no library can change.
    """
    j = np.arange(1.0, dim + 1)
    signs = np.where(j**2 * math.sqrt(2) % 1 < 0.5, 1, -1)
    return sparse.csr_array([signs * (0.5 + 0.45 * (j * math.sqrt(3) % 1))])


def describe_node(nodes: Nodes, row: int) -> str:
    span = slice(nodes.indptr[row], nodes.indptr[row + 1])
    entries = list(zip(nodes.indices[span], nodes.data[span], strict=True))
    if not entries:
        return "y = 0"
    shown = ", ".join(f"y[{j}] = {value:.6g}" for j, value in entries[:8])
    return shown + (f" and {len(entries) - 8} more non-zero entries" if len(entries) > 8 else "")
