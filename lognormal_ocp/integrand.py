"""The seam of the package: a quadrature method proposes nodes, and an integrand returns values.

The aim is the mean and the variance of f(y), for a vector y of independent standard normal
parameters. A *node* is one point y. Methods (`quadrature/`) know no PDE, and integrands
(`pde/integrand.py`, `api/integrate.py`) know no quadrature. They share only what this file defines.

An integrand returns one row of numbers for each node. Four terms describe that row:

- An *output* is a named part of f, such as one of the user's quantities. It is a scalar, a small
  array, or a field, which has a value for each degree of freedom of a mesh.
- A *sketch* stands in for a field. It is a short random projection of the field, whose Euclidean
  length is close to the field's norm (see `pde/sketch.py`).
- The *summary* is the start of the row. It has the scalars, the arrays and the sketches, and is all
  that a method sees when it chooses nodes and estimates errors. The fields follow it in the row.
  They stay on the rank that computed them until the quadrature weights are final.
- A *channel* is a part of the summary that has a size and an error of its own: a scalar, one entry
  of an array (or all of it, if the output `is_vector`), or one entire sketch.

For example, a scalar J, an array q of two entries and a field u of 1000 values give this row:

    | J | q[0] | q[1] | 32 numbers: the sketch of u | 1000 numbers: the field u |
    |<------ the summary, with four channels ------>|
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
"""A batch of nodes, with a row for each node and a column for each parameter."""
type Value = float | Array
"""A value or a statistic of one output."""

MAX_DIMENSIONS = 100_000
"""The largest number of parameters that an integrand may have."""
MAX_NOISE_MULTIPLE = 64
"""Values that differ by less than this multiple of their noise count as equal. A heuristic."""
EVENT_LEVEL_TOLERANCE = 1e-10
"""A value within this relative distance of an event's level is at the level, but for rounding."""
ALL_CHANNELS = slice(None)
"""The default selection of channels."""


@dataclass(frozen=True)
class Event:
    """The event that a value lies above a level, or that it lies below it."""

    side: Literal["above", "below"]
    level: float

    def __str__(self) -> str:
        return f"{self.side} {self.level:.15g}"

    def __call__(self, values: Array) -> Array:
        """Returns 1 where the event happens, and 0 elsewhere, which includes the level itself."""
        beyond = values - self.level if self.side == "above" else self.level - values
        return (beyond > EVENT_LEVEL_TOLERANCE * abs(self.level)).astype(float)


@dataclass(frozen=True)
class Output:
    """A named part of an integrand's value: a scalar, an array or, if it has a sketch, a field."""

    name: str
    shape: tuple[int, ...] = ()
    sketch: int = 0
    """The length of a field's sketch. It is 0 for a scalar or an array."""
    gram: Callable[[], sparse.csr_array] | None = None
    """For a field, the function that builds the Gram matrix G of its norm, |u|^2 = u . G u."""
    is_certain: bool = False
    """Whether values that never vary can be trusted to be constant, as for a given control.

    Otherwise they may hide a rare event that no node has met.
    """
    of_control: bool = False
    """Whether the output is the control, which is zero wherever the control does not act."""
    event: Event | None = None
    """The event whose probability is wanted in place of the output's mean, if there is one."""
    via_chaos: bool = False
    """Whether that probability comes from the polynomial chaos of the quantity's smooth values.

    Otherwise the integrand returns the event's indicator, 0 or 1, whose mean is the probability.
    """
    quantiles: tuple[float, ...] = ()
    """The probabilities whose quantiles are wanted."""
    is_vector: bool = False
    """Whether an array's entries are only as accurate as their norm, and so form one channel."""

    @property
    def needs_distribution(self) -> bool:
        """Whether a multilevel run needs the distribution of this scalar, and so keeps samples."""
        return bool(self.quantiles or self.event) and not self.shape

    def shaped(self, values: Value) -> Value:
        """Returns flat values in this output's shape, and a scalar as a float."""
        return np.reshape(values, self.shape) if self.shape else float(np.reshape(values, ()))

    def reported(self, values: Array) -> Array:
        """Returns what goes into a row: the quantity's `values`, or the indicator of its event."""
        return self.event(values) if self.event and not self.via_chaos else values


