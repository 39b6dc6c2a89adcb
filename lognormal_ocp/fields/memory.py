"""What a field's values cost in memory."""

from collections.abc import Sequence

from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.modes import GROUP_BYTES, Modes
from lognormal_ocp.fields.values import CACHE_BYTES

BLOCK_ROWS = 48
"""While a block of 16 nodes is evaluated, kappa and two temporary arrays have a row for each.

A whole field's blocks have 16 antithetic pairs, and its remainder counts the further rows.
"""


def field_bytes(field: Expansion, sites: Sequence[int]) -> float:
    """An upper estimate of the peak, for a run that needs kappa at sets of so many `sites`."""
    tables = [8.0 * field.terms * points for points in sites]
    if field.remainder is None:
        held = sum(min(each, CACHE_BYTES) for each in tables)
    else:
        held = sum(tables) + sum(map(field.remainder.bytes, sites))
    passing = 8.0 * BLOCK_ROWS * max(sites)
    if isinstance(field.mode, Modes):
        own = field.mode.bytes(0)  # The modes themselves are held once.
        held += own + sum(field.mode.bytes(points) - own for points in sites)
        # During the first block, a table is filled by groups of modes, which are copied for that.
        passing += 2 * min(max(tables), GROUP_BYTES)
        if field.remainder is None:  # Splines also sum their coefficients for each of a group.
            passing += min(own, GROUP_BYTES)
    return held + passing
