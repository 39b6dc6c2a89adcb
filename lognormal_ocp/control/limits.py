"""Limits on the state at points: their checks, their excess, and what is reported of them."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lognormal_ocp.control.chance import best_reliable
from lognormal_ocp.control.excess import Excess
from lognormal_ocp.control.goals import Goal, Optimum, Price
from lognormal_ocp.errors import InputError, check_number, warn
from lognormal_ocp.integrand import AT_A_LEVEL, Array, Event, Flags, Output
from lognormal_ocp.pde.model import Model, Solved
from lognormal_ocp.pde.observables import Observable, point_value
from lognormal_ocp.pde.quantities import Quantity
from lognormal_ocp.pde.responses import Responses
from lognormal_ocp.pde.wellmodel import WellModel
from lognormal_ocp.pde.wells import Limit
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.quadrature.sampling import Sampling
from lognormal_ocp.reprs import in_full
from lognormal_ocp.solvers.quadratic import Bounds
from lognormal_ocp.study.distribution import LEAST_TAIL, too_few

DECISIVE = 0.02
"""A limit binds if it alone is broken in this share of the samples that fail."""
BISECTIONS, MOST_NAMES = 9, 20


class Limits:
    def __init__(
        self,
        model: WellModel,
        given: Mapping[str, Limit],
        reliability: float | None,
        method: Method,
    ) -> None:
        self.given, self.parts = given, [_probe(model, *each) for each in given.items()]
        if reliability is not None:
            check_number("reliability", reliability, above=0, below=1)
        self.reliability = _for_samples(model, reliability, method) if model.is_random else 1.0
        sides = [
            (number, sign, level)
            for number, each in enumerate(given.values())
            for sign, level in ((-1, each.lower), (1, each.upper))
            if level is not None
        ]
        self._owners, self._signs, self._levels = map(np.array, zip(*sides, strict=True))

    def excess(self, responses: Responses) -> Excess:
        heads = np.stack([responses.of(self.parts[each]) for each in self._owners], axis=1)
        offsets, slopes = heads[..., 0] - self._levels, heads[..., 1:]
        return Excess(offsets * self._signs, slopes * self._signs[:, None], np.abs(self._levels))

    def by_limit(self, by_side: Flags) -> Flags:
        """Whether either side has its flag, along the last axis."""
        starts = np.flatnonzero(np.diff(self._owners, prepend=-1))
        return np.asarray(np.logical_or.reduceat(by_side, starts, axis=-1))

    def best(self, goal: Goal, excess: Excess, start: Array | None = None) -> Optimum | None:
        """From a `start` that is too far off, the search may miss rates that the safest lead to."""
        if found := best_reliable(goal, excess, self.reliability, start):
            return found
        shortfall, nearest = self.nearest(goal.bounds, excess, self.reliability)
        return None if shortfall else best_reliable(goal, excess, self.reliability, nearest.rates)

    def nearest(self, bounds: Bounds, excess: Excess, reliability: float) -> tuple[float, Optimum]:
        """By how much all limits must give way to be kept, and the rates that keep them then."""
        # The shift joins the rates, in a unit like theirs, and is all that has a price.
        unit = np.abs(excess.slopes).mean(axis=0).max() or 1
        eased = replace(excess, slopes=np.insert(excess.slopes, 0, -unit, axis=2))
        lower, upper = np.append(0, bounds[0]), np.append(np.inf, bounds[1])
        found = best_reliable(Price((lower, upper), np.eye(len(lower))[0]), eased, reliability)
        assert found
        return float(found.rates[0] * unit), replace(found, rates=found.rates[1:])

    def refusal(self, bounds: Bounds, excess: Excess) -> InputError:
        names = [
            name for name, f in zip(self.given, self._at_fault(bounds, excess), strict=True) if f
        ]
        listed = ", ".join(names[:MOST_NAMES]) + f" and {len(names) - MOST_NAMES} more" * (
            len(names) > MOST_NAMES
        )
        asked = f" with a reliability of {100 * self.reliability:g}%" * (len(excess) > 1)
        shortfall = self.nearest(bounds, excess, self.reliability)[0]
        return InputError(
            f"limits: no rates within the wells' bounds keep {listed}{asked}; the best reliability "
            f"within reach is {self._within_reach(bounds, excess):.1%}. Widen the bounds, add a "
            f"well, or ease the limits by {shortfall:.3g}"
        )

    def binding(self, excess: Excess, rates: Array) -> Flags:
        """Those that are just met in a sample that is kept, or often decide that one fails."""
        broken = self.by_limit(excess.broken(rates))
        failures = broken.sum(axis=1)
        at_edge = self.by_limit(np.abs(excess(rates)) <= 100 * excess.rounding(rates))
        at_edge &= self.by_limit(excess.slopes.any(axis=2))  # no well can reach the others
        if not (just_met := at_edge[failures == 0].any(axis=0)).any():
            return np.asarray(just_met)
        alone = broken[failures == 1].sum(axis=0)
        return np.asarray(just_met | (alone > DECISIVE * np.count_nonzero(failures)))

    def _at_fault(self, bounds: Bounds, excess: Excess) -> Flags:
        """Sets aside the limits that stand in the way, until the others can be kept."""
        aside = np.zeros(len(self._owners), dtype=bool)
        while not aside.all():
            shortfall, found = self.nearest(bounds, excess.of(~aside), self.reliability)
            if not (shortfall and found.pressing.any()):
                break
            aside[~aside] = found.pressing.any(axis=0)
        return self.by_limit(aside | ~aside.any())

    def _within_reach(self, bounds: Bounds, excess: Excess) -> float:
        low, high = 0.0, self.reliability
        for _ in range(BISECTIONS * (len(excess) > 1)):
            middle = (low + high) / 2
            is_short = self.nearest(bounds, excess, middle)[0] > 0
            low, high = (low, middle) if is_short else (middle, high)
        return math.floor(1000 * low) / 1000


def margin(model: Model, given: Mapping[str, Limit]) -> Observable:
    """The event that all limits hold. Its smooth value is the least room that they leave."""
    probes = [(_probe(model, name, each).read, each) for name, each in given.items()]

    def least_room(solved: Solved) -> Array:
        rooms = []
        for read, each in probes:
            head = np.ravel(read(solved))
            slack = AT_A_LEVEL * np.abs(head) + 1e-300  # a head at its limit keeps it
            rooms += [head - each.lower + slack] if each.lower is not None else []
            rooms += [each.upper - head + slack] if each.upper is not None else []
        return np.asarray(np.min(rooms, axis=0))

    output = Output("reliability", event=Event("above", 0), is_certain=True)
    return Observable(output, least_room, f"margin of {list(map(in_full, given.values()))}")


def _probe(model: Model, name: str, limit: Limit) -> Observable:
    assert limit.at is not None
    read = point_value(model, f"limits.{name}.at", "state", limit.at)
    description = in_full(Quantity("state", at=[float(x) for x in limit.at]))
    return Observable(Output(name), read, description, rests_on="state")


def _for_samples(model: WellModel, reliability: float | None, method: Method) -> float:
    if reliability is None:
        raise InputError(
            "reliability: is missing; in random ground the limits need the probability with which "
            "they all hold, such as 0.9"
        )
    if not isinstance(method, Sampling):
        raise InputError(
            'method: limits in random ground need samples; use "quasi-monte-carlo" or "monte-carlo"'
        )
    # Each well can fit itself to one sample.
    least, share = max(LEAST_TAIL, 2 * len(model.wells.names)), min(reliability, 1 - reliability)
    if share * method.max_solves < least - 1e-9:
        warn(too_few(share, method.max_solves, f"a reliability of {reliability:g}", least))
    return reliability
