"""The hierarchical surpluses D_nu f of the solved indices, channel by channel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lognormal_ocp.integrand import Array, Traits
from lognormal_ocp.quadrature.indices import Index
from lognormal_ocp.quadrature.rules import Family
from lognormal_ocp.quadrature.sparse.estimation.validation import ValidationNodes
from lognormal_ocp.quadrature.sparse.grid import Differences, SparseGrid
from lognormal_ocp.quadrature.sparse.growing import Growing, GrowingTable

NOISE_MARGIN = 4
"""To follow a surplus within so many times the values' noise would be to chase rounding."""
SLAB = 1024
"""So many channels are worked on at a time, which bounds the memory for a wide integrand."""


@dataclass(frozen=True)
class Contributions:
    """Of a slab of channels: the size of each index's parts, or zero where they are mere noise.

    The root's part is the spread, so that adding a constant to the integrand changes nothing.
    """

    channels: slice
    shifts: Array
    energies: Array
    variance_shifts: Array


class Surpluses:
    """Keeps the chaos of the summary up to date, as indices are solved."""

    def __init__(self, traits: Traits, family: Family) -> None:
        self.traits, self.layout = traits, traits.layout
        self.grid = SparseGrid(family, traits.dim)
        self.witnesses = ValidationNodes(traits, self.grid)
        sizes = np.ones(traits.dim) if traits.sizes is None else traits.sizes
        self.leading = np.argsort(-sizes, stable=True)
        """The dimensions, by falling size."""
        width, channels = self.layout.summary_width, self.layout.channel_count
        self._slabs = [slice(start, start + SLAB) for start in range(0, channels, SLAB)]
        self._values, self._coefficients = GrowingTable(width), Growing(width)
        self.shifts, self.energies = GrowingTable(width), GrowingTable(channels)
        """Per index: the change of the mean; the squared L2 norm of the change of the chaos."""
        self._variance_shifts = GrowingTable(channels)
        self.moments = np.zeros((2, width))
        """The mean and the variance of each column."""
        self.std = self.size = np.zeros(channels)
        """For each channel. The size is the root mean square: what "relative" refers to."""

    def add(self, indices: Sequence[Index], values: Array) -> None:
        """`values` are those of a batch: at the indices' new nodes, and then at witnesses."""
        self._values.append(values)
        self.witnesses.accept(values)
        differences = self.grid.extend(indices, len(values))
        self._coefficients.pad(self.grid.term_count)
        if indices:
            self._record(differences, len(indices))
        varying = self.coefficients[1:]
        self.moments = np.array([self.coefficients[0], np.einsum("tc,tc->c", varying, varying)])
        self.std = np.sqrt(self.layout.per_channel(self.moments[1]))
        self.size = np.hypot(self.layout.norms(self.moments[0]), self.std)

    def contributions(self) -> Iterator[Contributions]:
        for slab in self._slabs:
            noise, std = NOISE_MARGIN * self.traits.noise * self.size[slab], self.std[slab]
            shifts = self.layout.norms(self.shifts.array[:, self.layout.columns_of(slab)], slab)
            energies = np.array(self.energies.array[:, slab])
            variances = np.abs(self._variance_shifts.array[:, slab])
            shifts[shifts < noise] = 0
            energies[energies < noise**2] = 0
            variances[variances < noise * std] = 0
            shifts[0], energies[0], variances[0] = std, std**2, std**2
            yield Contributions(slab, shifts, energies, variances)

    @property
    def coefficients(self) -> Array:
        return self._coefficients.array

    @property
    def solves(self) -> int:
        """Without the random witnesses, which thus leave the grid's batches as they are."""
        return self.grid.size - self.witnesses.random

    @property
    def rounding(self) -> Array:
        """The noise of the values, as the weights amplify it in the mean."""
        return self.traits.noise * float(np.linalg.norm(self.grid.weights)) * self.size

    def _record(self, differences: Sequence[Differences], count: int) -> None:
        """Adds the surpluses of the last `count` indices to the chaos, and notes their parts."""
        layout, first = self.layout, len(self.grid.numbers) - count
        shifts = np.empty((count, layout.summary_width))
        energies, variances = np.empty((2, count, layout.channel_count))
        for slab in self._slabs:
            columns = layout.columns_of(slab)
            values, coefficients = self._values.array[:, columns], self.coefficients[:, columns]
            for each in differences:
                changes, rows = each.of(values), each.members - first
                each.add_to(coefficients, changes)
                gains = changes * (2 * coefficients[each.terms] - changes)
                shifts[rows, columns] = changes[:, 0]
                energies[rows, slab] = layout.per_channel(np.sum(changes**2, axis=1), slab)
                variances[rows, slab] = layout.per_channel(gains[:, 1:].sum(axis=1), slab)
        self.shifts.append(shifts)
        self.energies.append(energies)
        self._variance_shifts.append(variances)
