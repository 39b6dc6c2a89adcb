"""The warnings at the end of a run on one mesh, which say what its numbers do not show.

The API calls `warn_at_the_end`, and `multilevel/run.py` shares the other functions. A *channel* is
one number of a quantity, or one entire field, with an error of its own.
"""

import numpy as np

from lognormal_ocp.errors import warn
from lognormal_ocp.integrand import Flags, Layout
from lognormal_ocp.quadrature.method import Stopped
from lognormal_ocp.study.single_level import SingleLevelEstimator

MAX_NAMED_CHANNELS = 5
"""A warning names at most this many channels, and counts the others."""
REMEDIES: dict[Stopped, str] = {
    "max_solves": "raise max_solves",
    "max_indices": "raise max_indices",
    "rule_exhausted": 'loosen the tolerance, or use another rule or "quasi-monte-carlo"',
    "interrupted": "run it again",
}
"""What the user can do about a missed tolerance, by the reason for which the run stopped."""


def warn_at_the_end(
    estimator: SingleLevelEstimator, stopped: Stopped, tolerance: float | None
) -> None:
    """Warns of quantities that never varied, of unsampled fine scales and of a missed tolerance."""
    if estimator.run.traits.is_random:
        warn_of_constants(estimator.layout, estimator.may_be_rare_event(), estimator.solves)
    if estimator.lacks_seeds():
        warn(
            "the method misses the fine scales of the untruncated field: their seed is the last "
            "parameter, which was zero or repeated at most nodes; give it a random value in each"
        )
    if tolerance is not None and stopped != "tolerance":
        warn(
            f"the tolerance {tolerance:g} was not reached: the run stopped at {stopped} after "
            f"{estimator.solves} solves, and {_worst(estimator, tolerance)}; {REMEDIES[stopped]}"
        )


def warn_of_constants(layout: Layout, is_constant: Flags, solves: int) -> None:
    """Warns of the channels that had one value at all nodes, as they may be rare events."""
    if is_constant.any() and solves > 1:
        warn(
            f"{names_of(layout, is_constant)}: the value was the same at all {solves} nodes, so its"
            " error is unknown. If it is an event that can happen, sample with a larger max_solves"
        )


def names_of(layout: Layout, is_named: Flags) -> str:
    """Returns the names of the flagged channels, as a list for a message."""
    channels = np.flatnonzero(is_named).tolist()
    names = ", ".join(map(layout.name_of, channels[:MAX_NAMED_CHANNELS]))
    unnamed = len(channels) - MAX_NAMED_CHANNELS
    return f"{names} and {unnamed} more" if unnamed > 0 else names


def _worst(estimator: SingleLevelEstimator, tolerance: float) -> str:
    """Returns a clause about the channel that has kept the run from claiming its tolerance."""
    relative = estimator.relative_errors()
    # If all errors are small, the cause may be a channel that has never varied.
    ranking = relative if relative.max() > tolerance else estimator.may_be_rare_event()
    worst = int(ranking.argmax())
    name = estimator.layout.name_of(worst)
    if np.isinf(relative[worst]):  # Infinity marks an error estimate that cannot be trusted.
        return (
            f"{name} is not what its polynomial predicts at fresh nodes (for a kink, a jump or a "
            'heavy tail, "quasi-monte-carlo" does better)'
        )
    if relative[worst] <= tolerance:
        return f"the error of {name} could not be checked"
    return f"{name} has reached {relative[worst]:.1e}"
