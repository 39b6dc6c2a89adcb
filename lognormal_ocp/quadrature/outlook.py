"""Judges a sparse grid: what its unsolved neighbours promise, and how large its error is."""

from functools import cached_property
from typing import Literal

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.quadrature.forecast import Forecast, Forecaster
from lognormal_ocp.quadrature.front import Front
from lognormal_ocp.quadrature.indices import Index, unit
from lognormal_ocp.quadrature.ledger import Ledger

Goal = Literal["moments", "surrogate"]

STD_WEIGHT = 0.05
"""The weight of an index's energy over the standard deviation, against its change of the mean."""
UNIT_BONUS = 1.5
"""New dimensions tend to contribute with one sign, so their errors add up where others cancel."""
SAFETY = 2.5
"""The front is only the first layer of the indices that are left out."""
DOUBT = 10.0
"""A witness may be missed by this many L2 errors before the forecasts are distrusted."""
MOST_GUESSES = 2**20


class Outlook:
    """Errors have an entry per channel; `promise`, `plainness` and `costs` one per candidate.

    Two things are forecast for each index, relative to the channel where they are largest: what
    it does to the moments, and its energy, the squared L2 norm of what it adds to the chaos.
    """

    def __init__(self, ledger: Ledger, front: Front, goal: Goal) -> None:
        self._ledger, self._front, self._for_moments = ledger, front, goal == "moments"
        size, std, noise = ledger.size, ledger.std, ledger.traits.noise
        # What is no larger than the values' noise says nothing; following it would chase rounding.
        self._shifts = shifts = ledger.layout.norms(ledger.shifts)
        shifts[shifts < 4 * noise * size] = 0
        self._energies = np.where(ledger.energies < (4 * noise * size) ** 2, 0, ledger.energies)
        # The root's part is the spread, so that adding a constant to the integrand changes nothing.
        shifts[0], self._energies[0] = std, std**2
        self._spreads = STD_WEIGHT * _ratio(self._energies, std)

        floors = 1e-3 * noise, noise**2
        moments = np.maximum(_ratio(shifts + self._spreads, size).max(axis=1), floors[0])
        energies = np.maximum(_ratio(self._energies, size**2).max(axis=1), floors[1])
        front.catch_up()
        steering = moments if self._for_moments else energies
        front.list_pairs(steering[front.unit_numbers], count=64 + len(steering))
        self._table = Forecaster(front, ledger.traits.sizes)
        self._of_moments = self._table(moments, STD_WEIGHT * energies / energies[0] ** 0.5)
        self._of_energies = self._table(energies, moments * energies[0] ** 0.5)
        self._steering = self._of_moments if self._for_moments else self._of_energies
        self._floor = floors[0] if self._for_moments else floors[1]

        # The latest indices are most like the next ones.
        self._recent = slice(max(1, min(len(shifts) // 2, len(shifts) - 3)), None)
        self._rows = np.flatnonzero((self._table.numbers < 0) & (self._table.costs > 0))
        self._units = np.flatnonzero(front.unit_numbers < 0)
        unit_costs = np.full(len(self._units), ledger.grid.cost(unit(0)))
        self.costs = np.append(self._table.costs[self._rows], unit_costs)

    def index(self, candidate: int) -> Index:
        if candidate < len(self._rows):
            return self._front.indices[int(self._rows[candidate])]
        return unit(int(self._units[candidate - len(self._rows)]))

    @property
    def promise(self) -> Array:
        rows, units = self._steering.rows[self._rows], self._steering.units[self._units]
        promise = np.append(rows, UNIT_BONUS * units)
        return np.where(promise > 2 * self._floor, promise, 0)

    @property
    def plainness(self) -> Array:
        """Low for low levels in leading dimensions: an order that ignores all values."""
        hurdles = 1 + np.log(2.0 + np.argsort(self._ledger.leading))
        return np.append((self._table.levels @ hurdles)[self._rows], hurdles[self._units])

    @cached_property
    def mean_error(self) -> Array:
        # Where the latest contributions have cancelled each other, those left out will too.
        net = self._ledger.layout.norms(self._ledger.shifts[self._recent].sum(axis=0))
        agreement = np.minimum(_ratio(net, self._shifts[self._recent].sum(axis=0)), 1)
        left_out = self._left_out(self._shifts, self._of_moments, 1 + SAFETY * agreement)
        return left_out + self._ledger.rounding + self._unexplained

    @property
    def goal_error(self) -> Array:
        """What `tolerance` bounds: the error of mean and spread together, or of the chaos in L2."""
        if self._for_moments:
            return self.mean_error + self._left_out(self._spreads, self._of_moments, SAFETY)
        return self._l2_error + self._unexplained

    @property
    def in_doubt(self) -> bool:
        return bool(self._unexplained.any())

    @property
    def exhausted(self) -> bool:
        """Whether nearly all that is left out lies past the rule's top level."""
        return bool(self._last_steps @ self._steering.seen > 1e3 * self._open(self._steering))

    @cached_property
    def _l2_error(self) -> Array:
        return (
            self._left_out(self._energies, self._of_energies, SAFETY) ** 0.5 + self._ledger.rounding
        )

    @cached_property
    def _unexplained(self) -> Array:
        miss = self._ledger.witness_miss
        return np.where(miss > DOUBT * self._l2_error, miss, 0)

    def _left_out(self, parts: Array, forecast: Forecast, safety: Array | float) -> Array:
        """Scales the forecast for all unsolved indices to each column of the solved `parts`."""
        expected, numbers, recent = forecast.seen.copy(), self._table.numbers, self._recent
        expected[numbers[numbers >= 0]] = forecast.rows[numbers >= 0]
        share = parts[recent].sum(axis=0) / min(expected[recent].sum(), forecast.seen[recent].sum())
        ahead = share * self._open(forecast)
        if len(ahead) > 1:
            ahead = np.maximum(ahead, self._own_guesses(parts, forecast))
        return np.asarray(safety * ahead + self._last_steps @ parts)

    def _own_guesses(self, parts: Array, forecast: Forecast) -> Array:
        """The sum of each channel's own first guesses, within the forecast for all channels.

        A channel that is waiting for the others has no share of the latest contributions, yet it
        has an error.
        """
        scale = self._ledger.size ** (2 if forecast is self._of_energies else 1)
        seen = np.maximum(_ratio(parts, scale), 1e-60)
        rows = self._rows[np.argsort(-forecast.rows[self._rows])[: MOST_GUESSES // len(scale)]]
        guesses = np.exp(self._table.extrapolation[rows] @ np.log(seen))
        caps = np.minimum(self._table.parents[rows] @ seen, forecast.rows[rows, None])
        opened = np.sort(self._front.unit_numbers[self._front.unit_numbers >= 0])
        last = opened[-max(4, len(opened) // 4) :]
        units = (
            seen[last].sum(axis=0) / forecast.seen[last].sum() * forecast.units[self._units].sum()
        )
        return np.asarray(scale * (np.minimum(guesses, caps).sum(axis=0) + units))

    def _open(self, forecast: Forecast) -> float:
        listed = forecast.rows[self._rows].sum() + forecast.units[self._units].sum()
        return float(listed + forecast.unlisted)

    @cached_property
    def _last_steps(self) -> Array:
        """No forecast past the top level can be checked, so the last step stands for the rest."""
        return np.asarray(self._table.parents[self._table.costs == 0].sum(axis=0))


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
