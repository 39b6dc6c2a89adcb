"""Judges a sparse grid: what its unsolved neighbours promise, and how large its error is."""

from dataclasses import dataclass

import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.quadrature.forecast import P, Forecast, Forecaster
from lognormal_ocp.quadrature.front import Front
from lognormal_ocp.quadrature.indices import Index, unit
from lognormal_ocp.quadrature.ledger import Ledger

STD_WEIGHT = P["w"]
"""What a change of the standard deviation counts for, against the same change of the mean."""
SAFETY = P["safety"]
"""The front is only the first layer of the indices that are left out."""
DOUBT = 10.0
"""A witness may be missed by this many L2 errors before the forecasts are distrusted."""


@dataclass(frozen=True)
class Outlook:
    """Errors have an entry per channel. The other arrays have one per candidate index."""

    mean_error: Array
    goal_error: Array
    """The error that the goal cares for: of mean and spread together, or of the chaos in L2."""
    exhausted: float
    """The share of the error that lies past the rule's top level."""
    in_doubt: bool
    promise: Array
    plainness: Array
    """Low for low levels in leading dimensions: an order that ignores all values."""
    costs: Integers
    _entries: Integers
    _front: Front

    def index(self, candidate: int) -> Index:
        entry = int(self._entries[candidate])
        return self._front.indices[entry] if entry >= 0 else unit(-1 - entry)


def survey(ledger: Ledger, front: Front, goal: str) -> Outlook:
    size, std, noise = ledger.size, ledger.std, ledger.integrand.noise
    # What is no larger than the values' noise says nothing; following it would chase rounding.
    shifts = ledger.layout.norms(ledger.shifts)
    shifts[shifts < 4 * noise * size] = 0
    energies = np.where(ledger.energies < (4 * noise * size) ** 2, 0, ledger.energies)
    # The root's part is the spread, so that adding a constant to the integrand changes nothing.
    shifts[0], energies[0] = std, std**2
    moments = shifts + STD_WEIGHT * _ratio(energies, std)

    seen_moments = np.maximum(_ratio(moments, size).max(axis=1), 1e-3 * noise)
    seen_energies = np.maximum(_ratio(energies, size**2).max(axis=1), noise**2)
    steering = seen_moments if goal == "moments" else seen_energies
    front.catch_up()
    front.list_pairs(steering[front.unit_numbers], count=64 + len(steering))
    forecaster = Forecaster(front, ledger.integrand.sizes)
    of_moments = forecaster(seen_moments, _ratio(seen_energies, seen_energies[0] ** 0.5) * STD_WEIGHT)
    of_energies = forecaster(seen_energies, seen_moments * seen_energies[0] ** 0.5)

    remainder = Remainder(forecaster, front)
    mean_error = remainder.of(shifts, seen_moments, of_moments) + ledger.rounding
    l2_error = np.sqrt(remainder.of(energies, seen_energies, of_energies)) + ledger.rounding
    miss = ledger.witness_miss
    unexplained = np.where(miss > DOUBT * l2_error, miss, 0)
    if goal == "moments":
        goal_error = remainder.of(moments, seen_moments, of_moments) + ledger.rounding
    else:
        goal_error = l2_error

    forecast = of_moments if goal == "moments" else of_energies
    rows = np.flatnonzero((forecaster.numbers < 0) & (forecaster.costs > 0))
    closed = np.flatnonzero(front.unit_numbers < 0)
    promise = np.append(forecast.rows[rows], forecast.units[closed])
    hurdles = np.log(2.0 + _ranks(ledger))
    return Outlook(
        mean_error=mean_error + unexplained,
        goal_error=goal_error + unexplained,
        exhausted=remainder.exhausted(steering, forecast),
        in_doubt=bool(unexplained.any()),
        promise=np.where(promise > 2 * (1e-3 * noise if goal == "moments" else noise**2), promise, 0),
        plainness=np.append((forecaster.levels @ (hurdles + 1))[rows], hurdles[closed] + 1),
        costs=np.append(forecaster.costs[rows], [ledger.grid.cost(unit(0))] * len(closed)),
        _entries=np.append(rows, -1 - closed),
        _front=front,
    )


class Remainder:
    """Sums a forecast over all that is unsolved, and scales the sum to each channel."""

    def __init__(self, forecaster: Forecaster, front: Front) -> None:
        self._numbers, self._closed = forecaster.numbers, front.unit_numbers < 0
        self._blocked = forecaster.costs == 0
        # Nothing can check a forecast past the top level, so the last step stands for the rest.
        self._last_steps = front.parents.frozen(len(front.grid.numbers))[self._blocked].sum(axis=0)

    def of(self, parts: Array, seen: Array, forecast: Forecast) -> Array:
        """`parts` has a row per solved index and a column per channel; `seen` sums them up."""
        expected = seen.copy()
        solved = self._numbers >= 0
        expected[self._numbers[solved]] = forecast.rows[solved]
        # Each channel's share is read off the latest indices, which are most like the next ones.
        recent = slice(max(1, min(len(seen) // 2, len(seen) - 3)), None)
        share = parts[recent].sum(axis=0) / min(expected[recent].sum(), seen[recent].sum())
        return np.asarray(SAFETY * share * self._open(forecast) + self._last_steps @ parts)

    def exhausted(self, seen: Array, forecast: Forecast) -> float:
        blocked = float(self._last_steps @ seen)
        return blocked / (blocked + self._open(forecast) + 1e-300)

    def _open(self, forecast: Forecast) -> float:
        rows = forecast.rows[(self._numbers < 0) & ~self._blocked]
        return float(rows.sum() + forecast.units[self._closed].sum() + forecast.unlisted)


def _ranks(ledger: Ledger) -> Integers:
    sizes = ledger.integrand.sizes
    if sizes is None:
        return np.arange(ledger.integrand.dim)
    return np.argsort(np.argsort(-sizes, kind="stable"))


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
