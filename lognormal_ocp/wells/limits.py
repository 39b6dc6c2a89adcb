"""Limits on the state at points, such as a head that must stay below the floor of a pit.

A user states each as a `Limit`. `Limits` holds those of one run for `search.py`. It turns them into
inequalities in the wells' rates (`violation.py`), has the best rates found (`chance.py`), and words
the refusal if there are none (`feasibility.py`). The *reliability* is the probability with which
all limits must hold together.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import compress

import numpy as np

from lognormal_ocp.errors import InputError, check_number
from lognormal_ocp.integrand import EVENT_LEVEL_TOLERANCE, Array, Event, Flags, Output
from lognormal_ocp.pde.data.wells import keep_range
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.model import Solved
from lognormal_ocp.pde.points import keep_point
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.quadrature.capabilities import capabilities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.reprs import Settings, in_full
from lognormal_ocp.solvers.quadratic import Bounds
from lognormal_ocp.study.distribution import MIN_TAIL_SAMPLES, warn_of_thin_tail
from lognormal_ocp.wells import feasibility
from lognormal_ocp.wells.chance import best_reliable
from lognormal_ocp.wells.objectives import Optimum, RateObjective
from lognormal_ocp.wells.responses import Responses
from lognormal_ocp.wells.violation import Violation

BINDING_FAILURE_SHARE = 0.02
"""A limit binds if it alone is broken in over this share of the samples that fail. A heuristic."""
MAX_LIMITS_IN_REFUSAL = 20
"""A refusal names at most this many limits, so that it stays readable."""


@dataclass(frozen=True, repr=False)
class Limit(Settings):
    """A limit on the state at a point, for `optimise(limits=...)`.

    Args:
        at: The coordinates of the point.
        lower: The lowest state that is allowed there.
        upper: The highest state that is allowed there.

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
    """The limits of one run. The `probes` read the state at their points, in the same order."""

    def __init__(
        self,
        d: Discretisation,
        by_name: Mapping[str, Limit],
        probes: list[Observable],
        reliability: float | None,
        method: Method,
    ) -> None:
        self.by_name, self._probes = by_name, probes
        if reliability is not None:
            check_number("reliability", reliability, above=0, below=1)
        is_random = d.coefficient.is_random
        self.reliability = _checked_reliability(d, reliability, method) if is_random else 1.0
        columns = zip(*_inequalities(by_name), strict=True)
        self._limit_numbers, self._signs, self._thresholds = map(np.array, columns)

    def violation(self, responses: Responses) -> Violation:
        """Returns the violation of the inequalities, at the nodes of the wells' `responses`."""
        # The axes are the node, the inequality, and the state with all wells off followed by its
        # derivative in each well's rate.
        states = np.stack([responses.of(self._probes[i]) for i in self._limit_numbers], axis=1)
        offsets = (states[..., 0] - self._thresholds) * self._signs
        return Violation(offsets, states[..., 1:] * self._signs[:, None], np.abs(self._thresholds))

    def by_limit(self, by_inequality: Flags) -> Flags:
        """Returns whether either inequality of each limit is flagged, along the last axis."""
        # A limit's inequalities are adjacent, so it starts where the number changes.
        starts = np.flatnonzero(np.diff(self._limit_numbers, prepend=-1))
        return np.asarray(np.logical_or.reduceat(by_inequality, starts, axis=-1))

    def optimum(
        self, objective: RateObjective, violation: Violation, start: Array | None = None
    ) -> Optimum | None:
        """Returns the best rates that keep the limits, or None if no such rates were found."""
        bounds, reliability = objective.bounds, self.reliability
        if start is None and feasibility.needs_working_set(violation):
            # If a few critical inequalities cannot be kept, the slow search over all is spared.
            chosen, safest = feasibility.working_set(bounds, violation, reliability)
            critical = violation.select(chosen)
            # The shortfall is the amount by which the limits must be eased, or 0 if they hold.
            if safest.shortfall and not best_reliable(objective, critical, reliability):
                return None
        if optimum := best_reliable(objective, violation, reliability, start):
            return optimum
        # The search is local, and can fail from a poor start. So it tries the safest rates too.
        safest = feasibility.least_relaxation(bounds, violation, reliability)
        if safest.shortfall:
            return None
        return best_reliable(objective, violation, reliability, safest.rates)

    def refusal(self, bounds: Bounds, violation: Violation) -> InputError:
        """Returns the error that says which limits cannot be kept, and what is within reach."""
        diagnosis = feasibility.diagnose(bounds, violation, self.reliability)
        names = list(compress(self.by_name, self.by_limit(diagnosis.at_fault)))
        listed = ", ".join(names[:MAX_LIMITS_IN_REFUSAL])
        if len(names) > MAX_LIMITS_IN_REFUSAL:
            listed += f" and {len(names) - MAX_LIMITS_IN_REFUSAL} more"
        elif not diagnosis.is_complete:
            listed += " and perhaps others"
        asked = f" with a reliability of {100 * self.reliability:g}%" if len(violation) > 1 else ""
        is_upper_bound = feasibility.needs_working_set(violation)
        at_most = "at most " if is_upper_bound and diagnosis.reliability > 0 else ""
        return InputError(
            f"limits: no rates within the wells' bounds keep {listed}{asked}; the best reliability "
            f"within reach is {at_most}{diagnosis.reliability:.1%}. Widen the bounds, add a well, "
            f"or ease the limits by {diagnosis.shortfall:.3g}"
        )

    def binding(self, violation: Violation, rates: Array) -> Flags:
        """Returns which limits bind, and so decide these rates.

        A limit binds if it is just met in a sample that keeps all limits. If any does, so do those
        that are often the only broken limit of a sample.
        """
        broken = self.by_limit(violation.broken(rates))
        broken_count = broken.sum(axis=1)
        # "Just met" is within 100 times the rounding, which is a heuristic.
        at_edge = self.by_limit(np.abs(violation(rates)) <= 100 * violation.rounding(rates))
        at_edge &= self.by_limit(violation.slopes.any(axis=2))  # Some well must affect the limit.
        just_met = at_edge[broken_count == 0].any(axis=0)
        broken_alone, failures = broken[broken_count == 1].sum(axis=0), np.sum(broken_count > 0)
        is_often_alone = broken_alone > BINDING_FAILURE_SHARE * failures
        return np.asarray(just_met | (is_often_alone & just_met.any()))


