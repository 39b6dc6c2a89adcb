"""The forecast of a sparse grid's errors, for each channel: what the indices left out would add."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import Array, Value, ratio
from lognormal_ocp.quadrature.sparse.estimation.forecast import Forecast, last_quarter
from lognormal_ocp.quadrature.sparse.estimation.profits import Profits
from lognormal_ocp.quadrature.sparse.surpluses import Contributions

SAFETY = 2.5
"""The margin is only the first layer of the indices that are left out."""
HOPELESS = 1e3
"""A rule is exhausted when what lies past its top level is so many times all that is in reach."""
MOST_GUESSES = 2**20
"""Bounds the memory for the channels' own guesses."""


class ErrorForecast:
    def __init__(self, profits: Profits) -> None:
        self.profits, self._surpluses, self._table = profits, profits.surpluses, profits.table
        # The later half of the indices, and at least three, are most like the next ones.
        count = len(self._surpluses.grid.numbers)
        self._recent = slice(max(1, min(count // 2, count - 3)), None)

    @cached_property
    def of_mean(self) -> Array:
        surpluses, forecast = self._surpluses, self.profits.of_moments

        def of_slab(each: Contributions) -> Array:
            # Where the latest contributions have cancelled each other, those left out will too.
            signed = surpluses.shifts.array[
                self._recent, surpluses.layout.columns_of(each.channels)
            ]
            net = surpluses.layout.norms(signed.sum(axis=0), each.channels)
            safety = 1 + SAFETY * np.minimum(ratio(net, each.shifts[self._recent].sum(axis=0)), 1)
            return self._left_out(each.shifts, forecast, surpluses.size[each.channels], safety)

        return np.hstack([of_slab(each) for each in surpluses.contributions()]) + surpluses.rounding

    @cached_property
    def of_chaos(self) -> Array:
        """In L2."""
        squares = self._sum(lambda each: each.energies, self.profits.of_energies, power=2)
        return squares**0.5 + self._surpluses.rounding

    @cached_property
    def of_variance(self) -> Array:
        return self._sum(lambda each: each.variance_shifts, self.profits.of_moments, power=2)

    @cached_property
    def of_spread(self) -> Array:
        """The part of the profits that stands for the standard deviation."""
        return self._sum(self.profits.spreads, self.profits.of_moments, power=1)

    def is_past_top_level(self) -> bool:
        steering = self.profits.steering
        return bool(self._last_steps @ steering.seen > HOPELESS * steering.total)

    def _sum(
        self, parts: Callable[[Contributions], Array], forecast: Forecast, power: int
    ) -> Array:
        """Of `parts` that go with this `power` of the integrand."""
        scale, slabs = self._surpluses.size**power, self._surpluses.contributions()
        return np.hstack([self._left_out(parts(s), forecast, scale[s.channels]) for s in slabs])

    def _left_out(
        self, parts: Array, forecast: Forecast, scale: Array, safety: Value = SAFETY
    ) -> Array:
        """Carries the forecast, which is relative to `scale`, to each column of solved `parts`."""
        ahead = self._recent_share(parts, forecast) * forecast.total
        if self._surpluses.layout.channel_count > 1:
            # A channel that waits for the others has no recent share, yet it has an error.
            ahead = np.maximum(ahead, scale * self._own_guesses(ratio(parts, scale), forecast))
        return np.asarray(safety * ahead + self._last_steps @ parts)

    def _recent_share(self, parts: Array, forecast: Forecast) -> Array:
        """Each channel's latest contributions, over what was forecast or seen for all of them."""
        expected, numbers, recent = forecast.seen.copy(), self._table.numbers, self._recent
        expected[numbers[numbers >= 0]] = forecast.rows[numbers >= 0]
        least = min(expected[recent].sum(), forecast.seen[recent].sum())
        return np.asarray(parts[recent].sum(axis=0) / least)

    def _own_guesses(self, relative: Array, forecast: Forecast) -> Array:
        """The sum of each channel's own first guesses, within the forecast for all channels."""
        table, seen = self._table, np.maximum(relative, 1e-60)
        rows = table.open_rows[np.argsort(-forecast.rows[table.open_rows])]
        rows = rows[: MOST_GUESSES // seen.shape[1]]
        guesses = np.exp(table.extrapolation[rows] @ np.log(seen))
        caps = np.minimum(table.parents[rows] @ seen, forecast.rows[rows, None])
        last = last_quarter(np.sort(table.unit_numbers[table.unit_numbers >= 0]))
        share = seen[last].sum(axis=0) / forecast.seen[last].sum()
        units = share * forecast.units[table.open_units].sum()
        return np.asarray(np.minimum(guesses, caps).sum(axis=0) + units)

    @cached_property
    def _last_steps(self) -> Array:
        """No forecast past the top level can be checked, so the last step stands for the rest."""
        return np.asarray(self._table.parents[self._table.costs == 0].sum(axis=0))
