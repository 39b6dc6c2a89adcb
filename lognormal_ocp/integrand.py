"""The seam of the package: methods ask for batches of nodes, integrands answer with values.

An integrand gives one row per node. The row's *summary* is small and steers the method. Whole
fields follow it, and stay where they were computed until the rule is final; a short sketch with
nearly the same norm stands for each field in the summary.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

type Array = NDArray[np.float64]
type Integers = NDArray[np.integer]
type Flags = NDArray[np.bool_]
type Nodes = sparse.csr_array
"""One row per node and one column per parameter."""
type Value = float | Array

MOST_DIMENSIONS = 100_000
ROUNDING = 64
"""Values within so many times their noise count as the same."""
AT_A_LEVEL = 1e-10
ALL = slice(None)


@dataclass(frozen=True)
class Event:
    """That a value lies above a level, or below it."""

    side: Literal["above", "below"]
    level: float

    def __str__(self) -> str:
        return f"{self.side} {self.level:.15g}"

    def __call__(self, values: Array) -> Array:
        """1 where it happens, and otherwise 0. A value at the level, but for rounding, gives 0."""
        beyond = values - self.level if self.side == "above" else self.level - values
        return (beyond > AT_A_LEVEL * abs(self.level)).astype(float)


@dataclass(frozen=True)
class Output:
    """A named part of an integrand's value: a scalar, an array or, with a sketch, a field."""

    name: str
    shape: tuple[int, ...] = ()
    sketch: int = 0
    gram: Callable[[], sparse.csr_array] | None = None
    """For a field, builds the matrix G of its norm, |u|^2 = u . G u."""
    is_certain: bool = False
    """Whether it is known not to depend on the node, like a control that is given."""
    of_control: bool = False
    """Whether it is the control, which is zero wherever that does not act."""
    event: Event | None = None
    """The mean that is asked for is this event's probability."""
    via_chaos: bool = False
    """Whether the values stay the smooth ones, and the event is looked for in their chaos."""
    quantiles: tuple[float, ...] = ()
    is_vector: bool = False
    """Whether its entries are only as accurate as their norm, and so form one channel."""

    @property
    def is_ranked(self) -> bool:
        """Whether a multilevel run needs the distribution of its values, and so keeps them."""
        return bool(self.quantiles or self.event) and not self.shape

    def shaped(self, values: Value) -> Value:
        """Returns flat values in this output's shape, and a scalar as a float."""
        return np.reshape(values, self.shape) if self.shape else float(np.reshape(values, ()))

    def reported(self, values: Array) -> Array:
        """What an integrand makes of the quantity's own values."""
        return self.event(values) if self.event and not self.via_chaos else values


class Layout:
    """Where each output lies in a row.

    The summary's columns form *channels*, the units that have a size and an error of their own:
    each entry of an array is one, and so is the whole sketch of a field.
    """

    def __init__(self, outputs: Sequence[Output]) -> None:
        self.outputs = tuple(outputs)
        self.columns: dict[str, slice] = {}
        """An output's values: in the summary or, for a field, behind it."""
        self.channels: dict[str, slice] = {}
        self.summary_width = self.field_width = 0
        starts: list[int] = []
        for output in outputs:
            size, first = math.prod(output.shape), len(starts)
            if output.sketch:
                self.columns[output.name] = slice(self.field_width, self.field_width + size)
                starts.append(self.summary_width)
                self.summary_width += output.sketch
                self.field_width += size
            else:
                self.columns[output.name] = slice(self.summary_width, self.summary_width + size)
                starts += range(self.summary_width, self.summary_width + size)[
                    : 1 if output.is_vector else size
                ]
                self.summary_width += size
            self.channels[output.name] = slice(first, len(starts))
        self.channel_count, self._starts = len(starts), np.array(starts, dtype=int)

    def per_channel(self, summaries: Array, channels: slice = ALL) -> Array:
        """Sums the last axis over each channel. That axis has the columns of `channels` alone."""
        starts = self._starts[channels]
        if len(starts) == summaries.shape[-1]:
            return summaries
        return np.add.reduceat(summaries, starts - starts[0], axis=-1)

    def norms(self, summaries: Array, channels: slice = ALL) -> Array:
        return np.sqrt(self.per_channel(summaries**2, channels))

    def part(self, by_channel: Array, output: Output) -> Value:
        """Returns an output's entries of an array by channel. A field has one, as a float."""
        entries = by_channel[self.channels[output.name]]
        return float(entries[0]) if output.sketch else output.shaped(entries)

    def flags(self, by_output: Sequence[bool]) -> Flags:
        """For each channel."""
        return np.repeat(by_output, [each.stop - each.start for each in self.channels.values()])

    def columns_of(self, channels: slice) -> slice:
        start, stop, _ = channels.indices(self.channel_count)
        return slice(self._starts[start], self._starts[stop] if stop < self.channel_count else None)

    def name_of(self, channel: int) -> str:
        output = next(each for each in self.outputs if channel < self.channels[each.name].stop)
        if output.sketch or not output.shape:
            return str(output.name)
        entry = np.unravel_index(channel - self.channels[output.name].start, output.shape)
        return f"{output.name}{list(map(int, entry))}"


