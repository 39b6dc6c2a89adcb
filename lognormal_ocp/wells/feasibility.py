"""Limits that cannot be kept: by how much they are missed, and which of them are at fault.

What some limits do not allow, all of them do not. So where there are very many, a *working set* of
the most critical ones stands for them, and is enlarged by constraint generation.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.solvers.quadratic import Bounds
from lognormal_ocp.wells.chance import best_reliable
from lognormal_ocp.wells.excess import Excess
from lognormal_ocp.wells.goals import PriceObjective

FEW_SIDES = 32
"""So many are searched all together in about the time that a working set would take."""
SIDES_PER_ROUND = 8
"""A working set grows by this many, as neighbouring limits tell nearly the same."""
MOST_ENLARGEMENTS = 4
"""Each takes a search, and the later ones change little."""
MOST_ROUNDS_OF_BLAME = 8
"""Each takes a search too, and by then the message has enough names."""
BISECTIONS = 9
"""They find a reliability to 0.2%."""


@dataclass(frozen=True)
class Nearest:
    """The rates that come nearest to keeping the limits."""

    shortfall: float
    """By how much all limits must give way for that."""
    rates: Array
    active: Flags
    """The sides without which the shortfall would be less."""


def nearest(bounds: Bounds, excess: Excess, reliability: float) -> Nearest:
    # The shift joins the rates, in a unit like theirs, and is all that has a price.
    unit = np.abs(excess.slopes).mean(axis=0).max() or 1
    eased = replace(excess, slopes=np.insert(excess.slopes, 0, -unit, axis=2))
    lower, upper = np.append(0, bounds[0]), np.append(np.inf, bounds[1])
    found = best_reliable(PriceObjective((lower, upper), np.eye(len(lower))[0]), eased, reliability)
    assert found
    return Nearest(float(found.rates[0] * unit), found.rates[1:], found.active.any(axis=0))


def is_large(excess: Excess) -> bool:
    """Whether a working set saves time. Known ground needs only one linear programme."""
    return len(excess) > 1 and len(excess.levels) > FEW_SIDES


def working_set(bounds: Bounds, excess: Excess, reliability: float) -> tuple[Flags, Nearest]:
    """The critical sides, and what is nearest for them. It ends once they cannot be kept."""
    means = (each.mean(axis=0, keepdims=True) for each in (excess.offsets, excess.slopes))
    found = nearest(bounds, Excess(next(means), next(means), excess.levels), 1.0)
    chosen = found.active.copy()
    chosen[np.argsort(-np.quantile(excess(found.rates), reliability, axis=0))[:SIDES_PER_ROUND]] = 1
    for left in reversed(range(MOST_ENLARGEMENTS + 1)):
        found = nearest(bounds, excess.of(chosen), reliability)
        if found.shortfall or not left:
            break
        broken = excess.broken(found.rates)
        overlooked = broken.any(axis=1) & ~broken[:, chosen].any(axis=1)
        if broken.any(axis=1).mean() <= 1 - reliability or not overlooked.any():
            break
        worst = np.where(broken, excess(found.rates), -np.inf)[overlooked].argmax(axis=1)
        counts = np.bincount(worst, minlength=len(chosen))
        chosen[np.argsort(-counts)[: min(SIDES_PER_ROUND, np.count_nonzero(counts))]] = True
    return chosen, found


@dataclass(frozen=True)
class Diagnosis:
    at_fault: Flags
    """By side."""
    is_complete: bool
    """Whether the other sides are known to be within reach."""
    reliability: float
    """The best within reach. From a working set, it is an upper bound."""
    shortfall: float


def diagnosis(bounds: Bounds, excess: Excess, reliability: float) -> Diagnosis:
    """Of limits for which no rates were found."""
    is_hopeless = _least_excess(bounds, excess) > excess.rounding(np.clip(0.0, *bounds))
    can_be_reliable = bool((~is_hopeless.any(axis=1)).any())
    alone = is_hopeless.mean(axis=0) > 1 - reliability
    if is_large(excess):
        chosen, found = working_set(bounds, excess, reliability)
        at_fault, is_complete = alone.copy(), False
        at_fault[chosen] |= found.active if found.shortfall else True
        # These rates keep all sides, and not only the working set, once they are eased so much.
        worst = excess(found.rates).max(axis=1)
        shortfall = max(found.shortfall, float(np.quantile(worst, reliability, method="higher")))
        excess = excess.of(chosen)
    else:
        found = nearest(bounds, excess, reliability)
        at_fault, is_complete = _at_fault(bounds, excess, reliability, found)
        at_fault, shortfall = at_fault | alone, found.shortfall
    best = _within_reach(bounds, excess, reliability) if can_be_reliable else 0.0
    return Diagnosis(at_fault | ~at_fault.any(), is_complete, best, shortfall)


def _least_excess(bounds: Bounds, excess: Excess) -> Array:
    """If the wells served one side in one sample alone."""
    least = excess.offsets.copy()
    for slopes, lower, upper in zip(np.moveaxis(excess.slopes, 2, 0), *bounds, strict=True):
        least += slopes * np.select([slopes > 0, slopes < 0], [lower, upper], 0)
    return least


def _at_fault(
    bounds: Bounds, excess: Excess, reliability: float, found: Nearest
) -> tuple[Flags, bool]:
    """Sets aside the sides that stand in the way; also tells whether the rest can then be kept."""
    aside = np.zeros(len(excess.levels), dtype=bool)
    for _ in range(MOST_ROUNDS_OF_BLAME):
        if not (found.shortfall and found.active.any()):
            return aside, True
        aside[~aside] = found.active
        if aside.all():
            return aside, True
        found = nearest(bounds, excess.of(~aside), reliability)
    return aside, not found.shortfall


def _within_reach(bounds: Bounds, excess: Excess, reliability: float) -> float:
    low, high = 0.0, reliability
    for _ in range(BISECTIONS * (len(excess) > 1)):
        middle = (low + high) / 2
        is_short = nearest(bounds, excess, middle).shortfall > 0
        low, high = (low, middle) if is_short else (middle, high)
    return math.floor(1000 * low) / 1000
