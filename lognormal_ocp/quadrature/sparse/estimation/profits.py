"""What the unsolved neighbours of a grid promise. An index's *profit* is that over its cost."""

from typing import Literal

import numpy as np

from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.quadrature.indices import Index, unit
from lognormal_ocp.quadrature.sparse.estimation.forecast import Forecaster
from lognormal_ocp.quadrature.sparse.margin import Margin
from lognormal_ocp.quadrature.sparse.surpluses import Contributions, Surpluses

Goal = Literal["moments", "surrogate"]

STD_WEIGHT = 0.05
"""The weight of an index's energy over the standard deviation, against its change of the mean."""
UNIT_BONUS = 1.5
"""New dimensions tend to contribute with one sign, so their errors add up where others cancel."""
FLOOR = 1e-3
"""A contribution that is lost in the noise counts as this share of it, to have a logarithm."""
SPARE_PAIRS = 64
"""A pair is listed for each solved index, and so many more to fill the first batches."""


class Profits:
    """Forecasts what each candidate does to the moments, and its energy.

    Both are relative to the channel where they are largest.
    """

    def __init__(self, surpluses: Surpluses, margin: Margin, goal: Goal) -> None:
        self.surpluses, self._margin, self.for_moments = surpluses, margin, goal == "moments"
        size, noise = surpluses.size, surpluses.traits.noise
        moments, energies = np.array([[FLOOR * noise], [noise**2]])
        for each in surpluses.contributions():
            scale = size[each.channels]
            moments = np.maximum(
                moments, ratio(each.shifts + self.spreads(each), scale).max(axis=1)
            )
            energies = np.maximum(energies, ratio(each.energies, scale**2).max(axis=1))

        margin.catch_up()
        strength = (moments if self.for_moments else energies)[margin.unit_numbers]
        margin.list_pairs(strength, count=SPARE_PAIRS + len(moments))
        self.table = table = Forecaster(margin, surpluses.traits.sizes)
        self.of_moments = table(moments, related=STD_WEIGHT * energies / energies[0] ** 0.5)
        self.of_energies = table(energies, related=moments * energies[0] ** 0.5)
        self.steering = self.of_moments if self.for_moments else self.of_energies
        self._floor = FLOOR * noise if self.for_moments else noise**2
        unit_costs = np.full(len(table.open_units), surpluses.grid.cost(unit(0)))
        self.costs = np.append(table.costs[table.open_rows], unit_costs)

    def spreads(self, of: Contributions) -> Array:
        return STD_WEIGHT * ratio(of.energies, self.surpluses.std[of.channels])

    def index(self, candidate: int) -> Index:
        if candidate < len(rows := self.table.open_rows):
            return self._margin.indices[int(rows[candidate])]
        return unit(int(self.table.open_units[candidate - len(rows)]))

    def predicted(self) -> Array:
        """Each candidate's profit; zero where it is next to the floor."""
        units = UNIT_BONUS * self.steering.units[self.table.open_units]
        promise = np.append(self.steering.rows[self.table.open_rows], units)
        return np.asarray(np.where(promise > 2 * self._floor, promise, 0) / self.costs)

    def hidden(self, idle: float) -> Array:
        """The profit of candidates with an idle parent; zero for the others.

        An index is idle if a descendant has `idle` times its energy.
        In y_1 g(y_2), every level of y_2 alone is idle, yet each admits one that matters.
        """
        table, seen = self.table, self.of_energies.seen
        indices, ends = table.parents.indices, table.parents.indptr
        children = table.numbers.repeat(np.diff(ends))
        parents, children, reach = indices[children >= 0], children[children >= 0], seen.copy()
        while (rises := reach[children] > reach[parents]).any():
            np.maximum.at(reach, parents[rises], reach[children[rises]])
        promise = np.minimum.reduceat(reach[indices], ends[:-1])
        promise *= np.logical_or.reduceat((reach > idle * seen)[indices], ends[:-1])
        promise = np.append(promise[table.open_rows], np.zeros(len(table.open_units)))
        return np.asarray(promise / self.costs)

    def plainness(self) -> Array:
        """Low for cheap, low levels in leading dimensions: an order that ignores all values."""
        table, hurdles = self.table, 1 + np.log(2.0 + np.argsort(self.surpluses.leading))
        rows, units = (table.levels @ hurdles)[table.open_rows], hurdles[table.open_units]
        return np.asarray(np.append(rows, units) + np.log(self.costs))
