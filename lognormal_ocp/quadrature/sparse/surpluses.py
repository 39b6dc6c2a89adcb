"""The values on a sparse grid, their Hermite expansion, and what each solved index contributes.

The *surplus* D_nu psi is the polynomial that the multi-index nu adds to the expansion (`grid.py`).
Its constant term is the paper's Delta_nu[psi], (4.7). The run in `adaptive.py` adds each batch
here, and the indicators and the error estimates read the contributions.

Only the *summary* of the integrand is kept, which is the small part of its values that steers the
method. Sizes are taken for each *channel*: one number of the summary, or the whole sketch of a
field. The *noise* is the relative accuracy of one value, `traits.noise`.
"""

import tempfile
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from lognormal_ocp.integrand import Array, Traits
from lognormal_ocp.quadrature.indices import Index
from lognormal_ocp.quadrature.rules import Family
from lognormal_ocp.quadrature.sparse.estimation.validation import ValidationNodes
from lognormal_ocp.quadrature.sparse.grid import DifferenceOperators, SparseGrid

SURPLUS_NOISE_FACTOR = 4
"""A surplus within this many times the values' noise counts as zero, so rounding does not steer."""
CHANNELS_PER_SLAB = 1024
"""This many channels, a *slab*, are worked on at a time, which bounds the memory."""
DRIFT_START_SHARE = 0.7
"""The drift of the moments is measured since the run had this share of its solves. A heuristic."""
MAX_COLUMNS_IN_MEMORY = 4096
"""A `GrowingArray` with more columns than this is kept in a temporary file, unless it changes."""


class GrowingArray:
    """A matrix that gains rows, without needing twice its memory to do so.

    Its entries may be changed through `array` only if it `is_mutable`.
    """

    def __init__(self, columns: int, is_mutable: bool = False) -> None:
        self._columns, self._rows, self._in_memory = columns, 0, np.zeros((0, columns))
        self._file: BinaryIO | None = None
        if columns > MAX_COLUMNS_IN_MEMORY and not is_mutable:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115  (closed with the array)
            weakref.finalize(self, self._file.close)

    def append(self, rows: Array) -> None:
        """Appends `rows` of the shape (count, columns), in place where that is possible."""
        first, self._rows = self._rows, self._rows + len(rows)
        if self._file is None:
            try:
                self._in_memory.resize(self._rows, self._columns)
            except ValueError:  # NumPy refuses while a view of the array exists.
                self._in_memory = np.pad(self._in_memory, [(0, len(rows)), (0, 0)])
            self._in_memory[first:] = rows
            return
        try:
            rows.tofile(self._file)
        except OSError as error:
            raise OSError(f"{tempfile.gettempdir()} is full ({error}); set TMPDIR") from None

    @property
    def array(self) -> Array:
        """All rows so far. Of a matrix on disk, only the part that is read takes memory."""
        if self._file is None:
            return self._in_memory
        return np.asarray(np.memmap(self._file, float, "r", shape=(self._rows, self._columns)))


@dataclass(frozen=True)
class Contributions:
    """The sizes of the surpluses in one slab of channels, in the shape (solved indices, channels).

    Sizes at the level of the noise are set to zero. The root's row has the standard deviation, or
    its square, in the place of psi(0), so that adding a constant to psi changes nothing.
    """

    channels: slice
    to_mean: Array
    """The size |Delta_nu[psi]| of the contribution to the mean."""
    squared_norms: Array
    """The squared L2 norm of the surplus."""
    to_variance: Array
    """The size of the change that the surplus made to the variance."""


