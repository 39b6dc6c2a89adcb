"""Limits that no rates can keep: by how much they are missed, and which of them are at fault.

`limits.py` words its refusal from the `Diagnosis`. Each lower or upper threshold of a limit is one
*inequality* g_j(q) <= 0; see `violation.py`. All answers come from the problem

    min s >= 0    such that the inequalities g_j(q) <= s hold together with the reliability r,

whose least s is the *shortfall*. If some of the inequalities cannot be kept, neither can all. So
where there are very many, a *working set* of the most critical ones stands for them. It grows by
constraint generation, as in Blankenship and Falk, "Infinitely constrained optimization problems"
(1976). How it is chosen, and how the limits at fault are found, are our own heuristics.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.solvers.quadratic import Bounds
from lognormal_ocp.wells.chance import best_reliable
from lognormal_ocp.wells.objectives import PriceObjective
from lognormal_ocp.wells.violation import Violation

MAX_INEQUALITIES_AT_ONCE = 32
"""Up to this many inequalities, a search over all takes about as long as a working set would."""
WORKING_SET_GROWTH = 8
"""A working set gains only this many inequalities at a time, as neighbouring limits act alike."""
MAX_WORKING_SET_ROUNDS = 4
"""A working set grows at most this often. Each time takes a search, and later ones add little."""
MAX_FAULT_ROUNDS = 8
"""The most searches for further limits at fault. By then the message has enough names."""
RELIABILITY_BISECTIONS = 9
"""This many bisections find the best reliability within reach to 0.2%."""


@dataclass(frozen=True)
class Relaxation:
    """The rates that come nearest to keeping the limits."""

    shortfall: float
    """The amount s by which all limits must be eased for these rates. It is 0 if they are kept."""
    rates: Array
    active: Flags
    """For each inequality, whether the shortfall would be less without it."""


def least_relaxation(bounds: Bounds, violation: Violation, reliability: float) -> Relaxation:
    """Solves the problem above, for rates within their `bounds`."""
    # s is put before the rates as one more well, in a unit like theirs. It alone has a price.
    unit = np.abs(violation.slopes).mean(axis=0).max() or 1
    eased = replace(violation, slopes=np.insert(violation.slopes, 0, -unit, axis=2))
    lower, upper = np.append(0, bounds[0]), np.append(np.inf, bounds[1])
    best = best_reliable(PriceObjective((lower, upper), np.eye(len(lower))[0]), eased, reliability)
    assert best  # A large enough s keeps any limits.
    # `best.active` has the shape (samples, inequalities).
    return Relaxation(float(best.rates[0] * unit), best.rates[1:], best.active.any(axis=0))


def needs_working_set(violation: Violation) -> bool:
    """Returns whether a working set saves time. A single sample takes only one linear programme."""
    return len(violation) > 1 and len(violation.thresholds) > MAX_INEQUALITIES_AT_ONCE


def working_set(
    bounds: Bounds, violation: Violation, reliability: float
) -> tuple[Flags, Relaxation]:
    """Returns which inequalities are critical, and the least relaxation of these alone.

    The set starts with those that are critical for the mean of g. It stops growing once it cannot
    be kept, or once its rates keep the other inequalities too.
    """
    offsets, slopes = violation.offsets.mean(axis=0), violation.slopes.mean(axis=0)
    mean_violation = Violation(offsets[None], slopes[None], violation.thresholds)
    relaxation = least_relaxation(bounds, mean_violation, 1.0)
    chosen = relaxation.active.copy()
    quantiles = np.quantile(violation(relaxation.rates), reliability, axis=0)
    chosen[np.argsort(-quantiles)[:WORKING_SET_GROWTH]] = True
    for rounds_left in reversed(range(MAX_WORKING_SET_ROUNDS + 1)):
        relaxation = least_relaxation(bounds, violation.select(chosen), reliability)
        if relaxation.shortfall or not rounds_left:
            break
        broken = violation.broken(relaxation.rates)
        overlooked = broken.any(axis=1) & ~broken[:, chosen].any(axis=1)
        if broken.any(axis=1).mean() <= 1 - reliability or not overlooked.any():
            break
        # Add those that are most often the worst in the samples that fail only outside the set.
        worst = np.where(broken, violation(relaxation.rates), -np.inf)[overlooked].argmax(axis=1)
        counts = np.bincount(worst, minlength=len(chosen))
        chosen[np.argsort(-counts)[: min(WORKING_SET_GROWTH, np.count_nonzero(counts))]] = True
    return chosen, relaxation


@dataclass(frozen=True)
class Diagnosis:
    """Why the limits cannot be kept, and how near the rates can come."""

    at_fault: Flags
    """For each inequality, whether it stands in the way."""
    is_complete: bool
    """Whether it is known that the other inequalities can be kept."""
    reliability: float
    """The best reliability within reach. If it comes from a working set, it is an upper bound."""
    shortfall: float
    """The amount by which all limits must be eased for the reliability that was asked for."""


def diagnose(bounds: Bounds, violation: Violation, reliability: float) -> Diagnosis:
    """Examines limits for which no rates were found."""
    is_hopeless = _least_violations(bounds, violation) > violation.rounding(np.clip(0.0, *bounds))
    at_fault = is_hopeless.mean(axis=0) > 1 - reliability  # These cannot be kept even alone.
    if needs_working_set(violation):
        chosen, relaxation = working_set(bounds, violation, reliability)
        # If the set shows no shortfall, it is unknown which of its members are at fault.
        at_fault[chosen] |= relaxation.active if relaxation.shortfall else True
        is_complete = False
        # Eased by this quantile, all inequalities hold under these rates, and not only the set's.
        worst = violation(relaxation.rates).max(axis=1)
        quantile = float(np.quantile(worst, reliability, method="higher"))
        shortfall = max(relaxation.shortfall, quantile)
        violation = violation.select(chosen)
    else:
        relaxation = least_relaxation(bounds, violation, reliability)
        in_the_way, is_complete = _set_aside(bounds, violation, reliability, relaxation)
        at_fault, shortfall = at_fault | in_the_way, relaxation.shortfall
    every_sample_fails = is_hopeless.any(axis=1).all()
    best = 0.0 if every_sample_fails else _best_reliability(bounds, violation, reliability)
    # If no inequality stands out, all are named.
    return Diagnosis(at_fault | ~at_fault.any(), is_complete, best, shortfall)


def _least_violations(bounds: Bounds, violation: Violation) -> Array:
    """Returns the least g_ij within the bounds, if the wells served only that one i and j."""
    least = violation.offsets.copy()
    for slopes, lower, upper in zip(np.moveaxis(violation.slopes, 2, 0), *bounds, strict=True):
        least += slopes * np.select([slopes > 0, slopes < 0], [lower, upper], 0)
    return least


def _set_aside(
    bounds: Bounds, violation: Violation, reliability: float, relaxation: Relaxation
) -> tuple[Flags, bool]:
    """Sets aside the active inequalities of one relaxation after another, starting with this one.

    Returns which were set aside, and whether the others can then be kept.
    """
    aside = np.zeros(len(violation.thresholds), dtype=bool)
    for _ in range(MAX_FAULT_ROUNDS):
        if not (relaxation.shortfall and relaxation.active.any()):
            return aside, True
        aside[~aside] = relaxation.active
        if aside.all():
            return aside, True
        relaxation = least_relaxation(bounds, violation.select(~aside), reliability)
    return aside, not relaxation.shortfall


def _best_reliability(bounds: Bounds, violation: Violation, too_high: float) -> float:
    """Returns the highest reliability that bisection finds without a shortfall.

    It is rounded down to 0.1%, and is 0 for a single sample.
    """
    low, high = 0.0, too_high
    for _ in range(RELIABILITY_BISECTIONS if len(violation) > 1 else 0):
        middle = (low + high) / 2
        is_short = least_relaxation(bounds, violation, middle).shortfall > 0
        low, high = (low, middle) if is_short else (middle, high)
    return math.floor(1000 * low) / 1000