def all_limits_hold(limits: Mapping[str, Limit], probes: list[Observable]) -> Observable:
    """Returns the observable whose mean is the probability that all limits hold.

    It reads the least distance of the state from a threshold, which is positive if they all hold.
    """

    def least_margin(solved: Solved) -> Array:
        states, margins = [np.ravel(probe.read(solved)) for probe in probes], []
        for i, sign, threshold in _inequalities(limits):
            # A state at its threshold keeps the limit, even if both are 0.
            rounding = EVENT_LEVEL_TOLERANCE * np.abs(states[i]) + 1e-300
            margins.append(sign * (threshold - states[i]) + rounding)
        return np.asarray(np.min(margins, axis=0))

    output = Output("reliability", event=Event("above", 0), is_certain=True)
    return Observable(output, least_margin, f"margin of {list(map(in_full, limits.values()))}")


def _inequalities(limits: Mapping[str, Limit]) -> Iterator[tuple[int, int, float]]:
    """Yields (number of the limit, sign, threshold) for each sign * (u - threshold) <= 0."""
    for number, limit in enumerate(limits.values()):
        for sign, threshold in ((-1, limit.lower), (1, limit.upper)):
            if threshold is not None:
                yield number, sign, threshold


def _checked_reliability(d: Discretisation, reliability: float | None, method: Method) -> float:
    """Returns the reliability for random ground, after checking that the method can reach it."""
    if reliability is None:
        raise InputError(
            "reliability: is missing; in random ground the limits need the probability with which "
            "they all hold, such as 0.9"
        )
    if not capabilities(method).samples:
        raise InputError(
            'method: limits in random ground need samples; use "quasi-monte-carlo" or "monte-carlo"'
        )
    # Each well's rate can fit itself to one sample, so the tail needs more samples than wells.
    # Twice as many is a heuristic.
    needed, tail = max(MIN_TAIL_SAMPLES, 2 * len(d.wells.names)), min(reliability, 1 - reliability)
    warn_of_thin_tail(tail, method.max_solves, f"a reliability of {reliability:g}", needed)
    return reliability