@dataclass(frozen=True, eq=False, repr=False)
class Traits:
    """What a `Method` is told of an integrand when it starts.

    Attributes:
        dim: The number of parameters.
        layout: Where each quantity lies in a row of values; the built-in methods need it.
        sizes: How strongly each parameter acts, or None where that is unknown.
        noise: The relative accuracy of one value.
        block: The number of nodes that are solved together.
        has_seed: Whether the last parameter is the seed of a whole field's remainder. The
            integrand is not smooth in it, so each node needs a random value there.

    Example:
        >>> import lognormal_ocp as lo
        >>> class Curious(lo.MonteCarlo):
        ...     def start(self, traits):
        ...         print(traits.sizes)
        ...         return super().start(traits)
        >>> domain, field = lo.Domain.unit("interval", 8), lo.ModeField([0.5, 0.1])
        >>> problem = lo.Problem(domain, field, beta=1.0, target=1.0)
        >>> result = lo.expectation(problem, {"J": lo.Quantity("cost")}, Curious(max_solves=9))
        [0.5 0.1]
    """

    dim: int
    layout: Layout
    sizes: Array | None = None
    noise: float = 2e-16
    block: int = 1
    has_seed: bool = False

    @property
    def is_random(self) -> bool:
        """Whether any parameter may act."""
        return self.sizes is None or bool(self.sizes.any())

    def __repr__(self) -> str:
        return f"<Traits: {self.dim} parameters, {self.layout.summary_width} columns>"


@dataclass(frozen=True)
class Fingerprint:
    """All that determines an integrand's values, by which a store recognises it.

    `text` must match exactly. `numbers` are values at a generic node, which catch what no text
    can, such as the body of a user's function. They must match up to rounding, on their `scales`.
    A threshold can hide from both. So `forms` must match too, and `dependency_hashes` are
    compared; of each, the entries that both sides have.
    """

    text: str
    numbers: Array
    scales: Array
    forms: dict[str, str] = field(default_factory=dict)
    dependency_hashes: dict[str, str] = field(default_factory=dict)
    drift: float = 0.0
    """The share by which the `numbers` of release 1.0 may differ beyond that."""


class Integrand(Protocol):
    traits: Traits

    def __call__(self, nodes: Nodes, /) -> Array:
        """One row per node: the summary, then the fields."""

    def fingerprint(self) -> Fingerprint: ...


def ratio(top: Value, bottom: Array) -> Array:
    """Zero where the bottom is."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)


def generic_node(dim: int) -> Nodes:
    """A node on no grid and no plane of symmetry, with every parameter active.

    Stores are recognised by it, so it comes from a formula that no library can change.
    """
    j = np.arange(1.0, dim + 1)
    signs = np.where(j**2 * math.sqrt(2) % 1 < 0.5, 1, -1)
    return sparse.csr_array([signs * (0.5 + 0.45 * (j * math.sqrt(3) % 1))])


def describe_node(nodes: Nodes, row: int = 0) -> str:
    span = slice(nodes.indptr[row], nodes.indptr[row + 1])
    entries = list(zip(nodes.indices[span], nodes.data[span], strict=True))
    if not entries:
        return "y = 0"
    shown = ", ".join(f"y[{j}] = {value:.6g}" for j, value in entries[:8])
    return shown + (f" and {len(entries) - 8} more non-zero entries" if len(entries) > 8 else "")
