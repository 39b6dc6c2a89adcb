"""The warnings at the end of a run: what its numbers do not show."""

import numpy as np

from lognormal_ocp.errors import warn
from lognormal_ocp.integrand import Flags, Layout
from lognormal_ocp.quadrature.method import Stopped
from lognormal_ocp.study.single_level import SingleLevelEstimator

MOST_NAMES = 5
REMEDIES: dict[Stopped, str] = {
    "max_solves": "raise max_solves",
    "max_indices": "raise max_indices",
    "rule_exhausted": 'loosen the tolerance, or use another rule or "quasi-monte-carlo"',
    "interrupted": "run it again",
}


def warn_at_the_end(level: SingleLevelEstimator, stopped: Stopped, tolerance: float | None) -> None:
    if level.run.traits.is_random:
        warn_of_constants(level.run.traits.layout, level.suspect, level.solves)
    if level.lacks_seeds:
        warn(
            "the method misses the fine scales of the whole field: their seed is the last "
            "parameter, which was zero or repeated at most nodes; give it a random value in each"
        )
    if tolerance is not None and stopped != "tolerance":
        warn(
            f"the tolerance {tolerance:g} was not reached: the run stopped at {stopped} after "
            f"{level.solves} solves, and {_shortfall(level, tolerance)}; {REMEDIES[stopped]}"
        )


def warn_of_constants(layout: Layout, channels: Flags, solves: int) -> None:
    if channels.any() and solves > 1:
        warn(
            f"{listed(layout, channels)}: the value was the same at all {solves} nodes, so its "
            "error is unknown. If it is an event that can happen, sample with a larger max_solves"
        )


def listed(layout: Layout, channels: Flags) -> str:
    numbers = np.flatnonzero(channels).tolist()
    more = f" and {len(numbers) - MOST_NAMES} more" * (len(numbers) > MOST_NAMES)
    return ", ".join(map(layout.name_of, numbers[:MOST_NAMES])) + more


def _shortfall(level: SingleLevelEstimator, tolerance: float) -> str:
    """About the channel that is furthest from the tolerance."""
    relative = level.relative_errors()
    worst = int(relative.argmax() if relative.max() > tolerance else level.suspect.argmax())
    name = level.run.traits.layout.name_of(worst)
    if np.isinf(relative[worst]):
        return (
            f"{name} is not what its polynomial predicts at fresh nodes (for a kink, a jump or a "
            'heavy tail, "quasi-monte-carlo" does better)'
        )
    if relative[worst] <= tolerance:
        return f"the error of {name} could not be checked"
    return f"{name} has reached {relative[worst]:.1e}"