class Layout:
    """Says where each output lies in a row, and how the summary's columns form channels."""

    def __init__(self, outputs: Sequence[Output]) -> None:
        self.outputs = tuple(outputs)
        self.columns: dict[str, slice] = {}
        """The columns of each output's values. Those of a field count from the summary's end."""
        self.channels: dict[str, slice] = {}
        """The channels of each output."""
        self.summary_width = self.field_width = 0
        starts: list[int] = []
        for output in outputs:
            size, first_channel = math.prod(output.shape), len(starts)
            offset = self.field_width if output.sketch else self.summary_width
            self.columns[output.name] = slice(offset, offset + size)
            channel_starts = range(self.summary_width, self.summary_width + (output.sketch or size))
            starts += channel_starts[:1] if output.sketch or output.is_vector else channel_starts
            self.channels[output.name] = slice(first_channel, len(starts))
            self.summary_width += output.sketch or size
            self.field_width += size if output.sketch else 0
        self.channel_count = len(starts)
        self._starts = np.array(starts, dtype=int)
        """The first column of each channel."""

    def per_channel(self, summaries: Array, channels: slice = ALL_CHANNELS) -> Array:
        """Sums the columns of each channel: the shape (..., columns) becomes (..., channels).

        The last axis of `summaries` has only the columns that the range of `channels` covers.
        """
        starts = self._starts[channels]
        if len(starts) == summaries.shape[-1]:
            return summaries
        return np.add.reduceat(summaries, starts - starts[0], axis=-1)

    def norms(self, summaries: Array, channels: slice = ALL_CHANNELS) -> Array:
        """Returns the Euclidean norm of each channel, with the arguments of `per_channel`."""
        return np.sqrt(self.per_channel(summaries**2, channels))

    def part(self, by_channel: Array, output: Output) -> Value:
        """Returns an output's entries of an array by channel. A field has one, as a float."""
        entries = by_channel[self.channels[output.name]]
        return float(entries[0]) if output.sketch else output.shaped(entries)

    def flags(self, by_output: Sequence[bool]) -> Flags:
        """Returns a flag for each channel, given one for each output."""
        return np.repeat(by_output, [span.stop - span.start for span in self.channels.values()])

    def columns_of(self, channels: slice) -> slice:
        """Returns the columns of the summary that a range of channels covers."""
        start, stop, _ = channels.indices(self.channel_count)
        return slice(self._starts[start], self._starts[stop] if stop < self.channel_count else None)

    def name_of(self, channel: int) -> str:
        """Returns the name of a channel for messages, such as "J" or "q[1]"."""
        output = next(out for out in self.outputs if channel < self.channels[out.name].stop)
        if output.sketch or not output.shape:
            return str(output.name)
        entry = np.unravel_index(channel - self.channels[output.name].start, output.shape)
        return f"{output.name}{list(map(int, entry))}"


@dataclass(frozen=True, eq=False, repr=False)
class Traits:
    """What a `Method` is told of an integrand when it starts.

    Attributes:
        dim: The number of parameters, including the seed if there is one.
        layout: Where each quantity lies in a row of values; the built-in methods need it.
        sizes: How strongly each parameter acts, in the shape (dim,), or None if that is unknown.
        noise: The relative accuracy of one value; by default that of double precision.
        block: The number of nodes that are solved together.
        has_seed: Whether the last parameter is the seed from which an untruncated field draws its
            remainder, the part beyond its modes. The integrand is not smooth in the seed, so each
            node needs a random value there.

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
    """What a store compares to decide whether its saved values are those of this integrand."""

    text: str
    """A description of the integrand, which must match exactly."""
    numbers: Array
    """The values at one fixed node, which must match up to rounding.

    They show changes that no text does, such as one in the body of a user's function.
    """
    scales: Array
    """The size against which the rounding of each of the `numbers` is measured."""
    forms: dict[str, str] = field(default_factory=dict)
    """Digests of the user's UFL forms, in which a changed threshold may not show at that one node.

    The entries that both sides have must match.
    """
    dependency_hashes: dict[str, str] = field(default_factory=dict)
    """Digests of the code and data that the user's Python functions can reach, for the same reason.

    The entries that both sides have are compared.
    """
    drift: float = 0.0
    """The relative amount by which `numbers` that release 1.0 stored may differ beyond rounding."""


class Integrand(Protocol):
    """A function f(y) that is evaluated in batches. A node's row depends on that node alone."""

    traits: Traits

    def __call__(self, nodes: Nodes, /) -> Array:
        """Returns one row for each node: the summary, and then the fields."""

    def fingerprint(self) -> Fingerprint:
        """Returns what a store recognises this integrand by."""


def ratio(top: Value, bottom: Array) -> Array:
    """Returns top / bottom where the bottom is positive, and zero elsewhere."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)


def generic_node(dim: int) -> Nodes:
    """Returns a batch of one node that is on no grid or plane of symmetry, and has no zero entry.

    Fingerprints use it, so it comes from a formula that no library can change.
    """
    # Fractional parts of irrational multiples give irregular signs, and sizes from 0.5 to 0.95.
    j = np.arange(1.0, dim + 1)
    signs = np.where(j**2 * math.sqrt(2) % 1 < 0.5, 1, -1)
    return sparse.csr_array([signs * (0.5 + 0.45 * (j * math.sqrt(3) % 1))])


def describe_node(nodes: Nodes, row: int = 0) -> str:
    """Returns up to 8 non-zero entries of one node as text, for messages."""
    span = slice(nodes.indptr[row], nodes.indptr[row + 1])
    entries = list(zip(nodes.indices[span], nodes.data[span], strict=True))
    if not entries:
        return "y = 0"
    shown = ", ".join(f"y[{j}] = {value:.6g}" for j, value in entries[:8])
    return shown + (f" and {len(entries) - 8} more non-zero entries" if len(entries) > 8 else "")
