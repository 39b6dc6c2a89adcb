"""What a field's values cost in memory."""

from collections.abc import Sequence

from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.modes import GROUP_BYTES, Modes
from lognormal_ocp.fields.values import CACHE_BYTES


def field_bytes(field: Expansion, sites: Sequence[int]) -> float:
    """Roughly, for a run that needs kappa at sets of so many `sites`."""
    tables = [8.0 * field.terms * points for points in sites]
    if field.remainder is None:
        total = sum(min(each, CACHE_BYTES) for each in tables)
    else:
        total = sum(tables) + sum(map(field.remainder.bytes, sites))
    if isinstance(field.mode, Modes):
        # The modes themselves are held once. A table is filled by groups, with their copies.
        total += sum(map(field.mode.bytes, sites)) - (len(sites) - 1) * field.mode.bytes(0)
        total += 2 * min(max(tables), GROUP_BYTES)
    return total
