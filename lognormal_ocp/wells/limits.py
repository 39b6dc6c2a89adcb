"""Limits on the state at points: their checks, their excess, and what is reported of them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import compress

import numpy as np

from lognormal_ocp.errors import InputError, check_number, warn
from lognormal_ocp.integrand import AT_A_LEVEL, Array, Event, Flags, Output
from lognormal_ocp.pde.data.wells import keep_range
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.model import Solved
from lognormal_ocp.pde.points import keep_point
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.quadrature.capabilities import capabilities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.reprs import Settings, in_full
from lognormal_ocp.solvers.quadratic import Bounds
from lognormal_ocp.study.distribution import LEAST_TAIL, too_few
from lognormal_ocp.wells.chance import best_reliable
from lognormal_ocp.wells.excess import Excess
from lognormal_ocp.wells.feasibility import diagnosis, is_large, nearest, working_set
from lognormal_ocp.wells.goals import Optimum, RateObjective
from lognormal_ocp.wells.responses import Responses

DECISIVE = 0.02
"""A limit binds if it alone is broken in this share of the samples that fail."""
MOST_NAMES = 20
"""A refusal lists no more limits, so that it stays readable."""


@dataclass(frozen=True, repr=False)
class Limit(Settings):
    """A limit on the state at a point, for `optimise(limits=...)`.

    Args:
        at: The coordinates of the point.
        lower: The least state that is allowed there.
        upper: The largest.

    Example:
        >>> import lognormal_ocp as lo
        >>> lo.Limit([1250, 1450], upper=50)
        Limit(at=(1250, 1450), upper=50)
    """

    at: Sequence[float] | None = None
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        keep_point(self)
        keep_range(self)
        if self.at is None:
            raise InputError("at: is missing")
        if self.lower is None and self.upper is None:
            raise InputError("upper: is missing; a limit needs lower, upper or both")


class Limits:
    def __init__(
        self,
        d: Discretisation,
        given: Mapping[str, Limit],
        parts: list[Observable],
        reliability: float | None,
        method: Method,
    ) -> None:
        self.given, self.parts = given, parts
        if reliability is not None:
            check_number("reliability", reliability, above=0, below=1)
        self.reliability = _for_samples(d, reliability, method) if d.coefficient.is_random else 1.0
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

    def best(
        self, goal: RateObjective, excess: Excess, start: Array | None = None
    ) -> Optimum | None:
        """From a `start` that is too far off, the search may miss rates that the safest lead to."""
        bounds, wanted = goal.bounds, self.reliability
        if start is None and is_large(excess):
            critical, safest = working_set(bounds, excess, wanted)
            if safest.shortfall and not best_reliable(goal, excess.of(critical), wanted):
                return None
        if found := best_reliable(goal, excess, wanted, start):
            return found
        safest = nearest(bounds, excess, wanted)
        return None if safest.shortfall else best_reliable(goal, excess, wanted, safest.rates)

    def refusal(self, bounds: Bounds, excess: Excess) -> InputError:
        found = diagnosis(bounds, excess, self.reliability)
        names = list(compress(self.given, self.by_limit(found.at_fault)))
        listed = ", ".join(names[:MOST_NAMES])
        if len(names) > MOST_NAMES:
            listed += f" and {len(names) - MOST_NAMES} more"
        elif not found.is_complete:
            listed += " and perhaps others"
        asked = f" with a reliability of {100 * self.reliability:g}%" * (len(excess) > 1)
        bound = "at most " * (is_large(excess) and found.reliability > 0)
        return InputError(
            f"limits: no rates within the wells' bounds keep {listed}{asked}; the best reliability "
            f"within reach is {bound}{found.reliability:.1%}. Widen the bounds, add a well, or "
            f"ease the limits by {found.shortfall:.3g}"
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


def margin(given: Mapping[str, Limit], parts: list[Observable]) -> Observable:
    """The event that all limits hold. Its smooth value is the least room that they leave."""
    probes = [(part.read, limit) for part, limit in zip(parts, given.values(), strict=True)]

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


def _for_samples(d: Discretisation, reliability: float | None, method: Method) -> float:
    if reliability is None:
        raise InputError(
            "reliability: is missing; in random ground the limits need the probability with which "
            "they all hold, such as 0.9"
        )
    if not capabilities(method).samples:
        raise InputError(
            'method: limits in random ground need samples; use "quasi-monte-carlo" or "monte-carlo"'
        )
    # Each well can fit itself to one sample.
    least, share = max(LEAST_TAIL, 2 * len(d.wells.names)), min(reliability, 1 - reliability)
    if share * method.max_solves < least - 1e-9:
        warn(too_few(share, method.max_solves, f"a reliability of {reliability:g}", least))
    return reliability
