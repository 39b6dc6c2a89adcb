"""The error of a sparse grid, for each channel: what the indices that it leaves out would add."""

from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import Array, Value, ratio
from lognormal_ocp.quadrature.forecast import Forecast, last_quarter
from lognormal_ocp.quadrature.profits import Profits

SAFETY = 2.5
"""The margin is only the first layer of the indices that are left out."""
DOUBT = 10.0
"""A witness may be missed by this many L2 errors before the forecasts are distrusted."""
HOPELESS = 1e3
"""A rule is exhausted when what lies past its top level is so many times all that is in reach."""
MOST_GUESSES = 2**20
"""Bounds the memory for the channels' own guesses."""


class Remainder:
    def __init__(self, profits: Profits) -> None:
        self.profits, self._surpluses, self._table = profits, profits.surpluses, profits.table
        # The later half of the indices, and at least three, are most like the next ones.
        self._recent = slice(max(1, min(len(profits.shifts) // 2, len(profits.shifts) - 3)), None)

    @cached_property
    def of_mean(self) -> Array:
        # Where the latest contributions have cancelled each other, those left out will too.
        surpluses, shifts = self._surpluses, self.profits.shifts
        net = surpluses.layout.norms(surpluses.shifts[self._recent].sum(axis=0))
        safety = 1 + SAFETY * np.minimum(ratio(net, shifts[self._recent].sum(axis=0)), 1)
        left_out = self._left_out(shifts, self.profits.of_moments, surpluses.size, safety)
        return left_out + surpluses.rounding + self.unexplained

    @cached_property
    def of_chaos(self) -> Array:
        """In L2, as far as the forecasts see."""
        profits, squares = self.profits, self._surpluses.size**2
        left_out = self._left_out(profits.energies, profits.of_energies, squares, SAFETY)
        return left_out**0.5 + self._surpluses.rounding

    @cached_property
    def unexplained(self) -> Array:
        """The miss at the witnesses, where it is too large for the forecasts to be right."""
        miss = self._surpluses.witness_miss
        return np.where(miss > DOUBT * self.of_chaos, miss, 0)

    def of_goal(self) -> Array:
        """What `tolerance` bounds: the error of mean and spread together, or of the chaos."""
        profits, size = self.profits, self._surpluses.size
        if profits.for_moments:
            return self.of_mean + self._left_out(profits.spreads, profits.of_moments, size, SAFETY)
        return self.of_chaos + self.unexplained

    def is_past_top_level(self) -> bool:
        steering = self.profits.steering
        return bool(self._last_steps @ steering.seen > HOPELESS * steering.total)

    def _left_out(self, parts: Array, forecast: Forecast, scale: Array, safety: Value) -> Array:
        """Carries the forecast, which is relative to `scale`, to each column of solved `parts`."""
        ahead = self._recent_share(parts, forecast) * forecast.total
        if len(ahead) > 1:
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