class Surpluses:
    """Keeps the Hermite expansion of the summary up to date, as indices are solved.

    Attributes:
        validation: The nodes off the grid at which the expansion is tested.
        leading: The dimensions, with the parameters that act most strongly first. They keep their
            order if `traits.sizes`, which has those strengths, is None.
        to_mean: Delta_nu[psi], in the shape (solved indices, columns).
        squared_norms: The surpluses' squared L2 norms, in the shape (solved indices, channels).
        moments: Two rows, with the mean and the variance of each column.
        std: The standard deviation of each channel.
        rms: The root mean square of each channel, which is the scale of all relative sizes.
    """

    def __init__(self, traits: Traits, family: Family) -> None:
        self.traits, self.layout = traits, traits.layout
        self.grid = SparseGrid(family, traits.dim)
        self.validation = ValidationNodes(traits, self.grid)
        sizes = np.ones(traits.dim) if traits.sizes is None else traits.sizes
        self.leading = np.argsort(-sizes, stable=True)
        columns, channels = self.layout.summary_width, self.layout.channel_count
        starts = range(0, channels, CHANNELS_PER_SLAB)
        self._slabs = [slice(start, start + CHANNELS_PER_SLAB) for start in starts]
        self._coefficients = GrowingArray(columns, is_mutable=True)
        self.to_mean, self.squared_norms = GrowingArray(columns), GrowingArray(channels)
        self._values, self._to_variance = GrowingArray(columns), GrowingArray(channels)
        self.moments = np.zeros((2, columns))
        self.std = self.rms = np.zeros(channels)
        self._history: deque[tuple[int, Array, Array]] = deque()
        """The solves, the mean and the standard deviation after each of the latest batches."""

    def add(self, indices: Sequence[Index], values: Array) -> None:
        """Adds a batch of solved indices: Q <- Q + Delta_nu[psi], line 14 of Algorithm 1.

        `values` has the summary of each new node of the indices, and then of each validation node.
        """
        self._values.append(values)
        self.validation.accept(values)
        operators = self.grid.extend(indices, len(values))
        new_terms = self.grid.term_count - len(self.coefficients)
        self._coefficients.append(np.zeros((new_terms, self.layout.summary_width)))
        if indices:
            self._add_surpluses(operators, len(indices))
        varying = self.coefficients[1:]  # Term 0 is the constant, and so the mean.
        self.moments = np.array([self.coefficients[0], np.einsum("tc,tc->c", varying, varying)])
        self.std = np.sqrt(self.layout.per_channel(self.moments[1]))
        self.rms = np.hypot(self.layout.norms(self.moments[0]), self.std)
        # An entry needs 3% more solves than the last, or tiny batches would pile up.
        if not self._history or self.solves > 1.03 * self._history[-1][0]:
            self._history.append((self.solves, self.moments[0], self.std))
        while self._history[0][0] < DRIFT_START_SHARE * self.solves:
            self._history.popleft()

    def contributions(self) -> Iterator[Contributions]:
        """Yields the sizes of all surpluses, one slab of channels at a time."""
        for slab in self._slabs:
            noise, std = SURPLUS_NOISE_FACTOR * self.traits.noise * self.rms[slab], self.std[slab]
            to_mean = self.layout.norms(self.to_mean.array[:, self.layout.columns_of(slab)], slab)
            squared_norms = np.array(self.squared_norms.array[:, slab])
            to_variance = np.abs(self._to_variance.array[:, slab])
            to_mean[to_mean < noise] = 0
            squared_norms[squared_norms < noise**2] = 0
            to_variance[to_variance < noise * std] = 0
            to_mean[0], squared_norms[0], to_variance[0] = std, std**2, std**2
            yield Contributions(slab, to_mean, squared_norms, to_variance)

    def drifts(self) -> tuple[Array, Array]:
        """Returns how far each channel's mean and standard deviation moved in recent batches."""
        _, means, stds = map(np.array, zip(*self._history, strict=True))
        return self.layout.norms(means - self.moments[0]).max(0), np.abs(stds - self.std).max(0)

    @property
    def coefficients(self) -> Array:
        """The Hermite coefficients, in the shape (terms, columns)."""
        return self._coefficients.array

    @property
    def solves(self) -> int:
        """The solves without the random validation nodes, which thus do not affect the batches."""
        return self.grid.size - self.validation.random_count

    @property
    def noise_in_mean(self) -> Array:
        """The error of each channel's mean that the weights make of the noise of the values."""
        return self.traits.noise * float(np.linalg.norm(self.grid.weights)) * self.rms

    def _add_surpluses(self, new_operators: Sequence[DifferenceOperators], count: int) -> None:
        """Adds the last `count` indices' surpluses to the expansion, and records their sizes."""
        layout, first = self.layout, len(self.grid.numbers) - count
        to_mean = np.empty((count, layout.summary_width))
        squared_norms, to_variance = np.empty((2, count, layout.channel_count))
        for slab in self._slabs:
            columns = layout.columns_of(slab)
            values, coefficients = self._values.array[:, columns], self.coefficients[:, columns]
            for operators in new_operators:
                surpluses, rows = operators.apply(values), operators.numbers - first
                operators.add_to(coefficients, surpluses)
                # Each coefficient's square grows by new^2 - old^2, where old = new - surplus.
                growth = surpluses * (2 * coefficients[operators.terms] - surpluses)
                to_mean[rows, columns] = surpluses[:, 0]
                squared_norms[rows, slab] = layout.per_channel(np.sum(surpluses**2, axis=1), slab)
                to_variance[rows, slab] = layout.per_channel(growth[:, 1:].sum(axis=1), slab)
        self.to_mean.append(to_mean)
        self.squared_norms.append(squared_norms)
        self._to_variance.append(to_variance)
