"""Detects that a user passed a function's `x.array` where the array of a result is expected.

On one rank the two have the same length. But the first is a local array, in the order of DOLFINx,
and the second a global one (see `space.py`), so the mistake would silently scramble the field.
`Space.to_local` refuses an array that `looks_local`. The tests are our own heuristics.
"""

from collections.abc import Iterable

import numpy as np

from lognormal_ocp.integrand import Array, Integers

WRONG_ORDER = "is in the order of a function's x.array, not of a result's; pass the function itself"
"""The message for such an array, which follows the name of the argument."""
MIN_OUTSTANDING_ENTRIES = 12
"""An array in which fewer entries stand out may be smoother in the wrong order by chance."""


def looks_local(
    values: Array, reordered: Array, cell_dofs: Integers, known_locals: Iterable[Array]
) -> bool:
    """Returns whether the user's `values` seem to be a local array already.

    They do if DOLFINx owns their memory, if they are a multiple of one of the `known_locals`, or
    if they are much smoother than `reordered`, which is what they become if read as a global array.
    """
    if _are_close(values, reordered):
        return False
    projections = (u * (values @ u) / (u @ u) for u in known_locals if u.any())
    return (
        _belongs_to_dolfinx(values)
        or any(_are_close(values, projection) for projection in projections)
        or _is_smoother(values, reordered, cell_dofs)
    )


def _are_close(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= 1e-9 * np.abs(a).max())


def _belongs_to_dolfinx(array: Array) -> bool:
    owner: object = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return type(owner).__module__.startswith("nanobind")  # DOLFINx binds its vectors by nanobind.


def _is_smoother(values: Array, reordered: Array, cell_dofs: Integers) -> bool:
    """Returns whether `values` vary far less within the cells than `reordered` does."""
    offsets = (values - np.median(values)) / np.ptp(values)
    # This participation ratio estimates how many entries differ markedly from the median.
    outstanding = np.sum(offsets**2) ** 2 / np.sum(offsets**4)
    in_cells = values[cell_dofs], reordered[cell_dofs]
    roughness, reordered_roughness = (u.var(axis=1).mean() / u.var() for u in in_cells)
    # A few entries prove nothing: those on one line of the mesh may be neighbours in either order.
    has_enough = outstanding >= max(MIN_OUTSTANDING_ENTRIES, len(values) / 8)
    return bool(has_enough and roughness < reordered_roughness / 3)
