"""An estimate of the memory that evaluating a field takes.

A case's summary reports it, and the multilevel method uses it to decide whether a finer mesh fits.
It mirrors what `values.py` allocates: tables of the modes' values, which stay, and temporary arrays
for one *block*, the 16 samples that are solved side by side.
"""

from collections.abc import Sequence

from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.modes import as_modes
from lognormal_ocp.fields.values import CACHE_BYTES

BLOCK_ROWS = 48
"""The rows of values that one block needs: kappa and two temporary arrays for each of 16 samples.

A block of an untruncated field has 16 antithetic pairs. `Remainder.bytes` counts the further rows.
"""


def field_bytes(field: Expansion, sites: Sequence[int]) -> float:
    """Returns an upper estimate of the peak memory, in bytes.

    `sites` holds the number of points in each set of points at which a run evaluates kappa.
    """
    modes = as_modes(field)
    # A number takes 8 bytes. Only a truncated field, which has no remainder, caps its tables.
    tables = [8.0 * field.terms * points for points in sites]
    # The data that define the modes are stored once for all sets of points.
    shared = modes.bytes(0)
    # During the first block, a table is filled by groups of modes, which are copied for that.
    temporary = 8.0 * BLOCK_ROWS * max(sites) + 2 * min(max(tables), modes.group_bytes)
    if field.remainder is None:
        stored = sum(min(table, CACHE_BYTES) for table in tables)
        # Splines also sum their coefficients for each member of a group.
        temporary += min(shared, modes.group_bytes)
    else:
        stored = sum(tables) + sum(map(field.remainder.bytes, sites))
    stored += shared + sum(modes.bytes(points) - shared for points in sites)
    return stored + temporary
